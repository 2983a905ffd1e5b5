"""The search for the optimum, in up to three stages.

1. Only with `optimizer="lbfgsb"`: SciPy's L-BFGS-B on the cost itself, as long as it makes headway.
2. A preconditioned quasi-Newton method, until its model sees little left to gain. With constraints it is
   sequential quadratic programming (Nocedal and Wright 2006, chapter 18).
3. Newton's method, until the error bound meets the tolerance. Mostly that holds at once.

Stages 1 and 2 report estimates above the tolerance. Only stage 3 can report a residual that meets it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from . import lbfgsb
from .error_bound import Assessment, ErrorBound
from .interface import Box, Multipliers, Point, ReducedFunctional, Structure
from .iterate import Iterate
from .line_search import LineSearch
from .quasi_newton import QuasiNewton

OPTIMIZERS = ("preconditioned", "lbfgsb")

MARGIN = 30  # the residual is the error bound over this; the promise is 100 times the tolerance
NEAR = 2  # tolerances: an estimate below this is worth a bound
FAR = 0.01  # of the state: a longer Newton step is no matter of rounding, unless the cost cannot tell
PATIENCE = 60  # iterations without a better cost or estimate
NOISY = 1e-5  # below this estimate, rounding may be what stops progress
PATIENCE_WITH_NOISE = 6
PATIENCE_WITH_INEXACT_SOLVES = 3
FRUITLESS_NEWTON_STEPS = 3  # that are not half as long as the shortest before them

Record = Callable[[float, float, int], str | None]


@dataclass(frozen=True)
class Result:
    """The last iterate. `message` is that of `record`, or None if the search itself has given up."""

    x: np.ndarray
    multipliers: Multipliers
    message: str | None
    is_undetermined: bool = False  # by rounding


def minimise(
    functional: ReducedFunctional,
    structure: Structure,
    box: Box,
    start: Point,
    record: Record,
    optimizer: str,
    tol: float,
) -> Result:
    """Minimise the functional over the box, from a finite point in it.

    `record` gets the cost, the residual and the number of active bounds of each iterate, and returns a
    reason to stop or None. Raises `Infeasible` if the constraints cannot be met.
    """
    search = _Search(Iterate(functional, structure, box, start), record, tol)
    result = search.by_lbfgsb() if optimizer == "lbfgsb" else None
    while result is None:
        result = search.by_quasi_newton() or search.by_newton()
    return result


class _Progress:
    """Counts the iterations since the cost or the estimate was last the best so far."""

    def __init__(self) -> None:
        self.idle = 0
        self.best_estimate = np.inf
        self._best_cost = np.inf

    def note(self, cost: float, estimate: float) -> None:
        improved = estimate < self.best_estimate or cost < self._best_cost - 1e-13 * abs(cost)
        self.idle = 0 if improved else self.idle + 1
        self.best_estimate = min(self.best_estimate, estimate)
        self._best_cost = min(self._best_cost, cost)

    @property
    def has_stalled(self) -> bool:
        return self.idle >= (PATIENCE_WITH_NOISE if self.best_estimate < NOISY else PATIENCE)


class _Search:
    """Each stage returns the result, or None to hand over to the next."""

    def __init__(self, iterate: Iterate, record: Record, tol: float) -> None:
        self._iterate = iterate
        self._line_search = LineSearch(iterate)
        self._record = record
        self._tol = tol
        self._least_cost = np.inf  # that stage 3 has seen

    def by_lbfgsb(self) -> Result | None:
        iterate = self._iterate
        estimates: list[float] = []
        result = None

        def goes_on(estimate: float) -> bool:
            nonlocal result
            estimates.append(estimate)
            if estimate <= NEAR * self._tol or lbfgsb.is_slow(estimates):
                return False
            result = self._report(estimate)
            return result is None

        iterate.evaluate_exactly()
        lbfgsb.minimise(iterate, goes_on)
        return result

    def by_quasi_newton(self) -> Result | None:
        iterate = self._iterate
        line_search = self._line_search
        line_search.is_noisy = False
        progress = _Progress()
        while True:
            step = iterate.next_step(progress.best_estimate)
            estimate = max(iterate.guess(step), iterate.constraints.defect())
            progress.note(iterate.point.cost, estimate)
            if not iterate.point.exact and (
                line_search.is_noisy or progress.idle >= PATIENCE_WITH_INEXACT_SOLVES
            ):
                iterate.evaluate_exactly()
                iterate.model.forget()
                line_search.is_noisy = False
                continue
            if estimate <= NEAR * self._tol or progress.has_stalled or line_search.is_noisy:
                return None
            result = self._report(estimate)
            if result is not None:
                return result
            if not line_search.along(step):
                if not line_search.is_noisy:
                    iterate.model.forget()
                return None

    def by_newton(self) -> Result | None:
        iterate = self._iterate
        iterate.evaluate_exactly()
        shortest = np.inf
        fruitless = 0
        while True:
            found = self._assessment(thorough=fruitless > 0)
            # The bound is relative to this state, and the optimum's may be smaller by as much.
            error = found.bound / (1 - found.bound) if found.bound < 1 else np.inf
            result = self._report(min(error / MARGIN, 1.0))
            if result is not None:
                return result

            if not found.step_size < shortest / 2:
                fruitless += 1
            shortest = min(shortest, found.step_size)
            self._least_cost = min(self._least_cost, iterate.point.cost)
            is_flat = found.step_size == np.inf and not found.is_saddle
            if (
                is_flat
                or fruitless >= FRUITLESS_NEWTON_STEPS
                or not self._line_search.along_newton_step(found)
            ):
                # Newton's method solves a quadratic problem, and any other nearby, unless rounding stops it.
                must_converge = iterate.structure.quadratic or found.step_size < FAR
                is_undetermined = is_flat or (must_converge and found.is_resolved and not found.is_saddle)
                return Result(iterate.point.x, iterate.constraints.by_constraint, None, is_undetermined)
            has_gained = iterate.point.cost < self._least_cost - 1e-6 * abs(iterate.point.cost)
            if found.step_size > FAR and has_gained:
                return None

    def _assessment(self, thorough: bool) -> Assessment:
        iterate = self._iterate
        iterate.norm = iterate.functional.error_norm(iterate.point.x)
        bound = ErrorBound(
            iterate.functional,
            iterate.structure,
            iterate.point,
            iterate.box,
            iterate.constraints,
            iterate.model,
            iterate.norm,
        )
        goal = MARGIN * self._tol
        found = bound.assess(goal / (1 + goal), thorough)
        iterate.constraints = found.constraints
        if iterate.structure.quadratic:  # what the actions have taught stays true
            iterate.model = QuasiNewton(bound.model, bound.model.rows, quadratic=True)
        return found

    def _report(self, residual: float) -> Result | None:
        point = self._iterate.point
        active = int(np.count_nonzero(~self._iterate.box.inside(point.x)))
        message = self._record(point.cost, residual, active)
        return None if message is None else Result(point.x, self._iterate.constraints.by_constraint, message)
