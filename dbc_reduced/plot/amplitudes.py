"""A control of a few numbers, each between its bounds: the actuators' amplitudes, or the ends in 1D."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from .canvas import BAND_LABEL, BOUND_COLOURS, FAR_BOUND, STANDARD_ERRORS, Part, legend_below, without_offset

_ROW_HEIGHT = 0.36
_MOST_HEIGHT = 30
_DIGITS = 5  # enough for a hundredth of a kelvin
_NARROWEST = 0.005  # half of the axis, for the size of the values; it must not magnify their last digits


class Amplitude(NamedTuple):
    """One number of the control. A bound is infinite if there is none."""

    name: str
    value: float
    lower: float
    upper: float
    error: float = np.nan  # the standard error, if it has one

    @property
    def reached(self) -> str | None:
        """The side of the bound that the value is on, if any."""
        if self.value <= self.lower:
            return "lower"
        return "upper" if self.value >= self.upper else None

    @property
    def caption(self) -> str:
        """The value and the bounds, as in "0.25, in [−1, ∞]", with any standard error."""
        value = _number(self.value)
        if np.isfinite(self.error):
            value += f" ± {self.error:.2g}"
        if np.isinf(self.lower) and np.isinf(self.upper):
            return value
        where = "in" if self.reached is None else f"at the {self.reached} end of"
        return f"{value}, {where} [{_number(self.lower)}, {_number(self.upper)}]"


def _number(value: float) -> str:
    return f"{value + 0.0:.{_DIGITS}g}".replace("-", "−").replace("inf", "∞")


def amplitudes_part(amplitudes: Sequence[Amplitude], title: str, symbol: str) -> Part:
    """A row for each: its name, a dot between the marks of its bounds, and the same in figures."""

    def draw(figure: FigureBase) -> None:
        axes = figure.add_subplot(title=title, xlabel=symbol)
        _draw_rows(axes, amplitudes)
        legend_below(figure, [axes])

    return Part(draw, min(1.6 + _ROW_HEIGHT * len(amplitudes), _MOST_HEIGHT))


def _draw_rows(axes: Axes, amplitudes: Sequence[Amplitude]) -> None:
    rows = np.arange(len(amplitudes))
    values = np.array([amplitude.value for amplitude in amplitudes])
    reach = FAR_BOUND * (abs(values).max() or np.inf)
    for side, colour in BOUND_COLOURS.items():
        bounds = np.array([getattr(amplitude, side) for amplitude in amplitudes])
        near = abs(bounds - values) < reach
        if near.any():
            axes.scatter(
                bounds[near], rows[near], 250, colour, marker="|", linewidths=2, label=f"{side} bound"
            )
    colours = [BOUND_COLOURS.get(amplitude.reached or "", "black") for amplitude in amplitudes]
    axes.scatter(values, rows, 45, colours, zorder=3)
    errors = np.array([amplitude.error for amplitude in amplitudes])
    if np.isfinite(errors).any():
        axes.errorbar(
            values,
            rows,
            xerr=STANDARD_ERRORS * errors,
            fmt="none",
            color="tab:orange",
            capsize=4,
            label=BAND_LABEL,
        )
    middle = np.mean(axes.dataLim.intervalx)
    axes.update_datalim([(middle * (1 - _NARROWEST), 0), (middle * (1 + _NARROWEST), 0)])
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.set_yticks(rows, [amplitude.name for amplitude in amplitudes], parse_math=False)
    axes.secondary_yaxis("right").set_yticks(rows, [amplitude.caption for amplitude in amplitudes])
    axes.grid(alpha=0.3)
    without_offset(axes)
