"""One problem for many λ."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from ..domain.checks import positive_number
from ..errors import InputError
from ..history import INTERRUPTED
from ..methods import solve
from ..problem import Problem, require_problem
from ..solution import Solution
from .steps import Steps


class Sweep(Steps):
    _columns = ("lam", "tracking_cost")

    def __init__(self, solutions: Iterable[Solution], tracking: bool) -> None:
        super().__init__(solutions)
        self._tracking = tracking

    def plot(self) -> Any:
        """The L-curve, as a Matplotlib figure."""
        from ..writing.pictures.studies import l_curve

        return l_curve(self.steps, self._tracking)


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
    return Sweep(solutions, tracking=problem.objective is None)
