"""Where the state reaches its bounds, and their multiplier."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from ..io.results.samples import PRESSING, SIGNS, Samples, room_left
from ..io.results.series import Series
from .canvas import BOUND_COLOURS, Part, counted, legend_below, legend_beside
from .domain import Painter, Views, colour_bar, discs, outline, range_of
from .schedules import against_time, line_style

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


def least_distance_part(series: Series) -> Part:
    """In time, how near the state comes to each bound at the levels 1 … N."""
    times = series.times[1:]

    def draw(figure: FigureBase) -> None:
        axes = figure.add_subplot(title="Least distance to the limit")
        for side, distances in _least_distances(series).items():
            if np.isfinite(distances).any():
                finite = np.ma.masked_invalid(distances)
                axes.plot(times, finite, line_style(times), color=BOUND_COLOURS[side], label=f"{side} limit")
        axes.axhline(0, color="0.5", linewidth=0.8)
        against_time(axes, series.times, "distance")
        legend_beside(axes)

    return Part(draw, 2.6)


def tightest_level(series: Series) -> int:
    """The level with the largest multiplier, or if that is zero, the one that comes nearest to a bound."""
    forces = abs(series.values("state_multiplier")).max(axis=1)
    if forces.any():
        return int(forces.argmax())
    return 1 + int(np.minimum(*_least_distances(series).values()).argmin())


def _least_distances(series: Series) -> dict[str, np.ndarray]:
    values = {name: series.values(name, slice(1, None)) for name in ("state", "state_lower", "state_upper")}
    return {side: room_left(values, side).min(axis=1) for side in SIGNS}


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
