"""Newton's saddle-point system at one point, and how far its solution can be trusted."""

from dataclasses import dataclass

import numpy as np

from ..errors import LinearSolveError
from ..fem.algebra import times
from ..fem.parallel import global_count
from .accuracy import ErrorMeasure
from .direct import DirectSolver, magnitudes
from .lagrangian import Hessian, Lagrangian

UNIT_ROUNDOFF = np.finfo(float).eps / 2
MULTIPLIER_ROUNDING = 200 * UNIT_ROUNDOFF  # of the terms that cancel in a multiplier; a generous bound

MOST_REFINEMENTS = 10
REFINED = 1e-11  # a relative correction so far below the default tolerance ends the refinement
NOISE = 1e-7  # below this, corrections that no longer halve are rounding errors

# No working solver leaves a relative residual or correction this large.
FAILED_RESIDUAL = 1e-6
FAILED_CORRECTION = 1e-3

# A random vector of a million entries has about 1e-3 of its length in any one mode. So once it has shrunk
# much further than that, no mode has been left behind.
CONTRACTED = 1e-6
MOST_CONTRACTIONS = 5
BLIND = 1e10  # an amplification this large is measured by a correction that is mostly rounding error


@dataclass(frozen=True)
class Restraints:
    """Unknowns that are fixed at given values, and others that the term ½ Σ γᵢ (yᵢ − valuesᵢ)² pulls there.

    Attributes:
        fixed: a mask over y.
        penalty: γ, which is zero at the fixed and at the free unknowns.
    """

    fixed: np.ndarray
    penalty: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class SaddlePoint:
    """The solution of one system.

    Attributes:
        multiplier: ∂L/∂y at the fixed and the penalised unknowns, and zero at the others.
        multiplier_rounding: a generous bound of its rounding error.
        correction: the last correction of iterative refinement.
        error: its size relative to the state, or 1 if the system is not solved.
    """

    y: np.ndarray
    restraints: Restraints
    multiplier: np.ndarray
    multiplier_rounding: np.ndarray
    correction: np.ndarray
    error: float


def _missing_force(point: SaddlePoint) -> np.ndarray:
    """A penalised unknown is off its value by multiplier/γ. This addition to the residual takes it there."""
    return np.where(point.restraints.penalty > 0, -point.multiplier, 0)


class SaddleSystem:
    """The stationarity conditions of the quadratic model of L at a point y₀:

        ∇L(y₀) + (∇²L(y₀) + shift·H)(y − y₀) + γ(y − values) = 0   at all unknowns that are not fixed.

    H is the H1 inner product of the states.

    Attributes:
        shift: zero, until `convexify` raises it.
        diagonal: the magnitudes on the diagonal of ∇²L.
    """

    def __init__(
        self, lagrangian: Lagrangian, solver: DirectSolver, measure: ErrorMeasure, y: np.ndarray
    ) -> None:
        self.lagrangian = lagrangian
        self.measure = measure
        self.shift = 0.0
        self._solver = solver
        self._comm = lagrangian.comm
        self._origin = y
        self._gradient = None if lagrangian.quadratic else lagrangian.gradient(y)
        self._hessian = Hessian(lagrangian, y)
        self._matrix = self._hessian.assemble()
        self.diagonal = abs(self._matrix.getDiagonal().array)
        self._magnitudes = magnitudes(self._matrix)
        self._scale = self._balancing()
        matrices = lagrangian.model.matrices
        self._h1_product = [(1.0, matrices.mass), (lagrangian.model.length**2, matrices.stiffness)]

    def convexify(self, shift: float) -> None:
        """Raise the shift to this value."""
        for weight, gram in self._h1_product:
            self._matrix.axpy((shift - self.shift) * weight, self.lagrangian.state.restrict(gram.matrix))
        self.shift = shift
        if self._gradient is None:
            self._gradient = self.lagrangian.gradient(self._origin)

    def solve(self, restraints: Restraints, same_matrix: bool = False) -> SaddlePoint | None:
        """The model's minimiser, or None if the system is singular or its solution is no minimum.

        With `same_matrix`, the restraints differ from the last ones in their values alone.

        Raises:
            LinearSolveError: if a solver that the user has chosen fails.
        """
        if not same_matrix:
            self._solver.factorise(self._matrix, restraints.fixed, self._scale, restraints.penalty)
        try:
            return self._refined(restraints)
        except LinearSolveError:
            if self._solver.is_default:
                return None
            raise

    def penalty_error(self, point: SaddlePoint) -> float:
        """The relative change of the latest solution's state, if the penalised unknowns met their values."""
        return self._relative(self._correction(_missing_force(point), point.restraints), point.y)

    def error_estimate(self, point: SaddlePoint) -> float:
        """The relative error that the state of the latest solution has, from rounding and from the penalty.

        Refinement alone can miss an error in two ways. It cannot see what rounding has put into the residual
        itself, so the response to such a perturbation is added to its last correction. And it understates
        an error e along which the factors Ã are too stiff: with E = I − Ã⁻¹A, the correction is
        d = (I − E)e, so that ‖e‖ ≤ ‖d‖ + ‖(I − E)⁻¹‖ ‖Ed‖.
        """
        restraints = point.restraints
        random = np.random.default_rng(self._comm.rank)
        perturbation = UNIT_ROUNDOFF * self._cancelling_terms(point.y) * random.normal(size=len(point.y))
        perturbation += _missing_force(point)
        try:
            correction = point.correction + self._correction(perturbation, restraints)
            error = self._relative(correction, point.y)
            amplification = self._amplification(restraints, random)
            if amplification > BLIND:
                return 1.0
            if amplification > 1:
                left_over = correction + self._correction_of(correction, restraints)
                error += self._relative(amplification * left_over, point.y)
        except LinearSolveError:
            if self._solver.is_default:
                return 1.0
            raise
        return min(max(error, point.error), 1.0)

    def _refined(self, restraints: Restraints) -> SaddlePoint | None:
        """A solve with the factors, and iterative refinement against the exact residual."""
        lagrangian = self.lagrangian
        penalised = restraints.penalty > 0
        # The step is kept apart from the base: a large penalty needs y − values to full precision.
        base = np.where(restraints.fixed | penalised, restraints.values, self._origin)
        step = np.zeros(lagrangian.size)
        first_residual = self._residual(base, step)
        residual = first_residual
        correction = self._correction(residual, restraints)
        if not self._has_inertia_of_minimum(restraints.fixed):
            return None

        error = self._relative(correction, base + correction)
        previous = np.inf
        steps: list[np.ndarray] = []
        corrections: list[np.ndarray] = []
        for _ in range(MOST_REFINEMENTS):
            if error <= REFINED or (len(steps) >= 2 and previous < NOISE and error > previous / 2):
                break
            step = self._accelerated(steps, corrections) if len(steps) >= 2 else step + correction
            residual = self._residual(base, step)
            correction = self._correction(residual + restraints.penalty * step, restraints)
            steps.append(step)
            corrections.append(correction)
            previous = error
            error = self._relative(correction, base + step + correction)

        # A fresh residual would have fresh rounding errors, which no correction has balanced.
        residual = residual + self._action(correction)
        step = step + correction
        y = base + step
        terms = times(self._magnitudes, self._block_amplitudes(y)) + abs(first_residual)
        free_scale = np.where(restraints.fixed | penalised, 0, self._scale)
        left = self.measure.amplitude(free_scale * residual)
        solved = left <= FAILED_RESIDUAL * self.measure.amplitude(free_scale * terms)
        if not self._solver.is_default and not (solved and error <= FAILED_CORRECTION):
            raise LinearSolveError("the mixed method's solve is not accurate; check solver_parameters")
        multiplier = np.select([penalised, restraints.fixed], [-restraints.penalty * step, residual])
        return SaddlePoint(
            y, restraints, multiplier, MULTIPLIER_ROUNDING * terms, correction, error if solved else 1.0
        )

    def _correction(self, residual: np.ndarray, restraints: Restraints) -> np.ndarray:
        """−Ã⁻¹·residual, with the factors Ã.

        If every control is fixed and the equations hold exactly, only the multipliers change. What the
        factors make of the other unknowns is then rounding, which would spoil a state that is exactly zero.
        """
        correction = self._solver.correction(residual)
        is_dual = self.lagrangian.is_dual
        free_controls = global_count(self._comm, ~restraints.fixed[self.lagrangian.control_block])
        if free_controls == 0 and global_count(self._comm, residual[is_dual]) == 0:
            correction[~is_dual] = 0
        return correction

    def _residual(self, base: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The model's gradient at base + step. A quadratic L is its own model."""
        if self._gradient is None:
            return self.lagrangian.gradient(base + step)
        return self._gradient + self._action(base - self._origin + step)

    def _action(self, direction: np.ndarray) -> np.ndarray:
        """(∇²L + shift·H) · direction."""
        result = self._hessian.action(direction)
        if self.shift:
            state = self.lagrangian.state
            for weight, gram in self._h1_product:
                result += self.shift * weight * state.transposed(gram.apply(state.apply(direction)))
        return result

    def _relative(self, correction: np.ndarray, y: np.ndarray) -> float:
        return self.measure.relative(self.lagrangian.state.apply(correction), self.lagrangian.state_of(y))

    def _accelerated(self, steps: list[np.ndarray], corrections: list[np.ndarray]) -> np.ndarray:
        """Anderson acceleration (Walker and Ni, SIAM J. Numer. Anal. 49, 2011), which acts like GMRES here.

        It combines the corrected steps with the weights that make the combined correction of the state
        smallest. That mends the few modes, such as a constant, that the matrix has rounded away.
        """
        corrected = np.array(steps) + np.array(corrections)
        of_state = np.array([self.lagrangian.state.apply(correction) for correction in corrections])
        differences = of_state[:-1] - of_state[-1]
        gram = self._comm.allreduce(differences @ differences.T)
        projection = self._comm.allreduce(differences @ of_state[-1])
        if not np.isfinite(gram).all():
            return corrected[-1]
        weights = np.linalg.lstsq(gram, -projection)[0]
        return corrected[-1] + weights @ (corrected[:-1] - corrected[-1])

    def _has_inertia_of_minimum(self, fixed: np.ndarray) -> bool:
        """At a minimum the matrix has one negative eigenvalue for each multiplier, and no more.

        See Nocedal and Wright, Numerical Optimization, 2nd edition, section 16.2.
        """
        if self.lagrangian.convex:
            return True
        negative = self._solver.negative_pivots()
        return negative is None or negative <= global_count(self._comm, self.lagrangian.is_dual & ~fixed)

    def _cancelling_terms(self, y: np.ndarray) -> np.ndarray:
        """For each row of ∇L, the sum of the magnitudes of its terms.

        The cost's gradient counts as two terms. Its matrix does not count entry by entry: an error in a
        sensor's misfit acts like an error in its reading, and not like a force in any direction.
        """
        is_dual = self.lagrangian.is_dual
        in_equations = times(self._magnitudes, abs(y))
        in_adjoint_equations = times(self._magnitudes, np.where(is_dual, abs(y), 0))
        of_objective, of_regularisation = self.lagrangian.cost_gradients(y)
        return np.where(
            is_dual, in_equations, in_adjoint_equations + abs(of_objective) + abs(of_regularisation)
        )

    def _amplification(self, restraints: Restraints, random: np.random.Generator) -> float:
        """An estimate of ‖(I − E)⁻¹‖: by what factor an error can exceed its correction.

        Refinement is run on a random error, which is the power method for E. With good factors one step
        removes it. Otherwise what is left shows the factor.
        """
        lagrangian = self.lagrangian
        error = np.where(lagrangian.is_dual | restraints.fixed, 0, random.normal(size=lagrangian.size))
        first_size = self.measure.amplitude(lagrangian.state.apply(error))
        size = first_size
        amplification = 1.0
        for _ in range(MOST_CONTRACTIONS):
            correction = self._correction_of(error, restraints)
            error += correction
            left = self.measure.amplitude(lagrangian.state.apply(error))
            if left <= CONTRACTED * first_size:
                break
            seen = self.measure.amplitude(lagrangian.state.apply(correction))
            amplification = max(amplification, size / max(seen, UNIT_ROUNDOFF * size))
            size = left
        return amplification

    def _correction_of(self, error: np.ndarray, restraints: Restraints) -> np.ndarray:
        """−Ã⁻¹A·error: what one step of refinement does about that error."""
        return self._solver.correction(self._action(error) + restraints.penalty * error)

    def _block_amplitudes(self, y: np.ndarray) -> np.ndarray:
        """Each entry of y, replaced by the largest magnitude in its block."""
        amplitudes = np.empty(len(y))
        for block in self.lagrangian.blocks:
            amplitudes[block] = self.measure.amplitude(y[block])
        return amplitudes

    def _balancing(self) -> np.ndarray:
        """A diagonal scaling that gives the cost's block and the equations' blocks entries of size 1.

        Then the pivots depend neither on λ nor on the units.
        """
        is_dual = self.lagrangian.is_dual
        cost_rows = np.where(is_dual, 0, times(self._magnitudes, np.where(is_dual, 0.0, 1.0)))
        inner_rows = cost_rows[self.lagrangian.control_block.stop :]
        largest = self.measure.amplitude(inner_rows) or self.measure.amplitude(cost_rows) or 1.0
        primal_scale = np.where(is_dual, 0, 1 / np.sqrt(largest))
        equation_rows = times(self._magnitudes, primal_scale)
        return np.where(is_dual, 1 / np.where(equation_rows > 0, equation_rows, 1), primal_scale)
