"""Views of the domain, and functions on it: in 2D on its cells, and in 3D on its surface."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PathCollection, PolyCollection, TriMesh
from matplotlib.colors import Colormap, Normalize
from matplotlib.figure import FigureBase
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation
from mpl_toolkits.mplot3d import Axes3D
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from ..fem.cells import distinct_rows
from ..io.results.samples import Samples
from .canvas import finish, without_offset
from .observed import observed_region

COLOURS = colormaps["viridis"]
NEGLIGIBLE = 1e-9  # a length, relative to the domain's, that is only rounding
_SLENDER = 20  # a 2D domain with this ratio of its sides is no longer drawn to scale
_WIDE_AS_SEEN = 6  # the ratio of width to height that it gets instead, if it lies
_TALL_AS_SEEN = 0.5  # and if it stands
_SHARP = np.cos(np.radians(35))  # facets that meet at a larger angle have an edge between them
_LEVELS = 24  # the most colours in a contour plot
_MOST_CONTOURED = 20_000  # separate cells; each gives polygons of its own, which is slow
NEARLY_CONSTANT = 1e-7  # a range of values, relative to their size, that is within the error of a solve


# Axes that show the domain, and their places in a figure


def stretch(samples: Samples) -> np.ndarray:
    """The factor by which each axis is drawn longer. Only a very slender 2D domain is not to scale."""
    if samples.shape.dimension == 3:
        return np.ones(3)
    ratio = samples.extent[0] / samples.extent[1]
    if ratio >= _SLENDER:
        return np.array([1, ratio / _WIDE_AS_SEEN])
    if ratio <= 1 / _SLENDER:
        return np.array([1, ratio / _TALL_AS_SEEN])
    return np.ones(2)


def seen_extent(samples: Samples) -> np.ndarray:
    """The domain's lengths, in the proportions in which they are drawn."""
    return samples.extent * stretch(samples)


@dataclass(frozen=True)
class Views:
    """A grid of views of the domain, as wide as a picture.

    Attributes:
        long: the ratio of width to height above which the views stand below each other.
    """

    samples: Samples
    columns: int
    rows: int = 1
    long: float = 3

    @property
    def _ratio(self) -> float:
        if self.samples.shape.dimension == 3:
            return 1.0
        width, height = seen_extent(self.samples)
        return float(width / height)

    @property
    def stacked(self) -> bool:
        return self._ratio > self.long

    @property
    def height(self) -> float:
        """That of the views themselves, with room for their titles and labels."""
        least = 2.2
        most = 6
        if self.stacked:
            return self.rows * max(self.columns * (0.9 + 7 / self._ratio), least)
        width = {1: 4, 2: 3}.get(self.columns, 2.3)
        return self.rows * float(np.clip(0.8 + width / self._ratio, least, most))

    @property
    def width(self) -> float:
        """That of a picture of the views. One alone needs less than the page, unless it is long."""
        return 9 if self.columns > 1 or self._ratio > 1.5 else 6

    def axes(self, figure: FigureBase) -> list[Axes]:
        """Add the axes to the figure, row by row."""
        count = self.rows * self.columns
        grid = figure.add_gridspec(count, 1) if self.stacked else figure.add_gridspec(self.rows, self.columns)
        projection = "3d" if self.samples.shape.dimension == 3 else None
        return [figure.add_subplot(grid[place], projection=projection) for place in range(count)]


def frame(axes: Axes, samples: Samples) -> None:
    """Draw the boundary of a 2D domain, and fit the axes to it."""
    edges = list(samples.points[samples.boundary])
    axes.add_collection(LineCollection(edges, colors="black", linewidths=0.6))
    axes.set(xlim=samples.box[:, 0], ylim=samples.box[:, 1], aspect=stretch(samples)[1])
    axes.set(xlabel=f"${samples.axes[0]}$", ylabel=f"${samples.axes[1]}$")


def frame_3d(axes: Axes3D, box: np.ndarray) -> None:
    """Fit the axes to a box, to scale. A plane gets some thickness."""
    extent = box[1] - box[0]
    margin = 0.1 * np.where(extent < NEGLIGIBLE * extent.max(), extent.max(), 0)
    low = box[0] - margin
    high = box[1] + margin
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]))
    axes.set(xlabel="$x$", ylabel="$y$", zlabel="$z$")
    for axis in (axes.xaxis, axes.yaxis, axes.zaxis):
        axis.set_major_locator(MaxNLocator(3))
    axes.set_box_aspect(high - low, zoom=0.88)


def outline(axes: Axes, samples: Samples) -> None:
    """Draw the empty domain, for marks inside it. In 3D it is of glass, with lines along its sharp edges."""
    facets = samples.points[samples.surface]
    if samples.shape.dimension == 2:
        axes.add_collection(LineCollection(list(facets), colors="0.7", linewidths=0.6))
        frame(axes, samples)
        return
    glass = Poly3DCollection(facets, facecolors="0.4", alpha=0.07, antialiased=False)
    axes.add_collection(glass, autolim=False)
    edges = samples.points[_sharp_edges(samples)]
    axes.add_collection(Line3DCollection(edges, colors="0.25", linewidths=0.6), autolim=False)
    axes.grid(False)
    frame_3d(axes, samples.box)


def _sharp_edges(samples: Samples) -> np.ndarray:
    facets = samples.surface
    a, b, c = samples.points[facets[:, :3].T]
    normals = np.cross(b - a, c - a)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    edges = np.column_stack([facets.ravel(), np.roll(facets, 1, axis=1).ravel()])
    at_edges = normals.repeat(facets.shape[1], axis=0)
    first, _, group = distinct_rows(edges)
    cosines = (at_edges * at_edges[first[group]]).sum(axis=1)
    return edges[abs(cosines) < _SHARP]


def draw_mesh(figure: FigureBase, samples: Samples) -> None:
    """Draw the edges of the cells, or in 3D those on the surface. In 1D, draw their lengths."""
    if samples.shape.dimension == 1:
        axes = figure.add_subplot(yscale="log")
        starts, ends = np.sort(samples.points[samples.cells, 0], axis=1).T
        axes.hlines(ends - starts, starts, ends, color="black")
        finish(axes, "$x$", "distance between nodes")
    elif samples.shape.dimension == 2:
        axes = figure.add_subplot()
        cells = list(samples.points[samples.cells])
        axes.add_collection(PolyCollection(cells, facecolors="none", edgecolors="0.15", linewidths=0.2))
        frame(axes, samples)
        axes.autoscale()
    else:
        axes = figure.add_subplot(projection="3d")
        facets = samples.points[samples.surface]
        axes.add_collection3d(Poly3DCollection(facets, facecolors="0.95", edgecolors="0.15", linewidths=0.2))
        frame_3d(axes, samples.box)


def discs(axes: Axes3D, points: np.ndarray, areas: np.ndarray | float, colours: np.ndarray) -> PathCollection:
    """Mark points, also on plain axes. In 3D they do not fade with the distance, to keep their colours."""
    marks = axes.scatter(*points.T, c=colours, s=areas, edgecolors="0.2", linewidths=0.25, alpha=1, zorder=4)
    marks.set(clip_on=False, in_layout=False)
    return marks


def colour_bar(axes: Axes, scale: ScalarMappable, label: str = "") -> None:
    """In 2D the bar is as high as the domain, and has as many ticks as fit."""
    if isinstance(axes, Axes3D):
        without_offset(axes.figure.colorbar(scale, ax=axes, shrink=0.7, pad=0.1, label=label).ax)
        return
    height = axes.get_data_ratio() * float(axes.get_aspect())  # relative to the width of the axes
    width = float(np.clip(0.04 * height, 0.015, 0.3))
    if height > 0.2:
        intervals = 6
    elif height > 0.1:
        intervals = 3
    else:
        intervals = 1
    bar = axes.inset_axes((1 + 0.75 * width, 0, width, 1))
    axes.figure.colorbar(scale, cax=bar, ticks=MaxNLocator(intervals), label=label)
    without_offset(bar)


# Functions on the domain


class Range(NamedTuple):
    """The values at the two ends of a colour scale."""

    low: float
    high: float


def range_of(values: np.ndarray) -> Range:
    """That of the finite values. It is widened for a constant, so that its rounding errors are not drawn."""
    finite = values[np.isfinite(values)]
    if finite.size == 0:
        finite = np.zeros(1)
    low = finite.min()
    high = finite.max()
    size = abs(finite).max() or 1.0
    if high - low > NEARLY_CONSTANT * size:
        return Range(low, high)
    return Range(low - 0.053 * size, high + 0.047 * size)


class Painter:
    """Colours the domain by values at its points. Cells that touch a gap in the values stay blank.

    One painter serves all views of a domain, since its triangulation is slow to set up.
    """

    def __init__(self, samples: Samples, colours: Colormap = COLOURS) -> None:
        self._samples = samples
        self._colours = colours
        if samples.shape.dimension == 2:
            self._whole = Triangulation(samples.points[:, 0], samples.points[:, 1], samples.triangles())

    def paint(self, axes: Axes, values: np.ndarray, shown: Range) -> ScalarMappable:
        """Draw the values, and return their colour scale."""
        samples = self._samples
        if samples.shape.dimension == 2:
            scale = self._paint_cells(axes, values, shown)
            frame(axes, samples)
            return scale
        frame_3d(axes, samples.box)
        colours = self._colours.with_extremes(bad="white")
        return paint_facets(axes, samples.points[samples.surface], values[samples.surface], shown, colours)

    def _paint_cells(self, axes: Axes, values: np.ndarray, shown: Range) -> ScalarMappable:
        levels = np.array(MaxNLocator(_LEVELS).tick_values(shown.low, shown.high))
        scale = ScalarMappable(Normalize(levels[0], levels[-1]), self._colours)
        mesh = self._known_part(np.isfinite(values))
        if mesh is None:
            return scale
        margin = 1e-6 * (levels[1] - levels[0])  # a value on an outermost level would stay blank
        inside = np.clip(values, levels[0] + margin, levels[-1] - margin)
        if self._samples.vertices is not None and len(self._samples.cells) > _MOST_CONTOURED:
            axes.add_collection(TriMesh(mesh, array=inside, norm=scale.norm, cmap=self._colours))
            return scale
        return axes.tricontourf(mesh, inside, levels=levels, cmap=self._colours)

    def _known_part(self, known: np.ndarray) -> Triangulation | None:
        if known.all():
            return self._whole
        cells = known[self._samples.cells].all(axis=1)
        triangles = self._whole.triangles[np.resize(cells, len(self._whole.triangles))]
        return Triangulation(self._whole.x, self._whole.y, triangles) if len(triangles) else None


def paint_facets(
    axes: Axes3D, facets: np.ndarray, values: np.ndarray, shown: Range, colours: Colormap
) -> ScalarMappable:
    """Each facet gets the colour of the mean of its corners' values."""
    scale = ScalarMappable(Normalize(shown.low, shown.high), colours)
    faces = scale.to_rgba(np.ma.masked_invalid(values.mean(axis=1)))
    polygons = Poly3DCollection(facets, facecolors=faces, edgecolors=faces, linewidths=0.3)
    axes.add_collection(polygons, autolim=False)
    return scale


def varying_fields(samples: Samples) -> list[str]:
    """The state, and the target unless it is missing or constant."""
    has_panel = "target" in samples.values and samples.constant_target is None
    return ["state", "target"] if has_panel else ["state"]


def target_note(value: np.ndarray) -> str:
    """What a title says in place of the panel of a constant target."""
    numbers = ", ".join(f"{number + 0.0:.6g}" for number in np.ravel(value)).replace("-", "−")
    return f"; the target is ({numbers})" if np.ndim(value) else f"; the target is {numbers}"


def state_views(samples: Samples) -> Views:
    """A row for each component: the state, a target that varies, and in 3D the observed region."""
    columns = len(varying_fields(samples))
    if samples.shape.dimension == 3 and samples.observed is not None:
        columns += 1
    return Views(samples, columns, rows=len(samples.components(samples.values["state"])))


def draw_state(figure: FigureBase, samples: Samples) -> list[Axes]:
    """Draw each component of the state beside that of the target, on one colour scale.

    The observed region is outlined on both. In 3D their surface would hide it, so it has its own view.
    """
    fields = {name: samples.components(samples.values[name]) for name in varying_fields(samples)}
    views = state_views(samples)
    panels = views.axes(figure)
    painter = Painter(samples)
    region = observed_region(samples)
    is_flat = samples.shape.dimension == 2
    visible = slice(None) if is_flat else samples.surface.ravel()
    for row, component in enumerate(fields["state"]):
        in_row = panels[row * views.columns : (row + 1) * views.columns]
        shown = range_of(np.concatenate([field[component][visible] for field in fields.values()]))
        note = "" if samples.constant_target is None else target_note(np.ravel(samples.constant_target)[row])
        for name, axes in zip(fields, in_row, strict=False):
            colour_bar(axes, painter.paint(axes, fields[name][component], shown))
            title = f"{name.capitalize()}, component {component}" if component else name.capitalize()
            axes.set_title(title + note)
            if region is not None and is_flat:
                region.draw(axes)
        if region is not None and not is_flat:
            outline(in_row[-1], samples)
            region.draw(in_row[-1])
            in_row[-1].set_title(region.label.capitalize(), wrap=True)
    return panels
