"""The keywords that several equations read alike."""

import ufl
from firedrake.functionspaceimpl import WithGeometry
from ufl.core.expr import Expr

from ..domain.boundary import Boundary
from ..domain.data import with_shape
from ..domain.nodal import checked_coefficient
from ..statement import Statement
from .equation import Equation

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
