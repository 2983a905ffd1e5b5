"""The control: a sparse linear map g = Px from the unknowns x of the optimisation to the boundary values.

A kind of control is a subclass of `Control` that says what its unknowns are and builds P. The bounds refer
to x, whereas the equation and the regularisation see only g.
"""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from ..errors import InputError
from ..fem.algebra import Prolongation
from ..fem.data import with_shape
from ..fem.dofs import Dofs
from ..fem.nodal import finite_at_nodes
from ..fem.parallel import global_max
from .constraints import FluxConstraint, StateBounds, flux_constraints, nodal_bounds
from .equations.equation import Equation

if TYPE_CHECKING:
    from ..problem import Problem

NEGLIGIBLE_DIRECTION = 1e-14  # for the longest one: what rounding leaves of a direction such as sin(π)


class Control(ABC):
    """The unknowns x, their constraints, and the map P to g. Arrays hold the values that this rank owns.

    Attributes:
        prolongation: P.
        lower, upper: The bounds on x. Where the state equals g, they include the bounds on the state.
        flux_constraints: For each null mode of the equation, zero net flux as a condition on x. It is None
            if no control can change that flux.
        frame: For each unknown the vector that it multiplies, or None if it is a value of g itself.
        unit: The largest |g| that x = 1 gives.

    To show x as a Function, in a solution or to pyadjoint:
        space: The Function's space. Each array below runs over its values.
        numbering: The map from x to those values.
        nodal_mask: A mask of those that are controlled.
        nodal_distinct: A mask that holds one of each set that a periodic seam ties.
        owned: A mask of those that are both, which are the entries of x.
        nodal_lower, nodal_upper: The bounds as the user gave them, and infinite off the mask.
    """

    prolongation: Prolongation
    flux_constraints: list[FluxConstraint | None]
    frame: np.ndarray | None = None
    unit = 1.0

    def __init__(self, problem: "Problem", equation: Equation, space: WithGeometry, dofs: Dofs) -> None:
        self.comm = equation.comm
        self.space = space
        self.nodal_mask = np.repeat(equation.boundary.control_nodes, space.block_size)
        self.nodal_distinct = dofs.distinct
        self.owned = self.nodal_mask & dofs.distinct
        self.numbering = dofs.prolongation(self.nodal_mask)
        self.nodal_lower, self.nodal_upper = nodal_bounds(
            ("lower", "upper"), (problem.lower, problem.upper), space, dofs, self.nodal_mask
        )
        self.lower = self.nodal_lower[self.owned]
        self.upper = self.nodal_upper[self.owned]

    @abstractmethod
    def unknowns_of(self, g: np.ndarray) -> np.ndarray:
        """Return the x for which Px is nearest to g, which has a row for each distinct control node."""

    def feasible(self, x: np.ndarray) -> np.ndarray:
        """Return x, moved into the bounds and to zero net flux."""
        x = np.clip(x, self.lower, self.upper)
        for constraint in self.flux_constraints:
            if constraint is not None:
                x = constraint.restored(x, self.lower, self.upper)
        return x


class NodalControl(Control):
    """The unknowns are the values of g at the control nodes, so P only puts each in its place."""

    def __init__(self, problem: "Problem", equation: Equation, state_bounds: StateBounds | None) -> None:
        super().__init__(problem, equation, equation.boundary.space, equation.boundary.dofs)
        self.prolongation = self.numbering
        if state_bounds is not None and equation.imposes_strongly:
            lower, upper = state_bounds.tightened(self.nodal_lower, self.nodal_upper)
            self.lower = lower[self.owned]
            self.upper = upper[self.owned]
        self.flux_constraints = flux_constraints(equation, self.prolongation, self.lower, self.upper)

    def unknowns_of(self, g: np.ndarray) -> np.ndarray:
        return g.ravel()


class DirectedControl(Control):
    """Each control node has one amplitude, and there g is that amplitude times the problem's `direction`."""

    frame: np.ndarray

    def __init__(self, problem: "Problem", equation: Equation) -> None:
        boundary = equation.boundary
        super().__init__(problem, equation, boundary.scalars, boundary.nodes)
        directions = _nodal_directions(problem, equation)
        columns = boundary.per_component(self.numbering.columns)
        self.prolongation = Prolongation(self.comm, columns, self.numbering.size, directions.ravel())

        self.frame = directions[self.owned]
        lengths = np.linalg.norm(self.frame, axis=1)
        self.unit = global_max(self.comm, lengths)
        if self.unit == 0:
            raise InputError("direction", "vanishes on the whole controlled boundary")
        # Where the direction vanishes, the amplitude changes nothing. It is held as near to 0 as may be.
        idle = lengths <= NEGLIGIBLE_DIRECTION * self.unit
        resting = np.clip(0, self.lower[idle], self.upper[idle])
        self.lower[idle] = resting
        self.upper[idle] = resting
        self.frame[idle] = 0
        self.frame[idle, 0] = self.unit  # any direction serves there, and this one can be divided by
        self.flux_constraints = flux_constraints(equation, self.prolongation, self.lower, self.upper)

    def unknowns_of(self, g: np.ndarray) -> np.ndarray:
        return (g * self.frame).sum(axis=1) / (self.frame**2).sum(axis=1)


def _nodal_directions(problem: "Problem", equation: Equation) -> np.ndarray:
    """Return a row for each node, which is zero off the control. Nodes that a seam ties get the same row."""
    boundary = equation.boundary
    shape = boundary.space.value_shape
    if not shape:
        raise InputError("direction", "needs a vector state, as in a flow")
    datum = with_shape("direction", problem.direction, shape)
    controlled = boundary.per_component(boundary.control_nodes)
    values = finite_at_nodes("direction", datum, boundary.space, controlled)
    shared = boundary.dofs.most(np.where(controlled & boundary.dofs.distinct, values, -np.inf))
    return np.where(controlled, shared, 0).reshape(-1, *shape)


def control_of(problem: "Problem", equation: Equation, state_bounds: StateBounds | None) -> Control:
    """Return the kind of control that the problem asks for."""
    if problem.direction is not None:
        return DirectedControl(problem, equation)
    return NodalControl(problem, equation, state_bounds)
