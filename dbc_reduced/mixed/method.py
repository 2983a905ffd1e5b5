"""Newton's method on the Lagrangian. A quadratic problem takes one step of it."""

from collections.abc import Mapping

import numpy as np

from ..cost import Cost
from ..equations.residual import Residual
from ..history import CONVERGED, STALLED, Monitor
from ..outcome import Outcome
from ..parallel import global_count, global_max
from .bounded import BoundedProblem, Pass
from .direct import DirectSolver
from .forward import Forward
from .lagrangian import Lagrangian
from .saddle import NotConvex, SaddleSystem

NEAR = 1e-4  # a step this short is in Newton's own range, and below what a difference of costs can judge
SHORTEST = 1e-6


def solve_mixed(
    cost: Cost, monitor: Monitor, start: np.ndarray, warm: bool, options: Mapping[str, object]
) -> Outcome:
    return _Newton(cost, monitor, start, warm, options).run()


class _Newton:
    def __init__(
        self, cost: Cost, monitor: Monitor, start: np.ndarray, warm: bool, options: Mapping[str, object]
    ) -> None:
        self._cost, self._monitor, self._comm, pieces = cost, monitor, cost.comm, cost.pieces
        for objective in pieces.objectives:
            objective.require_matrices()
        self._equation = equation = pieces.equation
        residuals = [Residual(e, cost.matrices) for e in (equation, equation.extension())]
        self._forward, self._extension = map(Forward, residuals)
        self._uncontrolled = None
        if equation.superposes and equation.boundary.space == equation.state_space:
            self._uncontrolled = self._forward.first(np.zeros(equation.boundary.dofs.size))
        self._extended = not (pieces.norm.on_boundary or equation.superposes)
        offset = None if pieces.norm.on_boundary else self._uncontrolled
        self._lagrangian = lagrangian = Lagrangian(cost, residuals[: 1 + self._extended], offset)
        self._bounded = BoundedProblem(lagrangian, start if warm or not lagrangian.quadratic else None)
        self._solver = DirectSolver(equation.mesh.geometric_dimension, options)
        self._solves, self._shift = 0, 0.0

        self._y = np.zeros(lagrangian.size)
        self._y[lagrangian.blocks[0]] = start
        if not (lagrangian.quadratic and lagrangian.convex):
            self._y = self._with_states(self._y, self._forward.first(lagrangian.g.apply(self._y)))
            if not np.isfinite(sum(lagrangian.costs(self._y))):
                raise pieces.objectives[0].overflow()
        self._forward.require_regular(lagrangian.equations[0].unknowns(self._y))

    def run(self) -> Outcome:
        verdict = None
        while verdict is None:
            system = SaddleSystem(self._lagrangian, self._solver, self._y)
            verdict, last, change = self._step(system)
            exact = self._lagrangian.quadratic and system.shift == 0
            if verdict == CONVERGED or exact:
                self._y, verdict = last.point.y, verdict or STALLED
            elif verdict is None and not self._search(last, change, system.shift):
                verdict = STALLED
        return self._outcome(verdict, last)

    def _step(self, system: SaddleSystem) -> tuple[str | None, Pass, float]:
        """The bounded Newton step, with the verdict on it and its relative size."""
        lagrangian, monitor = self._lagrangian, self._monitor
        while True:
            try:
                for last in self._bounded.passes(system):
                    self._solves += 1
                    y, change = last.point.y, 0.0
                    if system.shift or not lagrangian.quadratic:
                        yardstick = self._cost.yardstick(lagrangian.state_of(y))
                        change = yardstick.relative(
                            self._cost.matrices.norms(lagrangian.state.apply(y - self._y))
                        )
                    residual = max(last.point.error, last.defect, change)
                    # However small a violation looks, only settled sets and a convex model prove optimality.
                    if not last.settled or system.shift:
                        residual = max(residual, np.nextafter(monitor.tol, np.inf))
                    value = sum(lagrangian.costs(y if change < NEAR else self._y))
                    if verdict := monitor.record(value, residual, last.active, self._solves):
                        return verdict, last, change
                self._shift = system.shift
                return STALLED if last.hopeless and lagrangian.linear else None, last, change
            except NotConvex:
                self._solves += 1
                system.convexify(
                    self._shift / 10 or 1e-3 * self._cost.stiffness_of_waves() / self._cost.matrices.volume
                )

    def _search(self, last: Pass, change: float, shift: float) -> bool:
        """Along the step, on states that solve their equation. A violated bound of the state costs its multiplier."""
        lagrangian, bounded, step = self._lagrangian, self._bounded, last.point.y - self._y
        if change < NEAR and not shift and not last.hopeless:
            self._y, stalled = (
                last.point.y,
                change <= 1e-13 or getattr(self, "_change", np.inf) < change < 1e-7,
            )
            self._change = change
            return not stalled
        price = 2 * max(global_max(self._comm, abs(last.point.multiplier[~bounded.is_control])), 0)

        def merit(y: np.ndarray) -> float:
            excess = abs(y - np.clip(y, bounded.lower, bounded.upper))[~bounded.is_control].sum()
            return sum(lagrangian.costs(y)) + price * self._comm.allreduce(excess)

        before, length = merit(self._y), 1.0
        bounded.soften()
        if shift and change <= self._monitor.tol:  # a saddle point, which no Newton step leaves
            step = self._nudge()
        while length >= SHORTEST:
            trial = self._restored(self._y + length * step)
            if trial is not None and (
                merit(trial) < before - 1e-12 * abs(before) * last.hopeless
                or (shift and change <= self._monitor.tol)
            ):
                self._y = trial
                return True
            length /= 2
        return False

    def _nudge(self) -> np.ndarray:
        x, step = self._lagrangian.blocks[0], np.zeros(self._lagrangian.size)
        size = 1e-2 * (global_max(self._comm, abs(self._y[x])) or 1.0)
        moved = self._y[x] + size * np.random.default_rng(self._solves).uniform(0, 1, x.stop)
        step[x] = self._cost.pieces.control.feasible(moved) - self._y[x]
        return step

    def _restored(self, y: np.ndarray) -> np.ndarray | None:
        lagrangian, x = self._lagrangian, self._lagrangian.blocks[0]
        y = y.copy()
        y[x] = self._cost.pieces.control.feasible(y[x])
        w = self._forward.near(lagrangian.g.apply(y), lagrangian.equations[0].unknowns(y))
        return None if w is None else self._with_states(y, w)

    def _with_states(self, y: np.ndarray, w: np.ndarray) -> np.ndarray:
        lagrangian = self._lagrangian
        fields = [w, self._extension.first(lagrangian.g.apply(y))] if self._extended else [w]
        for values, coupled, block in zip(fields, lagrangian.equations, lagrangian.blocks[1:], strict=False):
            y[block] = coupled.primal.transposed(values * coupled.residual.equation.dofs.distinct)[block]
        return y

    def _outcome(self, verdict: str, last: Pass) -> Outcome:
        lagrangian, bounded, equation, y = self._lagrangian, self._bounded, self._equation, self._y
        x, inner = lagrangian.blocks[:2]
        clipped = np.clip(y[x], bounded.lower[x], bounded.upper[x])
        if verdict != CONVERGED and global_count(self._comm, clipped != y[x]):
            y = y if (restored := self._restored(y)) is None else restored
        y[x] = np.clip(y[x], bounded.lower[x], bounded.upper[x])
        first, g = lagrangian.equations[0], lagrangian.g.apply(y)
        unknowns = equation.gauged(first.unknowns(y))
        if self._uncontrolled is not None:
            extension = unknowns - self._uncontrolled
        elif self._extended:
            extension = lagrangian.equations[1].unknowns(y)
        else:
            extension = self._extension.first(g) if equation.boundary.space == equation.state_space else g
        state_multiplier = np.zeros(equation.state_size)
        if (bounds := self._cost.pieces.state_bounds) is not None:
            state_multiplier[bounds.solved_for] = -last.point.multiplier[inner]
        objective, penalty = lagrangian.costs(y)
        return Outcome(
            method="mixed",
            message=verdict,
            x=y[x],
            unknowns=unknowns,
            adjoint=first.dual.apply(y),
            extension=extension,
            multiplier=lagrangian.gradient(y)[x],
            state_multiplier=state_multiplier,
            cost=objective + penalty,
            penalty=penalty,
            pde_solves=self._solves + (0 if lagrangian.linear else self._forward.solves),
            extension_solves=self._extension.solves,
        )
