"""Where the state reaches its bounds, and their multiplier."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from ..io.results.samples import PRESSING, SIGNS, Samples, room_left
from .canvas import BOUND_COLOURS, Part, counted, legend_below
from .domain import Painter, Views, colour_bar, discs, outline, range_of

_MARKERS = {"lower": "v", "upper": "^"}
_FEW = 40  # nodes that get large marks
_MANY = 300  # nodes whose marks can be told apart
_NO_FORCE = 1e-9  # a multiplier, relative to the largest, that is only rounding


def state_bounds_part(samples: Samples) -> Part:
    """The active nodes, in 2D over the distance to the bounds, beside the multiplier."""
    views = Views(samples, 2)

    def draw(figure: FigureBase) -> None:
        left, right = views.axes(figure)
        if samples.shape.dimension == 2:
            room = np.minimum(*(room_left(samples.values, side) for side in SIGNS))
            colour_bar(left, Painter(samples, colormaps["cividis"]).paint(left, room, range_of(room)))
            left.set_title("Distance to the limit")
        else:
            outline(left, samples)
            left.set_title("Where the limit is reached")
        mark_active_nodes(left, samples, samples.points)
        _draw_multiplier(right, samples)
        legend_below(figure, [left, right])

    return Part(draw, views.height + 0.6)


def mark_active_nodes(axes: Axes, samples: Samples, places: np.ndarray) -> None:
    """A state that is beyond a bound must not look as if it met it, so it gets another mark.

    `places` says where each of the samples' points lies on the axes.
    """
    for side, colour in BOUND_COLOURS.items():
        broken = room_left(samples.values, side) < -PRESSING * abs(samples.values["state"]).max()
        reached = (samples.values[f"state_active_{side}"] > 0) & ~broken
        _mark(axes, places[reached], samples.nodes[reached], _MARKERS[side], colour, f"{side} limit reached")
        _mark(axes, places[broken], samples.nodes[broken], "X", colour, f"{side} limit broken")


def _mark(axes: Axes, places: np.ndarray, nodes: np.ndarray, marker: str, colour: str, label: str) -> None:
    count = len(np.unique(nodes))
    if count == 0:
        return
    if count <= _FEW:
        size = 7
    elif count <= _MANY:
        size = 5
    else:
        size = 2
    axes.plot(
        *places.T,
        marker,
        color=colour,
        markersize=size,
        markeredgecolor="white",
        markeredgewidth=0.6 if count <= _MANY else 0,
        clip_on=False,
        in_layout=False,
        zorder=5,
        label=f"{label} at {counted(count, 'node')}",
    )


def _draw_multiplier(axes: Axes, samples: Samples) -> None:
    """It is a measure, often on one node: a disc for each node, with its value as the area."""
    outline(axes, samples)
    measure = samples.values["state_multiplier"]
    if not measure.any():
        axes.set_title("The multiplier is zero")
        return
    sizes = abs(measure) / abs(measure).max()
    shown = _largest_first(measure)  # the small ones lie on top
    largest_area = np.clip(8000 / len(shown), 20, 200)
    colours = np.where(measure[shown] > 0, BOUND_COLOURS["upper"], BOUND_COLOURS["lower"])
    discs(axes, samples.points[shown], np.maximum(sizes[shown] * largest_area, 4), colours)
    label = multiplier_label(samples)
    axes.plot(*samples.points[shown[:1]].T, "o", color=colours[0], markersize=4, label=label)
    axes.set_title("Multiplier, as the area of each disc")


def _largest_first(measure: np.ndarray) -> np.ndarray:
    """The points at which the multiplier is not zero. Rounding errors decide no tie."""
    sizes = abs(measure) / abs(measure).max()
    points = np.flatnonzero(sizes > _NO_FORCE)
    return points[np.argsort(-sizes[points].round(6), kind="stable")]


def multiplier_label(samples: Samples) -> str:
    """The value and the place of the largest multiplier, which must not be zero."""
    measure = samples.values["state_multiplier"]
    largest = _largest_first(measure)[0]
    coordinates = ", ".join(f"{coordinate + 0.0:.4g}" for coordinate in samples.points[largest])
    where = f"x = {coordinates}" if samples.shape.dimension == 1 else f"({coordinates})"
    return f"largest multiplier {measure[largest]:.4g}, at {where}"
