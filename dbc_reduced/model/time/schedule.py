"""The control and the bounds on the state, over all levels."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...fem.algebra import first_index
from ...fem.parallel import global_count
from ..constraints import FluxConstraint, StateBounds
from ..control import Control
from .grid import Grid
from .stacks import Layout


class Schedule:
    """A `Control` at each of the levels 1 … N. It offers the same for stacks, and is its own prolongation.

    Attributes:
        controls: One for each level. Levels whose data are the same share one.
        has_one_map: Whether P is the same at all levels.
        layout: That of a stack of unknowns.
    """

    def __init__(self, controls: Sequence[Control], has_one_map: bool) -> None:
        self.controls = controls
        self.has_one_map = has_one_map
        self.comm = controls[-1].comm
        self.layout = Layout(self.comm, len(controls), len(controls[-1].lower))
        self.lower = np.concatenate([control.lower for control in controls])
        self.upper = np.concatenate([control.upper for control in controls])
        self.unit = np.concatenate([np.broadcast_to(control.unit, self.layout.size) for control in controls])

    @property
    def prolongation(self) -> "Schedule":
        return self

    def rows(self, stack: np.ndarray) -> np.ndarray:
        """Return a stack of unknowns or of boundary values with a row for each level."""
        return stack.reshape(len(self.controls), len(stack) // len(self.controls))

    def apply(self, x: np.ndarray) -> np.ndarray:
        """Return the stack of the gⁿ = Pxⁿ."""
        if self.has_one_map:
            return self.controls[-1].prolongation.apply(self.rows(x)).ravel()
        return np.concatenate([control.prolongation.apply(row) for control, row in self._pairs(x)])

    def transposed(self, dual: np.ndarray) -> np.ndarray:
        """Return the stack of the Pᵀbⁿ."""
        if self.has_one_map:
            return self.controls[-1].prolongation.transposed(self.rows(dual)).ravel()
        return np.concatenate([control.prolongation.transposed(row) for control, row in self._pairs(dual)])

    def shapes(self, number: int) -> np.ndarray:
        """Return a row of boundary values for each unknown of `controls[number]`, of whichever rank."""
        prolongation = self.controls[number].prolongation
        first = first_index(self.comm, prolongation.size)
        units = np.eye(self.comm.allreduce(prolongation.size))
        return prolongation.apply(units[:, first : first + prolongation.size])

    @cached_property
    def equalities(self) -> list[FluxConstraint]:
        """The conditions of zero net flux of all levels, each as one on the whole stack."""
        return [
            self.on_stack(flux, number)
            for number, control in enumerate(self.controls)
            for flux in control.equalities
        ]

    def on_stack(self, flux: FluxConstraint, number: int) -> FluxConstraint:
        """Return a condition on the unknowns of `controls[number]` as one on the whole stack."""
        row = np.zeros(len(self.lower))
        self.rows(row)[number] = flux.row
        return FluxConstraint(self.comm, row, flux.offset)

    def feasible(self, x: np.ndarray) -> np.ndarray:
        """Return x, moved into the bounds and to zero net flux."""
        return np.concatenate([control.feasible(row) for control, row in self._pairs(x)])

    def _pairs(self, stack: np.ndarray) -> list[tuple[Control, np.ndarray]]:
        return list(zip(self.controls, self.rows(stack), strict=True))


class StackedStateBounds(StateBounds):
    """The bounds on a stack of states, from those of the levels 1 … N. The initial state has none."""

    def __init__(self, levels: Sequence[StateBounds], grid: Grid) -> None:
        self._last = levels[-1]
        self._grid = grid
        self._comm = self._last._comm
        unbounded = np.full(len(self._last.lower), np.inf)
        nowhere = np.zeros(len(unbounded), dtype=bool)
        self.lower = np.concatenate([-unbounded, *(level.lower for level in levels)])
        self.upper = np.concatenate([unbounded, *(level.upper for level in levels)])
        self.solved_for = np.concatenate([nowhere, *(level.solved_for for level in levels)])
        self.of_state = np.concatenate([nowhere, *(level.of_state for level in levels)])

    def peaks(self, excess: np.ndarray) -> np.ndarray:
        rows = self._rows(excess)
        peaks = np.zeros(rows.shape, dtype=bool)
        for level in np.flatnonzero(self._comm.allreduce(np.isfinite(rows).sum(axis=1))):
            peaks[level] = self._last.peaks(rows[level])
        return peaks.ravel()

    def place(self, nodes: np.ndarray) -> str:
        level, row = next(pair for pair in enumerate(self._rows(nodes)) if global_count(self._comm, pair[1]))
        return f"{self._last.place(row)} and t = {self._grid.times[level]:g}"

    def _rows(self, stack: np.ndarray) -> np.ndarray:
        return stack.reshape(self._grid.steps + 1, len(self._last.lower))
