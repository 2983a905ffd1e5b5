"""Walls of a scalar equation: convection κ∂ₙu + h (u − u∞) = 0, and a given flux κ∂ₙu = q."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import ufl
from ufl.core.expr import Expr

from ...errors import InputError
from ...fem.data import Datum, as_expression, with_shape
from ...fem.nodal import faults_of, finite_integral
from ...fem.parallel import global_count
from ...fem.quadrature import Quadrature
from ...fem.spaces import facet_indicator
from ...fem.tags import Tag, tagged_facets

if TYPE_CHECKING:
    from ...problem import Problem


@dataclass(frozen=True)
class Wall:
    """A part of the boundary through which q + h (u∞ − u) flows in.

    Attributes:
        subject, tags: The keyword and the tags that the user gave.
        facets: A mask of the boundary facets.
        ds: A rule that is exact for polynomial data.
    """

    subject: str
    tags: tuple[Tag, ...]
    facets: np.ndarray
    ds: ufl.Measure
    q: Expr | None = None
    h: Expr | None = None
    ambient: Expr | None = None

    def require_transfer(self) -> None:
        """Raise if h is negative."""
        if finite_integral("convection", ufl.conditional(ufl.lt(self.h, 0), 1, 0) * self.ds) != 0:
            raise InputError("convection", "the transfer coefficient h must not be negative")

    def residual(self, u: Expr, v: Expr) -> ufl.Form:
        inflow: Expr = self.q if self.h is None else self.h * (self.ambient - u)
        return -inflow * v * self.ds


def walls_of(problem: "Problem", rules: Quadrature) -> list[Wall]:
    """Return the problem's walls. Their data vanish off their facets."""
    walls = []
    for tags, (h, ambient) in (problem.convection or {}).items():
        facets = tagged_facets(problem.mesh, "convection", tags)
        ds = _rule(rules, rules.degree_of(h) + max(rules.degree_of(ambient), rules.degree))
        coefficient = _on_facets("convection", h, facets, ds)
        outside = _on_facets("convection", ambient, facets, ds)
        walls.append(Wall("convection", tags, facets, ds, h=coefficient, ambient=outside))
        walls[-1].require_transfer()
    for tags, q in (problem.flux or {}).items():
        facets = tagged_facets(problem.mesh, "flux", tags)
        ds = _rule(rules, rules.degree_of(q))
        walls.append(Wall("flux", tags, facets, ds, q=_on_facets("flux", q, facets, ds)))
    for number, wall in enumerate(walls):
        for other in walls[:number]:
            if global_count(problem.mesh.comm, wall.facets & other.facets):
                raise InputError(
                    wall.subject,
                    f"{','.join(map(str, wall.tags))!r} already has a {other.subject} condition, in part or "
                    "whole; a wall has one. To add a flux q to convection, raise the ambient value by q/h",
                )
    return walls


def _rule(rules: Quadrature, degree_of_inflow: int) -> ufl.Measure:
    return ufl.ds(rules.mesh, degree=degree_of_inflow + rules.degree + rules.extra)


def _on_facets(subject: str, datum: Datum, facets: np.ndarray, ds: ufl.Measure) -> Expr:
    """Return the datum on the facets, and zero elsewhere, where it need not be defined."""
    expression = as_expression(with_shape(subject, datum, ()))
    indicator = facet_indicator(ds.ufl_domain(), facets)
    if isinstance(indicator, Expr):
        expression = ufl.conditional(ufl.gt(indicator, 0.5), expression, 0)
    for cause, condition in faults_of(expression).items():
        if finite_integral(subject, ufl.conditional(condition, 1.0, 0.0) * ds) != 0:
            raise InputError(subject, f"is NaN on its part of the boundary: it takes {cause}")
    if not isinstance(datum, float) or not np.isfinite(datum):
        finite_integral(subject, expression**2 * ds)
    return expression
