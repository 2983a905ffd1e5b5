"""Functions on the domain in 2D, and on its surface in 3D."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection, TriMesh
from matplotlib.colors import Colormap, Normalize
from matplotlib.figure import FigureBase
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation
from mpl_toolkits.mplot3d import Axes3D
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from ..io.results.samples import Samples
from .frames import Maps, colour_bar, frame, frame_3d

COLOURS = colormaps["viridis"]
MOST_CONTOURED = 20_000  # separate cells; each gives polygons of its own
Limits = tuple[float, float]


def state_maps(samples: Samples) -> Maps:
    return Maps(samples, 1 + ("target" in samples.values), len(samples.components(samples.values["state"])))


def draw_state(figure: FigureBase, samples: Samples) -> list[Axes]:
    """For each component, the state beside the target, on one colour scale."""
    fields = {
        name: samples.components(samples.values[name])
        for name in ("state", "target")
        if name in samples.values
    }
    panels, painter = state_maps(samples).axes(figure), Painter(samples)
    visible = slice(None) if samples.shape.dimension == 2 else samples.surface.ravel()
    for row, component in enumerate(fields["state"]):
        limits = limits_of(np.concatenate([field[component][visible] for field in fields.values()]))
        for axes, (name, field) in zip(panels[row * len(fields) :], fields.items(), strict=False):
            colour_bar(axes, painter.paint(axes, field[component], limits))
            axes.set_title(name.capitalize() + (f", component {component}" if component else ""))
    return panels


def limits_of(values: np.ndarray) -> Limits:
    """The range, widened for a constant so that its rounding errors are not drawn."""
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    size = max(abs(low), abs(high)) or 1.0
    return (low, high) if high - low > 1e-7 * size else (low - 0.053 * size, high + 0.047 * size)


class Painter:
    """Colours the domain by values at its points. Cells that touch a gap in the values stay blank."""

    def __init__(self, samples: Samples, colours: Colormap = COLOURS) -> None:
        self._samples, self._colours = samples, colours
        if samples.shape.dimension == 2:  # one for all panels: it is slow to set up
            self._whole = Triangulation(samples.points[:, 0], samples.points[:, 1], samples.triangles())

    def paint(self, axes: Axes, values: np.ndarray, limits: Limits) -> ScalarMappable:
        samples = self._samples
        if samples.shape.dimension == 3:
            frame_3d(axes, samples.box)
            colours = self._colours.with_extremes(bad="white")
            return paint_facets(
                axes, samples.points[samples.surface], values[samples.surface], limits, colours
            )
        levels = np.array(MaxNLocator(24).tick_values(*limits))
        inside = np.clip(values, *(levels[[0, -1]] + np.array([1, -1]) * 1e-6 * (levels[1] - levels[0])))
        scale = ScalarMappable(Normalize(*levels[[0, -1]]), self._colours)
        if (mesh := self._known_part(np.isfinite(values))) is not None:
            if samples.vertices is not None and len(samples.cells) > MOST_CONTOURED:
                axes.add_collection(TriMesh(mesh, array=inside, norm=scale.norm, cmap=self._colours))
            else:
                scale = axes.tricontourf(mesh, inside, levels=levels, cmap=self._colours)
        frame(axes, samples)
        return scale

    def _known_part(self, known: np.ndarray) -> Triangulation | None:
        if known.all():
            return self._whole
        cells = known[self._samples.cells].all(axis=1)
        triangles = self._whole.triangles[np.resize(cells, len(self._whole.triangles))]
        return Triangulation(self._whole.x, self._whole.y, triangles) if len(triangles) else None


def paint_facets(
    axes: Axes3D, facets: np.ndarray, values: np.ndarray, limits: Limits, colours: Colormap
) -> ScalarMappable:
    """Each facet gets the colour of the mean of its corners' values."""
    scale = ScalarMappable(Normalize(*limits), colours)
    faces = scale.to_rgba(np.ma.masked_invalid(values.mean(axis=1)))
    axes.add_collection(
        Poly3DCollection(facets, facecolors=faces, edgecolors=faces, linewidths=0.3), autolim=False
    )
    return scale


def draw_mesh(figure: FigureBase, samples: Samples) -> None:
    if samples.shape.dimension == 2:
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
