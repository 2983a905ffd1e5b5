"""The tracking objective ½ ∫ χ |u − u_d|², with the target u_d and the weight χ of the observed part."""

from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from ufl.core.expr import Expr

from ...errors import InputError
from ...fem.algebra import flat, function_of
from ...fem.data import Datum, as_expression, with_shape
from ...fem.nodal import (
    at_nodes,
    finite_at_nodes,
    finite_integral,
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

    Attributes:
        nodal_target: The target at the state's nodes, with the NaNs that it may have where χ = 0.
    """

    def __init__(self, problem: "Problem", equation: Equation) -> None:
        assert problem.target is not None
        space = equation.state_space
        target = with_shape("target", problem.target, space.value_shape)
        weight = observation_weight(problem)
        self._space = space
        self._weight = 1 if weight is None else weight
        self._dx = equation.rules.for_tracking(target, self._weight, problem.quadrature_degree)
        self._uses_mass_matrix = weight is None and equation.rules.affine

        filled = target
        if weight is not None:
            self._check_weight(weight)
            filled = self._without_unobserved_gaps(target)
        self._interpolant = finite_at_nodes("target", filled, space)
        self.nodal_target = self._interpolant if filled is target else at_nodes("target", target, space)

        self._linear: np.ndarray | None = None
        self._constant = 0.0
        if not _lies_in(filled, space):
            require_defined_in_cells("target", filled, self._dx)
            rest = filled - function_of(space, self._interpolant)
            self._constant = finite_integral("target", self._weight * rest**2 * self._dx) / 2
            self._linear = flat(fd.assemble(self._weighted_product(rest, fd.TestFunction(space))))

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

    def _check_weight(self, weight: Expr) -> None:
        require_defined_in_cells("observe", weight, self._dx)
        measure = finite_integral("observe", weight * self._dx)
        if fd.assemble(ufl.conditional(ufl.lt(weight, 0), 1, 0) * self._dx) != 0:
            raise InputError("observe", "as a weight it must not be negative")
        if measure == 0:
            raise InputError("observe", "selects no part of the domain")

    def _without_unobserved_gaps(self, target: Datum) -> Datum:
        """Return the target with 0 for its NaNs. One in a cell that is observed is an error."""
        filled, gaps = without_gaps(as_expression(target))
        if gaps is None:
            return target
        cells = gaps.function_space()
        observed = fd.assemble(self._weighted_product(gaps, fd.TestFunction(cells))).dat.data_ro > 0
        if global_count(cells.mesh().comm, observed):
            place = first_place(cells, observed)
            raise InputError(
                "target", f"is NaN in the observed cell at {place}; let observe leave out its gaps"
            )
        return filled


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
