"""The problem near one control, as regularised least squares on arrays. A new λ then takes no PDE solve.

For a step d of the unknowns, the cost is up to a constant

    ½ ‖r + A d‖²  +  t·d + ½ d·Td  +  λ (s·d + ½ d·Sd),      subject to the bounds.

r holds the misfits and A their derivative, both times √wᵢ. T belongs to an objective beside the sensors, and
S to the regularisation. The Gauss–Newton Hessian is H = AᵀA + T + λS. For a quadratic problem all is exact.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator

from ..optimize.interface import Box
from .banded import Band, Cholesky

MOST_REFINEMENTS = 20
REFINED = 1e-14  # of the misfits' sum of squares: a refinement that gains less is the last
MOST_FACES = 300
MOST_SETBACKS = 2
DEPENDENT = 1e-12  # an eigenvalue of the constraints' correlations that shows one of them to be redundant


@dataclass(frozen=True)
class Quadratic:
    """The function slope·d + ½ d·(hessian d)."""

    slope: np.ndarray
    hessian: Band

    def gradient(self, step: np.ndarray) -> np.ndarray:
        return self.slope + self.hessian @ step


@dataclass(frozen=True)
class LeastSquares:
    """The data of that cost.

    Attributes:
        misfits, sensitivity: r and A.
        gram: AᵀA. Of a long record, the entries far from the diagonal may be left out.
        objective, regularisation: t and T, if there is such an objective, and s and S.
        box: The bounds on d.
    """

    misfits: np.ndarray
    sensitivity: np.ndarray | LinearOperator
    gram: Band
    objective: Quadratic | None
    regularisation: Quadratic
    box: Box

    def squares(self, step: np.ndarray) -> float:
        """Return R = ‖r + A d‖²."""
        return float(np.sum((self.misfits + self.sensitivity @ step) ** 2))

    def gradient(self, lam: float, step: np.ndarray) -> np.ndarray:
        gradient = self.sensitivity.T @ (self.misfits + self.sensitivity @ step)
        gradient += lam * self.regularisation.gradient(step)
        return gradient if self.objective is None else gradient + self.objective.gradient(step)

    def hessian_action(self, lam: float, step: np.ndarray) -> np.ndarray:
        action = self.sensitivity.T @ (self.sensitivity @ step) + lam * (self.regularisation.hessian @ step)
        return action if self.objective is None else action + self.objective.hessian @ step

    def beside_readings(self, lam: float) -> Band:
        """Return T + λS."""
        others = [] if self.objective is None else [(1.0, self.objective.hessian)]
        return Band.of_sum([(lam, self.regularisation.hessian), *others])


class Face:
    """H for one λ, on the steps that move only the `free` unknowns.

    The state stays on the bounds whose gradients are the rows C of `held`, if there are any. With
    Y = H⁻¹Cᵀ over the free unknowns, the inverse of H is then Σ = H⁻¹ − Y (CY)⁺ Yᵀ.

    Raises:
        np.linalg.LinAlgError: H is not positive definite.
    """

    def __init__(
        self, problem: LeastSquares, lam: float, free: np.ndarray, held: np.ndarray | None = None
    ) -> None:
        self._problem = problem
        self._lam = lam
        self.free = free
        self._rest = problem.beside_readings(lam)
        hessian = Band.of_sum([(1.0, problem.gram), (1.0, self._rest)])
        hessian.decouple(np.flatnonzero(~free))
        self._factors = Cholesky(hessian)
        rows = np.empty((0, len(free))) if held is None else held * free
        responses = self._factors.solve(rows.T)
        self._responses = responses @ _root_of_inverse(rows @ responses)  # Y (CY)⁺ Yᵀ is its square

    def fitted_parameters(self) -> float:
        """Return γ = trace(Σ AᵀA), the number of parameters that the readings determine.

        The traces of H⁻¹AᵀA and of H⁻¹(T + λS) add up to the number of free unknowns. That with the
        smaller matrix is computed, since the other is a difference of terms up to 10¹³ times its size.
        """
        gram = self._problem.gram
        if gram.diagonal.sum() <= self._rest.diagonal.sum():
            trace = self._factors.trace_with(gram, self.free)
        else:
            trace = int(np.count_nonzero(self.free)) - self._factors.trace_with(self._rest, self.free)
        taken = sum(np.sum((self._problem.sensitivity @ column) ** 2) for column in self._responses.T)
        return max(trace - float(taken), 0.0)

    def variances(self) -> np.ndarray:
        """Return the diagonal of Σ, with NaN for the unknowns that are not free."""
        variances = self._factors.inverse_diagonal() - np.sum(self._responses**2, axis=1)
        return np.where(self.free, np.maximum(variances, 0), np.nan)

    def minimum(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the best step that differs from this one in the free unknowns, and the gradient there.

        The factors are those of a band that may be cut off, so conjugate gradients refine their answer.
        This is for a face on which no state is held.
        """
        problem = self._problem
        gradient = problem.gradient(self._lam, step)
        direction = np.zeros(len(step))
        energy = np.inf
        for _ in range(MOST_REFINEMENTS):
            descent = -self._factors.solve(gradient * self.free)
            previous = energy
            energy = -gradient @ descent
            if not energy > REFINED**2 * problem.squares(step):
                break
            direction = descent + energy / previous * direction
            image = problem.hessian_action(self._lam, direction)
            length = energy / (direction @ image)
            step = step + length * direction
            gradient = gradient + length * image
        return step, gradient


def _root_of_inverse(matrix: np.ndarray) -> np.ndarray:
    """A matrix Q for which QQᵀ is a generalised inverse of this positive semidefinite one."""
    sizes = np.sqrt(abs(matrix.diagonal()))
    sizes[sizes == 0] = 1
    values, vectors = linalg.eigh(matrix / sizes / sizes[:, None])
    kept = values > DEPENDENT
    return vectors[:, kept] / np.sqrt(values[kept]) / sizes[:, None]


def minimise(problem: LeastSquares, lam: float, start: np.ndarray) -> tuple[np.ndarray, Face] | None:
    """Return the best step within the bounds and its face, or None if it is not found.

    The primal–dual active set method (Hintermüller, Ito and Kunisch, SIAM J. Optim. 13, 2002) changes all
    the bounds that are wrong at once. It may wander, so once they stop getting fewer, the primal method
    takes over (Nocedal and Wright 2006, §16.5), whose cost falls in every step.
    """
    box = problem.box
    step = box.clip(start)
    free = box.inside(step)
    fewest = np.inf
    setbacks = 0
    first = step
    for _ in range(MOST_FACES):
        try:
            face = Face(problem, lam, free)
        except np.linalg.LinAlgError:
            return None
        goal, slope = face.minimum(step)
        beyond = goal != box.clip(goal)
        released = ~free & ~box.binding(goal, slope)
        wrong = int(np.count_nonzero(beyond | released))
        if wrong == 0:
            return goal, face
        if setbacks >= MOST_SETBACKS and beyond.any():
            step, reached = _towards(problem, lam, step, goal)
            free = free & ~reached
            continue
        step = box.clip(goal)
        free = free & ~beyond | released
        setbacks += wrong >= fewest
        fewest = min(fewest, wrong)
        if setbacks == MOST_SETBACKS:  # the start is a better point than where it has wandered to
            setbacks += 1
            step = first
            free = box.inside(first)
    return None


def _towards(
    problem: LeastSquares, lam: float, step: np.ndarray, goal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The farthest point of the projected path to the goal that gains, and the bounds that it has reached."""
    bound = problem.box.clip(goal)
    beyond = bound != goal
    fractions = np.full(len(step), np.inf)
    fractions[beyond] = (bound - step)[beyond] / (goal - step)[beyond]
    first = fractions.min()
    gradient = problem.gradient(lam, step)
    lengths = [each for each in 0.5 ** np.arange(20) if each > first]
    for length in [*lengths, first]:
        trial = np.where(fractions <= length, bound, problem.box.clip(step + length * (goal - step)))
        change = trial - step
        if change @ (gradient + problem.hessian_action(lam, change) / 2) < 0:
            break
    return trial, fractions <= length
