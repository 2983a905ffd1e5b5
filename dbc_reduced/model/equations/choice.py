"""The equations by name. A new one is a subclass of `Equation`, and a line here."""

from collections.abc import Callable

from ...errors import InputError, require_choice
from ..statement import Statement, stated
from .equation import SCALAR_KEYWORDS, Equation
from .flow import NavierStokes, Stokes
from .own import OwnEquation
from .scalar import Transport
from .weak import InteriorPenalty, RaviartThomas

EQUATIONS: dict[str, type[Equation]] = {"poisson": Transport, "stokes": Stokes, "navier-stokes": NavierStokes}
DISCRETISATIONS: dict[str, type[Equation]] = {
    "continuous": Transport,
    "raviart-thomas": RaviartThomas,
    "interior-penalty": InteriorPenalty,
}
ALWAYS_TAKEN = {"target", "lower", "upper", "degree", "quadrature_degree"}


def equation_of(statement: Statement) -> Equation:
    kind, name = _chosen(statement)
    for keyword in stated(statement):
        if keyword not in ALWAYS_TAKEN | kind.takes:
            raise InputError(keyword, f"does not go with {name}")
    build: Callable[..., Equation] = kind
    equation = build(statement)
    for keyword in SCALAR_KEYWORDS.intersection(stated(statement)):
        if equation.state_space.value_shape:
            raise InputError(keyword, "needs a scalar state")
    return equation


def _chosen(statement: Statement) -> tuple[type[Equation], str]:
    require_choice("discretisation", statement.discretisation, DISCRETISATIONS)
    if not callable(statement.equation):
        require_choice("equation", statement.equation, EQUATIONS)
    if statement.discretisation != "continuous":
        if statement.equation != "poisson":
            raise InputError("discretisation", f"{statement.discretisation} is for the equation poisson only")
        return DISCRETISATIONS[statement.discretisation], f"the discretisation {statement.discretisation}"
    if callable(statement.equation):
        return (
            OwnEquation,
            "an equation of your own, whose residual holds all its coefficients and conditions",
        )
    return EQUATIONS[statement.equation], f"the equation {statement.equation}"
