"""The pictures of several solutions."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..io.results.sampling import sample
from ..solution import Solution, details_of
from .canvas import Picture, finish, positive, scale_for, slope_guide
from .fields import draw_mesh


def l_curve(solutions: Sequence[Solution], label: str, squares: bool, corner: float | None) -> Picture:
    """‖g‖ against the objective, or with `squares` against the norm of which that is half the square."""
    ordered = sorted(solutions, key=lambda solution: solution.lam)
    misfit = np.array([solution.cost - details_of(solution).penalty for solution in ordered])
    misfit = positive(np.sqrt(2 * np.maximum(misfit, 0))) if squares else misfit
    size = positive(
        [np.sqrt(2 * max(details_of(solution).penalty, 0) / solution.lam) for solution in ordered]
    )
    picture = Picture(5.5, 4.2)
    axes = picture.add_subplot(title="L-curve")
    axes.plot(misfit, size, "o-", color="black", markersize=4)
    axes.set(xscale=scale_for(misfit), yscale=scale_for(size))
    axes.margins(0.15)
    places = axes.transLimits.transform(axes.transScale.transform(np.column_stack([misfit, size])))
    labelled = np.full(2, np.inf)
    if corner is not None:
        at = [solution.lam for solution in ordered].index(corner)
        axes.plot(misfit[at], size[at], "C1o", markersize=13, zorder=1, label=f"corner, λ = {corner:.3g}")
    for solution, x, y, place in list(zip(ordered, misfit, size, places, strict=True))[::-1]:
        if not solution.converged:
            axes.plot(x, y, "x", color="tab:red", markersize=10)
        if (abs(place - labelled) > (0.16, 0.04)).any():  # clear of the last label
            axes.annotate(
                f"λ = {solution.lam:.3g}", (x, y), (5, 4), textcoords="offset points", fontsize="small"
            )
            labelled = place
    finish(axes, label, r"control norm $\|g\|$")
    return picture


def adaptation(solutions: Sequence[Solution]) -> Picture | None:
    """The last mesh, beside the estimate against the unknowns."""
    if (samples := sample(solutions[-1])) is None:
        return None
    picture = Picture(9.5, 4.4)
    left, right = picture.subfigures(1, 2, squeeze=False).flat
    draw_mesh(left, samples)
    dofs = [solution.state.function_space().dim() for solution in solutions]
    estimates = positive([solution.estimate or 0 for solution in solutions])
    axes = right.add_subplot()
    axes.plot(dofs, estimates, "o-", color="black", markersize=4)
    if len(dofs) > 1 and np.isfinite(estimates).all():
        axes.set(xscale="log", yscale="log")
        degree, dimension = solutions[0].state.ufl_element().degree(), samples.shape.dimension
        slope_guide(axes, dofs, estimates, -degree / dimension, f"$N^{{-{degree}/{dimension}}}$")
    finish(axes, "unknowns $N$", "error estimate")
    return picture


def error_curves(h: Sequence[float], errors: Mapping[str, Sequence[float]]) -> Picture:
    picture = Picture(5.5, 4.2)
    axes = picture.add_subplot(xscale="log", yscale="log")
    for marker, (label, values) in zip("os^v", errors.items(), strict=False):
        axes.plot(h, positive(values), f"{marker}-", markersize=4, label=label)
    finish(axes, "mesh size $h$", "error")
    return picture
