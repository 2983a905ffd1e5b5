"""Functions on the domain in 2D, and on its surface in 3D."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import FigureBase
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation
from mpl_toolkits.mplot3d import Axes3D
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from ..sampling import Samples

COLOURS = "viridis"
Limits = tuple[float, float]


def draw_state(figure: FigureBase, samples: Samples) -> None:
    """The state beside the target, on one colour scale. Cells that touch a gap in the values stay blank."""
    fields = {name: samples.values[name] for name in ("state", "target") if name in samples.values}
    flat = samples.shape.dimension == 2
    visible = slice(None) if flat else samples.surface.ravel()
    limits = _limits(np.concatenate([values[visible] for values in fields.values()]))
    stacked = flat and aspect_ratio(samples) > 3
    grid = (len(fields), 1) if stacked else (1, len(fields))
    whole = _triangulation(samples, samples.cells) if flat else None  # shared: it is slow to set up
    for place, (name, values) in enumerate(fields.items(), 1):
        axes = figure.add_subplot(*grid, place, projection=None if flat else "3d")
        if not flat:
            draw_surface(axes, samples, values, limits, missing="white")
        elif (known := np.isfinite(values)).all():
            _draw_flat(axes, samples, whole, values, limits)
        else:
            rest = _triangulation(samples, samples.cells[known[samples.cells].all(axis=1)])
            _draw_flat(axes, samples, rest, values, limits)
        axes.set_title(name.capitalize())


def aspect_ratio(samples: Samples) -> float:
    width, height = np.ptp(samples.points, axis=0)[:2]
    return float(width / height)


def _limits(values: np.ndarray) -> Limits:
    """The range, widened for a constant so that its rounding errors are not drawn."""
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    size = max(abs(low), abs(high)) or 1.0
    return (low, high) if high - low > 1e-7 * size else (low - 0.053 * size, high + 0.047 * size)


def _triangulation(samples: Samples, cells: np.ndarray) -> Triangulation | None:
    triangles = cells if cells.shape[1] == 3 else np.concatenate([cells[:, :3], cells[:, [0, 2, 3]]])
    return Triangulation(samples.points[:, 0], samples.points[:, 1], triangles) if len(cells) else None


def _draw_flat(
    axes: Axes, samples: Samples, triangles: Triangulation | None, values: np.ndarray, limits: Limits
) -> None:
    levels = np.array(MaxNLocator(24).tick_values(*limits))
    inside = np.clip(values, *(levels[[0, -1]] + np.array([1, -1]) * 1e-6 * (levels[1] - levels[0])))
    scale = ScalarMappable(Normalize(*levels[[0, -1]]), COLOURS)
    if triangles is not None:
        scale = axes.tricontourf(triangles, inside, levels=levels, cmap=COLOURS)
    _frame(axes, samples)
    axes.figure.colorbar(scale, cax=axes.inset_axes((1.03, 0, 0.04, 1)), ticks=MaxNLocator(6))


def _frame(axes: Axes, samples: Samples) -> None:
    axes.add_collection(
        LineCollection(list(samples.points[samples.boundary]), colors="black", linewidths=0.6)
    )
    (left, bottom), (right, top) = samples.points.min(axis=0), samples.points.max(axis=0)
    axes.set(xlim=(left, right), ylim=(bottom, top))
    axes.set(xlabel="$x$", ylabel="$y$", aspect="equal" if 0.05 < aspect_ratio(samples) < 20 else "auto")


def draw_surface(
    axes: Axes3D, samples: Samples, values: np.ndarray, limits: Limits | None = None, missing: str = "0.85"
) -> None:
    """Facets with a node that has no value get the colour `missing`."""
    corners = values[samples.surface]
    scale = ScalarMappable(
        Normalize(*(limits or _limits(corners))), colormaps[COLOURS].with_extremes(bad=missing)
    )
    colours = scale.to_rgba(np.ma.masked_invalid(corners.mean(axis=1)))
    facets = samples.points[samples.surface]
    axes.add_collection3d(Poly3DCollection(facets, facecolors=colours, edgecolors=colours, linewidths=0.3))
    _frame_3d(axes, samples)
    axes.figure.colorbar(scale, ax=axes, shrink=0.7, pad=0.1)


def _frame_3d(axes: Axes3D, samples: Samples) -> None:
    limits = zip(samples.points.min(axis=0), samples.points.max(axis=0), strict=True)
    for name, limit in zip("xyz", limits, strict=True):
        axes.set(**{f"{name}lim": limit, f"{name}label": f"${name}$"})
        getattr(axes, f"{name}axis").set_major_locator(MaxNLocator(3))
    axes.set_box_aspect(np.ptp(samples.points, axis=0), zoom=0.88)


def draw_mesh(figure: FigureBase, samples: Samples) -> None:
    if samples.shape.dimension == 2:
        axes = figure.add_subplot()
        cells = list(samples.points[samples.cells])
        axes.add_collection(PolyCollection(cells, facecolors="none", edgecolors="0.15", linewidths=0.2))
        _frame(axes, samples)
        axes.autoscale()
    else:
        axes = figure.add_subplot(projection="3d")
        facets = samples.points[samples.surface]
        axes.add_collection3d(Poly3DCollection(facets, facecolors="0.95", edgecolors="0.15", linewidths=0.2))
        _frame_3d(axes, samples)
