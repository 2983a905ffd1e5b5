"""For a few unknowns: the derivative G of the state as a matrix, by one tangent solve for each of them.

With it, the Hessian of a linear equation's cost needs no further solve, and is its own preconditioner.
"""

from functools import cached_property

import numpy as np

from ..fem.algebra import first_index
from ..model.terms import PointTerm, Term
from ..model.time.model import AnyModel
from .state import State, StateSolver

FLOOR = 1e-12  # of the diagonal: the least eigenvalue of the preconditioner, which must be definite
RENEWAL = 3  # a preconditioner serves until the curvature has changed by this factor


class Sensitivities:
    """G at one state. Vectors of unknowns are whole, and the same on all ranks."""

    def __init__(
        self, model: AnyModel, solver: StateSolver, extension_solver: StateSolver, state: State
    ) -> None:
        self._model = model
        self._comm = model.comm
        prolongation = model.control.prolongation
        size = len(model.control.lower)
        first = first_index(model.comm, size)
        units = np.eye(model.comm.allreduce(size))[:, first : first + size]
        shapes = np.array([prolongation.apply(unit) for unit in units])
        self._of_smoothing = np.zeros((len(units), len(units)))
        if model.smoothing is not None:
            self._of_smoothing = self._gram(model.smoothing, np.zeros(shapes.shape[1]), shapes)
        self._columns = np.array([model.observed(solver.tangent(state, shape)) for shape in shapes])
        # The derivative of what the regularisation measures.
        if model.norm.on_boundary:
            self._measured = shapes
        elif model.equation.superposes:
            self._measured = self._columns
        else:
            zero = State(np.zeros(shapes.shape[1]), np.zeros(shapes.shape[1]))
            self._measured = np.array([extension_solver.tangent(zero, shape) for shape in shapes])

    def apply(self, step: np.ndarray) -> np.ndarray:
        """G step, in the space that the objective observes."""
        return step @ self._columns

    def transposed(self, dual: np.ndarray) -> np.ndarray:
        """Gᵀ dual. A dual of the state alone will do."""
        return self._comm.allreduce(self._columns @ self._model.observed(self._model.padded(dual)))

    def hessian_action(self, observed: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Of the cost, but without the equation's second derivative (Gauss–Newton)."""
        of_objective = self._model.objective.hessian_action(observed, self.apply(direction))
        change = direction @ self._measured
        of_regularisation = self._model.regularisation.hessian_action(np.zeros(len(change)), change)
        of_control = self._comm.allreduce(self._measured @ of_regularisation) + self._of_smoothing @ direction
        return self.transposed(of_objective) + of_control

    def preconditioner(self, observed: np.ndarray, with_sensors: bool) -> "DensePreconditioner":
        """The same Hessian as a matrix, made positive definite."""
        model = self._model
        matrix = self._gram(model.regularisation, np.zeros(self._measured.shape[1]), self._measured)
        matrix += self._of_smoothing
        sizes = abs(matrix.diagonal())
        for term in model.objective.terms:
            part = np.nan_to_num(self._gram(term, observed, self._columns), posinf=0, neginf=0)
            sizes = np.maximum(sizes, FLOOR * abs(part.diagonal()))
            if with_sensors or not isinstance(term, PointTerm):
                matrix = matrix + part
        roots = np.sqrt(np.maximum(sizes, abs(matrix.diagonal())))
        roots[roots == 0] = roots.max() or np.sqrt(model.lam)
        values, vectors = np.linalg.eigh(matrix / roots / roots[:, None])
        factor = np.sqrt(np.maximum(abs(values), FLOOR))[:, None] * vectors.T * roots
        return DensePreconditioner(factor, *self._norms)

    @cached_property
    def _norms(self) -> list[np.ndarray]:
        """GᵀMG and GᵀKG, for the state's mass and stiffness matrices."""
        states = np.array([self._model.state_of(column) for column in self._columns])
        grams = (self._model.matrices.mass, self._model.matrices.stiffness)
        return [self._comm.allreduce(states @ np.array([gram.apply(u) for u in states]).T) for gram in grams]

    def _gram(self, term: Term, at: np.ndarray, columns: np.ndarray) -> np.ndarray:
        images = np.array([term.hessian_action(at, column) for column in columns])
        matrix = self._comm.allreduce(columns @ images.T)
        return (matrix + matrix.T) / 2


class DensePreconditioner:
    """An `optimize.interface.Preconditioner`, P = FᵀF."""

    def __init__(self, factor: np.ndarray, mass: np.ndarray, stiffness: np.ndarray) -> None:
        self._factor = factor
        self._inverse_factor = np.linalg.inv(factor)
        self._matrix = factor.T @ factor
        self._mass = mass
        self._stiffness = stiffness
        self.diagonal = self._matrix.diagonal()

    def apply(self, step: np.ndarray) -> np.ndarray:
        return step @ self._factor.T @ self._factor

    def approximate_inverse(self, gradient: np.ndarray) -> np.ndarray:
        return gradient @ self._inverse_factor @ self._inverse_factor.T

    def matrix(self, needed: bool) -> np.ndarray:
        return self._matrix

    def state_norms(self, step: np.ndarray) -> tuple[float, float]:
        return np.sqrt(abs(step @ self._mass @ step)), np.sqrt(abs(step @ self._stiffness @ step))

    def differs_from(self, other: object) -> bool:
        if not isinstance(other, DensePreconditioner):
            return True
        ratios = np.linalg.svd(self._factor @ other._inverse_factor, compute_uv=False) ** 2
        return bool(ratios.max() > RENEWAL or ratios.min() < 1 / RENEWAL)
