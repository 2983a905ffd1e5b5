"""Newton's system for the Lagrangian at one point, with a changing set of unknowns at their bounds."""

from dataclasses import dataclass

import numpy as np

from ..errors import LinearSolveError
from ..fem.algebra import from_rows, owned_rows, times
from ..fem.parallel import global_count, global_max
from .accuracy import ErrorMeasure
from .direct import DirectSolver
from .lagrangian import Lagrangian

REFINEMENTS = 10
SETTLED = 1e-11
FAILED_RESIDUAL, FAILED_CORRECTION = 1e-6, 1e-3  # relative sizes that no working solver leaves


class NotConvex(Exception):
    """The stationary point would be no minimum."""


@dataclass(frozen=True)
class SaddlePoint:
    """Values over y, and how far they can be trusted."""

    y: np.ndarray
    multiplier: np.ndarray  # ∂L/∂y at the held unknowns and at those on a spring
    multiplier_rounding: np.ndarray
    error: float  # the last correction of iterative refinement, relative to the state


class SaddleSystem:
    """`shift` times the state's H1 product is added, where the problem is not convex without it."""

    def __init__(
        self, lagrangian: Lagrangian, solver: DirectSolver, measure: ErrorMeasure, y: np.ndarray
    ) -> None:
        self.measure = measure
        self._lagrangian, self._solver, self._comm, self._y = lagrangian, solver, lagrangian.comm, y
        self._matrix, self.shift = lagrangian.hessian(y), 0.0
        self._gradient = None if lagrangian.quadratic else lagrangian.gradient(y)
        self.diagonal = abs(self._matrix.getDiagonal().array)
        self._magnitudes = from_rows(self._comm, abs(owned_rows(self._matrix)), lagrangian.size)
        self._scale = self._balancing()

    def convexify(self, at_least: float) -> None:
        lagrangian = self._lagrangian
        added = max(9 * self.shift, at_least)
        grams = [
            (1.0, lagrangian.model.matrices.mass.matrix),
            (lagrangian.model.length**2, lagrangian.model.matrices.stiffness.matrix),
        ]
        for weight, matrix in grams:
            self._matrix.axpy(added * weight, lagrangian.state.restrict(matrix))
        self.shift += added
        if self._gradient is None:
            self._gradient = lagrangian.gradient(self._y)

    def solve(self, held: np.ndarray, springs: np.ndarray, values: np.ndarray) -> SaddlePoint:
        """The stationary point with `values` at the held unknowns, and springs that pull others to theirs."""
        lagrangian, sprung = self._lagrangian, springs > 0
        self._solver.factorise(self._matrix, held, self._scale, springs)
        base = np.where(held | sprung, values, self._y)
        # The step is kept apart from the base: a stiff spring needs its stretch to full precision.
        steps, corrections, errors = [np.zeros(len(base))], [], [np.inf]
        for count in range(REFINEMENTS):
            residual = self._residual(base, steps[-1])
            corrections.append(self._solver.correction(residual + springs * steps[-1]))
            if count == 0:
                first = residual
                self._require_minimum(held)
            state = lagrangian.state_of(base + steps[-1] + corrections[-1])
            errors.append(self.measure.relative(lagrangian.state.apply(corrections[-1]), state))
            if errors[-1] <= SETTLED or (count >= 2 and errors[-2] < 1e-7 and errors[-1] > errors[-2] / 2):
                break
            steps.append(self._extrapolated(steps, corrections))
        step = steps[len(corrections) - 1] + corrections[-1]

        y, residual = base + step, self._residual(base, step)
        sizes = np.concatenate(
            [np.full(b.stop - b.start, max(global_max(self._comm, abs(y[b])), 0)) for b in lagrangian.blocks]
        )
        terms = times(self._magnitudes, sizes) + abs(first)
        left, whole = (
            global_max(self._comm, self._scale * ~held * ~sprung * v) for v in (abs(residual), terms)
        )
        if errors[-1] > FAILED_CORRECTION or left > FAILED_RESIDUAL * whole:
            raise LinearSolveError("the mixed method's solve is not accurate; check solver_parameters")
        multiplier = np.where(sprung, -springs * step, np.where(held, residual, 0))
        return SaddlePoint(y, multiplier, 100 * np.finfo(float).eps * terms, errors[-1])

    def _residual(self, base: np.ndarray, step: np.ndarray) -> np.ndarray:
        if self._gradient is None:
            return self._lagrangian.gradient(base + step)
        return self._gradient + times(self._matrix, base - self._y + step)

    def _extrapolated(self, steps: list[np.ndarray], corrections: list[np.ndarray]) -> np.ndarray:
        """Anderson's mixing. It mends the few modes, such as a constant, that the matrix has rounded away."""
        results = np.array(steps[1:]) + np.array(corrections[1:])
        if len(results) < 2:
            return steps[-1] + corrections[-1]
        seen = np.array([self._lagrangian.state.apply(correction) for correction in corrections[1:]])
        changes = seen[:-1] - seen[-1]
        weights = np.linalg.lstsq(*(self._comm.allreduce(changes @ b) for b in (changes.T, -seen[-1])))[0]
        return results[-1] + weights @ (results[:-1] - results[-1])

    def _require_minimum(self, held: np.ndarray) -> None:
        """At a minimum the matrix has one negative eigenvalue for each multiplier."""
        negative = None if self._lagrangian.convex else self._solver.negative_pivots()
        if negative is not None and negative > global_count(self._comm, self._lagrangian.is_dual & ~held):
            raise NotConvex

    def _balancing(self) -> np.ndarray:
        """Gives the cost's block and the equations' blocks entries of one size, whatever λ and the units."""
        is_dual, size = self._lagrangian.is_dual, self._lagrangian.size
        rows = np.where(is_dual, 0, times(self._magnitudes, 1.0 * ~is_dual))
        inner = rows[self._lagrangian.blocks[0].stop :]
        largest = max(global_max(self._comm, inner), 0) or global_max(self._comm, rows) or 1.0
        scale = np.where(is_dual, 0, np.full(size, 1 / np.sqrt(largest)))
        couplings = times(self._magnitudes, scale)
        return np.where(is_dual, 1 / np.where(couplings > 0, couplings, 1), scale)
