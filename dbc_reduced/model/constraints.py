"""The constraints: bounds on the control and on the state, and zero net flux."""

from dataclasses import dataclass

import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI

from ..errors import InputError
from ..fem.algebra import Prolongation, dot
from ..fem.data import Datum, with_shape
from ..fem.dofs import Dofs
from ..fem.nodal import first_place, range_at_nodes, reject_nodes, require_defined_at_nodes
from ..fem.parallel import global_count, global_max
from .equations.equation import Equation, NullMode
from .statement import Statement


def nodal_bounds(
    subjects: tuple[str, str],
    data: tuple[Datum | None, Datum | None],
    space: WithGeometry,
    dofs: Dofs,
    where: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Infinite where there is none, and off the mask. At a jump the tighter value holds."""
    bounds = []
    for subject, datum, sign in zip(subjects, data, (1, -1), strict=True):
        values = np.full(dofs.size, -sign * np.inf)
        if datum is not None:
            datum = with_shape(subject, datum, space.value_shape, for_each=True)
            require_defined_at_nodes(subject, datum, space, where)
            values[where] = range_at_nodes(subject, datum, space)[sign > 0][where]
            reject_nodes(subject, space, np.isnan(values), "is NaN")
            reject_nodes(
                subject, space, values == sign * np.inf, f"is {sign * np.inf}, which no control can meet,"
            )
        bounds.append(sign * dofs.most(sign * values))
    return _ordered(bounds[0], bounds[1], space, subjects[0], f"is above {subjects[1]}")


def _ordered(
    lower: np.ndarray, upper: np.ndarray, space: WithGeometry, subject: str, cause: str
) -> tuple[np.ndarray, np.ndarray]:
    """Bounds that touch may cross by a rounding error, as 0 and sin(πx) do."""
    comm, both = space.mesh().comm, np.abs(np.concatenate([lower, upper]))
    excess = lower - upper
    if (worst := global_max(comm, excess)) > 1e-14 * max(global_max(comm, both[np.isfinite(both)]), 0):
        reject_nodes(subject, space, excess > worst * (1 - 1e-9), f"{cause} by {worst:.3g}")
    return lower, np.maximum(lower, upper)


class StateBounds:
    """They hold at each node that is not fixed. Where the state is the control, they bound that."""

    def __init__(self, statement: Statement, equation: Equation) -> None:
        self._space, self._comm, boundary = equation.state_space, equation.comm, equation.boundary
        data = statement.state_lower, statement.state_upper
        self.lower, self.upper = nodal_bounds(
            ("state_lower", "state_upper"), data, self._space, boundary.dofs, ~boundary.fixed_nodes
        )
        self._controlled = equation.controlled
        self.solved_for = ~equation.dirichlet & equation.dofs.distinct

    def tightened(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The control's bounds, with these at the control nodes."""
        lower = np.where(self._controlled, np.maximum(lower, self.lower), lower)
        _ordered(lower, upper, self._space, "state_lower", "cannot be met: it is above upper")
        upper = np.where(self._controlled, np.minimum(upper, self.upper), upper)
        return _ordered(lower, upper, self._space, "state_upper", "cannot be met: it is below lower")

    def excess(self, state: np.ndarray) -> np.ndarray:
        return np.maximum(self.lower - state, state - self.upper)

    def violation(self, state: np.ndarray) -> float:
        return max(global_max(self._comm, self.excess(state)), 0.0)

    def worst(self, state: np.ndarray) -> str:
        """Where a bound is missed most, and by how much."""
        nodes = self.excess(state) >= (violation := self.violation(state))
        name = (
            "state_upper" if any(self._comm.allgather((state > self.upper)[nodes].any())) else "state_lower"
        )
        return f"the state misses {name} by {violation:.3g} at {first_place(self._space, nodes)}"


ROUNDING = 1e-13


@dataclass(frozen=True)
class FluxConstraint:
    """row·x + offset = 0, over the owned unknowns of all ranks."""

    comm: MPI.Comm
    row: np.ndarray
    offset: float

    def flux(self, x: np.ndarray) -> float:
        return dot(self.comm, self.row, x) + self.offset

    def restored(self, x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """x moved against the flux. Each pass either ends it or takes more values to their bounds."""
        for _ in range(self.comm.allreduce(len(x)) + 1):
            flux = self.flux(x)
            movable = np.where(flux * self.row > 0, x > lower, x < upper) * self.row
            reach = dot(self.comm, movable, movable)
            if reach == 0 or abs(flux) <= 1e-15 * (dot(self.comm, abs(self.row), abs(x)) + abs(self.offset)):
                break
            x = np.clip(moved := x - flux / reach * movable, lower, upper)
            if global_count(self.comm, x != moved) == 0:
                break
        return x


def balance_of(
    gauge: NullMode, prolongation: Prolongation, lower: np.ndarray, upper: np.ndarray, equation: Equation
) -> FluxConstraint | None:
    """None if no control can change the flux, which then must vanish by itself."""
    comm, row = equation.comm, prolongation.transposed(gauge.row)
    row[
        abs(row)
        <= ROUNDING * global_max(comm, abs(gauge.row)) * global_max(comm, abs(np.r_[prolongation.weights]))
    ] = 0
    used = row != 0
    ends = np.sort([row[used] * lower[used], row[used] * upper[used]], axis=0)
    least, most = comm.allreduce(ends.sum(axis=1)) + gauge.offset
    given = np.concatenate([equation.boundary.fixed_values, prolongation.apply(np.clip(0, lower, upper))])
    rounding = 10 * ROUNDING * comm.allreduce(abs(gauge.row).sum()) * global_max(comm, abs(given))
    if least > rounding or most < -rounding:
        at_lower = global_count(comm, row * (least if least > 0 else most) > 0)
        blamed = "fixed" if global_count(comm, used) == 0 else "lower" if at_lower else "upper"
        bound = "" if least == most else "at least " if least > 0 else "at most "
        raise InputError(
            blamed,
            "the domain is closed, so its net flux must be zero, but the fixed values and the bounds "
            f"make the net outward flux {bound}{least if least > 0 else most:.6g}; "
            "balance them as they are interpolated on this mesh, or leave an outflow free",
        )
    return FluxConstraint(comm, row, gauge.offset) if least < most else None
