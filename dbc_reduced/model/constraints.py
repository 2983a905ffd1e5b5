"""The constraints: bounds on the control and on the state, and zero net flux."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI

from ..errors import InputError
from ..fem.algebra import SparseMap, dot, flat, function_of
from ..fem.data import Datum, with_shape
from ..fem.dofs import Dofs
from ..fem.nodal import Range, first_place, range_at_nodes, reject_nodes, require_defined_at_nodes
from ..fem.parallel import global_count, global_max
from .equations.equation import Equation

if TYPE_CHECKING:
    from ..problem import Problem

# What rounding may leave of a quantity that should vanish, relative to the terms that it is made of.
CROSSING_ROUNDING = 1e-14  # lower − upper, where the two touch as 0 and sin(πx) do
ROW_ROUNDING = 1e-13  # the flux of one unknown that slides along the wall
DATA_ROUNDING = 1e-12  # the net flux of fixed values that balance
FLUX_ROUNDING = 1e-15  # the net flux of a feasible control


def nodal_bounds(
    subjects: tuple[str, str],
    data: tuple[Datum | None, Datum | None],
    space: WithGeometry,
    dofs: Dofs,
    where: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return a lower and an upper bound at the nodes. At a jump or a seam, the tighter value holds.

    Args:
        subjects: The keywords that gave the two bounds.
        data: Their values. None stands for no bound.
        space, dofs: The space of what is bounded, and its periodic ties.
        where: A mask of the values that are bounded. At the others, the results are infinite.
    """
    lower = np.full(dofs.size, -np.inf)
    upper = np.full(dofs.size, np.inf)
    if data[0] is not None:
        lower[where] = _range_of_bound(subjects[0], data[0], space, where).most[where]
        _require_attainable(subjects[0], space, lower, impossible=np.inf)
    if data[1] is not None:
        upper[where] = _range_of_bound(subjects[1], data[1], space, where).least[where]
        _require_attainable(subjects[1], space, upper, impossible=-np.inf)
    lower = dofs.most(lower)
    upper = dofs.least(upper)
    _require_order(lower, upper, space, subjects[0], f"is above {subjects[1]}")
    return lower, np.maximum(lower, upper)


def _range_of_bound(subject: str, datum: Datum, space: WithGeometry, where: np.ndarray) -> Range:
    datum = with_shape(subject, datum, space.value_shape, for_each=True)
    require_defined_at_nodes(subject, datum, space, where)
    return range_at_nodes(subject, datum, space)


def _require_attainable(subject: str, space: WithGeometry, bound: np.ndarray, impossible: float) -> None:
    reject_nodes(subject, space, np.isnan(bound), "is NaN")
    reject_nodes(subject, space, bound == impossible, f"is {impossible}, which no control can meet,")


def _require_order(
    lower: np.ndarray, upper: np.ndarray, space: WithGeometry, subject: str, cause: str
) -> None:
    """Raise if the bounds cross by more than a rounding error, and name the nodes where they cross most."""
    comm = space.mesh().comm
    sizes = np.abs(np.concatenate([lower, upper]))
    largest = max(global_max(comm, sizes[np.isfinite(sizes)]), 0)
    excess = lower - upper
    worst = global_max(comm, excess)
    if worst > CROSSING_ROUNDING * largest:
        is_worst = np.isclose(excess, worst, rtol=1e-9, atol=0)
        reject_nodes(subject, space, is_worst, f"{cause} by {worst:.3g}")


class StateBounds:
    """lower ≤ u ≤ upper at each node that is not fixed. Where the state equals g, they bound the control.

    Attributes:
        lower, upper: The bounds at the state's nodes. They are infinite where there is none.
        solved_for: A mask of the equation's distinct unknowns that are neither controlled nor fixed.
        of_state: A mask of the distinct nodes whose bounds are no bounds on the control's unknowns. With
            actuators these include the control nodes.
    """

    def __init__(self, problem: "Problem", equation: Equation) -> None:
        self._space = equation.state_space
        self._comm = equation.comm
        self._controlled = equation.controlled
        self.lower, self.upper = nodal_bounds(
            ("state_lower", "state_upper"),
            (problem.state_lower, problem.state_upper),
            self._space,
            equation.boundary.dofs,
            ~equation.boundary.fixed_nodes,
        )
        self.solved_for = ~equation.dirichlet & equation.dofs.distinct
        self.of_state = self.solved_for.copy()
        if problem.actuators is not None:
            self.of_state |= equation.controlled & equation.dofs.distinct

    def tightened(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the control's nodal bounds, intersected with these at the control nodes."""
        lower = np.where(self._controlled, np.maximum(lower, self.lower), lower)
        _require_order(lower, upper, self._space, "state_lower", "cannot be met: it is above upper")
        upper = np.where(self._controlled, np.minimum(upper, self.upper), upper)
        _require_order(lower, upper, self._space, "state_upper", "cannot be met: it is below lower")
        return lower, np.maximum(lower, upper)

    def excess(self, state: np.ndarray) -> np.ndarray:
        """Return how far the state lies outside its bounds at each node. It is negative inside them."""
        return np.maximum(self.lower - state, state - self.upper)

    def violation(self, state: np.ndarray) -> float:
        """Return the most by which the state misses a bound on any rank, or 0."""
        return max(global_max(self._comm, self.excess(state)), 0.0)

    def worst(self, state: np.ndarray) -> str:
        """Return a sentence that says which bound is missed most, where, and by how much."""
        violation = self.violation(state)
        nodes = self.excess(state) >= violation
        is_too_high = global_count(self._comm, nodes & (state > self.upper)) > 0
        name = "state_upper" if is_too_high else "state_lower"
        return f"the state misses {name} by {violation:.3g} at {self.place(nodes)}"

    def place(self, nodes: np.ndarray) -> str:
        """Return where the first of the masked nodes lies."""
        return first_place(self._space, nodes)

    def peaks(self, excess: np.ndarray) -> np.ndarray:
        """Return a mask of the nodes whose excess is finite, and the largest in all their cells."""
        nodal = function_of(self._space, excess).dat.data_ro_with_halos
        cells = self._space.cell_node_map().values_with_halo
        cells = cells[np.isfinite(nodal)[cells].any(axis=1)]
        around = np.full(len(nodal), -np.inf)
        np.maximum.at(around, cells, nodal[cells].max(axis=1, keepdims=True))
        return np.isfinite(excess) & (excess >= around[: len(excess)])


@dataclass(frozen=True)
class FluxConstraint:
    """Zero net flux: row·x + offset = 0, summed over the ranks.

    Attributes:
        row: The outward flux of each of the control's unknowns.
        offset: That of the fixed values.
    """

    comm: MPI.Comm
    row: np.ndarray
    offset: float

    def flux(self, x: np.ndarray) -> float:
        """Return the net outward flux."""
        return dot(self.comm, self.row, x) + self.offset

    def restored(self, x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Return x, moved along the row to zero flux without leaving its bounds.

        Each pass either reaches zero flux or takes more unknowns to their bounds, so the loop is finite.
        """
        for _ in range(self.comm.allreduce(len(x)) + 1):
            flux = self.flux(x)
            can_move = np.where(flux * self.row > 0, x > lower, x < upper)
            direction = np.where(can_move, self.row, 0)
            slope = dot(self.comm, direction, direction)
            gross_flux = dot(self.comm, abs(self.row), abs(x)) + abs(self.offset)
            if slope == 0 or abs(flux) <= FLUX_ROUNDING * gross_flux:
                break
            moved = x - flux / slope * direction
            x = np.clip(moved, lower, upper)
            if global_count(self.comm, x != moved) == 0:
                break
        return x


@dataclass(frozen=True)
class _Refusal:
    """What to say if no control has zero net flux, and the keyword to blame unless it is a bound."""

    subject: str
    cause: str


_CLOSED = _Refusal(
    "fixed",
    "the domain is closed, so its net flux must be zero, but the fixed values and the bounds make the net "
    "outward flux {amount}; balance them as they are interpolated on this mesh, or leave an outflow free",
)
_ASKED = _Refusal(
    "zero_net_flux",
    "zero_net_flux cannot be met: the bounds, or the fixed values of a closed domain, make the control's net "
    "outward flux {amount}",
)


def flux_constraints(
    equation: Equation, prolongation: SparseMap, lower: np.ndarray, upper: np.ndarray
) -> list[FluxConstraint | None]:
    """Return the condition that each null mode of the equation sets on the control's unknowns.

    It is None if no control within the bounds changes the flux. Bounds and fixed values that allow no zero
    flux are an `InputError`.
    """
    return [
        _flux_constraint(mode.row, mode.offset, equation, prolongation, lower, upper, _CLOSED)
        for mode in equation.nullspace
    ]


def zero_net_flux(
    equation: Equation, prolongation: SparseMap, lower: np.ndarray, upper: np.ndarray
) -> FluxConstraint | None:
    """Return the condition ∫ g·n = 0, or None if it holds by itself.

    g is zero at all other nodes, and the integral covers the whole boundary. So a control node at the edge
    of an outflow also counts with what its basis function carries through the next facet there.
    In a closed part of the domain the control's flux is already given: it balances that of the fixed values.
    """
    boundary = equation.boundary
    normal_part = ufl.dot(fd.TestFunction(boundary.space), ufl.FacetNormal(equation.mesh))
    row = flat(fd.assemble(normal_part * equation.rules.ds))
    offset = 0.0
    speed = global_max(equation.comm, abs(boundary.fixed_values))
    for mode in equation.nullspace:
        row = np.where(mode.row != 0, 0, row)
        if abs(mode.offset) > DATA_ROUNDING * equation.comm.allreduce(abs(mode.row).sum()) * speed:
            offset -= mode.offset
    return _flux_constraint(row, offset, equation, prolongation, lower, upper, _ASKED)


def _flux_constraint(
    nodal_row: np.ndarray,
    offset: float,
    equation: Equation,
    prolongation: SparseMap,
    lower: np.ndarray,
    upper: np.ndarray,
    refusal: _Refusal,
) -> FluxConstraint | None:
    comm = equation.comm
    row = prolongation.transposed(nodal_row)
    gross = SparseMap(comm, abs(prolongation.rows), prolongation.size).transposed(np.ones(len(nodal_row)))
    row[abs(row) <= ROW_ROUNDING * max(global_max(comm, abs(nodal_row)), 0) * gross] = 0

    # The range of the net flux, over all controls within the bounds.
    used = row != 0
    at_lower = row[used] * lower[used]
    at_upper = row[used] * upper[used]
    least = comm.allreduce(np.minimum(at_lower, at_upper).sum()) + offset
    most = comm.allreduce(np.maximum(at_lower, at_upper).sum()) + offset

    least_control = prolongation.apply(np.clip(0, lower, upper))
    speed = global_max(comm, abs(np.concatenate([equation.boundary.fixed_values, least_control])))
    rounding = DATA_ROUNDING * comm.allreduce(abs(nodal_row).sum()) * speed
    if least > rounding or most < -rounding:
        raise _unbalanced_flux(comm, row, least, most, refusal)
    return FluxConstraint(comm, row, offset) if least < most else None


def _unbalanced_flux(
    comm: MPI.Comm, row: np.ndarray, least: float, most: float, refusal: _Refusal
) -> InputError:
    """Return the error for a range of the net flux that does not hold zero."""
    nearest = least if least > 0 else most
    if global_count(comm, row) == 0:
        subject = refusal.subject
    elif global_count(comm, row * nearest > 0):  # these unknowns would have to fall
        subject = "lower"
    else:
        subject = "upper"
    amount = f"{nearest:.6g}"
    if least < most:
        amount = f"at least {amount}" if least > 0 else f"at most {amount}"
    return InputError(subject, refusal.cause.format(amount=amount))
