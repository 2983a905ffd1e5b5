"""Axes that show the domain, and their places in a figure."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.figure import FigureBase
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d import Axes3D
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from ..fem.cells import distinct_rows
from ..io.results.samples import Samples

SHARP = np.cos(np.radians(35))


def stretch(samples: Samples) -> np.ndarray:
    """The factor by which each axis is drawn longer. Only a very slender 2D domain is not to scale."""
    if samples.shape.dimension == 3:
        return np.ones(3)
    ratio = samples.extent[0] / samples.extent[1]
    return np.array([1, ratio / 6 if ratio >= 20 else ratio * 2 if ratio <= 0.05 else 1])


def seen_extent(samples: Samples) -> np.ndarray:
    return samples.extent * stretch(samples)


def aspect_ratio(samples: Samples) -> float:
    return float(np.divide(*seen_extent(samples))) if samples.shape.dimension == 2 else 1.0


@dataclass(frozen=True)
class Maps:
    """A grid of views of the domain, 9 inches wide. Those of a `long` domain stand below each other."""

    samples: Samples
    columns: int
    rows: int = 1
    long: float = 3

    @property
    def stacked(self) -> bool:
        return aspect_ratio(self.samples) > self.long

    @property
    def height(self) -> float:
        ratio = aspect_ratio(self.samples)
        if self.stacked:
            return self.rows * max(self.columns * (0.9 + 7 / ratio), 2.2)
        return self.rows * float(np.clip(0.8 + (3 if self.columns < 3 else 2.3) / ratio, 2.2, 6))

    def axes(self, figure: FigureBase) -> list[Axes]:
        """Row by row."""
        count = self.rows * self.columns
        grid = figure.add_gridspec(*((count, 1) if self.stacked else (self.rows, self.columns)))
        projection = "3d" if self.samples.shape.dimension == 3 else None
        return [figure.add_subplot(grid[place], projection=projection) for place in range(count)]


def frame(axes: Axes, samples: Samples) -> None:
    axes.add_collection(
        LineCollection(list(samples.points[samples.boundary]), colors="black", linewidths=0.6)
    )
    axes.set(xlim=samples.box[:, 0], ylim=samples.box[:, 1], aspect=stretch(samples)[1])
    axes.set(xlabel=f"${samples.axes[0]}$", ylabel=f"${samples.axes[1]}$")


def frame_3d(axes: Axes3D, box: np.ndarray) -> None:
    extent = box[1] - box[0]
    box = box + [[-0.1], [0.1]] * np.where(extent < 1e-9 * extent.max(), extent.max(), 0)  # for a plane
    for name, limit in zip("xyz", box.T, strict=True):
        axes.set(**{f"{name}lim": limit, f"{name}label": f"${name}$"})
        getattr(axes, f"{name}axis").set_major_locator(MaxNLocator(3))
    axes.set_box_aspect(box[1] - box[0], zoom=0.88)


def outline(axes: Axes, samples: Samples) -> None:
    """The empty domain, for marks inside it. In 3D it is of glass, with lines along its sharp edges."""
    if samples.shape.dimension == 2:
        axes.add_collection(
            LineCollection(list(samples.points[samples.surface]), colors="0.7", linewidths=0.6)
        )
        frame(axes, samples)
        return
    glass = Poly3DCollection(samples.points[samples.surface], facecolors="0.4", alpha=0.07, antialiased=False)
    axes.add_collection(glass, autolim=False)
    edges = samples.points[_sharp_edges(samples)]
    axes.add_collection(Line3DCollection(edges, colors="0.25", linewidths=0.6), autolim=False)
    axes.grid(False)
    frame_3d(axes, samples.box)


def _sharp_edges(samples: Samples) -> np.ndarray:
    facets = samples.surface
    a, b, c = samples.points[facets[:, :3].T]
    normals = np.cross(b - a, c - a)
    normals = (normals / np.linalg.norm(normals, axis=1, keepdims=True)).repeat(facets.shape[1], axis=0)
    edges = np.column_stack([facets.ravel(), np.roll(facets, 1, axis=1).ravel()])
    first, _, group = distinct_rows(edges)
    return edges[abs((normals * normals[first[group]]).sum(axis=1)) < SHARP]


def discs(axes: Axes3D, points: np.ndarray, areas: np.ndarray | float, colours: np.ndarray) -> PathCollection:
    """Also on plain axes. In 3D they do not fade with the distance, which would change their colours."""
    marks = axes.scatter(*points.T, c=colours, s=areas, edgecolors="0.2", linewidths=0.25, alpha=1, zorder=4)
    marks.set(clip_on=False, in_layout=False)
    return marks


def colour_bar(axes: Axes, scale: ScalarMappable, label: str = "") -> None:
    if isinstance(axes, Axes3D):
        axes.figure.colorbar(scale, ax=axes, shrink=0.7, pad=0.1, label=label)
    else:
        ratio = axes.get_data_ratio() * float(axes.get_aspect())  # the height for the width
        width = float(np.clip(0.04 * ratio, 0.015, 0.3))
        bar = axes.inset_axes((1 + 0.75 * width, 0, width, 1))
        axes.figure.colorbar(
            scale, cax=bar, ticks=MaxNLocator(6 if ratio > 0.2 else 3 if ratio > 0.1 else 1), label=label
        )
