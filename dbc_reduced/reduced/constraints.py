"""The constraints beside the bounds on the control, one by one, as the optimiser asks for them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..errors import InputError
from ..fem.algebra import first_index
from ..fem.parallel import global_max
from ..model.time.model import AnyModel
from ..optimize.interface import Constraint, ConstraintValues, Multipliers

ROUNDING = 1e-12  # of the state's size; a node beyond its bound by less is on it


@dataclass(frozen=True)
class ZeroFlux:
    """One of the control's conditions of zero net flux."""

    part: int
    equality: ClassVar[bool] = True


@dataclass(frozen=True)
class StateBound:
    """u − upper ≤ 0, or lower − u ≤ 0, at the node with this global number."""

    node: int
    is_upper: bool
    equality: ClassVar[bool] = False

    @property
    def sign(self) -> float:
        return 1.0 if self.is_upper else -1.0


class Constraints:
    """Those of one model. Arrays hold the owned values, and all ranks take part in each call."""

    def __init__(self, model: AnyModel) -> None:
        self._comm = model.comm
        self._bounds = model.state_bounds
        self._size = model.state_size
        self._fluxes = model.control.equalities
        self._first_node = first_index(self._comm, self._size)

    def violated(self, state: np.ndarray, known: Sequence[Constraint], most: int) -> list[Constraint]:
        """The equalities and the peaks of the violation, worst first. Their neighbours mostly follow."""
        found: list[Constraint] = [ZeroFlux(part) for part in range(len(self._fluxes))]
        watched = set(known)
        found = [flux for flux in found if flux not in watched]
        if self._bounds is None:
            return found
        is_above = state > self._bounds.upper
        excess = self._bounds.excess(state)
        excess[~self._bounds.of_state | (excess <= ROUNDING * self._scale(state))] = -np.inf
        is_known = np.zeros(self._size, dtype=bool)
        for _, bound, node in self._owned(known):
            is_known[node] |= bound.is_upper == is_above[node]
        peaks = self._bounds.peaks(excess) & ~is_known
        if not any(self._comm.allgather(peaks.any())):
            peaks = self._bounds.peaks(np.where(is_known, -np.inf, excess))
        ours = [(-excess[i], self._first_node + int(i), bool(is_above[i])) for i in np.flatnonzero(peaks)]
        worst = sorted(peak for peaks in self._comm.allgather(ours) for peak in peaks)[:most]
        return found + [StateBound(node, is_upper) for _, node, is_upper in worst]

    def values(self, x: np.ndarray, state: np.ndarray, constraints: Sequence[Constraint]) -> ConstraintValues:
        values = np.zeros(len(constraints))
        scales = np.full(len(constraints), self._scale(state))
        for place, bound, node in self._owned(constraints):
            assert self._bounds is not None
            level = self._bounds.upper[node] if bound.is_upper else self._bounds.lower[node]
            values[place] = bound.sign * (state[node] - level)
        values = self._comm.allreduce(values)
        for place, constraint in enumerate(constraints):
            if isinstance(constraint, ZeroFlux):
                values[place] = self._fluxes[constraint.part].flux(x)
                scales[place] *= self._comm.allreduce(abs(self._fluxes[constraint.part].row).sum())
        return ConstraintValues(values, scales)

    def state_gradient(self, multipliers: Multipliers) -> np.ndarray:
        """The derivative of μ·c by the state: the multipliers at the nodes, above 0 at an upper bound."""
        gradient = np.zeros(self._size)
        for _, bound, node in self._owned(list(multipliers)):
            gradient[node] += bound.sign * multipliers[bound]
        return gradient

    def control_gradient(self, multipliers: Multipliers) -> np.ndarray | float:
        """The derivative of μ·c by x, with the state held."""
        fluxes = [constraint for constraint in multipliers if isinstance(constraint, ZeroFlux)]
        return sum(multipliers[flux] * self._fluxes[flux.part].row for flux in fluxes)

    def refusal(self, constraint: Constraint, gap: float, linear: bool) -> InputError:
        """The error for bounds on the state that cannot be met."""
        assert isinstance(constraint, StateBound) and self._bounds is not None
        place = self._bounds.place(self.state_gradient({constraint: 1.0}) != 0)
        scope = "within its bounds" if linear else "near the best one found"
        cause = f"no control {scope} can meet it: the state misses it by at least {gap:.3g}, worst at {place}"
        return InputError("state_upper" if constraint.is_upper else "state_lower", cause)

    def local_node(self, bound: StateBound) -> int | None:
        """Its place in this rank's state, if it has one."""
        return next((node for _, _, node in self._owned([bound])), None)

    def _owned(self, constraints: Sequence[Constraint]) -> list[tuple[int, StateBound, int]]:
        """The bounds at this rank's nodes, each with its place in the list and its local node."""
        return [
            (place, bound, bound.node - self._first_node)
            for place, bound in enumerate(constraints)
            if isinstance(bound, StateBound) and 0 <= bound.node - self._first_node < self._size
        ]

    def _scale(self, state: np.ndarray) -> float:
        return global_max(self._comm, abs(state))
