"""The pictures of several solutions."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes

from ..io.results.samples import sample
from ..solution import Solution, details_of
from .canvas import Picture, finish, positive, scale_for, slope_guide
from .domain import draw_mesh

_LABEL_SIZE = (0.16, 0.04)  # of a value of λ, relative to the axes


def l_curve(solutions: Sequence[Solution], label: str, squares: bool, corner: float | None) -> Picture:
    """The L-curve: ‖g‖ against the objective, for each λ.

    Args:
        label: of the horizontal axis.
        squares: the objective is half the square of a norm, and that norm is shown.
        corner: the λ that is marked as the curve's corner.
    """
    ordered = sorted(solutions, key=lambda solution: solution.lam)
    lams = [solution.lam for solution in ordered]
    regularisation = np.array([details_of(solution).penalty for solution in ordered])
    misfit = np.array([solution.cost for solution in ordered]) - regularisation
    if squares:
        misfit = positive(np.sqrt(2 * np.maximum(misfit, 0)))
    size = positive(np.sqrt(2 * np.maximum(regularisation, 0) / lams))

    picture = Picture(5.5, 4.2)
    axes = picture.add_subplot(title="L-curve")
    axes.plot(misfit, size, "o-", color="black", markersize=4)
    axes.set(xscale=scale_for(misfit), yscale=scale_for(size))
    axes.margins(0.15)
    _label_with_lams(axes, np.column_stack([misfit, size]), lams)
    if corner is not None:
        at = lams.index(corner)
        axes.plot(misfit[at], size[at], "C1o", markersize=13, zorder=1, label=f"corner, λ = {corner:.3g}")
    for solution, x, y in zip(ordered, misfit, size, strict=True):
        if not solution.converged:
            axes.plot(x, y, "x", color="tab:red", markersize=10)
    finish(axes, label, r"control norm $\|g\|$")
    return picture


def _label_with_lams(axes: Axes, points: np.ndarray, lams: Sequence[float]) -> None:
    """From the largest λ down, each point gets a label if that is clear of the last one."""
    places = axes.transLimits.transform(axes.transScale.transform(points))
    last = np.full(2, np.inf)
    for number in reversed(range(len(lams))):
        if (abs(places[number] - last) > _LABEL_SIZE).any():
            text = f"λ = {lams[number]:.3g}"
            axes.annotate(text, tuple(points[number]), (5, 4), textcoords="offset points", fontsize="small")
            last = places[number]


def adaptation(solutions: Sequence[Solution]) -> Picture | None:
    """The last mesh, beside the estimate against the unknowns. Only rank 0 gets the result."""
    samples = sample(solutions[-1])
    if samples is None:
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
        degree = solutions[0].state.ufl_element().degree()
        dimension = samples.shape.dimension
        slope_guide(axes, dofs, estimates, -degree / dimension, f"$N^{{-{degree}/{dimension}}}$")
    finish(axes, "unknowns $N$", "error estimate")
    return picture


def error_curves(h: Sequence[float], errors: Mapping[str, Sequence[float]]) -> Picture:
    """Each kind of error, by its label, against the mesh size."""
    picture = Picture(5.5, 4.2)
    axes = picture.add_subplot(xscale="log", yscale="log")
    for marker, (label, values) in zip("os^v", errors.items(), strict=False):
        axes.plot(h, positive(values), f"{marker}-", markersize=4, label=label)
    finish(axes, "mesh size $h$", "error")
    return picture
