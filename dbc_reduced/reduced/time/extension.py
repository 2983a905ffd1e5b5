"""The extension Eg at each of the levels 1 … N. It is the same steady operator at all of them."""

from functools import cached_property

import numpy as np

from ...fem.algebra import first_index
from ...model.time.model import TimeModel
from ..jacobian import Factorisation
from ..state import Adjoint, State, SteadyState

SWEEPS = 6  # that a solve takes at least; the matrix may cost as many solves as they would
MOST_COLUMNS = 2000  # with more, a product with the matrix takes longer than a solve
MOST_VALUES = 2.5e7  # 200 MB


class ExtensionAtLevels:
    """A `StateSolver` for stacks of controls. With few control nodes, E is kept as a dense matrix.

    Attributes:
        steady: The solver of one level.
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
        self._is_dense = fits and self._count <= min(SWEEPS * model.grid.steps, MOST_COLUMNS)

    @property
    def solves(self) -> int:
        return self.steady.solves

    @property
    def factorisation(self) -> Factorisation | None:
        return self.steady.factorisation

    def forward(self, g: np.ndarray, guess: State | None = None, exact: bool = True) -> State:
        rows = self._rows(g)
        if not self._is_dense:
            return State(g, np.concatenate([self._extended(row) for row in rows]))
        values = np.hstack(self._comm.allgather(rows[:, self._distinct]))
        # The mean is extended by itself, so that the result is accurate relative to the variation.
        means = values.mean(axis=1, keepdims=True)
        return State(g, (np.hstack([values - means, means]) @ self._matrix).ravel())

    def tangent(self, state: State, direction: np.ndarray) -> np.ndarray:
        return self.forward(direction).w

    def adjoint(
        self, state: State, dual: np.ndarray, guess: Adjoint | None = None, exact: bool = True
    ) -> Adjoint:
        """Only the derivative is of use, so the multiplier is not kept."""
        rows = self._rows(dual)
        if not self._is_dense:
            zero = State(np.zeros(self._size), np.zeros(self._size))
            parts = [self.steady.adjoint(zero, row).derivative for row in rows]
            return Adjoint(np.empty(0), np.concatenate(parts))
        products = self._comm.allreduce(rows @ self._matrix.T)
        by_variation = products[:, :-1]
        by_values = by_variation + (products[:, -1:] - by_variation.sum(axis=1, keepdims=True)) / self._count
        derivative = np.zeros(rows.shape)
        derivative[:, self._distinct] = by_values[:, self._owned]
        return Adjoint(np.empty(0), derivative.ravel())

    def second_order_load(self, state: State, adjoint: Adjoint, tangent: np.ndarray) -> np.ndarray:
        return np.zeros(len(tangent))

    def rounding_error(self, state: State) -> np.ndarray:
        return np.zeros(len(state.w))

    @cached_property
    def _matrix(self) -> np.ndarray:
        """A row with the extension of each control value, and a last one with that of their sum."""
        shapes = np.vstack([np.eye(self._count), np.ones(self._count)])[:, self._owned]
        return np.array([self._extended(self._numbering.apply(shape)) for shape in shapes])

    def _extended(self, g: np.ndarray) -> np.ndarray:
        if not all(self._comm.allgather(np.isfinite(g).all())):
            return g + np.nan
        return self.steady.forward(g).w
