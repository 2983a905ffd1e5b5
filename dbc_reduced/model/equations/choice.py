"""The equations by name. A new one is a subclass of `Equation`, as equation.py describes, and a line here."""

from collections.abc import Callable
from dataclasses import fields
from typing import TYPE_CHECKING

from ...errors import InputError, require_choice
from .equation import SCALAR_KEYWORDS, Equation
from .flow import NavierStokes, Stokes
from .own import OwnEquation
from .scalar import Transport
from .weak import InteriorPenalty, RaviartThomas

if TYPE_CHECKING:
    from ...problem import Problem

# The values of the keyword `equation`. The command line offers the same.
EQUATIONS: dict[str, type[Equation]] = {
    "poisson": Transport,
    "stokes": Stokes,
    "navier-stokes": NavierStokes,
}
# The values of the keyword `discretisation`, which is for Poisson's equation.
DISCRETISATIONS: dict[str, type[Equation]] = {
    "continuous": Transport,
    "raviart-thomas": RaviartThomas,
    "interior-penalty": InteriorPenalty,
}
ALWAYS_TAKEN = frozenset({"target", "reference", "lower", "upper", "degree", "quadrature_degree", "noise"})


def equation_of(problem: "Problem") -> Equation:
    """Return the problem's equation. A keyword that it has no use for is refused by name."""
    kind = _kind_of(problem)
    keywords = stated(problem)
    for keyword in keywords:
        if keyword not in ALWAYS_TAKEN | kind.takes:
            raise InputError(keyword, f"does not go with {_description(problem)}")
    build: Callable[..., Equation] = kind
    equation = build(problem)
    for keyword in keywords:
        if keyword in SCALAR_KEYWORDS and equation.state_space.value_shape:
            raise InputError(keyword, "needs a scalar state")
    equation.require_memory(saddle=False)
    return equation


def stated(problem: "Problem") -> list[str]:
    """Return the keywords that the problem sets, of those that are None or False by default."""
    optional = [field for field in fields(problem) if field.default is None or field.default is False]
    return [field.name for field in optional if getattr(problem, field.name) is not field.default]


def _kind_of(problem: "Problem") -> type[Equation]:
    require_choice("discretisation", problem.discretisation, DISCRETISATIONS)
    if not callable(problem.equation):
        require_choice("equation", problem.equation, EQUATIONS)
    if problem.discretisation == "continuous":
        return OwnEquation if callable(problem.equation) else EQUATIONS[problem.equation]
    if problem.equation != "poisson":
        raise InputError("discretisation", f"{problem.discretisation} is for the equation poisson only")
    return DISCRETISATIONS[problem.discretisation]


def _description(problem: "Problem") -> str:
    if problem.discretisation != "continuous":
        return f"the discretisation {problem.discretisation}"
    if callable(problem.equation):
        return "an equation of your own, whose residual holds all its coefficients and conditions"
    return f"the equation {problem.equation}"
