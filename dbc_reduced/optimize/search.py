"""The search for the optimum, in up to three stages.

1. Only with `optimizer="lbfgsb"`: SciPy's L-BFGS-B on the cost itself, as long as it makes headway.
2. A preconditioned quasi-Newton method, until its model sees little left to gain. With constraints it is
   sequential quadratic programming (Nocedal and Wright 2006, chapter 18).
3. Newton's method, until the error bound meets the tolerance. Mostly that holds at once.

Stages 1 and 2 report estimates above the tolerance. Only stage 3 can report a residual that meets it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from . import lbfgsb
from .error_bound import Assessment, ErrorBound
from .interface import Box, Multipliers, Point, ReducedFunctional, Structure
from .line_search import ARMIJO, MOST_TRIALS, cost_change, shortened
from .quadratic_program import Step, model_step
from .quasi_newton import QuasiNewton
from .working_set import WorkingSet

OPTIMIZERS = ("preconditioned", "lbfgsb")

MARGIN = 30  # the residual is the error bound over this; the promise is 100 times the tolerance
NEAR = 2  # tolerances: an estimate below this is worth a bound
MOVED = 0.01  # of the control: then the state's norm and the objective's curvature are read again
PATIENCE = 60  # iterations without a better cost or estimate
NOISY = 1e-5  # below this estimate, rounding may be what stops progress
PATIENCE_WITH_NOISE = 6
CORRECTIONS = 3
FRUITLESS_NEWTON_STEPS = 3
LONG_SEARCH = 28  # steps; with a preconditioner that fits the problem, it has ended by then
FEW_SENSORS = 50  # their rows cost less than learning them would
SENSOR_RANK = 10  # m scattered sensors tell about this many times √m boundary modes apart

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
    search = _Search(functional, structure, box, start, record, tol)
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
    """The iterate, with its constraints and its model. A stage returns None to hand over to the next."""

    def __init__(
        self,
        functional: ReducedFunctional,
        structure: Structure,
        box: Box,
        start: Point,
        record: Record,
        tol: float,
    ) -> None:
        self._functional = functional
        self._structure = structure
        self._box = box
        self._record = record
        self._tol = tol
        self._exact = False  # whether linear solves must be finished
        self._is_noisy = False  # whether differences of gradients have begun to show rounding
        self._radius = np.inf  # the longest step, in the maximum norm
        self._constraints = WorkingSet.empty(len(start.x))
        self._model = self._new_model(start.x, np.empty((0, len(start.x))))
        self._steps = 0
        self._steps_with_rows = 0
        self._probed_at = start.x
        self._norm = functional.error_norm(start.x)
        self._least_cost = np.inf  # at any Newton step
        self._shortest_newton_step = np.inf
        self._fruitless = 0
        self._accept(start)

    def by_lbfgsb(self) -> Result | None:
        """Rounds of L-BFGS-B, with the constraints in an augmented Lagrangian."""
        self._evaluate_exactly()
        estimates: list[float] = []
        result = None

        def goes_on(point: Point) -> bool:
            nonlocal result
            self._move_to(point)
            gradient = (
                self._constraints.moved(self._functional, point.x, linear=True).lagrangian(point).gradient
            )
            free = ~self._box.binding(point.x, gradient)
            estimates.append(self._guess(free * self._model.approximate_inverse(free * gradient)))
            if estimates[-1] <= NEAR * self._tol or lbfgsb.is_slow(estimates):
                return False
            result = self._report(estimates[-1])
            return result is None

        is_running = goes_on(self._point)
        for _ in range(lbfgsb.MOST_ROUNDS):
            if not is_running:
                break
            start = self._point
            run = lbfgsb.Round(self._functional, self._box, start, self._constraints, self._model.diagonal)
            is_running = run.minimise(self._structure.quadratic, goes_on) and self._point is not start
            self._constraints = run.constraints_at(self._point.x)
            if result is None:
                self._accept(self._point)
        return result

    def by_quasi_newton(self) -> Result | None:
        progress = _Progress()
        while True:
            self._buy_sensor_rows(progress.best_estimate)
            self._steps += 1
            self._buy_exact_hessian()
            step = self._proposal()
            while self._is_missing_constraints and self._watches_more(step):
                self._buy_exact_hessian()
                step = self._proposal()
            estimate = max(self._guess(step.x), self._constraints.defect())
            progress.note(self._point.cost, estimate)
            if not self._point.exact and (progress.idle > 2 or self._is_noisy):
                self._evaluate_exactly()
                self._model.forget()
                self._is_noisy = False
                continue
            if estimate <= NEAR * self._tol or progress.has_stalled or self._is_noisy:
                return None
            result = self._report(estimate)
            if result is not None:
                return result
            if not self._take_step(step):
                if not self._is_noisy:
                    self._model.forget()
                return None

    def by_newton(self) -> Result | None:
        self._evaluate_exactly()
        while True:
            found = self._assessment()
            self._constraints = found.constraints
            # The bound is relative to this state, and the optimum's may be smaller by as much.
            error = found.bound / (1 - found.bound) if found.bound < 1 else np.inf
            result = self._report(min(error / MARGIN, 1.0))
            if result is not None:
                return result
            before = self._point
            self._least_cost = min(self._least_cost, before.cost)
            is_local = self._structure.quadratic or found.step_size < MOVED
            is_flat = not (found.is_saddle or np.isfinite(found.step_size))
            self._fruitless += not found.step_size < self._shortest_newton_step / 2
            self._shortest_newton_step = min(self._shortest_newton_step, found.step_size)
            if is_flat or self._fruitless >= FRUITLESS_NEWTON_STEPS or not self._take_newton_step(found):
                is_undetermined = is_flat or (is_local and found.is_resolved and not found.is_saddle)
                return Result(before.x, found.constraints.by_constraint, None, is_undetermined)
            if found.step_size > MOVED and self._point.cost < self._least_cost - 1e-6 * abs(self._point.cost):
                self._least_cost = self._point.cost  # that was far from the end, so stage 2 goes on
                self._fruitless = 0
                self._shortest_newton_step = np.inf
                self._is_noisy = False
                return None

    def _assessment(self) -> Assessment:
        x = self._point.x
        self._norm = self._functional.error_norm(x)
        bound = ErrorBound(
            self._functional,
            self._structure,
            self._point,
            self._box,
            self._constraints,
            self._model,
            self._norm,
        )
        found = bound.assess(MARGIN * self._tol / (1 + MARGIN * self._tol), thorough=self._fruitless > 0)
        if self._structure.quadratic:
            self._model = QuasiNewton(bound.model, bound.model.rows, quadratic=True)
        return found

    def _report(self, residual: float) -> Result | None:
        x = self._point.x
        message = self._record(self._point.cost, residual, int(np.count_nonzero(~self._box.inside(x))))
        return None if message is None else Result(x, self._constraints.by_constraint, message)

    def _proposal(self) -> Step:
        """The model's step from the iterate. It also renews the multipliers."""
        constraints = self._constraints
        gradient = constraints.lagrangian(self._point).gradient
        steps = self._box.steps_from(self._point.x)
        step = model_step(self._model, gradient, steps, constraints)
        worst = constraints.values.max(initial=0)
        missed = constraints.after(step.x).values > np.maximum(1e-4 * worst, 1e-9 * constraints.scales)
        if worst > 0 and missed.any():
            step = model_step(
                self._model, gradient, steps, constraints.relaxed(steps, self._structure.linear)
            )
        self._constraints = replace(constraints, multipliers=constraints.multipliers + step.multipliers)
        return step

    def _watches_more(self, step: Step) -> bool:
        """Add any constraints that a step would violate. One solve finds them, and a step takes two."""
        x = self._point.x
        violated = self._functional.state_change(
            x, step.x, self._norm, self._constraints.constraints
        ).violated
        self._constraints = self._constraints.extended(self._functional, x, violated)
        return len(violated) > 0

    def _take_step(self, step: Step) -> bool:
        """A backtracking line search on the Lagrangian. Returns False if no step lowers it."""
        quadratic = self._structure.quadratic
        x = self._point.x
        has_curved_valley = len(self._model.rows) > 0 and not self._structure.linear
        readings = self._functional.sensor_values(x, len(self._model.rows)) if has_curved_valley else None
        length = abs(step.x).max()
        trial_x = self._box.move(x, step.x if length <= self._radius else step.x * (self._radius / length))
        for _ in range(MOST_TRIALS):
            here = self._constraints.lagrangian(self._point)
            s = trial_x - x
            if not here.gradient @ s < 0:
                return False
            trial = self._functional.evaluate(trial_x, self._exact)
            there = self._lagrangian_at(trial)
            change = cost_change(here, there, quadratic)
            wanted = ARMIJO * (here.gradient @ s)
            if readings is not None and trial.finite and not change <= wanted:
                trial = self._corrected(trial, readings + self._model.rows @ s, wanted) or trial
                there = self._lagrangian_at(trial)
                change = cost_change(here, there, quadratic)
            self._is_noisy = trial.finite and self._model.is_noisy(s, there.gradient - here.gradient)
            if change <= wanted:
                if not self._is_noisy:
                    seen = None
                    if readings is not None:  # as in the Gauss–Newton method, R follows the iterate
                        seen = self._functional.sensor_values(trial.x, len(readings)) - readings
                        self._model.rows = self._functional.sensor_rows(trial.x, 0, len(readings))
                    self._model.learn(trial.x - x, there.gradient - here.gradient, seen)
                if not quadratic:  # the model may see no curvature at some nodes, and throw them far out
                    self._radius = 2 * min(self._radius, max(abs(trial_x).max(), abs(s).max()))
                self._accept(trial)
                return True
            if self._is_noisy:
                return False
            if quadratic and trial.finite and self._model.learn(s, there.gradient - here.gradient):
                trial_x = self._box.move(x, self._proposal().x)  # the model now knows this direction
            else:
                trial_x = self._box.clip(x + shortened(here.gradient @ s, change) * s)
                if not trial.finite:
                    self._radius = abs(trial_x - x).max()
        return False

    def _corrected(self, trial: Point, expected: np.ndarray, wanted: float) -> Point | None:
        """A point near a rejected trial that changes the cost as `wanted`, or None.

        With sensors and a small λ the cost has a narrow valley, which a nonlinear equation bends. The
        second-order correction (Fletcher 1982) takes the readings back to those that the model `expected`.
        """
        here = self._constraints.lagrangian(self._point)
        level = self._constraints.subset(self._constraints.multipliers != 0).as_equalities()
        misfit = np.inf
        for _ in range(CORRECTIONS):
            surprise = self._functional.sensor_values(trial.x, len(expected)) - expected
            if not surprise @ surprise < misfit / 4:
                break
            misfit = surprise @ surprise
            step = model_step(self._model, surprise @ self._model.rows, self._box.steps_from(trial.x), level)
            trial = self._functional.evaluate(self._box.move(trial.x, step.x), self._exact)
            if cost_change(here, self._lagrangian_at(trial), quadratic=False) <= wanted:
                return trial
            if not trial.finite:
                break
        return None

    def _take_newton_step(self, found: Assessment) -> bool:
        """Returns False if it finds no finite point or, unless it is too short to tell, no better one."""
        here = self._constraints.lagrangian(self._point)
        step = found.step
        if found.is_saddle:
            step = step * (0.1 * (abs(here.x).max() or 1.0) / abs(step).max())
        is_trusted = (
            found.is_resolved
            and not found.is_saddle
            and (self._structure.quadratic or found.step_size < NOISY)
        )
        signs = (1, -1) if found.is_saddle else (1,)
        for length in 4.0 ** -np.arange(8):
            for sign in signs:
                trial = self._functional.evaluate(self._box.move(here.x, sign * length * step), True)
                change = cost_change(here, self._lagrangian_at(trial), self._structure.quadratic)
                if trial.finite and (is_trusted or change < 0):
                    self._accept(trial)
                    if len(self._model.rows) and not self._structure.linear:
                        self._model.rows = self._functional.sensor_rows(trial.x, 0, len(self._model.rows))
                    return True
        return False

    def _lagrangian_at(self, trial: Point) -> Point:
        if not trial.finite:
            return trial
        binding = self._constraints.subset(self._constraints.multipliers != 0)
        return binding.moved(self._functional, trial.x, self._structure.linear).lagrangian(trial)

    def _accept(self, point: Point) -> None:
        self._move_to(point)
        known = len(self._constraints)
        self._constraints = self._constraints.renewed(self._functional, point.x, self._structure.linear)
        has_grown = not self._constraints.equalities[known:].all()
        self._is_missing_constraints = has_grown and self._structure.quadratic and len(self._model.rows) > 0

    def _move_to(self, point: Point) -> None:
        self._point = point
        self._functional.accept(point.x)
        if abs(point.x - self._probed_at).max() > MOVED * abs(point.x).max():
            self._probed_at = point.x
            self._norm = self._functional.error_norm(point.x)
            if not self._structure.quadratic:
                model = self._new_model(point.x, self._model.rows)
                if model.preconditioner is not self._model.preconditioner:
                    self._model = model

    def _evaluate_exactly(self) -> None:
        """From now on. No verdict rests on an inexact solve."""
        self._exact = True
        if not self._point.exact:
            point = self._functional.evaluate(self._point.x, True)
            self._accept(point if point.finite else self._point)

    def _buy_sensor_rows(self, estimate: float) -> None:
        """Compute the rows of sensors, once learning their curvature step by step proves the dearer way."""
        sensors = self._structure.sensors
        known = len(self._model.rows)
        wanted = min(sensors, 2 * known or round(SENSOR_RANK * np.sqrt(sensors)))
        self._steps_with_rows += 1
        spent = 2 * self._steps_with_rows  # a step takes two solves, and a row one
        if not self._structure.linear:
            # They are then needed anew at every step, and are the Hessian only if the readings can be fitted.
            is_due = self._steps_with_rows > wanted and 2 * sensors <= len(self._point.x)
        elif known == 0:
            is_due = sensors <= FEW_SENSORS or spent > wanted or (spent > wanted / 4 and estimate > 1e-3)
        else:
            is_due = spent > known
        if is_due and wanted > known:
            added = self._functional.sensor_rows(self._point.x, known, wanted)
            self._model = self._new_model(self._point.x, np.vstack([self._model.rows, added]))
            self._steps_with_rows = 0

    def _buy_exact_hessian(self) -> None:
        """It costs a solve for each unknown, and is a bargain once steps or constraints cost nearly that."""
        unknowns = len(self._point.x)
        has_many_constraints = len(self._constraints) >= max(LONG_SEARCH / 2, unknowns / 4)
        is_due = has_many_constraints or self._steps >= max(LONG_SEARCH, unknowns / 2)
        if is_due and self._structure.quadratic and self._functional.prefer_exact_hessian():
            self._model = self._new_model(self._point.x, self._model.rows)

    def _new_model(self, x: np.ndarray, rows: np.ndarray) -> QuasiNewton:
        preconditioner = self._functional.preconditioner(x, len(rows) == 0)
        return QuasiNewton(preconditioner, rows, self._structure.quadratic)

    def _guess(self, step: np.ndarray) -> float:
        """How far a step may move the state, relative to its size. At most 1."""
        size = self._norm(*self._model.state_norms(step))
        return size if size < 1 else 1.0
