"""One problem for many λ."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from ..fem.checks import positive_number
from ..history import INTERRUPTED
from ..io.report import shown
from ..methods import solve
from ..problem import Problem, require_problem
from ..solution import Solution, details_of
from .corner import corner_of
from .steps import Steps

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SENSORS = r"\sum w_i\,(u(x_i) - d_i)^2"


class Sweep(Steps):
    _columns = ("lam", "tracking_cost", "misfit")

    def __init__(self, solutions: Iterable[Solution], problem: Problem) -> None:
        super().__init__(solutions)
        self._label, self._squares = _axis_label(problem), problem.objective is None
        converged = [(step.lam, step.cost, details_of(step).penalty) for step in self.steps if step.converged]
        self._corner = corner_of({lam: (cost - penalty, penalty / lam) for lam, cost, penalty in converged})

    def summary(self) -> dict[str, object]:
        return super().summary() | {"corner": self._corner}

    def plot(self) -> "Figure":
        """The L-curve, as a Matplotlib figure."""
        from ..plot.studies import l_curve

        return l_curve(self.steps, self._label, self._squares, self._corner)

    def __repr__(self) -> str:
        corner = "none" if self._corner is None else shown("lam", self._corner)
        return f"{super().__repr__()}\n\ncorner  {corner}"


def _axis_label(problem: Problem) -> str:
    measured = problem.measurements is not None
    if problem.objective is not None:
        name = problem.objective if isinstance(problem.objective, str) else "objective"
        return rf"{name} $+\ \frac{{1}}{{2}}{_SENSORS}$" if measured else name
    if not measured:
        return r"misfit $\|u - u_d\|$"
    if problem.target is None:
        return rf"misfit at the sensors $({_SENSORS})^{{1/2}}$"
    return rf"misfit to the target and the sensors $(\|u - u_d\|^2 + {_SENSORS})^{{1/2}}$"


def sweep(problem: Problem, lams: Iterable[float], **options: Any) -> Sweep:
    """Solve for each λ in turn, with the options of `solve`.

    Each solve starts from the one before, and the reduced method factorises once for all.
    """
    require_problem(problem)
    listed = list(lams) if isinstance(lams, Iterable) and not isinstance(lams, str) else []
    if not listed:
        raise InputError("lams", f"expected a list of numbers, got {lams!r}")
    solutions: list[Solution] = []
    for lam in [positive_number("lam", lam) for lam in listed]:
        solutions.append(solve(problem if lam == problem.lam else replace(problem, lam=lam), **options))
        options["initial"] = solutions[-1]
        if solutions[-1].message == INTERRUPTED:
            break
    return Sweep(solutions, problem)
