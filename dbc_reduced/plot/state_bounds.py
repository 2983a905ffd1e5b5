"""Where the state reaches its bounds, and their multiplier."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from ..io.results.samples import PRESSING, SIGNS, Samples, room_left
from .canvas import BOUND_COLOURS, Part, legend_below
from .fields import Painter, limits_of
from .frames import Maps, colour_bar, discs, outline

MARKERS = {"lower": "v", "upper": "^"}


def mark_limits(axes: Axes, samples: Samples) -> None:
    """A state that is beyond a bound must not look as if it met it."""
    for side, colour in BOUND_COLOURS.items():
        beyond = room_left(samples.values, side) < -PRESSING * abs(samples.values["state"]).max()
        reached = (samples.values[f"state_active_{side}"] > 0) & ~beyond
        for verb, marked, marker in (("reached", reached, MARKERS[side]), ("broken", beyond, "X")):
            if count := len(np.unique(samples.nodes[marked])):
                axes.plot(
                    *samples.points[marked].T,
                    marker,
                    color=colour,
                    markersize=7 if count <= 40 else 5 if count <= 300 else 2,
                    markeredgecolor="white",
                    markeredgewidth=0.6 if count <= 300 else 0,
                    clip_on=False,
                    in_layout=False,
                    zorder=5,
                    label=f"{side} limit {verb} at {count:,} node{'s' * (count > 1)}",
                )


def state_bounds_part(samples: Samples) -> Part:
    maps = Maps(samples, 2)

    def draw(figure: FigureBase) -> None:
        left, right = maps.axes(figure)
        if samples.shape.dimension == 2:
            room = np.minimum(*(room_left(samples.values, side) for side in SIGNS))
            colour_bar(left, Painter(samples, colormaps["cividis"]).paint(left, room, limits_of(room)))
        else:
            outline(left, samples)
        left.set_title(
            "Distance to the limit" if samples.shape.dimension == 2 else "Where the limit is reached"
        )
        mark_limits(left, samples)
        _draw_multiplier(right, samples)
        legend_below(figure, [left, right])

    return Part(draw, maps.height + 0.6)


def _draw_multiplier(axes: Axes, samples: Samples) -> None:
    """It is a measure, often on one node: a disc for each node, with its value as the area."""
    outline(axes, samples)
    measure = samples.values["state_multiplier"]
    if (largest := abs(measure).max()) == 0:
        axes.set_title("The multiplier is zero")
        return
    shown = np.flatnonzero(abs(measure) > 1e-9 * largest)
    shown = shown[np.argsort(-abs(measure[shown] / largest).round(6), kind="stable")]
    areas = np.maximum(abs(measure[shown]) / largest * np.clip(8000 / len(shown), 20, 200), 4)
    colours = np.where(measure[shown] > 0, BOUND_COLOURS["upper"], BOUND_COLOURS["lower"])
    discs(axes, samples.points[shown], areas, colours)
    where = ", ".join(f"{coordinate + 0.0:.4g}" for coordinate in samples.points[shown[0]])
    label = f"largest multiplier {measure[shown[0]]:.4g}, at ({where})"
    axes.plot(*samples.points[shown[:1]].T, "o", color=colours[0], markersize=4, label=label)
    axes.set_title("Multiplier, as the area of each disc")
