"""The pictures of a problem in 1D, as curves against x."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from matplotlib.ticker import MaxNLocator

from ..fem.sensors import Readings
from ..io.results.samples import SIGNS, Samples, room_left
from ..io.results.series import Series
from .canvas import BOUND_COLOURS, FAR_BOUND, Part, legend_beside, without_offset
from .domain import COLOURS, NEARLY_CONSTANT, range_of
from .observed import observed_region
from .snapshots import shown_target, time_label
from .state_bounds import mark_active_nodes, multiplier_label

_PANEL_HEIGHT = 2.9
_LARGE_MARKS = 200  # sensors that do not yet hide the state
_PROFILES = 5  # in time
_MAPPED_LEVELS = 1500  # about as many as a map has pixels
_MAP_COLOURS = 24


def state_part(samples: Samples, readings: Readings | None) -> Part:
    """A panel for each component: the state, with its controlled ends and all that it is held against."""
    states = samples.components(samples.values["state"])
    targets = samples.components(samples.values["target"]) if "target" in samples.values else {}
    controlled = samples.values["controlled"] > 0
    region = observed_region(samples)

    def draw(figure: FigureBase) -> None:
        panels = figure.subplots(len(states), squeeze=False).flat
        for axes, (component, state) in zip(panels, states.items(), strict=True):
            axes.plot(*_curve(samples, state), color="black", label="state", zorder=3)
            ends = samples.points[controlled]
            axes.plot(ends, state[controlled], "s", color="black", clip_on=False, zorder=3, label="control")
            if targets:
                axes.plot(*_curve(samples, targets[component]), "--", color="tab:green", label="target")
            if readings is not None:
                _mark_readings(axes, readings)
            if region is not None:
                region.draw(axes)
            if "state_multiplier" in samples.values:
                _draw_limits(axes, samples)
            _finish(axes, samples, f"State, component {component}" if component else "State", "$u$")

    return Part(draw, 0.5 + _PANEL_HEIGHT * len(states))


def state_parts_in_time(samples: Samples, series: Series) -> list[Part]:
    """For each component, a map over x and t above the profiles at a few times."""
    components = samples.components(samples.values["state"])
    return [
        part(samples, series, column, f"State, component {component}" if component else "State")
        for column, component in enumerate(components)
        for part in (_map_part, _profiles_part)
    ]


def _map_part(samples: Samples, series: Series, column: int, title: str) -> Part:
    levels = series.spread_levels(_MAPPED_LEVELS)
    state = np.atleast_3d(series.values("state", levels))[..., column]
    _, in_order = _curve(samples, np.arange(len(samples.points)))
    pieces = np.ma.masked_invalid(in_order)

    def draw(figure: FigureBase) -> None:
        axes = figure.add_subplot(title=title, xlabel="$t$", ylabel="$x$")
        steps = MaxNLocator(_MAP_COLOURS).tick_values(*range_of(state))
        margin = 1e-6 * (steps[1] - steps[0])  # a value on an outermost step would stay blank
        inside = np.clip(state, steps[0] + margin, steps[-1] - margin)
        for piece in np.ma.clump_unmasked(pieces):
            points = np.append(in_order[piece][::2], in_order[piece][-1]).astype(int)  # each once
            x = samples.points[points, 0]
            colours = axes.contourf(series.times[levels], x, inside[:, points].T, steps, cmap=COLOURS)
        without_offset(figure.colorbar(colours, ax=axes, label="$u$", pad=0.02).ax)

    return Part(draw, _PANEL_HEIGHT)


def _profiles_part(samples: Samples, series: Series, column: int, title: str) -> Part:
    levels = series.spread_levels(_PROFILES)
    states = np.atleast_3d(series.values("state", levels))[..., column]
    targets, note = shown_target(series, levels)
    colours = colormaps["plasma"](0.8 * levels / levels[-1])

    def draw(figure: FigureBase) -> None:
        axes = figure.add_subplot()
        for time, state, colour in zip(series.times[levels], states, colours, strict=True):
            axes.plot(*_curve(samples, state), color=colour, label=time_label(time))
        if targets is not None:
            for target, colour in zip(np.atleast_3d(targets)[..., column], colours, strict=True):
                axes.plot(*_curve(samples, target), "--", color=colour, linewidth=1)
            axes.plot([], [], "--", color="0.4", linewidth=1, label="target")
        _finish(axes, samples, title + note, "$u$")

    return Part(draw, _PANEL_HEIGHT)


def state_bounds_part(samples: Samples) -> Part:
    """The distance to the bounds, above their multiplier."""

    def draw(figure: FigureBase) -> None:
        above, below = figure.subplots(2, squeeze=False).flat
        room = np.minimum(*(room_left(samples.values, side) for side in SIGNS))
        above.plot(*_curve(samples, room), color="black", label="distance")
        above.axhline(0, color="0.5", linewidth=0.8)
        mark_active_nodes(above, samples, np.column_stack([samples.points, room]))
        _finish(above, samples, "Distance to the limit", "distance")
        _draw_multiplier(below, samples)

    return Part(draw, 2 * _PANEL_HEIGHT)


def _curve(samples: Samples, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """x and the values from left to right, with NaN where they are not finite and between separate parts."""
    x = samples.points[:, 0]
    cells = np.take_along_axis(samples.cells, x[samples.cells].argsort(axis=1), axis=1)
    cells = cells[x[cells[:, 0]].argsort()]
    points = cells.ravel()
    breaks = 2 * (1 + np.flatnonzero(cells[1:, 0] != cells[:-1, 1]))
    finite = np.where(np.isfinite(values), values, np.nan)
    return np.insert(x[points], breaks, np.nan), np.insert(finite[points], breaks, np.nan)


def _mark_readings(axes: Axes, readings: Readings) -> None:
    sensors = readings.sensors
    counted = sensors.weights > 0  # one of weight 0 may hold a logger's fill value
    size = 6 if counted.sum() <= _LARGE_MARKS else 1.5
    axes.plot(
        sensors.points[counted],
        sensors.values[counted],
        "o",
        color="tab:purple",
        fillstyle="none",
        markersize=size,
        label="measured",
    )


def _draw_limits(axes: Axes, samples: Samples) -> None:
    low, high = axes.get_ylim()
    for side, colour in BOUND_COLOURS.items():
        if room_left(samples.values, side).min() < FAR_BOUND * (high - low):
            limit = samples.values[f"state_{side}"]
            axes.plot(*_curve(samples, limit), "--", color=colour, label=f"{side} limit")
    mark_active_nodes(axes, samples, np.column_stack([samples.points, samples.values["state"]]))


def _draw_multiplier(axes: Axes, samples: Samples) -> None:
    """It is a measure, often on one node: a stem for each node."""
    measure = samples.values["state_multiplier"]
    axes.axhline(0, color="0.5", linewidth=0.8)
    for side, sign in SIGNS.items():
        shown = sign * measure > 0
        x = samples.points[shown, 0]
        axes.vlines(x, 0, measure[shown], color=BOUND_COLOURS[side])
        axes.plot(x, measure[shown], "o", color=BOUND_COLOURS[side], markersize=4)
    title = multiplier_label(samples).capitalize() if measure.any() else "The multiplier is zero"
    _finish(axes, samples, title, "multiplier")


def _finish(axes: Axes, samples: Samples, title: str, symbol: str) -> None:
    axes.set(title=title, xlabel="$x$", ylabel=symbol, xlim=samples.box[:, 0])
    drawn = axes.dataLim.intervaly
    if np.ptp(drawn) < NEARLY_CONSTANT * abs(drawn).max():
        axes.set_ylim(*range_of(drawn))
    axes.grid(alpha=0.3)
    without_offset(axes)
    legend_beside(axes)
