"""The limits c(x) ≤ 0 beside the bounds: zero net flux, as two of them, and the bounds on the state."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np

from ..errors import InputError
from ..fem.algebra import first_index, function_of, gathered
from ..fem.nodal import first_place
from ..fem.parallel import global_max
from ..model.model import Model
from .functional import TapedCost

ROUNDING = 1e-11  # of the state's size; a node beyond its bound by less is on it


class LimitOracle:
    """Keys −2b − 1 and −2b − 2 are ∓flux of balance b; 2i and 2i + 1 are the bounds at node i.

    All ranks take part in each call. Rows are whole on rank 0.
    """

    def __init__(self, model: Model, taped: TapedCost) -> None:
        self._model, self._taped, self._comm = model, taped, model.equation.comm
        self._bounds, self._size = model.state_bounds, model.equation.state_size
        self._balances = [balance for balance in model.control.flux_constraints if balance is not None]
        self._first = first_index(self._comm, self._size)

    def move_to(self, x: np.ndarray, state: np.ndarray) -> None:
        self._x, self._state = x, state
        self._rows: dict[int, np.ndarray] = {}

    def missed(self, known: Sequence[int], most: int) -> list[int]:
        """The peaks of the violation, worst first. Their neighbours mostly follow them."""
        keys = [key for key in range(-2 * len(self._balances), 0) if key not in known]
        if self._bounds is None:
            return keys
        sides = np.arange(self._first, self._first + self._size) * 2 + (self._state > self._bounds.upper)
        excess = np.where(self._bounds.solved_for, self._bounds.excess(self._state), -np.inf)
        excess[excess <= ROUNDING * self._state_size()] = -np.inf
        nodes = self._peaks(excess)
        nodes = nodes[~np.isin(sides[nodes], known)]
        if not any(self._comm.allgather(len(nodes))):
            nodes = self._peaks(np.where(np.isin(sides, known), -np.inf, excess))
        found: list[tuple[float, int]] = sum(
            self._comm.allgather(list(zip(-excess[nodes], sides[nodes].tolist(), strict=True))), []
        )
        return keys + [key for _, key in sorted(found)[:most]]

    def values(self, keys: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        values, sizes = np.zeros(len(keys)), np.full(len(keys), self._state_size())
        if self._bounds is not None:
            places, nodes, signs = self._owned(keys)
            bounds = np.where(signs > 0, self._bounds.upper[nodes], self._bounds.lower[nodes])
            values[places] = signs * (self._state[nodes] - bounds)
            values = self._comm.allreduce(values)
        for place, key in enumerate(keys):
            if key < 0:
                balance = self._balances[(-key - 1) // 2]
                values[place] = (-1) ** key * balance.flux(self._x)
                sizes[place] *= self._comm.allreduce(abs(balance.row).sum())
        return values, sizes

    def rows(self, keys: Sequence[int]) -> np.ndarray:
        """One adjoint solve for each node."""
        for key in keys:
            if key not in self._rows:
                if key < 0:
                    row = (-1) ** key * self._balances[(-key - 1) // 2].row
                else:
                    row = self._taped.derivative_of_state(self.load([key], np.ones(1)))[
                        self._model.control.owned
                    ]
                self._rows[key] = gathered(self._comm, row)
        return np.array([self._rows[key] for key in keys])

    def load(self, keys: Sequence[int], multipliers: np.ndarray) -> np.ndarray:
        """The multipliers of the state's bounds at the nodes: above 0 at an upper bound."""
        load, (places, nodes, signs) = np.zeros(self._size), self._owned(keys)
        np.add.at(load, nodes, signs * multipliers[places])
        return load

    def flux_pull(self, keys: Sequence[int], multipliers: np.ndarray) -> np.ndarray | float:
        """The balances' part of the Lagrangian's gradient."""
        pairs = zip(keys, multipliers, strict=True)
        return sum(
            (-1) ** key * weight * self._balances[(-key - 1) // 2].row for key, weight in pairs if key < 0
        )

    def refusal(self, key: int, gap: float, linear: bool) -> InputError:
        place = first_place(self._model.equation.state_space, self.load([key], np.ones(1)) != 0)
        scope = (
            "no control within its bounds can meet it"
            if linear
            else "no control near the best one found can meet it"
        )
        cause = f"{scope}: the state misses it by at least {gap:.3g}, worst at {place}"
        return InputError("state_upper" if key % 2 else "state_lower", cause)

    def _owned(self, keys: Sequence[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        numbers = np.array(keys, dtype=int)
        nodes = numbers // 2 - self._first
        places = np.flatnonzero((numbers >= 0) & (nodes >= 0) & (nodes < self._size))
        return places, nodes[places], 2 * (numbers[places] % 2) - 1

    def _state_size(self) -> float:
        return max(global_max(self._comm, abs(self._state)), self._model.equation.negligible)

    def _peaks(self, excess: np.ndarray) -> np.ndarray:
        space: fd.FunctionSpace = self._model.equation.state_space
        nodal, cells = (
            function_of(space, excess).dat.data_ro_with_halos,
            space.cell_node_map().values_with_halo,
        )
        cells = cells[np.isfinite(nodal)[cells].any(axis=1)]
        around = np.full(len(nodal), -np.inf)
        np.maximum.at(around, cells, nodal[cells].max(axis=1, keepdims=True))
        return np.flatnonzero(np.isfinite(excess) & (excess >= around[: self._size]))
