"""The extension Eg at each of the levels 1 … N. It is the same steady operator at all of them."""

from functools import cached_property

import numpy as np
from mpi4py import MPI

from ...fem.algebra import first_index
from ...model.terms import Gram, Quadratic
from ...model.time.model import TimeModel
from ...model.time.stacks import integrated
from ..jacobian import Factorisation
from ..state import Adjoint, State, SteadyState

SWEEPS = 30  # that a search takes; the matrix may cost as many solves as they would
MOST_COLUMNS = 2000  # with more, a product with the matrix takes longer than a solve
MOST_VALUES = 2.5e7  # 200 MB


class ExtensionAtLevels:
    """A `StateSolver` for stacks of controls. With few control nodes, E is kept as a dense matrix.

    Attributes:
        steady: The solver of one level.
        is_dense: Whether E is held as a matrix.
    """

    linear = True

    def __init__(self, model: TimeModel, steady: SteadyState) -> None:
        self.steady = steady
        self._comm = model.comm
        self._rows = model.control.rows
        boundary = model.equation.boundary
        self._size = boundary.dofs.size
        self._distinct = boundary.per_component(boundary.distinct_control_nodes)
        self._numbering = boundary.dofs.prolongation(boundary.per_component(boundary.control_nodes))
        self._count = model.comm.allreduce(self._numbering.size)
        first = first_index(model.comm, self._numbering.size)
        self._owned = slice(first, first + self._numbering.size)
        fits = self._count * boundary.space.dim() <= MOST_VALUES
        self.is_dense = fits and self._count <= min(SWEEPS * model.grid.steps, MOST_COLUMNS)
        self._pulled_back: dict[Gram, np.ndarray] = {}

    @property
    def solves(self) -> int:
        return self.steady.solves

    @property
    def factorisation(self) -> Factorisation | None:
        return self.steady.factorisation

    def forward(self, g: np.ndarray, guess: State | None = None, exact: bool = True) -> State:
        rows = self._rows(g)
        if not self.is_dense:
            return State(g, np.concatenate([self._extended(row) for row in rows]))
        return State(g, (self.coordinates(rows) @ self._matrix).ravel())

    def tangent(self, state: State, direction: np.ndarray) -> np.ndarray:
        return self.forward(direction).w

    def adjoint(
        self, state: State, dual: np.ndarray, guess: Adjoint | None = None, exact: bool = True
    ) -> Adjoint:
        """Only the derivative is of use, so the multiplier is not kept."""
        rows = self._rows(dual)
        if not self.is_dense:
            zero = State(np.zeros(self._size), np.zeros(self._size))
            parts = [self.steady.adjoint(zero, row).derivative for row in rows]
            return Adjoint(np.empty(0), np.concatenate(parts))
        return Adjoint(
            np.empty(0), self.coordinates_transposed(self._comm.allreduce(rows @ self._matrix.T)).ravel()
        )

    def second_order_load(self, state: State, adjoint: Adjoint, tangent: np.ndarray) -> np.ndarray:
        return np.zeros(len(tangent))

    def rounding_error(self, state: State) -> np.ndarray:
        return np.zeros(len(state.w))

    # With E as a matrix

    def coordinates(self, rows: np.ndarray) -> np.ndarray:
        """For each row g, on all ranks: its control values less their mean, and then that mean.

        The mean is extended by itself, so that the result is accurate relative to the variation.
        """
        values = np.hstack(self._comm.allgather(rows[:, self._distinct]))
        means = values.mean(axis=1, keepdims=True)
        return np.hstack([values - means, means])

    def coordinates_transposed(self, duals: np.ndarray) -> np.ndarray:
        by_variation = duals[:, :-1]
        by_values = by_variation + (duals[:, -1:] - by_variation.sum(axis=1, keepdims=True)) / self._count
        derivative = np.zeros((len(duals), self._size))
        derivative[:, self._distinct] = by_values[:, self._owned]
        return derivative

    def pulled_back(self, gram: Gram) -> np.ndarray:
        """EᵀGE, which acts on the coordinates."""
        if gram not in self._pulled_back:
            matrix = self._comm.allreduce(self._matrix @ gram.apply(self._matrix).T)
            # The mean's column is exact where G vanishes on constants, and its row is not.
            self._pulled_back[gram] = np.triu(matrix) + np.triu(matrix, 1).T
        return self._pulled_back[gram]

    def regularisation(self, model: TimeModel) -> Quadratic:
        """The model's, as a function of g in place of Eg."""
        matrix = sum(weight * self.pulled_back(gram) for weight, gram in model.last.regularisation.grams)
        gram = _GramOfExtension(self, np.asarray(matrix), self._comm)
        return Quadratic([(1.0, integrated(gram, model.grid.weights[1:]))])

    @cached_property
    def _matrix(self) -> np.ndarray:
        """A row with the extension of each control value, and a last one with that of their sum."""
        shapes = np.vstack([np.eye(self._count), np.ones(self._count)])[:, self._owned]
        return np.array([self._extended(self._numbering.apply(shape)) for shape in shapes])

    def _extended(self, g: np.ndarray) -> np.ndarray:
        if not all(self._comm.allgather(np.isfinite(g).all())):
            return g + np.nan
        return self.steady.forward(g).w


class _GramOfExtension(Gram):
    """g ↦ ‖Eg‖² for rows g, from its dense matrix."""

    def __init__(self, extension: ExtensionAtLevels, dense: np.ndarray, comm: MPI.Comm) -> None:
        self.comm = comm
        self._extension = extension
        self._dense = dense

    def apply(self, x: np.ndarray) -> np.ndarray:
        return self.square(x)[1]

    def square(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        coordinates = self._extension.coordinates(x)
        product = coordinates @ self._dense
        return float(np.vdot(coordinates, product)), self._extension.coordinates_transposed(product)
