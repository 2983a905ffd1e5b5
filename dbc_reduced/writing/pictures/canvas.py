"""What all figures share."""

import io
from typing import Any

import numpy as np
from matplotlib.figure import Figure


class Picture(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def __init__(self, width: float, height: float) -> None:
        super().__init__(figsize=(width, height), dpi=200, layout="constrained")

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=100)
        return buffer.getvalue()


def finish(axes: Any, xlabel: str, ylabel: str) -> None:
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.grid(alpha=0.3)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize="small")


def scale_for(values: Any) -> str:
    """Logarithmic, unless the range is so narrow that its labels would collide."""
    finite = np.asarray(values, dtype=float)[np.isfinite(values)]
    return "log" if finite.size and 0 < 5 * finite.min() < finite.max() else "linear"


def positive(values: Any) -> np.ndarray:
    """For a logarithmic axis."""
    values = np.asarray(values, dtype=float)
    return np.where(values > 0, values, np.nan)


def slope_guide(axes: Any, x: Any, y: Any, power: float, label: str) -> None:
    """A dashed line ∝ x^power, a little below the last point of a curve."""
    ends = np.array([x[0], x[-1]], dtype=float)
    line = positive(0.5 * y[-1] * (ends / ends[1]) ** power)
    axes.plot(ends, line, "--", color="0.45", linewidth=1)
    axes.annotate(
        label, np.sqrt([ends.prod(), line.prod()]), (-4, -4), textcoords="offset points", ha="right", va="top"
    )
