"""What all figures share."""

import io
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import ScalarFormatter
from numpy.typing import ArrayLike

BOUND_COLOURS = {"lower": "tab:blue", "upper": "tab:red"}
FAR_BOUND = 3  # lengths of an axis: a bound that is farther from the values would flatten their picture
STANDARD_ERRORS = 1.96  # on either side of a value
BAND_LABEL = "95 % band"
_LOGARITHMIC_FROM = 5  # the ratio of the largest to the least value; below it, the labels would collide


class Picture(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def __init__(self, width: float, height: float) -> None:
        super().__init__(figsize=(width, height), dpi=200, layout="constrained")

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=100)
        return buffer.getvalue()


class Part(NamedTuple):
    """A picture of its own, or a row of the overview. Sizes are in inches."""

    draw: Callable[[FigureBase], object]
    height: float
    width: float = 9


def titled(part: Part, title: str) -> Part:
    """The part below a title of its own."""

    def draw(figure: FigureBase) -> None:
        inner = figure.add_subfigure(figure.add_gridspec()[0])
        inner.suptitle(title, fontweight="bold")
        part.draw(inner)

    return part._replace(draw=draw, height=part.height + 0.3)


def finish(axes: Axes, xlabel: str, ylabel: str) -> None:
    """Label the axes, and add a grid and any legend."""
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.grid(alpha=0.3)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize="small")


def without_offset(axes: Axes) -> None:
    """Label the ticks with whole values. Matplotlib would write 350.01 K as 0.01, beside "+3.5e2"."""
    for axis in (axes.xaxis, axes.yaxis):
        formatter = axis.get_major_formatter()
        if isinstance(formatter, ScalarFormatter):
            formatter.set_useOffset(False)


def legend_beside(axes: Axes) -> None:
    """Add a legend with each label once, unless there is a single curve."""
    handles, labels = axes.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    if len(entries) > 1:
        axes.legend(entries.values(), entries, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))


def legend_below(figure: FigureBase, panels: Sequence[Axes]) -> None:
    """Add one legend for all the panels, with each label once."""
    handles = {
        handle.get_label(): handle for axes in panels for handle in axes.get_legend_handles_labels()[0]
    }
    if handles:
        figure.legend(handles=list(handles.values()), loc="outside lower center", ncols=2, frameon=False)


def scale_for(values: ArrayLike) -> str:
    """The scale of an axis: logarithmic, unless the range is narrow or reaches zero."""
    finite = np.ma.masked_invalid(values).compressed()
    return "log" if finite.size and 0 < _LOGARITHMIC_FROM * finite.min() < finite.max() else "linear"


def positive(values: ArrayLike) -> np.ndarray:
    """The values with NaN for those that a logarithmic axis cannot show."""
    values = np.asarray(values, dtype=float)
    return np.where(values > 0, values, np.nan)


def counted(count: int, noun: str) -> str:
    """The count with its noun, as in "1 node" and "2,500 nodes"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def slope_guide(axes: Axes, x: Sequence[float], y: np.ndarray, power: float, label: str) -> None:
    """Draw a dashed line ∝ x^power, a little below the last point of a curve."""
    ends = np.array([x[0], x[-1]], dtype=float)
    line = positive(0.5 * y[-1] * (ends / ends[1]) ** power)
    axes.plot(ends, line, "--", color="0.45", linewidth=1)
    middle = (np.sqrt(ends.prod()), np.sqrt(line.prod()))
    axes.annotate(label, middle, (-4, -4), textcoords="offset points", ha="right", va="top")
