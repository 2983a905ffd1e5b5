"""One Newton step under the bounds: a quadratic programme, and three algorithms that solve it together.

- `primal_dual_active_sets` fixes the controls that are at their bounds.
- `MoreauYosidaPath` repeats that with a growing penalty on the bounds of the state.
- `interior_point` finds the active sets where those two wander.

`solve_programme` says which runs when. Each algorithm returns None as soon as a solve does.
"""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np
from mpi4py import MPI

from ..fem.parallel import global_count, global_max
from .accuracy import ZERO_TO_ROUNDING
from .lagrangian import Lagrangian
from .saddle import Restraints, SaddlePoint, SaddleSystem

# An array `side` describes the active sets: it has one of these for each unknown.
LOWER = -1
FREE = 0
UPPER = 1

BOUND_ROUNDING = 1e-12  # of the state's amplitude: a smaller violation may be a rounding error
FLUX_ROUNDING = 1e-13  # of the terms of a net flux
UNMOVED = 1e-10  # a relative change of the state that is negligible beside the default tolerance
MOST_STRICT_ROUNDS = 20


class Bounds:
    """lower ≤ y ≤ upper, with infinite values where there is no bound.

    Attributes:
        is_control: masks the control's unknowns. The other bounds are those of the state.
        coincide: masks the controls whose two bounds are equal.
        least_penalty: a γ at which all nodes' penalties together weigh about as much as the cost.
    """

    def __init__(self, lagrangian: Lagrangian) -> None:
        model = lagrangian.model
        self._controls = lagrangian.control_block
        self.lower = np.full(lagrangian.size, -np.inf)
        self.upper = np.full(lagrangian.size, np.inf)
        self.lower[self._controls] = model.control.lower
        self.upper[self._controls] = model.control.upper
        self.least_penalty = 1.0
        if model.state_bounds is not None:
            states = lagrangian.state_equation.block
            self.lower[states] = model.state_bounds.lower[model.state_bounds.solved_for]
            self.upper[states] = model.state_bounds.upper[model.state_bounds.solved_for]
            self.least_penalty = lagrangian.typical_curvature() / model.equation.state_space.dim() or 1.0
        self.is_control = np.arange(lagrangian.size) < self._controls.stop
        self.coincide = self.is_control & (self.lower == self.upper)

    def sides_at(self, y: np.ndarray | None) -> np.ndarray:
        """The active sets of the controls in y. Without a y, as few as there can be."""
        if y is None:
            return np.where(self.coincide, LOWER, FREE)
        side = np.select([y <= self.lower, y >= self.upper], [LOWER, UPPER], FREE)
        return np.where(self.is_control, side, FREE)

    def values_at(self, side: np.ndarray) -> np.ndarray:
        """The active bounds, and zero at the free unknowns."""
        return np.select([side == LOWER, side == UPPER], [self.lower, self.upper])

    def violation(self, y: np.ndarray) -> np.ndarray:
        """The distance of each unknown from its bounds."""
        return abs(y - np.clip(y, self.lower, self.upper))


@dataclass(frozen=True)
class Progress:
    """One solve, as the history records it.

    Attributes:
        infeasibility: its violation of the KKT conditions, relative to the state, and at most 1.
        active: the number of controls at a bound.
    """

    point: SaddlePoint
    infeasibility: float
    active: int


@dataclass(frozen=True)
class Trial(Progress):
    """The solution for one guess of the active sets, and the next guess that it suggests.

    Attributes:
        side: the guess.
        penalty: γ, on the active bounds of the state.
        proposal: `side`, with every unknown moved that clearly violates its KKT condition.
        strict_proposal: the same, with those too whose violation may be a rounding error.
        state_violation: the most by which a penalised node is off its bound.
        amplitude: of the state.
    """

    side: np.ndarray
    penalty: float
    proposal: np.ndarray
    strict_proposal: np.ndarray
    state_violation: float
    amplitude: float


class Status(Enum):
    SOLVED = auto()
    WANDERING = auto()  # the active sets have not settled in the solves allowed
    CYCLING = auto()  # they never will, which only rounding can cause
    INFEASIBLE = auto()  # no control meets the bounds of the state


@dataclass(frozen=True)
class Result:
    """How an algorithm ended.

    Attributes:
        last: its last solve.
        solves: how many its last run of the active set method took.
        uncertainty: the relative change of the state between active sets that rounding cannot tell apart.
    """

    status: Status
    last: Trial
    solves: int
    uncertainty: float = 0.0


class QuadraticProgramme:
    """Minimise the system's quadratic model, subject to the linearised equations and to the bounds.

    Args:
        report: is given each solve when the next is asked for, and says whether to go on. So the last solve
            of an algorithm is left to its caller, who may declare it converged.

    Attributes:
        latest: the latest solve that succeeded.
    """

    def __init__(self, system: SaddleSystem, bounds: Bounds, report: Callable[[Progress], bool]) -> None:
        self.system = system
        self.bounds = bounds
        self.comm = system.lagrangian.comm
        self.latest: Progress | None = None
        self._report = report
        self._reported: Progress | None = None
        self._may_go_on = True

    def solve_with_active_sets(self, side: np.ndarray, penalty: float) -> Trial | None:
        """Fix the active controls, and penalise the active states. None if stopped, or without a minimum."""
        bounds = self.bounds
        side = self._with_room_for_flux(side)
        active = side != FREE
        penalties = np.where(active & ~bounds.is_control, penalty, 0.0)
        fixed = (active & bounds.is_control) | self._idle_flux_multipliers(side)
        point = self._solve(Restraints(fixed, penalties, bounds.values_at(side)))
        if point is None:
            return None

        amplitude = self._amplitude(point)
        unit = np.where(bounds.is_control, self.system.lagrangian.model.control.unit, 1.0)
        rounding = BOUND_ROUNDING * amplitude / unit
        proposal = self._proposal(point, side, rounding, point.multiplier_rounding)
        state_violation = self.system.measure.amplitude(point.multiplier[penalties > 0]) / penalty
        # How far an unknown is beyond its bound, or would move from it if it alone were released.
        curvature = np.maximum(self.system.diagonal + penalties, np.finfo(float).tiny)
        distances = np.where(active, abs(point.multiplier) / curvature, bounds.violation(point.y))
        worst = max(global_max(self.comm, distances[proposal != side]), state_violation)
        self.latest = Trial(
            point=point,
            infeasibility=worst / max(amplitude, worst) if 0 < worst < math.inf else min(worst, 1.0),
            active=global_count(self.comm, active & bounds.is_control),
            side=side,
            penalty=penalty,
            proposal=proposal,
            strict_proposal=self._proposal(point, side, 0.0, 0.0),
            state_violation=state_violation,
            amplitude=amplitude,
        )
        return self.latest

    def solve_with_penalties(
        self, penalties: np.ndarray, values: np.ndarray, gap: float
    ) -> np.ndarray | None:
        """The y for penalties alone. `gap` is the relative duality gap, for the history."""
        bounds = self.bounds
        fixed = bounds.coincide | self._idle_flux_multipliers(bounds.sides_at(None))
        point = self._solve(Restraints(fixed, penalties, np.where(bounds.coincide, bounds.lower, values)))
        if point is None:
            return None
        self.latest = Progress(point, math.sqrt(min(gap, 1.0)), self.latest.active if self.latest else 0)
        return point.y

    def _solve(self, restraints: Restraints) -> SaddlePoint | None:
        if self.latest is not None and self.latest is not self._reported:
            self._may_go_on = self._report(self.latest)
            self._reported = self.latest
        return self.system.solve(restraints) if self._may_go_on else None

    def _proposal(
        self,
        point: SaddlePoint,
        side: np.ndarray,
        primal_tolerance: np.ndarray | float,
        dual_tolerance: np.ndarray | float,
    ) -> np.ndarray:
        """Activate the violated bounds, and release those whose multiplier has the wrong sign."""
        below = (side == FREE) & (point.y < self.bounds.lower - primal_tolerance)
        above = (side == FREE) & (point.y > self.bounds.upper + primal_tolerance)
        released = (side * point.multiplier > dual_tolerance) & ~self.bounds.coincide
        return np.select([below, above, released], [LOWER, UPPER, FREE], side)

    def _amplitude(self, point: SaddlePoint) -> float:
        measure = self.system.measure
        amplitude = measure.amplitude(self.system.lagrangian.state_of(point.y))
        return max(amplitude, ZERO_TO_ROUNDING * measure.scale)

    def _with_room_for_flux(self, side: np.ndarray) -> np.ndarray:
        """If the active controls alone make a net flux that is not zero, release those that can mend it."""
        controls = self.system.lagrangian.control_block
        side = side.copy()
        for constraint in self.system.lagrangian.model.control.flux_constraints:
            if constraint is None or global_count(self.comm, constraint.row[side[controls] == FREE]):
                continue
            x = self.bounds.values_at(side)[controls]
            flux = constraint.flux(x)
            terms = self.comm.allreduce(abs(constraint.row) @ abs(x)) + abs(constraint.offset)
            if abs(flux) > FLUX_ROUNDING * terms:
                can_mend = (side[controls] * constraint.row * flux > 0) & ~self.bounds.coincide[controls]
                side[controls][can_mend] = FREE
        return side

    def _idle_flux_multipliers(self, side: np.ndarray) -> np.ndarray:
        """A mask of one adjoint pressure in each closed flow whose net flux no free control changes.

        The adjoint pressure's mean is the multiplier of the zero net flux. There it is not determined.
        """
        lagrangian = self.system.lagrangian
        model = lagrangian.model
        is_free = side[lagrangian.control_block] == FREE
        idle = np.zeros(lagrangian.size, dtype=bool)
        for mode, constraint in zip(model.equation.nullspace, model.control.flux_constraints, strict=True):
            if constraint is None or global_count(self.comm, constraint.row[is_free]) == 0:
                idle |= lagrangian.state_equation.dual.transposed(mode.pinned.astype(float)) > 0
        return idle


def solve_programme(programme: QuadraticProgramme, side: np.ndarray, penalty: float) -> Result | None:
    """Solve the programme, from a guess of the active sets and a first penalty.

    Without bounds on the state, the path is one run of the active set method.
    """
    path = MoreauYosidaPath(programme, side, penalty)
    result = path.follow(persist=False)
    if result is not None and result.status in (Status.WANDERING, Status.CYCLING):
        central_side = interior_point(programme, result.last)
        if central_side is not None:
            penalty = max(result.last.penalty, RIGID * programme.bounds.least_penalty)
            path = MoreauYosidaPath(programme, central_side, penalty)
        result = path.follow(persist=True)
    if result is None or result.status is not Status.SOLVED:
        return result
    return _confirmed(programme, result)


def _confirmed(programme: QuadraticProgramme, result: Result) -> Result | None:
    """Act on the violations that were put down to rounding, until that no longer moves the state.

    Where the cost is nearly flat, a tiny multiplier of the wrong sign can stand for a large error.
    """
    lagrangian = programme.system.lagrangian
    for _ in range(MOST_STRICT_ROUNDS):
        last = result.last
        if global_count(programme.comm, last.strict_proposal != last.side) == 0:
            return replace(result, uncertainty=0.0)
        again = MoreauYosidaPath(programme, last.strict_proposal, last.penalty).follow(persist=True)
        if again is None or again.status is not Status.SOLVED:
            return again
        y = again.last.point.y
        moved = programme.system.measure.relative(
            lagrangian.state.apply(y - last.point.y), lagrangian.state_of(y)
        )
        result = replace(again, uncertainty=moved)
        if moved <= UNMOVED:
            break
    return result


# The primal-dual active set method


def primal_dual_active_sets(
    programme: QuadraticProgramme, side: np.ndarray, penalty: float, most_solves: float
) -> Result | None:
    """Solve with the active sets as equalities, move the unknowns that violate the KKT conditions, repeat.

    This is a semismooth Newton method: Hintermüller, Ito and Kunisch, SIAM J. Optim. 13 (2002).
    """
    guard = CycleGuard(programme.comm)
    solves = 0
    while True:
        trial = programme.solve_with_active_sets(side, penalty)
        solves += 1
        if trial is None:
            return None
        if global_count(programme.comm, trial.proposal != trial.side) == 0:
            return Result(Status.SOLVED, trial, solves)
        if solves >= most_solves:
            return Result(Status.WANDERING, trial, solves)
        next_side = guard.next_side(trial.side, trial.proposal)
        if next_side is None:
            return Result(Status.CYCLING, trial, solves)
        side = next_side


class CycleGuard:
    """Keeps the active set method from cycling, as it can because the reduced Hessian is no M-matrix.

    Once a guess recurs, only the first violator moves, until there are fewer violators than ever before.
    That is Murty's least-index rule, which is finite for a positive definite Hessian. Júdice and Pires
    combine it with block pivots in this way (Comput. Oper. Res. 21, 1994).
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._seen: set[bytes] = set()
        self._seen_under_murty: set[bytes] = set()
        self._fewest_violators = math.inf

    def next_side(self, side: np.ndarray, proposal: np.ndarray) -> np.ndarray | None:
        """The guess to try after `side`, or None if even Murty's rule has come back to it."""
        violators = np.flatnonzero(proposal != side)
        counts = self._comm.allgather(len(violators))
        fingerprint = self._fingerprint(side)
        self._seen.add(fingerprint)
        if sum(counts) < self._fewest_violators:
            self._fewest_violators = sum(counts)
            self._seen_under_murty.clear()
        if not self._seen_under_murty and self._fingerprint(proposal) not in self._seen:
            return proposal

        if fingerprint in self._seen_under_murty:
            return None
        self._seen_under_murty.add(fingerprint)
        single_pivot = side.copy()
        if not any(counts[: self._comm.rank]):
            single_pivot[violators[:1]] = proposal[violators[:1]]
        return single_pivot

    def _fingerprint(self, side: np.ndarray) -> bytes:
        return b"".join(self._comm.allgather(hashlib.sha256(side.astype(np.int8).tobytes()).digest()))


# The Moreau–Yosida path

EXACT = 1e-14  # of the state's amplitude: a penalised node this near its bound is on it, to rounding
RIGID = 1e14  # times the least penalty: about where that is reached

# These steer the work, and not the answer. From a good guess the active set method settles in a few solves.
PATIENCE = 9
PATIENCE_FROM_AFAR = 27
QUICK = 2  # solves; after so few, the penalty may grow faster
FIRST_GROWTH = 30.0
LEAST_GROWTH = 1.5
MOST_GROWTH = FIRST_GROWTH**3
ACCELERATION = 1.6


@dataclass(frozen=True)
class _PathPoint:
    penalty: float
    state_violation: float


class MoreauYosidaPath:
    """Replace the bounds of the state by the penalty γ/2 ‖violation‖², and follow the solution as γ → ∞.

    Fixing those nodes instead would make the system singular, once more of them are active than controls
    are free. See Hintermüller and Kunisch, SIAM J. Optim. 17 (2006), on path-following.
    """

    def __init__(self, programme: QuadraticProgramme, side: np.ndarray, penalty: float) -> None:
        self._programme = programme
        self._side = side
        self._penalty = penalty
        self._growth = FIRST_GROWTH
        self._points: list[_PathPoint] = []

    def follow(self, persist: bool) -> Result | None:
        """Go on until the bounds hold to rounding, or prove infeasible.

        Where the active sets wander, the step in γ is shortened. Unless told to `persist`, the method
        then returns, and can be called again.
        """
        while True:
            can_shorten = bool(self._points) and self._growth > LEAST_GROWTH
            patience = PATIENCE if self._points else PATIENCE_FROM_AFAR
            most_solves = math.inf if persist and not can_shorten else patience
            result = primal_dual_active_sets(self._programme, self._side, self._penalty, most_solves)
            if result is None:
                return None
            trial = result.last

            if result.status is Status.SOLVED:
                if trial.state_violation <= EXACT * trial.amplitude:
                    return result
                if self._is_infeasible(trial):
                    return replace(result, status=Status.INFEASIBLE)
                self._advance(trial, result.solves)
                continue

            if can_shorten:
                self._growth = math.sqrt(self._growth)
                self._penalty = self._growth * self._points[-1].penalty
            else:
                self._side = trial.proposal
            if not (persist and can_shorten):
                return result

    def _advance(self, trial: Trial, solves: int) -> None:
        self._points.append(_PathPoint(trial.penalty, trial.state_violation))
        if solves <= QUICK:
            self._growth = min(self._growth**ACCELERATION, MOST_GROWTH)
        self._side = trial.side
        self._penalty = self._growth * trial.penalty

    def _is_infeasible(self, trial: Trial) -> bool:
        """Feasible bounds are missed by O(1/γ) in the end.

        These are taken as infeasible once γ has grown by eight decades, of which the last four have gained
        less than 1 %.
        """
        softer = [point for point in self._points if 1e4 * point.penalty <= trial.penalty]
        if not softer or trial.penalty <= 1e8 * self._points[0].penalty:
            return False
        return trial.state_violation > 0.99 * softer[-1].state_violation


# The interior point method

SIGNS = np.array([[1.0], [-1.0]])  # the slack is sign·(y − bound), for the lower and for the upper bound
TO_THE_BOUNDARY = 0.995  # the customary share of the longest step that keeps s and z positive
CLOSED_GAP = 1e-15  # relative to the first gap
DIVERGED_GAP = 1e6
MOST_INTERIOR_STEPS = 70
# The next step aims at this share of the gap, after a step that was long or short.
LONG_STEP = 0.7
CENTRING_AFTER_LONG = 0.05
CENTRING_AFTER_SHORT = 0.3


def interior_point(programme: QuadraticProgramme, start: Trial) -> np.ndarray | None:
    """The active sets at the end of the central path, or None if that is not reached.

    This is the infeasible primal-dual method of Nocedal and Wright, Numerical Optimization, 2nd edition,
    section 16.6. Each bound has a slack s > 0 and a multiplier z > 0, and Newton's method aims at sz = μ
    as μ → 0. With s and z eliminated, its system is the programme's own with the penalties z/s.
    Arrays have a row for the lower and a row for the upper bounds. `start` gives only their first sizes.
    """
    comm = programme.comm
    limits = np.array([programme.bounds.lower, programme.bounds.upper])
    exists = np.isfinite(limits) & ~programme.bounds.coincide
    limits = np.where(exists, limits, 0)
    count = global_count(comm, exists)
    s = np.full(limits.shape, start.amplitude)
    z = np.where(exists, global_max(comm, abs(start.point.multiplier)), 0)
    first_gap = comm.allreduce(float((s * z).sum())) / count
    if not 0 < first_gap < math.inf:
        return None

    gap = first_gap
    mu = first_gap
    for _ in range(MOST_INTERIOR_STEPS):
        penalties = (z / s).sum(axis=0)
        forces = (z / s * limits + SIGNS * np.where(exists, z + mu / s, 0)).sum(axis=0)
        values = forces / np.where(penalties > 0, penalties, 1)
        y = programme.solve_with_penalties(penalties, values, gap / first_gap)
        if y is None:
            return None

        s_step = np.where(exists, SIGNS * (y - limits) - s, 0)
        z_step = np.where(exists, mu / s - z - z / s * s_step, 0)
        s_shrinkage = -s_step[exists] / s[exists]
        z_shrinkage = -z_step[exists] / z[exists]
        shrinkage = global_max(comm, np.maximum(s_shrinkage, z_shrinkage))
        length = TO_THE_BOUNDARY / max(shrinkage, TO_THE_BOUNDARY)
        s = s + length * s_step
        z = z + length * z_step
        gap = comm.allreduce(float((s * z).sum())) / count
        mu = gap * (CENTRING_AFTER_LONG if length > LONG_STEP else CENTRING_AFTER_SHORT)

        if gap <= CLOSED_GAP * first_gap:
            # Tapia's indicator: at an active bound the slack falls faster than the multiplier.
            active = np.zeros(exists.shape, dtype=bool)
            active[exists] = s_shrinkage > z_shrinkage
            return np.select([active[0] | programme.bounds.coincide, active[1]], [LOWER, UPPER], FREE)
        if not gap < DIVERGED_GAP * first_gap:
            return None
    return None
