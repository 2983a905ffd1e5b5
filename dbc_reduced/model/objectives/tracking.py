"""The tracking objective ½ ∫ χ |u − u_d|², with the target u_d and the weight χ of the observed part."""

from copy import copy
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import FormAssembler, get_assembler
from firedrake.functionspaceimpl import WithGeometry
from ufl.core.expr import Expr

from ...errors import InputError
from ...fem.algebra import fill, flat, function_of
from ...fem.clock import holds_time
from ...fem.data import Datum, as_expression, with_shape
from ...fem.nodal import (
    at_nodes,
    finite_at_nodes,
    finite_integral,
    finite_value,
    first_place,
    require_defined_in_cells,
    without_gaps,
)
from ...fem.parallel import global_count
from ...fem.spaces import cellwise_space
from ...fem.tags import cell_indicator
from ..equations.equation import Equation
from ..matrices import Matrices
from ..terms import Gram, Quadratic, Support, Term
from .objective import Objective

if TYPE_CHECKING:
    from ...problem import Problem


class Tracking(Objective):
    """With the target's interpolant Iu_d and the rest r = u_d − Iu_d, in the norm with the weight χ,

        ½ ‖u − u_d‖² = ½ ‖u − Iu_d‖² − (r, u − Iu_d) + ½ ‖r‖².

    So the target is integrated once, however costly it is, and no large terms cancel.

    Args:
        subject: The keyword that gave the `target`.

    Attributes:
        nodal_target: The target at the state's nodes, with the NaNs that it may have where χ = 0.
        observes: Whether χ > 0 anywhere.
    """

    observes = True

    def __init__(self, problem: "Problem", equation: Equation, subject: str, target: Datum) -> None:
        space = equation.state_space
        weight = observation_weight(problem)
        self._subject = subject
        self._target = with_shape(subject, target, space.value_shape)
        self._space = space
        self._weight = 1 if weight is None else weight
        self._dx = equation.rules.for_tracking(self._target, self._weight, problem.quadrature_degree)
        self._uses_mass_matrix = weight is None and equation.rules.affine
        self._weight_varies = holds_time(weight)
        self._check_weight()
        if not (self.observes or self._weight_varies):
            raise InputError("observe", "selects no part of the domain")

        self._filled, self._gaps = (self._target, None) if weight is None else _filled(self._target)
        self._function = fd.Function(space)
        self._rest: tuple[FormAssembler, FormAssembler] | None = None
        if not _lies_in(self._filled, space):
            rest = self._filled - self._function
            forms = self._weight * rest**2 * self._dx, self._weighted_product(rest, fd.TestFunction(space))
            self._rest = get_assembler(forms[0]), get_assembler(forms[1])
        self._integrate_target()

    def now(self) -> "Tracking":
        """Return the same objective, with the target and the weight of the present time."""
        other = copy(self)
        if self._weight_varies:
            other._check_weight()
        other._integrate_target()
        return other

    def _integrate_target(self) -> None:
        subject = self._subject
        self._require_unobserved_gaps()
        self._interpolant = finite_at_nodes(subject, self._filled, self._space)
        has_gaps = self._gaps is not None
        self.nodal_target = at_nodes(subject, self._target, self._space) if has_gaps else self._interpolant
        self._linear: np.ndarray | None = None
        self._constant = 0.0
        if self._rest is not None:
            require_defined_in_cells(subject, self._filled, self._dx)
            fill(self._function, self._interpolant)
            self._constant = finite_value(subject, self._rest[0].assemble()) / 2
            self._linear = flat(self._rest[1].assemble())

    def observed_cells(self) -> fd.Function | None:
        if not isinstance(self._weight, Expr):
            return None
        cells = cellwise_space(self._space.mesh())
        weights, volumes = (
            flat(fd.assemble(f * fd.TestFunction(cells) * self._dx)) for f in (self._weight, 1)
        )
        return function_of(cells, weights / volumes, "observed")

    def terms(self, matrices: Matrices) -> list[Term]:
        if self._uses_mass_matrix:
            gram = matrices.mass
        else:
            form = self._weighted_product(fd.TrialFunction(self._space), fd.TestFunction(self._space))
            gram = Gram(matrices.of(form))
        return [Quadratic([(1.0, gram)], self._interpolant, self._linear, self._constant, Support.POINTWISE)]

    def _weighted_product(self, u: Expr, v: Expr) -> ufl.Form:
        return self._weight * ufl.inner(u, v) * self._dx

    def _check_weight(self) -> None:
        weight = self._weight
        if not isinstance(weight, Expr):
            return
        require_defined_in_cells("observe", weight, self._dx)
        self.observes = finite_integral("observe", weight * self._dx) != 0
        if fd.assemble(ufl.conditional(ufl.lt(weight, 0), 1, 0) * self._dx) != 0:
            raise InputError("observe", "as a weight it must not be negative")

    def _require_unobserved_gaps(self) -> None:
        if self._gaps is None:
            return
        cells = self._gaps.function_space()
        observed = fd.assemble(self._weighted_product(self._gaps, fd.TestFunction(cells))).dat.data_ro > 0
        if global_count(cells.mesh().comm, observed):
            place = first_place(cells, observed)
            cause = f"is NaN in the observed cell at {place}; let observe leave out its gaps"
            raise InputError(self._subject, cause)


def _filled(target: Datum) -> tuple[Datum, fd.Function | None]:
    """Return the target with 0 for its NaNs, and the indicator of the cells that have one."""
    filled, gaps = without_gaps(as_expression(target))
    return (target, None) if gaps is None else (filled, gaps)


def observation_weight(problem: "Problem") -> Expr | None:
    """Return the weight χ, or None if the whole domain is observed."""
    if problem.observe is None:
        return None
    if isinstance(problem.observe, tuple):
        return cell_indicator(problem.mesh, "observe", problem.observe)
    return with_shape("observe", problem.observe, ())


def _lies_in(datum: Datum, space: WithGeometry) -> bool:
    if isinstance(datum, fd.Function):
        return datum.ufl_element() == space.ufl_element()
    return isinstance(datum, float)
