"""The curve from which λ was chosen."""

from matplotlib.figure import FigureBase

from ..solution import DISCREPANCY, Choice
from .canvas import Part, finish, scale_for

_SHOWN_RANGE = 1e3  # of the chosen value; next to its pole, the score would flatten the minimum


def choice_part(choice: Choice, lam: float, noise: float | None) -> Part:
    """The rule's value at each λ that was tried, with a mark at the chosen one."""
    chosen = choice.values[abs(choice.lams - lam).argmin()]
    shown = choice.values <= _SHOWN_RANGE * chosen

    def draw(figure: FigureBase) -> None:
        axes = figure.add_subplot(xscale="log", yscale=scale_for(choice.values[shown]))
        axes.plot(choice.lams[shown], choice.values[shown], ".-", color="black", linewidth=1)
        axes.plot(
            lam, chosen, "o", color="tab:red", fillstyle="none", markersize=12, label=f"chosen: {lam:.3g}"
        )
        if choice.rule == DISCREPANCY and noise is not None:
            axes.axhline(noise, color="tab:blue", linestyle="--", linewidth=1, label=f"noise: {noise:.3g}")
            axes.set_title("The discrepancy principle")
            finish(axes, "λ", r"misfit $\sqrt{R/m}$")
        else:
            axes.set_title("Generalised cross-validation")
            finish(axes, "λ", r"score $mR\,/\,(m - 1.4\gamma)^2$")

    return Part(draw, height=3.6, width=5.5)
