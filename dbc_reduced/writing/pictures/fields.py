"""Functions on the domain in 2D, and on its surface in 3D."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from ..sampling import Samples

COLOURS = "viridis"
Limits = tuple[float, float]


def draw_state(figure: Any, samples: Samples) -> None:
    """The state beside the target: on one scale, unless that would leave the state few colours."""
    names = [name for name in ("state", "target") if name in samples.values]
    both = np.concatenate([samples.values[name] for name in names])
    shared = _limits(both) if np.ptp(both) <= 1.5 * np.ptp(samples.values["state"]) else None
    flat = samples.shape.dimension == 2
    stacked = flat and aspect_ratio(samples) > 3
    grid = (len(names), 1) if stacked else (1, len(names))
    for place, name in enumerate(names, 1):
        axes = figure.add_subplot(*grid, place, projection=None if flat else "3d")
        (_draw_flat if flat else draw_surface)(axes, samples, samples.values[name], shared)
        axes.set_title(name.capitalize())


def aspect_ratio(samples: Samples) -> float:
    width, height = np.ptp(samples.points, axis=0)[:2]
    return float(width / height)


def _limits(values: np.ndarray) -> Limits:
    """The range, widened for a constant so that its rounding errors are not drawn."""
    low, high = np.nanmin(values), np.nanmax(values)
    size = max(abs(low), abs(high)) or 1.0
    return (low, high) if high - low > 1e-7 * size else (low - 0.053 * size, high + 0.047 * size)


def _draw_flat(axes: Any, samples: Samples, values: np.ndarray, limits: Limits | None) -> None:
    cells = samples.cells
    triangles = cells if cells.shape[1] == 3 else np.concatenate([cells[:, :3], cells[:, [0, 2, 3]]])
    levels = np.array(MaxNLocator(24).tick_values(*(limits or _limits(values))))
    inside = np.clip(values, *(levels[[0, -1]] + np.array([1, -1]) * 1e-6 * (levels[1] - levels[0])))
    filled = axes.tricontourf(*samples.points.T, triangles, inside, levels=levels, cmap=COLOURS)
    _frame(axes, samples)
    axes.figure.colorbar(filled, cax=axes.inset_axes([1.03, 0, 0.04, 1]), ticks=MaxNLocator(6))


def _frame(axes: Any, samples: Samples) -> None:
    axes.add_collection(
        LineCollection(list(samples.points[samples.boundary]), colors="black", linewidths=0.6)
    )
    axes.set(xlabel="$x$", ylabel="$y$", aspect="equal" if 0.05 < aspect_ratio(samples) < 20 else "auto")


def draw_surface(axes: Any, samples: Samples, values: np.ndarray, limits: Limits | None = None) -> None:
    """Facets with a node that has no value are grey."""
    corners = values[samples.boundary]
    scale = ScalarMappable(
        Normalize(*(limits or _limits(corners))), colormaps[COLOURS].with_extremes(bad="0.85")
    )
    colours = scale.to_rgba(np.ma.masked_invalid(corners.mean(axis=1)))
    facets = samples.points[samples.boundary]
    axes.add_collection3d(Poly3DCollection(facets, facecolors=colours, edgecolors=colours, linewidths=0.3))
    _frame_3d(axes, samples)
    axes.figure.colorbar(scale, ax=axes, shrink=0.7, pad=0.1)


def _frame_3d(axes: Any, samples: Samples) -> None:
    limits = zip(samples.points.min(axis=0), samples.points.max(axis=0), strict=True)
    for name, limit in zip("xyz", limits, strict=True):
        axes.set(**{f"{name}lim": limit, f"{name}label": f"${name}$"})
        getattr(axes, f"{name}axis").set_major_locator(MaxNLocator(3))
    axes.set_box_aspect(np.ptp(samples.points, axis=0), zoom=0.88)


def draw_mesh(figure: Any, samples: Samples) -> None:
    if samples.shape.dimension == 2:
        axes = figure.add_subplot()
        cells = list(samples.points[samples.cells])
        axes.add_collection(PolyCollection(cells, facecolors="none", edgecolors="0.15", linewidths=0.2))
        axes.autoscale()
        _frame(axes, samples)
    else:
        axes = figure.add_subplot(projection="3d")
        facets = samples.points[samples.boundary]
        axes.add_collection3d(Poly3DCollection(facets, facecolors="0.95", edgecolors="0.15", linewidths=0.2))
        _frame_3d(axes, samples)
