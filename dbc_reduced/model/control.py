"""The control: a sparse linear map g = Px from the unknowns x of the optimisation to the boundary values.

A kind of control is a subclass of `Control` that says what its unknowns are and builds P. The bounds refer
to x, whereas the equation and the regularisation see only g. The third kind is in actuators.py.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from ufl.core.expr import Expr

from ..errors import InputError
from ..fem.algebra import Prolongation, SparseMap
from ..fem.boundary import Boundary
from ..fem.data import with_shape
from ..fem.dofs import Dofs
from ..fem.nodal import finite_at_nodes
from ..fem.normals import inward_normal
from ..fem.parallel import global_max
from .constraints import FluxConstraint, StateBounds, flux_constraints, nodal_bounds, zero_net_flux
from .equations.equation import Equation

if TYPE_CHECKING:
    from ..problem import Problem

NAMED_DIRECTIONS = ("normal", "tangent")
NEGLIGIBLE_DIRECTION = 1e-14  # for the longest one: what rounding leaves of a direction such as sin(π)


@dataclass(frozen=True)
class NodalView:
    """The unknowns as a solution shows them. Each array runs over the owned values of `Control.space`.

    Attributes:
        controlled: A mask of the values that belong to the control.
        lower, upper: The bounds as the user gave them, and infinite where there is none.
        at_lower, at_upper: Masks of the values on those bounds.
        multiplier: That of the bounds.
        amplitude: The unknowns themselves, if they multiply a direction.
    """

    controlled: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    at_lower: np.ndarray
    at_upper: np.ndarray
    multiplier: np.ndarray
    amplitude: np.ndarray | None = None


class Control(ABC):
    """The unknowns x, their constraints, and the map P to g. Arrays hold the values that this rank owns.

    Attributes:
        prolongation: P.
        lower, upper: The bounds on x.
        flux_constraints: For each null mode of the equation, zero net flux as a condition on x. It is None
            if no control can change that flux.
        zero_net_flux: The same for the keyword of that name, which no null mode goes with.
        unit: The largest |g| that x = 1 gives, for all unknowns or for each.
        space: That of the Functions which show x in a solution.
    """

    unit: np.ndarray | float = 1.0
    space: WithGeometry

    def __init__(
        self,
        problem: "Problem",
        equation: Equation,
        prolongation: SparseMap,
        lower: np.ndarray,
        upper: np.ndarray,
    ) -> None:
        self.comm = equation.comm
        self.prolongation = prolongation
        self.lower = lower
        self.upper = upper
        self.flux_constraints = flux_constraints(equation, prolongation, lower, upper)
        self.zero_net_flux = (
            zero_net_flux(equation, prolongation, lower, upper) if problem.zero_net_flux else None
        )

    @property
    def equalities(self) -> list[FluxConstraint]:
        """All the conditions of zero net flux that x must meet."""
        return [flux for flux in (*self.flux_constraints, self.zero_net_flux) if flux is not None]

    @abstractmethod
    def unknowns_of(self, g: np.ndarray) -> np.ndarray:
        """Return the x for which Px is nearest to g, which has a row for each distinct control node."""

    @abstractmethod
    def now(self, problem: "Problem", equation: Equation, state_bounds: StateBounds | None) -> "Control":
        """Return the same kind of control, for the data of the present time."""

    @abstractmethod
    def view(self, x: np.ndarray, multiplier: np.ndarray) -> NodalView:
        """Return the unknowns and the multipliers of their bounds as nodal values."""

    def feasible(self, x: np.ndarray) -> np.ndarray:
        """Return x, moved into the bounds and to zero net flux."""
        x = np.clip(x, self.lower, self.upper)
        for constraint in self.equalities:
            x = constraint.restored(x, self.lower, self.upper)
        return x


class FieldControl(Control):
    """A control with unknowns at each control node, which are the values of a Function.

    Attributes:
        owned: A mask of the Function's values that are the entries of x: controlled, and distinct at a seam.
        frame: For each unknown the vector that it multiplies, or None if it is a value of g itself.
    """

    frame: np.ndarray | None = None

    def _number_unknowns(
        self, problem: "Problem", equation: Equation, space: WithGeometry, dofs: Dofs
    ) -> None:
        self.space = space
        self._controlled = np.repeat(equation.boundary.control_nodes, space.block_size)
        self.owned = self._controlled & dofs.distinct
        self._numbering = dofs.prolongation(self._controlled)
        self._nodal_lower, self._nodal_upper = nodal_bounds(
            ("lower", "upper"), (problem.lower, problem.upper), space, dofs, self._controlled
        )

    def view(self, x: np.ndarray, multiplier: np.ndarray) -> NodalView:
        values = self._numbering.apply(x)
        return NodalView(
            controlled=self._controlled,
            lower=self._nodal_lower,
            upper=self._nodal_upper,
            at_lower=self._controlled & (values <= self._nodal_lower),
            at_upper=self._controlled & (values >= self._nodal_upper),
            multiplier=self._numbering.apply(multiplier),
            amplitude=None if self.frame is None else values,
        )


class NodalControl(FieldControl):
    """The unknowns are the values of g at the control nodes, so P only puts each in its place.

    Where the state equals g, their bounds include those on the state.
    """

    def __init__(self, problem: "Problem", equation: Equation, state_bounds: StateBounds | None) -> None:
        self._number_unknowns(problem, equation, equation.boundary.space, equation.boundary.dofs)
        lower = self._nodal_lower
        upper = self._nodal_upper
        if state_bounds is not None and equation.imposes_strongly:
            lower, upper = state_bounds.tightened(lower, upper)
        super().__init__(problem, equation, self._numbering, lower[self.owned], upper[self.owned])

    def now(self, problem: "Problem", equation: Equation, state_bounds: StateBounds | None) -> Control:
        return NodalControl(problem, equation, state_bounds)

    def unknowns_of(self, g: np.ndarray) -> np.ndarray:
        return g.ravel()


class DirectedControl(FieldControl):
    """Each control node has one amplitude, and there g is that amplitude times the problem's `direction`."""

    frame: np.ndarray

    def __init__(self, problem: "Problem", equation: Equation) -> None:
        boundary = equation.boundary
        self._number_unknowns(problem, equation, boundary.scalars, boundary.nodes)
        directions = _nodal_directions(problem, equation)
        columns = boundary.per_component(self._numbering.columns)
        prolongation = Prolongation(equation.comm, columns, self._numbering.size, directions.ravel())

        self.frame = directions[self.owned]
        lengths = np.linalg.norm(self.frame, axis=1)
        self.unit = global_max(equation.comm, lengths)
        if self.unit == 0:
            raise InputError("direction", "vanishes on the whole controlled boundary")
        # Where the direction vanishes, the amplitude changes nothing. It is held as near to 0 as may be.
        lower = self._nodal_lower[self.owned]
        upper = self._nodal_upper[self.owned]
        idle = lengths <= NEGLIGIBLE_DIRECTION * self.unit
        lower[idle] = upper[idle] = np.clip(0, lower[idle], upper[idle])
        self.frame[idle] = 0
        self.frame[idle, 0] = self.unit  # any direction serves there, and this one can be divided by
        super().__init__(problem, equation, prolongation, lower, upper)

    def now(self, problem: "Problem", equation: Equation, state_bounds: StateBounds | None) -> Control:
        return DirectedControl(problem, equation)

    def unknowns_of(self, g: np.ndarray) -> np.ndarray:
        return (g * self.frame).sum(axis=1) / (self.frame**2).sum(axis=1)


def _nodal_directions(problem: "Problem", equation: Equation) -> np.ndarray:
    """Return a row for each node, which is zero off the control. Nodes that a seam ties get the same row."""
    boundary = equation.boundary
    shape = boundary.space.value_shape
    if not shape:
        raise InputError("direction", "needs a vector state, as in a flow")
    datum = problem.direction
    if isinstance(datum, str):
        datum = _named_direction(datum, boundary)
    controlled = boundary.per_component(boundary.control_nodes)
    values = finite_at_nodes("direction", with_shape("direction", datum, shape), boundary.space, controlled)
    shared = boundary.dofs.most(np.where(controlled & boundary.dofs.distinct, values, -np.inf))
    return np.where(controlled, shared, 0).reshape(-1, *shape)


def _named_direction(name: str, boundary: Boundary) -> Expr:
    """The normal points into the domain. The tangent runs anticlockwise around a body in it."""
    normal = inward_normal(boundary)
    if name == "normal":
        return normal
    if boundary.mesh.geometric_dimension != 2:
        raise InputError("direction", "a tangent is unique in 2D only; give a vector")
    return ufl.as_vector([-normal[1], normal[0]])
