"""Matrices and terms of a cost that act on stacks."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy import sparse

from ...fem.algebra import from_rows, owned_rows
from ...fem.clock import at_time
from ..matrices import Matrices, Norms
from ..terms import Gram, Term
from .grid import Grid


@dataclass(frozen=True)
class Layout:
    """Where PETSc keeps the values of a stack: rank after rank, and within a rank level after level.

    Attributes:
        size: The number of values that this rank owns at one level.
    """

    comm: MPI.Comm
    levels: int
    size: int

    @cached_property
    def _sizes(self) -> np.ndarray:
        return np.array(self.comm.allgather(self.size))

    def columns(self, matrix: PETSc.Mat, columns: np.ndarray, level: np.ndarray | int) -> np.ndarray:
        """Return the global places in the stack of a matrix's columns, which are a level's first values."""
        ranges = matrix.getOwnershipRangesColumn()
        owners = np.searchsorted(ranges, columns, side="right") - 1
        starts = self.levels * (np.cumsum(self._sizes) - self._sizes)
        return starts[owners] + level * self._sizes[owners] + columns - ranges[owners]

    def by_level(self) -> np.ndarray:
        """Return the global places of all values, with a row for each level."""
        pieces = np.split(
            np.arange(self.levels * self._sizes.sum()), self.levels * np.cumsum(self._sizes)[:-1]
        )
        return np.hstack([piece.reshape(self.levels, -1) for piece in pieces])

    def matrix(self, rows: sparse.sparray) -> PETSc.Mat:
        """Return the matrix with these owned rows, which acts on stacks."""
        return from_rows(self.comm, sparse.csr_array(rows), self.levels * self.size)

    @property
    def total(self) -> int:
        """The length of a stack on all ranks together."""
        return self.levels * int(self._sizes.sum())


Block = tuple[int, int, float, PETSc.Mat]  # the level of its rows, that of its columns, a weight, a matrix


def block_matrix(blocks: Iterable[Block], of_rows: Layout, of_columns: Layout) -> PETSc.Mat:
    """Return the sum of the blocks, as one matrix from stacks to stacks."""
    values = [np.empty(0)]
    rows = [np.empty(0, dtype=int)]
    columns = [np.empty(0, dtype=int)]
    shape = (of_rows.levels * of_rows.size, of_columns.total)
    for row_level, column_level, weight, matrix in blocks:
        entries = owned_rows(matrix).tocoo()
        values.append(weight * entries.data)
        rows.append(row_level * of_rows.size + entries.row)
        columns.append(of_columns.columns(matrix, entries.col, column_level))
    places = np.concatenate(rows), np.concatenate(columns)
    return of_columns.matrix(sparse.coo_array((np.concatenate(values), places), shape))


class StackedGram(Gram):
    """The squared norm Σₙ ‖(Fx)ₙ‖² of a stack x, where the matrix F combines its levels.

    Args:
        gram: That of the norm at one level.
        factor: F. For an integral over time, it is diagonal and holds the roots of the weights.
    """

    def __init__(self, gram: Gram, factor: sparse.sparray) -> None:
        self.comm = gram.comm
        self.of_level = gram
        self._factor = sparse.csr_array(factor)

    @cached_property
    def in_time(self) -> sparse.coo_array:
        """FᵀF."""
        return sparse.coo_array(self._factor.T @ self._factor)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """The Kronecker product of FᵀF with the matrix of one level."""
        matrix = self.of_level.matrix
        layout = Layout(self.comm, self._factor.shape[1], matrix.getLocalSize()[0])
        entries = zip(self.in_time.row, self.in_time.col, self.in_time.data, strict=True)
        return block_matrix([(i, j, weight, matrix) for i, j, weight in entries], layout, layout)

    def apply(self, x: np.ndarray) -> np.ndarray:
        return (self._factor.T @ self.of_level.apply(self._combined(x))).ravel()

    def square(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        square, product = self.of_level.square(self._combined(x))
        return square, (self._factor.T @ product).ravel()

    def _combined(self, x: np.ndarray) -> np.ndarray:
        return self._factor @ x.reshape(self._factor.shape[1], -1)


def integrated(gram: Gram, weights: np.ndarray) -> StackedGram:
    """Return the squared norm Σ wₙ ‖xⁿ‖²."""
    return StackedGram(gram, sparse.diags_array(np.sqrt(weights)))


class StackedNorms(Norms):
    """The norms (Σ wₙ ‖uⁿ‖²)^½ of a stack of states, and the volume of the domain in space and time."""

    def __init__(self, matrices: Matrices, grid: Grid) -> None:
        self.mass = integrated(matrices.mass, grid.weights)
        self.stiffness = integrated(matrices.stiffness, grid.weights)
        self.volume = matrices.volume * grid.end


@dataclass(frozen=True)
class LevelTerm:
    """weight · term(the first `size` values of this level), at the level's time."""

    level: int
    weight: float
    term: Term
    size: int


class OverLevels(Term):
    """A sum of terms, each of which depends on one level of a stack of states."""

    def __init__(self, parts: Sequence[LevelTerm], grid: Grid, layout: Layout) -> None:
        self.parts = parts
        self._times = grid.times
        self._layout = layout
        self.quadratic = all(part.term.quadratic for part in parts)
        self.convex = all(part.term.convex for part in parts)

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        rows = self._rows(x)
        value = 0.0
        gradient = np.zeros(rows.shape)
        for part in self.parts:
            with at_time(self._times[part.level]):
                own_value, own_gradient = part.term.evaluate(rows[part.level, : part.size])
            value += part.weight * own_value
            gradient[part.level, : part.size] += part.weight * own_gradient
        return value, gradient.ravel()

    def hessian_action(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        rows = self._rows(x)
        directions = self._rows(direction)
        action = np.zeros(rows.shape)
        for part in self.parts:
            own = (part.level, slice(part.size))
            with at_time(self._times[part.level]):
                action[own] += part.weight * part.term.hessian_action(rows[own], directions[own])
        return action.ravel()

    def hessians(self, x: np.ndarray) -> list[tuple[float, PETSc.Mat]]:
        rows = self._rows(x)
        blocks = []
        for part in self.parts:
            with at_time(self._times[part.level]):
                for weight, matrix in part.term.hessians(rows[part.level, : part.size]):
                    blocks.append((part.level, part.level, part.weight * weight, matrix))
        return [(1.0, block_matrix(blocks, self._layout, self._layout))]

    def _rows(self, stack: np.ndarray) -> np.ndarray:
        return stack.reshape(self._layout.levels, self._layout.size)
