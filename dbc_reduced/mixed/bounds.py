"""One Newton step under the bounds: a quadratic programme, and the algorithms that solve it.

- `primal_dual_active_sets` finds the active sets in a few solves, as a rule.
- `moreau_yosida_path` repeats that with a growing penalty on the bounds of the state.
- `interior_point` comes near the solution where the active sets wander.
- `primal_active_sets` finishes from there. It is slow, but cannot wander.

`solve_programme` says which runs when. Each returns None as soon as a solve does.
"""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from ..fem.parallel import global_count, global_max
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
        self.lower[self._controls] = lagrangian.unit * model.control.lower
        self.upper[self._controls] = lagrangian.unit * model.control.upper
        self.least_penalty = 1.0
        if model.state_bounds is not None:
            self.lower[lagrangian.bounded] = model.state_bounds.lower[model.state_bounds.of_state]
            self.upper[lagrangian.bounded] = model.state_bounds.upper[model.state_bounds.of_state]
            self.least_penalty = (
                lagrangian.typical_curvature() / model.comm.allreduce(model.state_size) or 1.0
            )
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
    CYCLING = auto()  # a guess of the active sets has recurred
    INFEASIBLE = auto()  # no control meets the bounds of the state


@dataclass(frozen=True)
class Result:
    """How an algorithm ended.

    Attributes:
        last: its last solve.
        uncertainty: the relative change of the state between active sets that rounding cannot tell apart.
    """

    status: Status
    last: Trial
    uncertainty: float = 0.0


class QuadraticProgramme:
    """Minimise the system's quadratic model, subject to the linearised equations and to the bounds.

    Args:
        report: is given each solve when the next is asked for, and says whether to go on. So the last solve
            of an algorithm is left to its caller, who may declare it converged.

    Attributes:
        latest: the latest solve that succeeded.
        solves: how many there have been.
    """

    def __init__(self, system: SaddleSystem, bounds: Bounds, report: Callable[[Progress], bool]) -> None:
        self.system = system
        self.bounds = bounds
        self.comm = system.lagrangian.comm
        self.latest: Progress | None = None
        self.solves = 0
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

        amplitude = self.amplitude(point.y)
        proposal = self._proposal(point, side, BOUND_ROUNDING * amplitude, point.multiplier_rounding)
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
        self, penalties: np.ndarray, values: np.ndarray, gap: float, again: bool
    ) -> np.ndarray | None:
        """The y for penalties alone.

        Args:
            penalties: γ, for each unknown.
            values: where they pull.
            gap: the relative duality gap, for the history.
            again: whether the penalties are those of the last call. That counts as the same solve.
        """
        bounds = self.bounds
        fixed = bounds.coincide | self._idle_flux_multipliers(bounds.sides_at(None))
        restraints = Restraints(fixed, penalties, np.where(bounds.coincide, bounds.lower, values))
        point = self.system.solve(restraints, same_matrix=True) if again else self._solve(restraints)
        if point is None:
            return None
        self.latest = Progress(point, math.sqrt(min(gap, 1.0)), self.latest.active if self.latest else 0)
        return point.y

    def amplitude(self, y: np.ndarray) -> float:
        """What violations are measured by: the state's amplitude, or the data's if that is zero."""
        measure = self.system.measure
        state = self.system.lagrangian.state_of(y)
        return (measure.scale or 1.0) if measure.is_zero(state) else measure.amplitude(state)

    def _solve(self, restraints: Restraints) -> SaddlePoint | None:
        if self.latest is not None and self.latest is not self._reported:
            self._may_go_on = self._report(self.latest)
            self._reported = self.latest
        self.solves += 1
        return self.system.solve(restraints) if self._may_go_on else None

    def _proposal(
        self,
        point: SaddlePoint,
        side: np.ndarray,
        primal_tolerance: float,
        dual_tolerance: np.ndarray | float,
    ) -> np.ndarray:
        """Activate the violated bounds, and release those whose multiplier has the wrong sign."""
        below = (side == FREE) & (point.y < self.bounds.lower - primal_tolerance)
        above = (side == FREE) & (point.y > self.bounds.upper + primal_tolerance)
        released = (side * point.multiplier > dual_tolerance) & ~self.bounds.coincide
        return np.select([below, above, released], [LOWER, UPPER, FREE], side)

    def _with_room_for_flux(self, side: np.ndarray) -> np.ndarray:
        """If the active controls alone make a net flux that is not zero, release those that can mend it."""
        lagrangian = self.system.lagrangian
        controls = lagrangian.control_block
        side = side.copy()
        for constraint in lagrangian.model.control.equalities:
            if global_count(self.comm, constraint.row[side[controls] == FREE]):
                continue
            x = lagrangian.control_of(self.bounds.values_at(side))
            flux = constraint.flux(x)
            terms = self.comm.allreduce(abs(constraint.row) @ abs(x)) + abs(constraint.offset)
            if abs(flux) > FLUX_ROUNDING * terms:
                can_mend = (side[controls] * constraint.row * flux > 0) & ~self.bounds.coincide[controls]
                side[controls][can_mend] = FREE
        return side

    def _idle_flux_multipliers(self, side: np.ndarray) -> np.ndarray:
        """A mask of the multiplier of each net flux that no free control changes. It is not determined."""
        lagrangian = self.system.lagrangian
        is_free = side[lagrangian.control_block] == FREE
        idle = np.zeros(lagrangian.size, dtype=bool)
        for constraint, multiplier in lagrangian.flux_multipliers:
            if constraint is None or global_count(self.comm, constraint.row[is_free]) == 0:
                idle[multiplier] = True
        return idle


def solve_programme(programme: QuadraticProgramme, side: np.ndarray, penalty: float) -> Result | None:
    """Solve the programme, from a guess of the active sets and a first penalty.

    Without bounds on the state, the path is one run of the active set method.
    """
    result = moreau_yosida_path(programme, side, penalty, None)
    if result is not None and result.status is Status.WANDERING:
        centre = interior_point(programme, result.last)
        result = moreau_yosida_path(programme, centre.side, max(penalty, centre.penalty), centre.y)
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
        again = moreau_yosida_path(programme, last.strict_proposal, last.penalty, last.point.y)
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


# The active set methods


def primal_dual_active_sets(
    programme: QuadraticProgramme, side: np.ndarray, penalty: float, most_solves: int
) -> Result | None:
    """Solve with the active sets as equalities, move all unknowns that violate the KKT conditions, repeat.

    This is a semismooth Newton method: Hintermüller, Ito and Kunisch, SIAM J. Optim. 13 (2002). It may
    cycle or wander, because the reduced Hessian is no M-matrix.
    """
    tried = set()
    while True:
        trial = programme.solve_with_active_sets(side, penalty)
        if trial is None:
            return None
        if global_count(programme.comm, trial.proposal != trial.side) == 0:
            return Result(Status.SOLVED, trial)
        tried.add(_fingerprint(programme, side))
        if _fingerprint(programme, trial.proposal) in tried:
            return Result(Status.CYCLING, trial)
        if len(tried) >= most_solves:
            return Result(Status.WANDERING, trial)
        side = trial.proposal


def primal_active_sets(
    programme: QuadraticProgramme, side: np.ndarray, penalty: float, y: np.ndarray
) -> Result | None:
    """Walk from y towards each solution, as far as the first bound in the way, which becomes active.

    Bounds are released only on arrival. From then on the cost never rises, so no active set is reached
    twice, unless by rounding. See Nocedal and Wright, Numerical Optimization, 2nd edition, section 16.5.
    """
    bounds = programme.bounds
    y = np.clip(y, bounds.lower, bounds.upper)
    reached = set()
    while True:
        trial = programme.solve_with_active_sets(side, penalty)
        if trial is None:
            return None
        step = trial.point.y - y
        in_the_way = (trial.side == FREE) & (trial.proposal != FREE)
        if global_count(programme.comm, in_the_way):
            lengths = np.full(len(y), np.inf)
            lengths[in_the_way] = (bounds.values_at(trial.proposal) - y)[in_the_way] / step[in_the_way]
            length = -global_max(programme.comm, -lengths)
            y = np.clip(y + length * step, bounds.lower, bounds.upper)
            side = np.where(lengths <= length, trial.proposal, trial.side)
            continue

        if global_count(programme.comm, trial.proposal != trial.side) == 0:
            return Result(Status.SOLVED, trial)
        fingerprint = _fingerprint(programme, trial.side)
        if fingerprint in reached:
            return Result(Status.CYCLING, trial)
        reached.add(fingerprint)
        y = np.clip(trial.point.y, bounds.lower, bounds.upper)
        side = trial.proposal


def _fingerprint(programme: QuadraticProgramme, side: np.ndarray) -> bytes:
    """A short name of the active sets, which is the same on all ranks."""
    return b"".join(programme.comm.allgather(hashlib.sha256(side.astype(np.int8).tobytes()).digest()))


# The Moreau–Yosida path

# Violations, relative to the state's amplitude. The path aims no lower than it must: a multiplier is γ times
# its violation, so once that is a rounding error, the multiplier's sign is too.
SMALL_VIOLATION = 1e-12  # ends the path, if removing it would not move the state
AIMED_VIOLATION = SMALL_VIOLATION / 3
LEAST_VIOLATION = 1e-14  # ends it in any case

# These steer the work, and not the answer. From a good guess the active sets settle in a few solves.
PATIENCE = 9
PATIENCE_FROM_AFAR = 27
QUICK = 2  # solves; after so few, the penalty may grow faster
LEAST_GROWTH = 5.0
FIRST_GROWTH = 30.0
MOST_GROWTH = FIRST_GROWTH**3
ACCELERATION = 1.6


def moreau_yosida_path(
    programme: QuadraticProgramme, side: np.ndarray, penalty: float, near: np.ndarray | None
) -> Result | None:
    """Replace the bounds of the state by the penalty γ/2 ‖violation‖², and follow the solution as γ → ∞.

    Fixing those nodes instead would make the system singular, once more of them are active than controls
    are free. See Hintermüller and Kunisch, SIAM J. Optim. 17 (2006), on path-following.

    Args:
        programme: the quadratic programme.
        side: a guess of the active sets.
        penalty: the first γ.
        near: a y near the solution, from which the primal method takes over where the active sets wander.
            Without one, the path ends there.
    """
    violations: dict[float, float] = {}  # for each γ so far
    growth = FIRST_GROWTH
    patience = PATIENCE_FROM_AFAR if near is None else PATIENCE
    while True:
        solves_before = programme.solves
        result = primal_dual_active_sets(programme, side, penalty, patience)
        if result is not None and result.status is not Status.SOLVED and near is not None:
            result = primal_active_sets(programme, side, penalty, near)
        elif result is not None and result.status is Status.CYCLING:
            result = primal_active_sets(programme, result.last.proposal, penalty, result.last.point.y)
        if result is None or result.status is not Status.SOLVED:
            return result

        trial = result.last
        if _meets_state_bounds(programme, trial):
            return result
        if _is_infeasible(violations, trial):
            return Result(Status.INFEASIBLE, trial)
        violations[penalty] = trial.state_violation
        if programme.solves - solves_before <= QUICK:
            growth = min(growth**ACCELERATION, MOST_GROWTH)
        sufficient_growth = trial.state_violation / (AIMED_VIOLATION * trial.amplitude)
        penalty *= min(growth, max(sufficient_growth, LEAST_GROWTH))
        side = trial.side
        near = None if near is None else trial.point.y
        patience = PATIENCE


def _meets_state_bounds(programme: QuadraticProgramme, trial: Trial) -> bool:
    if trial.state_violation <= LEAST_VIOLATION * trial.amplitude:
        return True
    is_small = trial.state_violation <= SMALL_VIOLATION * trial.amplitude
    return is_small and programme.system.penalty_error(trial.point) <= UNMOVED


def _is_infeasible(violations: dict[float, float], trial: Trial) -> bool:
    """Feasible bounds are missed by O(1/γ) in the end.

    Bounds are taken as infeasible once γ has grown by eight decades, and the last four have gained less
    than 1 %.
    """
    softer = [penalty for penalty in violations if 1e4 * penalty <= trial.penalty]
    if not softer or trial.penalty <= 1e8 * min(softer):
        return False
    return trial.state_violation > 0.99 * violations[max(softer)]


# The interior point method

SIGNS = np.array([[1.0], [-1.0]])  # the slack is sign·(y − bound), for the lower and for the upper bound
TO_THE_BOUNDARY = 0.995  # the customary share of the longest step that keeps s and z positive
# Gaps are relative to the first. Once it has closed, the method goes on only while the active sets change.
CLOSED_GAP = 1e-15
LEAST_GAP = 1e-20
DIVERGED_GAP = 1e6
MOST_INTERIOR_STEPS = 70


@dataclass(frozen=True)
class Centre:
    """Where the interior point method ended.

    Attributes:
        side: the active sets that its last step points to.
        penalty: a γ that suffices for its multipliers, or 0 if it has not come near the solution.
    """

    y: np.ndarray
    side: np.ndarray
    penalty: float


@dataclass(frozen=True)
class _InteriorStep:
    """A Newton step: the y that it aims at, its changes of s and z, and the share of it to take."""

    y: np.ndarray
    s: np.ndarray
    z: np.ndarray
    length: float


def interior_point(programme: QuadraticProgramme, start: Trial) -> Centre:
    """Mehrotra's predictor-corrector method, as in Nocedal and Wright, section 16.6.

    Each bound has a slack s > 0 and a multiplier z > 0, and Newton's method aims at sz = μ as μ → 0. With
    s and z eliminated, its system is the programme's own with the penalties z/s. Arrays of bounds have a
    row for the lower and a row for the upper ones. `start` gives only the first sizes of s and z.
    """
    comm = programme.comm
    limits = np.array([programme.bounds.lower, programme.bounds.upper])
    exists = np.isfinite(limits) & ~programme.bounds.coincide
    limits = np.where(exists, limits, 0)
    count = global_count(comm, exists)
    s = np.full(limits.shape, start.amplitude)
    z = np.where(exists, global_max(comm, abs(start.point.multiplier)), 0)
    first_gap = comm.allreduce(float((s * z).sum())) / count
    gap = first_gap

    def newton_step(products: np.ndarray, again: bool) -> _InteriorStep | None:
        """The step that aims at sz = products."""
        penalties = (z / s).sum(axis=0)
        forces = (z / s * limits + SIGNS * np.where(exists, z + products / s, 0)).sum(axis=0)
        values = forces / np.where(penalties > 0, penalties, 1)
        y = programme.solve_with_penalties(penalties, values, gap / first_gap, again)
        if y is None:
            return None
        s_step = np.where(exists, SIGNS * (y - limits) - s, 0)
        z_step = np.where(exists, products / s - z - z / s * s_step, 0)
        shrinkage = global_max(comm, -np.minimum(s_step[exists] / s[exists], z_step[exists] / z[exists]))
        return _InteriorStep(y, s_step, z_step, TO_THE_BOUNDARY / max(shrinkage, TO_THE_BOUNDARY))

    def gap_after(step: _InteriorStep) -> float:
        products = (s + step.length * step.s) * (z + step.length * step.z)
        return comm.allreduce(float(products.sum())) / count

    y = start.point.y
    side = start.proposal
    for _ in range(MOST_INTERIOR_STEPS):
        if not LEAST_GAP * first_gap < gap < DIVERGED_GAP * first_gap:
            break
        predictor = newton_step(np.zeros(s.shape), again=False)
        if predictor is None:
            break
        mu = gap * min(gap_after(predictor) / gap, 1.0) ** 3
        step = newton_step(mu - predictor.s * predictor.z, again=True)
        if step is None:
            break
        # Tapia's indicator: at an active bound the slack falls faster than the multiplier.
        active = exists & (step.s * z < step.z * s)
        previous_side = side
        side = np.select([active[0] | programme.bounds.coincide, active[1]], [LOWER, UPPER], FREE)
        gap = gap_after(step)
        y = y + step.length * (step.y - y)
        s = s + step.length * step.s
        z = z + step.length * step.z
        if gap <= CLOSED_GAP * first_gap and global_count(comm, side != previous_side) == 0:
            break
    if not gap < CLOSED_GAP * first_gap:
        return Centre(y, side, penalty=0.0)
    largest_multiplier = programme.system.measure.amplitude(z[:, ~programme.bounds.is_control])
    return Centre(y, side, largest_multiplier / (AIMED_VIOLATION * programme.amplitude(y)))
