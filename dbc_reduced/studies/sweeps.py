"""One problem for many values of λ, and the corner of their L-curve."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..fem.checks import positive_number
from ..history import INTERRUPTED
from ..io.report import shown
from ..methods import solve
from ..problem import Problem, require_problem
from ..solution import Solution, details_of
from .steps import Steps, already_warned

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RESOLUTION = 1e-3  # nearer points, by the logarithms of both norms, show rounding errors as bends
LEAST_TURN = np.radians(10)  # a curve that turns by less has no corner

_SENSORS = r"\sum w_i\,(u(x_i) - d_i)^2"


class Sweep(Steps):
    """The result of `sweep`: a sequence with one `Solution` for each λ. It prints as a table."""

    _columns = ("lam", "tracking_cost", "misfit")

    def __init__(self, solutions: Iterable[Solution], problem: Problem) -> None:
        super().__init__(solutions)
        self._label = _axis_label(problem)
        self._is_least_squares = problem.objective is None and (
            _has_target(problem) or problem.measurements is not None
        )
        squares = {}
        for solution in self.steps:
            if solution.converged:
                regularisation = details_of(solution).penalty
                squares[solution.lam] = (solution.cost - regularisation, regularisation / solution.lam)
        self._corner = corner_of(squares)

    def summary(self) -> dict[str, object]:
        """Return "converged", the summaries in "steps", and the λ of the L-curve's "corner" or None."""
        return super().summary() | {"corner": self._corner}

    def plot(self) -> "Figure":
        """Return the L-curve, the control's norm against the misfit, as a Matplotlib figure."""
        from ..plot.studies import l_curve

        return l_curve(self.steps, self._label, self._is_least_squares, self._corner)

    def __repr__(self) -> str:
        corner = "none" if self._corner is None else shown("lam", self._corner)
        return f"{super().__repr__()}\n\ncorner  {corner}"


def sweep(problem: Problem, lams: Iterable[float], **options: Any) -> Sweep:
    """Solve the problem for each regularisation parameter λ in turn.

    Each solve starts from the one before, and the reduced method factorises once for all. Ctrl-C ends the
    sweep, and keeps what has been solved.

    Args:
        problem: A `dbc.Problem`. Its own `lam` is not used.
        lams: The values of λ, all above 0, in the order in which to solve.
        **options: Those of `solve`, for every solve. `initial` starts the first.

    Returns:
        A sequence with one `Solution` for each λ, which prints as a table. It also has `converged`,
        `plot()` for the L-curve, and `summary()`, whose "corner" is the λ at that curve's corner or None.
    """
    require_problem(problem)
    given = list(lams) if isinstance(lams, Iterable) and not isinstance(lams, str) else []
    if not given:
        raise InputError("lams", f"expected a list of numbers, got {lams!r}")
    checked = [positive_number("lam", lam) for lam in given]

    solutions = []
    for lam in checked:
        with already_warned():
            variant = problem if lam == problem.lam else replace(problem, lam=lam)
        solution = solve(variant, **options)
        solutions.append(solution)
        if solution.message.startswith(INTERRUPTED):
            break
        options["initial"] = solution
    return Sweep(solutions, problem)


def corner_of(squares: Mapping[float, tuple[float, float]]) -> float | None:
    """Return the λ at the L-curve's corner, or None if it has none.

    The corner is where log ‖g‖ against log misfit has its largest curvature, turning from steep to flat
    (Hansen and O'Leary, SIAM J. Sci. Comput. 14, 1993). The curvature at a point is taken as the angle
    between the chords to its two neighbours, over their mean length.

    Args:
        squares: For each λ, the squares of the misfit and of ‖g‖. A common factor does not matter.
    """
    lams = sorted(lam for lam, pair in squares.items() if min(pair) > 0)
    points = np.log([squares[lam] for lam in lams]).reshape(-1, 2) / 2
    candidates = []
    chords = []
    for number, point in enumerate(points):
        apart = np.flatnonzero(np.linalg.norm(points - point, axis=1) > RESOLUTION)
        before = apart[apart < number]
        after = apart[apart > number]
        if len(before) and len(after):
            candidates.append(lams[number])
            chords.append(abs(points[[before[-1], after[0]]] - point))
    if not candidates:
        return None

    along_misfit, along_control = np.transpose(chords)
    arriving, leaving = np.arctan2(along_misfit, along_control)  # 0 is steep, and π/2 is flat
    curvature = (leaving - arriving) / np.hypot(along_misfit, along_control).mean(axis=0)
    steepest_before = np.minimum.accumulate(arriving)
    flattest_after = np.maximum.accumulate(leaving[::-1])[::-1]
    curvature[flattest_after - steepest_before <= LEAST_TURN] = 0
    return candidates[curvature.argmax()] if curvature.max() > 0 else None


def _has_target(problem: Problem) -> bool:
    return problem.target is not None or (problem.time is not None and problem.time.final_target is not None)


def _axis_label(problem: Problem) -> str:
    """Return the name of the L-curve's abscissa, in Matplotlib's notation."""
    measured = problem.measurements is not None
    if problem.objective is not None:
        name = problem.objective if isinstance(problem.objective, str) else "objective"
        return rf"{name} $+\ \frac{{1}}{{2}}{_SENSORS}$" if measured else name
    if not measured and not _has_target(problem):
        return "objective (there is none, so λ only scales the cost)"
    if not measured:
        return r"misfit $\|u - u_d\|$"
    if not _has_target(problem):
        return rf"misfit at the sensors $({_SENSORS})^{{1/2}}$"
    return rf"misfit to the target and the sensors $(\|u - u_d\|^2 + {_SENSORS})^{{1/2}}$"
