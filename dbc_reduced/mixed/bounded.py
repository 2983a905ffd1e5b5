"""Newton's system under the bounds, by the primal-dual active set method."""

import itertools
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..fem.parallel import global_count, global_max
from .accuracy import ZERO_TO_ROUNDING, ErrorMeasure
from .active_set import FREE, LOWER, UPPER, ActiveSets
from .central_path import END, CentralPath
from .lagrangian import Lagrangian
from .saddle import SaddlePoint, SaddleSystem

BOUND_ROUNDING = 1e-12
STRETCH = 1e-14  # of the state's size: a spring this stiff is a bound
STIFFENING, PATIENCE = 30.0, 9
BARRIER_STEPS, RIGID = 70, 1e14


@dataclass(frozen=True)
class Pass:
    """One solve. `defect` is its relative violation of the KKT conditions."""

    point: SaddlePoint
    defect: float
    active: int
    settled: bool = False
    hopeless: bool = False  # the state's bounds cannot be met


class BoundedProblem:
    """The control is held at its bounds. The state is pulled to its own by springs that stiffen
    (Moreau–Yosida): holding it turns the system singular once more nodes are active than controls are free.
    """

    def __init__(self, lagrangian: Lagrangian, measure: ErrorMeasure, start: np.ndarray | None) -> None:
        self._measure = measure
        self._lagrangian, self._comm = lagrangian, lagrangian.comm
        model, (x, inner) = lagrangian.model, lagrangian.blocks[:2]
        self.lower, self.upper = np.full(lagrangian.size, -np.inf), np.full(lagrangian.size, np.inf)
        self.lower[x], self.upper[x] = model.control.lower, model.control.upper
        if (bounds := model.state_bounds) is not None:
            self.lower[inner], self.upper[inner] = (
                bounds.lower[bounds.solved_for],
                bounds.upper[bounds.solved_for],
            )
        self.is_control = np.arange(lagrangian.size) < x.stop
        self.side = np.where(self.is_control & (self.lower == self.upper), LOWER, FREE)
        if start is not None:
            self.side[x] = np.select([start <= self.lower[x], start >= self.upper[x]], [LOWER, UPPER], FREE)
        self._stiffness = 0.0

    def soften(self) -> None:
        self._stiffness = 0.0

    def passes(self, system: SaddleSystem) -> Iterator[Pass]:
        """Until one has settled, or is hopeless. Sets that wander get a shorter step of stiffness."""
        self._stiffness = self._stiffness or self._softest(system)
        path: list[
            tuple[float, float, np.ndarray]
        ] = []  # stiffness, stretch and sets, wherever those settled
        factor, may_follow_barrier = STIFFENING, True
        while True:
            sets = ActiveSets(self._comm, self.side)
            for count in itertools.count(1):
                found, violators, stretch = self._solve(system, sets)
                unchanged = global_count(self._comm, np.any(violators, axis=0)) == 0
                softer = [before for stiffness, before, _ in path if 1e4 * stiffness <= self._stiffness]
                stuck = bool(softer) and stretch > 0.99 * softer[-1] and self._stiffness > 1e8 * path[0][0]
                settled = unchanged and stretch <= STRETCH * self._size(found.point)
                yield replace(found, settled=settled, hopeless=unchanged and stuck and not settled)
                if settled or (unchanged and stuck):
                    return
                if unchanged:
                    path.append((self._stiffness, stretch, self.side))
                    factor = min(factor**1.6, STIFFENING**3) if count <= 2 else factor
                    break
                if count >= (PATIENCE if path else 3 * PATIENCE) and may_follow_barrier:
                    may_follow_barrier = False
                    if (yield from self._follow_barrier(system, found)):
                        sets = ActiveSets(self._comm, self.side)
                        self._stiffness = max(self._stiffness, RIGID * self._softest(system))
                        path = []
                        continue
                if path and count >= PATIENCE and factor > 1.5:
                    factor, self.side = np.sqrt(factor), path[-1][2]
                    break
                sets.update(*violators)
            self._stiffness = factor * path[-1][0]

    def _follow_barrier(self, system: SaddleSystem, last: Pass) -> Generator[Pass, None, bool]:
        """Sets `side` from the end of the central path. Returns False if that is not reached."""
        touching = self.is_control & (self.lower == self.upper)
        side, pinned = self._balanced(np.where(touching, LOWER, FREE))
        bounds = np.where(touching, np.inf, [self.lower, self.upper])
        force = global_max(self._comm, abs(last.point.multiplier))
        barrier = CentralPath(self._comm, bounds, self._size(last.point), force)
        for _ in range(BARRIER_STEPS):
            stiffness, values = barrier.springs()
            point = system.solve(touching | pinned, stiffness, np.where(touching, self.lower, values))
            barrier.advance(point.y)
            yield Pass(point, min(barrier.gap, 1) ** 0.5, last.active)
            if not END < barrier.gap < 1e6:
                break
        if barrier.gap <= END:
            self.side = np.where(touching, side, barrier.sides)
        return barrier.gap <= END

    def _solve(self, system: SaddleSystem, sets: ActiveSets) -> tuple[Pass, list[np.ndarray], float]:
        """With the nodes below, above and to be released, and the springs' largest stretch."""
        comm, (sets.side, pinned) = self._comm, self._balanced(sets.side)
        self.side = side = sets.side
        active, values = side != FREE, np.select([side == LOWER, side == UPPER], [self.lower, self.upper])
        sprung = active & ~self.is_control
        point = system.solve(active & self.is_control | pinned, self._stiffness * sprung, values)
        size = self._size(point)
        slack = BOUND_ROUNDING * np.where(self.is_control, size / self._lagrangian.model.control.unit, size)
        below, above = ~active & (point.y < self.lower - slack), ~active & (point.y > self.upper + slack)
        released = (side * point.multiplier > point.multiplier_rounding) & (
            (self.lower < self.upper) | sprung
        )

        stretch = max(global_max(comm, abs(point.multiplier[sprung])), 0) / self._stiffness
        beyond = abs(point.y - np.clip(point.y, self.lower, self.upper))[below | above]
        pulls = abs(point.multiplier[released]) / (system.diagonal + self._stiffness * sprung)[released].clip(
            1e-300
        )
        worst = max(global_max(comm, np.concatenate([beyond, pulls])), stretch)
        found = Pass(point, worst and worst / max(size, worst), global_count(comm, active & self.is_control))
        return found, [below, above, released], stretch

    def _size(self, point: SaddlePoint) -> float:
        return max(
            self._measure.amplitude(self._lagrangian.state_of(point.y)),
            ZERO_TO_ROUNDING * self._measure.scale,
        )

    def _softest(self, system: SaddleSystem) -> float:
        """Springs on all nodes that are together as stiff as the cost is along the longest wave."""
        model = self._lagrangian.model
        if model.state_bounds is None:
            return 1.0
        return self._lagrangian.typical_curvature() / model.equation.state_space.dim()

    def _balanced(self, side: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """If no free control changes a net flux, set some free for it, or else pin its multiplier."""
        lagrangian, x = self._lagrangian, self._lagrangian.blocks[0]
        model, pinned, side = lagrangian.model, np.zeros(lagrangian.size, dtype=bool), side.copy()
        for gauge, balance in zip(model.equation.nullspace, model.control.flux_constraints, strict=True):
            if balance is not None and global_count(self._comm, balance.row[side[x] == FREE]) == 0:
                values = np.where(
                    side[x] == LOWER, self.lower[x], np.where(side[x] == UPPER, self.upper[x], 0)
                )
                flux = balance.flux(values)
                if abs(flux) > 1e-13 * (
                    self._comm.allreduce(abs(balance.row) @ abs(values)) + abs(balance.offset)
                ):
                    side[x][(side[x] * balance.row * flux > 0) & (self.lower < self.upper)[x]] = FREE
            if balance is None or global_count(self._comm, balance.row[side[x] == FREE]) == 0:
                pinned |= lagrangian.equations[0].dual.transposed(1.0 * gauge.pinned) > 0
        return side, pinned
