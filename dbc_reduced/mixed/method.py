"""Newton's method on the Lagrangian. A convex quadratic problem takes one step of it."""

from collections.abc import Mapping

import numpy as np

from ..errors import LinearSolveError
from ..fem.parallel import global_count, global_max
from ..history import CONVERGED, STALLED, Monitor
from ..model.model import Model
from ..optimum import Optimum
from .accuracy import ErrorMeasure
from .bounded import BoundedProblem, Pass
from .direct import DirectSolver
from .saddle import NotConvex, SaddleSystem
from .states import States

NEAR = 1e-4  # a step this short is in Newton's own range, and below what a difference of costs can judge
SHORTEST = 1e-6
SHIFTS = 30


def solve_mixed(
    model: Model, monitor: Monitor, start: np.ndarray, warm: bool, options: Mapping[str, object]
) -> Optimum:
    for objective in model.objectives:
        objective.require_matrices()
    model.equation.require_memory(saddle=True)
    return _Newton(model, monitor, start, warm, options).run()


class _Newton:
    def __init__(
        self, model: Model, monitor: Monitor, start: np.ndarray, warm: bool, options: Mapping[str, object]
    ) -> None:
        self._model, self._monitor, self._comm, self._states = model, monitor, model.comm, States(model)
        self._lagrangian, self._y = self._states.lagrangian, self._states.start(start)
        self._measure = ErrorMeasure(model, global_max(self._comm, abs(self._lagrangian.state_of(self._y))))
        self._bounded = BoundedProblem(
            self._lagrangian, self._measure, start if warm or not self._lagrangian.quadratic else None
        )
        self._solver = DirectSolver(model.equation.mesh.geometric_dimension, options)
        self._solves, self._shift, self._last_change = 0, 0.0, np.inf

    def run(self) -> Optimum:
        verdict = None
        while verdict is None:
            system = SaddleSystem(self._lagrangian, self._solver, self._measure, self._y)
            verdict, last, change = self._step(system)
            if verdict == CONVERGED or (self._lagrangian.quadratic and not system.shift):
                self._y, verdict = last.point.y, verdict or STALLED
            elif verdict is None and not self._advance(last, change, system.shift > 0):
                verdict = STALLED
        y, x = self._y, self._lagrangian.blocks[0]
        lower, upper = self._bounded.lower[x], self._bounded.upper[x]
        if verdict != CONVERGED and global_count(self._comm, (y[x] < lower) | (y[x] > upper)):
            y = y if (restored := self._states.restored(y)) is None else restored
        y[x] = np.clip(y[x], lower, upper)
        return self._states.outcome(y, last.point.multiplier, verdict, self._solves)

    def _step(self, system: SaddleSystem) -> tuple[str | None, Pass, float]:
        """The bounded Newton step, with the verdict on it and its relative size."""
        for _ in range(SHIFTS):
            try:
                for last in self._bounded.passes(system):
                    verdict, change = self._record(last, system.shift > 0)
                    if verdict is not None:
                        return verdict, last, change
                self._shift = system.shift
                return STALLED if last.hopeless and self._lagrangian.linear else None, last, change
            except NotConvex:
                self._solves += 1
                least = 1e-3 * self._lagrangian.typical_curvature() / self._model.matrices.volume
                system.convexify(self._shift / 10 or least)
        raise LinearSolveError("the mixed method's system stays indefinite, however far it is shifted")

    def _record(self, last: Pass, shifted: bool) -> tuple[str | None, float]:
        lagrangian, y, change = self._lagrangian, last.point.y, 0.0
        self._solves += 1
        if shifted or not lagrangian.quadratic:
            change = self._measure.relative(lagrangian.state.apply(y - self._y), lagrangian.state_of(y))
        residual = max(last.point.error / 20, last.defect, change)
        # However small a violation looks, only settled sets and a convex model prove optimality.
        if shifted or not last.settled:
            residual = max(residual, np.nextafter(self._monitor.tol, np.inf))
        value = sum(lagrangian.costs(y if change < NEAR else self._y))
        return self._monitor.record(value, residual, last.active, self._solves), change

    def _advance(self, last: Pass, change: float, shifted: bool) -> bool:
        """Returns False if no step gains."""
        if change < NEAR and not (shifted or last.hopeless):
            at_rounding = change <= 1e-13 or self._last_change < change < 1e-7
            self._y, self._last_change = last.point.y, change
            return not at_rounding
        self._bounded.soften()
        at_saddle = shifted and change <= self._monitor.tol  # which no Newton step leaves
        trial = self._nudged() if at_saddle else self._searched(last)
        self._y = self._y if trial is None else trial
        return trial is not None

    def _searched(self, last: Pass) -> np.ndarray | None:
        """Along the step, on states that solve their equation. Missing a bound of the state has a price."""
        bounded, inner = self._bounded, ~self._bounded.is_control
        price = 2 * max(global_max(self._comm, abs(last.point.multiplier[inner])), 0)

        def merit(y: np.ndarray) -> float:
            excess = abs(y - np.clip(y, bounded.lower, bounded.upper))[inner].sum()
            return sum(self._lagrangian.costs(y)) + price * self._comm.allreduce(excess)

        before, length = merit(self._y), 1.0
        while length >= SHORTEST:
            trial = self._states.restored(self._y + length * (last.point.y - self._y))
            if trial is not None and merit(trial) < before - 1e-3 * abs(before) * last.hopeless:
                return trial
            length /= 2
        return None

    def _nudged(self) -> np.ndarray | None:
        x, y = self._lagrangian.blocks[0], self._y.copy()
        size = 1e-2 * (global_max(self._comm, abs(y[x])) or 1.0)
        y[x] += size * np.random.default_rng(self._solves).uniform(-0.5, 1, x.stop)
        return self._states.restored(y)
