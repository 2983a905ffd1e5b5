"""What a method may ask of a state equation."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from ufl.core.expr import Expr

from ...errors import InputError
from ...fem.algebra import Prolongation, dot, owned_size, padded
from ...fem.boundary import Boundary
from ...fem.data import with_shape
from ...fem.dofs import Dofs
from ...fem.nodal import checked_coefficient
from ...fem.parallel import global_count, global_max
from ...fem.quadrature import Quadrature
from ...fem.traction import WallReaction
from ..statement import Statement


@dataclass(frozen=True)
class NullMode:
    """A `mode` of the unknowns that the equation leaves free, such as a constant pressure.

    The solution has weight·w = 0. The residual can vanish only if mode·residual does, which for a
    control g is the condition row·g + offset = 0.
    """

    mode: np.ndarray
    weight: np.ndarray
    pinned: np.ndarray  # masks one unknown of the mode
    row: np.ndarray
    offset: float


class Equation(ABC):
    """F(w, g; v) = 0 for all v. The first part of the unknowns w is the state."""

    SINGULAR = (
        "the state operator is singular, so the state is not determined: the equation is at a resonance, "
        "lacks a condition, or the mesh is too coarse for its elements"
    )

    takes: frozenset[str] = frozenset()  # the keywords that it honours, beyond those that every equation does
    default_degree, has_vector_state = 1, False
    subject = "equation"  # the keyword to blame if it cannot be solved
    imposes_strongly = True  # the state equals g at the control nodes; otherwise the residual holds g
    homogeneous = False  # F(0, 0; v) = 0
    definite = False  # its Jacobian is symmetric positive definite
    well_posed = False  # it needs no test for a resonance
    solenoidal = False  # div u = 0
    superposes = False  # the state is Eg + u_f, so one solve serves the state and the control's norm

    def __init__(self, space: WithGeometry, rules: Quadrature, boundary: Boundary) -> None:
        self.space, self.rules, self.boundary = space, rules, boundary
        self.mesh, self.comm = boundary.mesh, boundary.mesh.comm
        self.state_space = space if len(space) == 1 else fd.FunctionSpace(self.mesh, space[0].ufl_element())
        self.state_size = owned_size(self.state_space)
        self.nullspace: list[NullMode] = []
        self.negligible = 0.0  # a state below this size is what rounding leaves of terms that cancel

    @abstractmethod
    def residual(self, w: fd.Function, v: fd.Argument, g: fd.Function) -> ufl.Form:
        """If it holds g, it is linear in it, with coefficients that do not depend on w."""

    @abstractmethod
    def extension(self) -> "Equation":
        """The equation of Eg, which the control norms measure."""

    @cached_property
    def dofs(self) -> Dofs:
        return Dofs(self.space, self.boundary.periodicity)

    @cached_property
    def controlled(self) -> np.ndarray:
        """Masks the unknowns that equal the control's value."""
        return self._on_state(self.boundary.control_nodes) & self.imposes_strongly

    @cached_property
    def dirichlet(self) -> np.ndarray:
        """Masks the unknowns that are controlled or fixed."""
        return self.controlled | self._on_state(self.boundary.fixed_nodes)

    def free_unknowns(self) -> Prolongation:
        """Those that a solve determines: neither held, nor pinned for a gauge."""
        return self.dofs.prolongation(
            ~np.any([self.dirichlet, *(gauge.pinned for gauge in self.nullspace)], axis=0)
        )

    def _on_state(self, nodes: np.ndarray) -> np.ndarray:
        if self.boundary.space != self.state_space:
            return np.zeros(self.dofs.size, dtype=bool)
        return padded(self.boundary.per_component(nodes), self.dofs.size)

    def fixed_values(self) -> np.ndarray:
        """The unknowns at the fixed nodes, and zero at the others."""
        fixed, values = self._on_state(self.boundary.fixed_nodes), np.zeros(self.dofs.size)
        values[fixed] = self.boundary.fixed_values[np.flatnonzero(fixed)]
        return values

    def boundary_values(self, g: np.ndarray) -> np.ndarray:
        """The held unknowns for this control, and zero at the others."""
        values, controlled = self._fixed_values.copy(), np.flatnonzero(self.controlled)
        values[controlled] = g[controlled]
        return values

    @cached_property
    def _fixed_values(self) -> np.ndarray:
        return self.fixed_values()

    def change(self, w: np.ndarray, step: np.ndarray) -> float:
        """The largest change of the state, relative to the new state."""
        if global_count(self.comm, ~np.isfinite(step)):
            return np.inf
        moved, size = (global_max(self.comm, abs(values[: self.state_size])) for values in (step, w + step))
        return moved and moved / max(size, moved, 1e5 * self.negligible)

    def without_nullspace(self, w: np.ndarray) -> np.ndarray:
        for gauge in self.nullspace:
            w = w - gauge.mode * dot(self.comm, gauge.weight, w) / dot(self.comm, gauge.weight, gauge.mode)
        return w

    def damping(self, k: np.ndarray) -> np.ndarray:
        """‖u‖²_Γ / ‖g‖²_Γ for a boundary wave of number k."""
        return np.ones_like(k)

    @contextmanager
    def continuation(self, share: float) -> Iterator[bool]:
        """Inside the block, an easier equation that becomes this one at `share` = 1. Says if there is one."""
        yield False

    def no_state(self, share: float, singular: bool) -> InputError:
        """The error to raise if Newton's method gets no further than `share`."""
        cause = (
            "Newton's method finds no state at the starting control"
            + ", and meets a singular operator" * singular
        )
        return InputError(self.subject, f"{cause}; check the equation, or pass initial=")

    def require_memory(self, saddle: bool) -> None:  # noqa: B027
        """Raise if its factors, or those of its `saddle` system, will not fit."""

    def dissipation(self, u: Expr) -> ufl.Form | None:
        """The power that viscosity takes from a flow."""
        return None

    def pressure(self, w: np.ndarray) -> fd.Function | None:
        """Return the pressure of a flow."""
        return None

    def wall_reaction(self, w: np.ndarray) -> WallReaction | None:
        """Return what the forces of a flow are computed from."""
        return None


SCALAR_KEYWORDS = frozenset({"state_lower", "state_upper", "measurements"})
CONTINUOUS_KEYWORDS = frozenset({"control_on", "fixed", "observe", "objective"})


def boundary_of(statement: Statement, space: WithGeometry) -> Boundary:
    given = statement.fixed or {}
    fixed = {tags: with_shape("fixed", datum, space.value_shape) for tags, datum in given.items()}
    return Boundary(space, statement.control_on, fixed)


def source_of(statement: Statement, equation: Equation) -> tuple[Expr, ufl.Measure] | None:
    """f, with its quadrature rule."""
    if statement.source is None:
        return None
    source = with_shape("source", statement.source, equation.state_space.value_shape)
    dx = equation.rules.for_source(source, statement.quadrature_degree)
    return checked_coefficient("source", source, equation.state_space, dx), dx
