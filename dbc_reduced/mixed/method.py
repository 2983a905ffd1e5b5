"""Sequential quadratic programming: Newton's method on the Lagrangian, with the bounds kept in each step.

See Nocedal and Wright, Numerical Optimization, 2nd edition, chapter 18. A convex quadratic problem takes one
step. Any other gets a line search, and a shift of the Hessian wherever its model has no minimum.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..fem.parallel import global_max
from ..history import CONVERGED, INTERRUPTED, STALLED, UNDETERMINED, Monitor
from ..model.time.model import AnyModel, TimeModel
from ..optimum import Optimum
from .accuracy import ErrorMeasure
from .bounds import Bounds, Progress, QuadraticProgramme, Result, Status, Trial, solve_programme
from .direct import DirectSolver
from .feasible import FeasiblePoints
from .saddle import SaddlePoint, SaddleSystem
from .size import require_memory

# The promised 1e-6 is a hundred times the default tolerance. No iteration reduces a rounding error, so that
# may use a part of this margin. The rest is left because its estimate is a random sample.
ROUNDING_ALLOWANCE = 10.0

# A step this short, beside the state or beside the data, is in Newton's own range. It changes the cost by
# its square, which is too little for a line search to judge.
LOCAL = 1e-4
LOCAL_TO_DATA = 1e-7
MOST_SETBACKS = 3  # local steps that are no shorter than the one before; then they are rounding errors
NOISE_MARGIN = 10.0  # a step within this factor of its own estimated error may be that error

SHORTEST_STEP = 1e-6  # of the line search
GAIN_IF_INFEASIBLE = 1e-3  # the share of the merit that a step must gain, if it cannot reach the bounds
FIRST_SHIFT = 1e-3  # of the cost's typical curvature
MOST_SHIFTS = 30  # each is ten times the last
NUDGE = 1e-2  # of the control's amplitude: the random step away from a saddle point
MOST_NUDGES = 10
EQUALLY_GOOD = 1e-9  # a relative difference of costs or violations that does not rank two iterates


def solve_mixed(
    model: AnyModel, monitor: Monitor, start: np.ndarray, warm: bool, options: Mapping[str, object]
) -> Optimum:
    """Solve the problem by the mixed method.

    Args:
        model: the discrete problem.
        monitor: records each saddle-point solve, and holds the tolerance and the iteration limit.
        start: feasible values of the control's unknowns.
        warm: whether the user chose them, so that their active sets are a good guess.
        options: PETSc options for the saddle-point systems.

    Returns:
        The optimum, or else the best finite iterate with the reason why the solve ended.
    """
    require_applicable(model)
    return _SQP(model, monitor, start, warm, options).run()


def require_applicable(model: AnyModel) -> None:
    """Raise an `InputError` if the saddle-point system cannot be assembled, or will not fit."""
    for objective in model.objectives:
        objective.require_matrices()
    require_memory(model)


@dataclass(frozen=True)
class _Step:
    """A Newton step from the current iterate to the solution of its quadratic programme.

    Attributes:
        change: the state's relative change. It is 0 if the programme is the problem itself.
        amplitude: the state's largest change.
        is_local: whether it is short enough to take without a line search.
        cost: at its end, where it need not be finite.
    """

    change: float
    amplitude: float
    is_local: bool
    cost: float


class _SQP:
    """One run of the method. `_y` is the current iterate, and is always finite."""

    def __init__(
        self, model: AnyModel, monitor: Monitor, start: np.ndarray, warm: bool, options: Mapping[str, object]
    ) -> None:
        self._model = model
        self._monitor = monitor
        self._feasible = FeasiblePoints(model)
        self._lagrangian = self._feasible.lagrangian
        self._y = self._feasible.start(start)
        self._measure = ErrorMeasure(model, global_max(model.comm, abs(self._lagrangian.state_of(self._y))))
        dimension = model.equation.mesh.geometric_dimension + isinstance(model, TimeModel)
        self._solver = DirectSolver(dimension, options)
        self._bounds = Bounds(self._lagrangian)
        # What one step hands to the next.
        self._side = self._bounds.sides_at(self._y if warm or not self._lagrangian.quadratic else None)
        self._penalty = self._bounds.least_penalty
        self._shift = 0.0
        self._nudges = 0
        self._took_full_step = False
        self._latest: SaddlePoint | None = None
        self._verdict: str | None = None  # the monitor's, on the latest solve

    def run(self) -> Optimum:
        """Take Newton steps until there is a verdict."""
        lagrangian = self._lagrangian
        # The first Hessian of a nonlinear equation lacks the term ψ·F″, so it cannot prove a minimum.
        has_true_hessian = lagrangian.linear
        previous_amplitude = math.inf
        setbacks = 0
        while True:
            system = SaddleSystem(lagrangian, self._solver, self._measure, self._y)
            result = self._solve_convexified(system)
            if result is None:
                return self._best_iterate(self._verdict or self._record_breakdown())
            step = self._step_to(result.last.point, system)
            is_minimum = result.status is Status.SOLVED and system.shift == 0

            if not (is_minimum and step.is_local):
                setbacks = 0
            elif step.amplitude >= previous_amplitude:
                setbacks += 1
            is_last = step.change <= self._monitor.tol or setbacks >= MOST_SETBACKS
            if is_minimum and has_true_hessian and is_last and math.isfinite(step.cost):
                return self._judged(system, result, step)

            self._record_unfinished(result.last, step)
            if self._verdict is not None:
                return self._best_iterate(self._verdict)
            if result.status is Status.CYCLING:
                return self._best_iterate(UNDETERMINED)
            if result.status is Status.INFEASIBLE and lagrangian.linear:
                return self._best_iterate(STALLED)

            following = self._next_iterate(system, result, step)
            if following is None:
                is_noise = is_minimum and step.change < NOISE_MARGIN * system.error_estimate(
                    result.last.point
                )
                return self._best_iterate(UNDETERMINED if is_noise else STALLED)
            self._y = following
            previous_amplitude = step.amplitude
            has_true_hessian = True

    def _next_iterate(self, system: SaddleSystem, result: Result, step: _Step) -> np.ndarray | None:
        """The full step if it is local, and else a point of lower merit. None if there is none."""
        self._side = result.last.side
        if (
            result.status is Status.SOLVED
            and system.shift == 0
            and step.is_local
            and math.isfinite(step.cost)
        ):
            self._penalty = result.last.penalty
            self._took_full_step = True
            return result.last.point.y
        self._penalty = self._bounds.least_penalty
        is_saddle_point = system.shift > 0 and step.change <= self._monitor.tol  # no Newton step leaves it
        if is_saddle_point and self._nudges < MOST_NUDGES:
            self._nudges += 1
            following = self._nudged()
        else:
            following = self._line_search(result)
        self._took_full_step = False
        return following

    def _solve_convexified(self, system: SaddleSystem) -> Result | None:
        """Solve the quadratic programme, with a shift if it needs one. None if it fails or is stopped."""

        def report(progress: Progress) -> bool:
            self._record_unfinished(progress, self._step_to(progress.point, system))
            return self._verdict is None

        programme = QuadraticProgramme(system, self._bounds, report)
        for _ in range(MOST_SHIFTS):
            result = solve_programme(programme, self._side, self._penalty)
            if result is not None:
                self._shift = system.shift
                return result
            if self._verdict is not None or self._lagrangian.convex:
                return None
            if isinstance(programme.latest, Trial):
                self._side = programme.latest.proposal
                self._penalty = programme.latest.penalty
            system.convexify(self._next_shift(system.shift))
        return None

    def _next_shift(self, too_small: float) -> float:
        """Ten times the shift that failed. The first is a tenth of the last step's, if that had one."""
        if too_small > 0:
            return 10 * too_small
        if self._shift > 0:
            return self._shift / 10
        return FIRST_SHIFT * self._lagrangian.typical_curvature() / self._model.matrices.volume

    def _step_to(self, point: SaddlePoint, system: SaddleSystem) -> _Step:
        lagrangian = self._lagrangian
        cost = lagrangian.cost(point.y)
        if lagrangian.quadratic and system.shift == 0:
            return _Step(change=0.0, amplitude=0.0, is_local=True, cost=cost)
        moved = lagrangian.state.apply(point.y - self._y)
        change = self._measure.relative(moved, lagrangian.state_of(point.y))
        amplitude = self._measure.amplitude(moved)
        is_local = change < LOCAL or amplitude < LOCAL_TO_DATA * self._measure.scale
        return _Step(change, amplitude, is_local, cost)

    # The history and the verdict

    def _record_unfinished(self, progress: Progress, step: _Step) -> None:
        """Record a solve that proves no optimum, however small its residual."""
        residual = max(step.change, progress.infeasibility, progress.point.error)
        self._record(progress, step, self._above_tolerance(residual))

    def _above_tolerance(self, residual: float) -> float:
        return max(residual, math.nextafter(self._monitor.tol, math.inf))

    def _judged(self, system: SaddleSystem, result: Result, step: _Step) -> Optimum:
        """The end of a solve whose steps have ended at a minimum. Only rounding can still deny it."""
        point = result.last.point
        rounding = max(system.error_estimate(point), result.uncertainty, step.change)
        residual = max(rounding / ROUNDING_ALLOWANCE, result.last.infeasibility)
        if step.change <= self._monitor.tol:
            residual = max(residual, step.change)
        if rounding >= 1:  # the measure stops there, and the error may be any larger
            residual = self._above_tolerance(1.0)
        self._record(result.last, step, residual)
        if self._verdict != CONVERGED:
            return self._best_iterate(INTERRUPTED if self._verdict == INTERRUPTED else UNDETERMINED)
        y = point.y.copy()
        controls = self._lagrangian.control_block
        y[controls] = np.clip(y, self._bounds.lower, self._bounds.upper)[controls]
        return self._feasible.optimum(y, point.multiplier, CONVERGED, self._solver.factorisations)

    def _record(self, progress: Progress, step: _Step, residual: float) -> None:
        """Far from the current iterate, the point does not solve the equation, and its cost means little."""
        self._latest = progress.point
        cost = step.cost if step.is_local and math.isfinite(step.cost) else self._lagrangian.cost(self._y)
        self._verdict = self._monitor.record(cost, residual, progress.active, self._solver.factorisations)

    def _record_breakdown(self) -> str:
        """Record a system that could not be solved, and return the reason for ending.

        That of a convex problem is regular, unless rounding has made it singular.
        """
        residual = self._above_tolerance(1.0)
        self._monitor.record(self._lagrangian.cost(self._y), residual, 0, self._solver.factorisations)
        return UNDETERMINED if self._lagrangian.convex else STALLED

    def _best_iterate(self, message: str) -> Optimum:
        """The result of a solve that has not converged: the latest solve or the current iterate."""
        current = self._feasible.near(self._y)
        best = self._y if current is None else current
        multiplier = np.zeros(self._lagrangian.size)
        if self._latest is not None:
            latest = self._feasible.near(self._latest.y)
            if latest is not None and not self._is_better(best, latest):
                best = latest
            multiplier = self._latest.multiplier
        return self._feasible.optimum(best, multiplier, message, self._solver.factorisations)

    def _is_better(self, y: np.ndarray, other: np.ndarray) -> bool:
        """Whether y is clearly nearer to the bounds of the state, or as near and clearly cheaper."""
        violation = self._measure.amplitude(self._bounds.violation(y))
        other_violation = self._measure.amplitude(self._bounds.violation(other))
        amplitude = self._measure.amplitude(self._lagrangian.state_of(y))
        if abs(violation - other_violation) > EQUALLY_GOOD * amplitude:
            return violation < other_violation
        cost = self._lagrangian.cost(y)
        return cost + EQUALLY_GOOD * abs(cost) < self._lagrangian.cost(other)

    # Steps from afar

    def _line_search(self, result: Result) -> np.ndarray | None:
        """Backtrack along the step, through points that solve the equation. None if none of them gains.

        The merit is the exact penalty function J + ρ‖violation‖₁, with ρ above the multipliers of the
        state's bounds.
        """
        point = result.last.point
        of_state = ~self._bounds.is_control
        rho = 2 * self._measure.amplitude(point.multiplier[of_state])

        def merit(y: np.ndarray) -> float:
            violation = self._model.comm.allreduce(self._bounds.violation(y)[of_state].sum())
            return self._lagrangian.cost(y) + rho * violation

        # After a full step the iterate is off its equation, and may cost less than any point that is on it.
        current = self._feasible.near(self._y) if self._took_full_step else None
        to_beat = merit(self._y if current is None else current)
        if result.status is Status.INFEASIBLE:
            to_beat -= GAIN_IF_INFEASIBLE * abs(to_beat)
        length = 1.0
        while length >= SHORTEST_STEP:
            trial = self._feasible.near(self._y + length * (point.y - self._y))
            if trial is not None and merit(trial) < to_beat:
                return trial
            length /= 2
        return None

    def _nudged(self) -> np.ndarray | None:
        """The iterate with a small random change of the control, which has a mean so as to move constants."""
        controls = self._lagrangian.control_block
        size = NUDGE * (self._measure.amplitude(self._y[controls]) or 1.0)
        random = np.random.default_rng(self._solver.factorisations)
        y = self._y.copy()
        y[controls] += size * random.uniform(-0.5, 1, controls.stop)
        return self._feasible.near(y)
