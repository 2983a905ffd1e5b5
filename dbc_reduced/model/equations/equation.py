"""The state equation: all that the two methods know of it.

To add an equation:

1. Subclass `Equation`. Its constructor takes the `Problem`, makes the function space, and passes that on
   with a `Quadrature` and the `boundary_of` the problem. `OwnEquation` and `Transport` are short examples.
2. Write `residual`. UFL derives the Jacobian, the adjoint and the Hessian from it, in residual.py.
3. Write `extension`, which for continuous elements is `Diffusion(self.rules, self.boundary)`.
4. List in `takes` the keywords of `Problem` that it reads. All others are then refused by name.
5. Give it a name in choice.py.

The other attributes and methods have defaults that are right for any equation with a unique solution.
They are there to make a solve faster, or its errors clearer.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from ufl.core.expr import Expr

from ...errors import InputError
from ...fem.algebra import Prolongation, dot, flat, owned_size, padded
from ...fem.boundary import Boundary
from ...fem.clock import holds_time
from ...fem.data import with_shape
from ...fem.dofs import Dofs
from ...fem.memory import LEAST_FOOTPRINT, Footprint, has_room_to_spare, require_room_for_solve
from ...fem.nodal import checked_coefficient, finite_integral, require_defined_in_cells
from ...fem.parallel import global_count, global_max
from ...fem.quadrature import Quadrature
from ...fem.traction import WallReaction
from ...fem.workarounds import Parameter
from .walls import Wall

if TYPE_CHECKING:
    from ...problem import Problem

# Keywords for `Equation.takes`: those that suit any continuous element, and those that need a scalar state.
CONTINUOUS_KEYWORDS = frozenset({"control_on", "actuators", "fixed", "observe", "objective", "time"})
SCALAR_KEYWORDS = frozenset({"state_lower", "state_upper", "measurements"})


@dataclass(frozen=True)
class NullMode:
    """A vector of the Jacobian's nullspace, such as a constant pressure in a closed domain.

    The equation then has a solution only if mode·F = 0, which is a condition on the control.

    Attributes:
        mode: The vector.
        weight: Of all solutions w, we report the one with weight·w = 0.
        pinned: A mask of one unknown of the mode, which linear solves hold at zero.
        row, offset: The condition on the control is row·g + offset = 0.
    """

    mode: np.ndarray
    weight: np.ndarray
    pinned: np.ndarray
    row: np.ndarray
    offset: float


class Equation(ABC):
    """Find w with F(w, g; v) = 0 for all v, where F is the form `residual` less the vector `load`.

    The first part of the unknowns w is the state. Arrays are flat, and hold the values that this rank owns.

    Args:
        space: That of w.
        rules: The quadrature rules.
        boundary: Its controlled and its fixed parts, with the space of g.

    Attributes:
        state_space, state_size: The space of the state, and how many of the entries of w belong to it.
        load: A right-hand side that is assembled already, or None.
        nullspace: What the equation leaves undetermined.
    """

    # How a problem is posed.
    takes: frozenset[str] = frozenset()  # the keywords that it reads, beside those that every problem has
    default_degree = 1
    has_vector_state = False
    imposes_strongly = True  # the state equals g at the control nodes; otherwise the residual holds g

    # What the methods may exploit. False is always safe.
    homogeneous = False  # F(0, 0; v) = 0
    definite = False  # the Jacobian is symmetric and positive definite
    well_posed = False  # it needs no test for a resonance
    solenoidal = False  # div u = 0
    superposes = False  # the state is Eg + u_f, so one solve serves the state and the control's norm
    step_inertia: float = 0.0  # 1/(θτ) in a time step, whose Jacobian is that times M plus the steady one

    # The memory that each method needs at least, so that what cannot fit is refused at once.
    reduced_footprint = Footprint(fill_2d=100, linear_3d=1500, fill_3d=200)  # if it factorises
    krylov_footprint = LEAST_FOOTPRINT  # if it iterates instead, in 3D
    mixed_footprint = Footprint(fill_2d=220, linear_3d=1500, fill_3d=380)

    # What the user is told if it cannot be solved.
    subject = "equation"  # the keyword to blame
    SINGULAR = (
        "the state operator is singular, so the state is not determined: the equation is at a resonance, "
        "lacks a condition, or the mesh is too coarse for its elements"
    )

    def __init__(self, space: WithGeometry, rules: Quadrature, boundary: Boundary) -> None:
        self.space = space
        self.rules = rules
        self.boundary = boundary
        self.mesh = boundary.mesh
        self.comm = boundary.mesh.comm
        self.state_space = space if len(space) == 1 else fd.FunctionSpace(self.mesh, space[0].ufl_element())
        self.state_size = owned_size(self.state_space)
        self.load: np.ndarray | None = None
        self.nullspace: list[NullMode] = []
        self._varying_data: list[tuple[str, Expr, ufl.Measure]] = []

    # What each equation defines

    @abstractmethod
    def residual(self, w: fd.Function, v: fd.Argument, g: fd.Function) -> ufl.Form:
        """Return the weak form. If it holds g, it is linear in it, with coefficients that are free of w."""

    @abstractmethod
    def extension(self) -> "Equation":
        """Return the equation of the extension Eg, which the control norms h1 and seminorm measure."""

    # What an equation may redefine

    def fixed_values(self) -> np.ndarray:
        """Return the unknowns at the fixed nodes, and zero at the others."""
        fixed = self._state_mask(self.boundary.fixed_nodes)
        values = np.zeros(self.dofs.size)
        values[fixed] = self.boundary.fixed_values[np.flatnonzero(fixed)]
        return values

    def damping(self, k: np.ndarray) -> np.ndarray:
        """Return ‖u‖²_Γ / ‖g‖²_Γ for boundary waves of the numbers k. Only the preconditioner uses it."""
        return np.ones_like(k)

    @contextmanager
    def continuation(self, parameter: float) -> Iterator[bool]:
        """Inside the block, be an easier equation that becomes this one as the parameter rises to 1.

        It yields whether there is such a family of equations.
        """
        yield False

    def no_state(self, reached: float, singular: bool) -> InputError:
        """Return the error to raise if Newton's method finds no state at the starting control.

        Args:
            reached: The largest continuation parameter at which it found one, or 0.
            singular: Whether it met a singular Jacobian.
        """
        cause = "Newton's method finds no state at the starting control"
        if singular:
            cause += ", and meets a singular operator"
        return InputError(self.subject, f"{cause}; check the equation, or pass initial=")

    def current_viscosity(self) -> float | None:
        """Return the ν that the residual of a flow holds now, which inside a continuation is higher."""
        return None

    def dissipation(self, u: Expr) -> ufl.Form | None:
        """Return the objective ν/2 ‖∇u‖² of a flow."""
        return None

    def pressure(self, w: np.ndarray) -> fd.Function | None:
        """Return the pressure of a flow."""
        return None

    def hydrostatic_offset(self) -> np.ndarray:
        """Return what the true unknowns have beyond w: the pressure that balances the source of a flow."""
        return np.zeros(self.dofs.size)

    def drag(self, w: fd.Function) -> tuple[ufl.Form, float] | None:
        """Return the x component of a flow's total force on the controlled boundary: a form plus a number."""
        return None

    def drag_test(self) -> fd.Function | None:
        """Return the function with which `drag` tests the momentum residual."""
        return None

    def wall_load(self) -> np.ndarray | float:
        """Return the source's load on the Dirichlet nodes of a flow, which `load` leaves out."""
        return 0.0

    def wall_reaction(self, w: np.ndarray) -> WallReaction | None:
        """Return what the forces of a flow are computed from."""
        return None

    # In time

    def become_step(self, capacity: Expr, step_inertia: float) -> None:
        """From now on, be the equation of a time step, to which `Residual` adds the `inertia`."""
        self.capacity = capacity
        self.step_inertia = step_inertia
        self._inertia_factor = Parameter(step_inertia)
        self.superposes = False

    def inertia(self, w: fd.Function, v: fd.Argument | fd.Function) -> ufl.Form:
        """Return (c u, v)/(θτ), for the state's parts u and v of the arguments."""
        u, test = (each if len(self.space) == 1 else ufl.split(each)[0] for each in (w, v))
        return self._inertia_factor * self.capacity * ufl.inner(u, test) * self.rules.for_mass(self.capacity)

    def now(self) -> Self:
        """Return the same equation, with the fixed values of the present time."""
        other = copy(self)
        other.dofs = self.dofs
        other.controlled = self.controlled
        other.dirichlet = self.dirichlet
        other.boundary = self.boundary.now()
        other._fixed_values = other.fixed_values()
        fixed = other._fixed_values[: self.state_size]
        other.nullspace = [replace(mode, offset=dot(self.comm, mode.row, fixed)) for mode in self.nullspace]
        return other

    def coefficients_now(self) -> list[tuple[fd.Function, np.ndarray]]:
        """Check the data that hold `t`. Return the residual's Functions that follow them, and values."""
        for subject, datum, measure in self._varying_data:
            require_defined_in_cells(subject, datum, measure)
        return []

    def require_finite_data(self) -> None:
        """Raise if a datum that holds `t` is not finite now. It takes an assembly for each."""
        for subject, datum, measure in self._varying_data:
            finite_integral(subject, ufl.inner(datum, datum) * measure)

    def watch(self, subject: str, datum: Expr | None, measure: ufl.Measure) -> None:
        """Have a datum of the residual checked at each level, if it holds `t`."""
        if holds_time(datum):
            self._varying_data.append((subject, datum, measure))

    # What follows from the space and the boundary

    @cached_property
    def dofs(self) -> Dofs:
        """The unknowns, with their periodic ties."""
        return Dofs(self.space, self.boundary.periodicity)

    @cached_property
    def controlled(self) -> np.ndarray:
        """A mask of the unknowns that equal the control's value."""
        if not self.imposes_strongly:
            return np.zeros(self.dofs.size, dtype=bool)
        return self._state_mask(self.boundary.control_nodes)

    @cached_property
    def dirichlet(self) -> np.ndarray:
        """A mask of the unknowns that are controlled or fixed."""
        return self.controlled | self._state_mask(self.boundary.fixed_nodes)

    def free_unknowns(self) -> Prolongation:
        """Return the map to w from the unknowns of a linear solve, which are neither Dirichlet nor pinned."""
        given = self.dirichlet.copy()
        for null_mode in self.nullspace:
            given |= null_mode.pinned
        return self.dofs.prolongation(~given)

    def boundary_values(self, g: np.ndarray) -> np.ndarray:
        """Return the Dirichlet unknowns for this control, and zero at the others."""
        values = self._fixed_values.copy()
        controlled = np.flatnonzero(self.controlled)
        values[controlled] = g[controlled]
        return values

    def without_nullspace(self, w: np.ndarray) -> np.ndarray:
        """Return w, moved along each null mode until that mode's weight·w is zero."""
        for null_mode in self.nullspace:
            mean = dot(self.comm, null_mode.weight, w) / dot(self.comm, null_mode.weight, null_mode.mode)
            w = w - mean * null_mode.mode
        return w

    def require_memory(self, saddle: bool) -> None:
        """Raise if a solve will not fit: by the mixed method's `saddle` system, or by the reduced method."""
        if saddle:
            description = f"{self._description}, by the mixed method,"
            require_room_for_solve("method", description, self.state_space, self.mixed_footprint)
        elif self.mesh.geometric_dimension < 3:
            require_room_for_solve("mesh", self._description, self.state_space, self.reduced_footprint)
        elif not self.factors_fit:
            require_room_for_solve("mesh", self._description, self.state_space, self.krylov_footprint)

    def require_memory_for_factors(self) -> None:
        """Raise if the factors that the user asks for will not fit."""
        description = f"{self._description}, if it is factorised,"
        require_room_for_solve("solver_parameters", description, self.state_space, self.reduced_footprint)

    @cached_property
    def factors_fit(self) -> bool:
        """Whether the reduced method may factorise the Jacobian. Only in 3D does iterating save much."""
        is_flat = self.mesh.geometric_dimension < 3
        return is_flat or has_room_to_spare(self.state_space, self.reduced_footprint)

    @property
    def _description(self) -> str:
        dimension = self.mesh.geometric_dimension
        count = self.state_space.dim()
        if self.solenoidal:
            return f"a {dimension}D flow with {count:,} velocity unknowns"
        return f"a {dimension}D problem with {count:,} unknowns"

    def change(self, w: np.ndarray, step: np.ndarray) -> float:
        """Return the largest change of the state in a Newton step from w, relative to the new state.

        It is at most 1, but infinite for a step that is not finite. On the way to the state zero, no step
        is small beside the new state. So where zero solves the equation, the new state is its own error,
        and is measured against the step.
        """
        if global_count(self.comm, ~np.isfinite(step)):
            return np.inf
        new = w + step
        moved = global_max(self.comm, abs(step[: self.state_size]))
        size = global_max(self.comm, abs(new[: self.state_size]))
        if moved <= size:
            return moved / size if moved > 0 else 0.0
        has_zero_control = self.imposes_strongly and global_count(self.comm, new[self.dirichlet]) == 0
        return size / moved if has_zero_control and self._is_solved_by_zero else 1.0

    @cached_property
    def _is_solved_by_zero(self) -> bool:
        """Whether F(0, 0; v) = 0, which only an assembly can tell of a reaction or the user's residual."""
        if self.step_inertia:  # the level before adds a load
            return False
        if self.homogeneous or self.load is not None:
            return self.homogeneous
        zero = fd.Function(self.space)
        form = self.residual(zero, fd.TestFunction(self.space), fd.Function(self.boundary.space))
        return global_count(self.comm, flat(fd.assemble(form))[~self.dirichlet]) == 0

    @cached_property
    def _fixed_values(self) -> np.ndarray:
        return self.fixed_values()

    def _state_mask(self, nodes: np.ndarray) -> np.ndarray:
        """Turn a mask of the nodes of g into one of the unknowns. It is empty if g has a space of its own."""
        if self.boundary.space != self.state_space:
            return np.zeros(self.dofs.size, dtype=bool)
        return padded(self.boundary.per_component(nodes), self.dofs.size)


@dataclass(frozen=True)
class Source:
    """The source f of an equation, with the quadrature rule for its integral."""

    f: Expr
    dx: ufl.Measure

    def tested_with(self, v: Expr) -> ufl.Form:
        """Return (f, v)."""
        return ufl.inner(self.f, v) * self.dx


def source_of(problem: "Problem", equation: Equation) -> Source | None:
    """Return the problem's source, once it is known to be finite and of the state's shape."""
    if problem.source is None:
        return None
    datum = with_shape("source", problem.source, equation.state_space.value_shape)
    dx = equation.rules.for_source(datum, problem.quadrature_degree)
    f = checked_coefficient("source", datum, equation.state_space, dx)
    equation.watch("source", f, dx)
    return Source(f, dx)


def boundary_of(problem: "Problem", space: WithGeometry, walls: Sequence[Wall] = ()) -> Boundary:
    """Return the problem's controlled and fixed parts, for a control g in this space."""
    given = problem.fixed or {}
    fixed = {tags: with_shape("fixed", datum, space.value_shape) for tags, datum in given.items()}
    taken: dict[str, np.ndarray] = {}
    for wall in walls:
        taken[wall.subject] = taken.get(wall.subject, False) | wall.facets
    if problem.actuators is None:
        return Boundary(space, problem.control_on, fixed, taken)
    if problem.control_on is not None:
        raise InputError(
            "control_on", "does not go with actuators, whose own parts are the controlled boundary"
        )
    parts = tuple(tag for tags, _ in problem.actuators for tag in tags)
    return Boundary(space, parts, fixed, taken, "actuators")
