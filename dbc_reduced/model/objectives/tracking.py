"""½ ∫ χ |u − u_d|², with the weight χ of the observed part."""

import firedrake as fd
import ufl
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
from ...fem.tags import cell_indicator
from ..equations.equation import Equation
from ..matrices import Matrices
from ..statement import Statement
from ..terms import Gram, Quadratic, Support, Term
from .objective import Objective


class Tracking(Objective):
    """With the interpolant I of the target d, and r = d − Id,
    ½‖u − d‖² = ½‖u − Id‖² − (r, u − Id) + ½‖r‖². So d is integrated once, however costly it is.

    `nodal_target` keeps the target's gaps.
    """

    def __init__(self, statement: Statement, equation: Equation) -> None:
        assert statement.target is not None
        self._space, rules = equation.state_space, equation.rules
        datum = with_shape("target", statement.target, self._space.value_shape)
        self._weight = observation_weight(statement)
        weight, p = 1 if self._weight is None else self._weight, rules.degree
        automatic = 2 * max(p, rules.degree_of(datum)) + rules.degree_of(weight) + rules.extra
        self._dx = rules.cells(statement.quadrature_degree or min(automatic, 2 * p + 8 + rules.extra))
        self._is_plain = self._weight is None and rules.affine
        filled = datum if self._weight is None else self._check_observation(self._weight, datum)

        self._centre = finite_at_nodes("target", filled, self._space)
        self.nodal_target = self._centre if filled is datum else at_nodes("target", datum, self._space)
        self._load, self._constant = None, 0.0
        if not (isinstance(filled, float) or _lies_in(filled, self._space)):
            require_defined_in_cells("target", filled, self._dx)
            rest = filled - function_of(self._space, self._centre)
            self._constant = finite_integral("target", weight * rest**2 * self._dx) / 2
            self._load = flat(fd.assemble(weight * ufl.inner(rest, fd.TestFunction(self._space)) * self._dx))

    def _check_observation(self, weight: Expr, target: Datum) -> Datum:
        """Returns the target with its gaps filled, where they are not observed."""
        require_defined_in_cells("observe", weight, self._dx)
        measure = finite_integral("observe", weight * self._dx)
        if fd.assemble(ufl.conditional(ufl.lt(weight, 0), 1, 0) * self._dx) != 0:
            raise InputError("observe", "as a weight it must not be negative")
        if measure == 0:
            raise InputError("observe", "selects no part of the domain")
        filled, gaps = without_gaps(as_expression(target))
        if gaps is None:
            return target
        cells = gaps.function_space()
        observed = fd.assemble(weight * gaps * fd.TestFunction(cells) * self._dx).dat.data_ro > 0
        if any(cells.mesh().comm.allgather(observed.any())):
            place = first_place(cells, observed)
            raise InputError(
                "target", f"is NaN in the observed cell at {place}; let observe leave out its gaps"
            )
        return filled

    def terms(self, matrices: Matrices) -> list[Term]:
        u, v, weight = fd.TrialFunction(self._space), fd.TestFunction(self._space), self._weight
        form = (1 if weight is None else weight) * ufl.inner(u, v) * self._dx
        gram = matrices.mass if self._is_plain else Gram(matrices.of(form))
        return [Quadratic([(1.0, gram)], self._centre, self._load, self._constant, Support.POINTWISE)]


def observation_weight(statement: Statement) -> Expr | None:
    observe = statement.observe
    if isinstance(observe, tuple):
        return cell_indicator(statement.mesh, "observe", observe)
    return observe if observe is None else with_shape("observe", observe, ())


def _lies_in(datum: Expr, space: fd.functionspaceimpl.WithGeometry) -> bool:
    return isinstance(datum, fd.Function) and datum.ufl_element() == space.ufl_element()
