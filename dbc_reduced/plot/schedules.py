"""A control of a few numbers against time, each between its bounds: the amplitudes, or the ends in 1D."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from .canvas import BAND_LABEL, BOUND_COLOURS, FAR_BOUND, STANDARD_ERRORS, Part, legend_below, without_offset
from .domain import NEARLY_CONSTANT, range_of

_PANEL_HEIGHT = 1.9
_MOST_ROWS = 4  # with more curves than this, the panels stand in two columns
_MOST_HEIGHT = 30
_FEW_LEVELS = 60  # that each get a dot


class Schedule(NamedTuple):
    """One number of the control at the levels 1 … N. A bound is infinite where there is none."""

    name: str
    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    errors: np.ndarray | None = None  # the standard errors, which are NaN on a bound


def schedules_part(times: np.ndarray, schedules: Sequence[Schedule], symbol: str) -> Part:
    """A panel for each schedule, since their units may differ. `times` are those of the levels 0 … N."""
    columns = 1 if len(schedules) <= _MOST_ROWS else 2
    rows = -(-len(schedules) // columns)

    def draw(figure: FigureBase) -> None:
        panels = [figure.add_subplot(rows, columns, place + 1) for place in range(len(schedules))]
        for axes, schedule in zip(panels, schedules, strict=True):
            _draw_schedule(axes, times[1:], schedule)
            axes.set_title(_title(schedule), parse_math=False)
            against_time(axes, times, symbol)
        legend_below(figure, panels)

    return Part(draw, min(1.2 + _PANEL_HEIGHT * rows, _MOST_HEIGHT))


def _title(schedule: Schedule) -> str:
    """It states the band's width, since that may be less than the curve's own."""
    if schedule.errors is None or np.isnan(schedule.errors).all():
        return schedule.name
    half = STANDARD_ERRORS * np.nanmedian(schedule.errors)
    return f"{schedule.name}, with a band of ± {half:.2g} at the median"


def _draw_schedule(axes: Axes, times: np.ndarray, schedule: Schedule) -> None:
    axes.plot(times, schedule.values, line_style(times), color="black", linewidth=1.1, zorder=3)
    if schedule.errors is not None and np.isfinite(schedule.errors).any():
        half = STANDARD_ERRORS * schedule.errors
        edges = np.clip([schedule.values - half, schedule.values + half], schedule.lower, schedule.upper)
        axes.fill_between(times, *edges, color="tab:orange", alpha=0.5, linewidth=0, label=BAND_LABEL)
    reached = {"lower": schedule.values <= schedule.lower, "upper": schedule.values >= schedule.upper}
    low, high = axes.get_ylim()
    reach = FAR_BOUND * (high - low)
    for side, colour in BOUND_COLOURS.items():
        bound = getattr(schedule, side)
        near = (low - reach < bound) & (bound < high + reach)
        if near.any():
            axes.plot(times, np.where(near, bound, np.nan), "--", color=colour, label=f"{side} bound")
        if reached[side].any():
            size = 6 if len(times) <= _FEW_LEVELS else 3
            places = times[reached[side]], schedule.values[reached[side]]
            axes.plot(*places, "o", color=colour, markersize=size, label=f"active, {side}")


def line_style(times: np.ndarray) -> str:
    """That of a curve over these times. Few levels each get a dot."""
    return ".-" if len(times) <= _FEW_LEVELS else "-"


def against_time(axes: Axes, times: np.ndarray, symbol: str) -> None:
    """Finish a panel of curves from t = 0 to the end. It does not magnify a constant's rounding errors."""
    margin = 0.01 * times[-1]
    axes.set(xlabel="$t$", ylabel=symbol, xlim=(-margin, times[-1] + margin))
    drawn = axes.dataLim.intervaly
    if np.ptp(drawn) < NEARLY_CONSTANT * abs(drawn).max():
        axes.set_ylim(*range_of(drawn))
    axes.grid(alpha=0.3)
    without_offset(axes)
