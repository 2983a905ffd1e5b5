"""Explicit quadrature rules, so that a form, its derivatives and both methods share one."""

from collections.abc import Callable

import firedrake as fd
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from .data import Datum
from .spaces import is_affine

HIGHEST = 30
_ROUGH = (classes.Conditional, classes.MinValue, classes.MaxValue, classes.Abs)


def polynomial_degree(expression: Datum) -> int:
    """UFL's estimate, raised where it overlooks a jump or a kink inside a cell."""
    expression = apply_algebra_lowering(ufl.as_ufl(expression))
    degree = estimate_total_polynomial_degree(expression)
    return max(degree, 3) if any(isinstance(e, _ROUGH) for e in unique_pre_traversal(expression)) else degree


def is_polynomial(expression: Expr) -> bool:
    def spoils(node: Expr) -> bool:
        if isinstance(node, classes.Power):
            return not (isinstance(node.ufl_operands[1], classes.IntValue) and int(node.ufl_operands[1]) >= 0)
        if isinstance(node, classes.Division):
            return estimate_total_polynomial_degree(node.ufl_operands[1]) > 0
        smooth = isinstance(node, (classes.MathFunction, classes.Atan2, *_ROUGH))
        return smooth and estimate_total_polynomial_degree(node) > 0

    return not any(map(spoils, unique_pre_traversal(apply_algebra_lowering(expression))))


class Quadrature:
    """`dx` and `ds` integrate the product of two functions of the given degree."""

    def __init__(self, mesh: fd.MeshGeometry, degree: int) -> None:
        self.mesh, self.degree, self.affine = mesh, degree, is_affine(mesh)
        self.extra = 0 if self.affine else 2
        self.dx = self.cells(2 * degree + self.extra)
        self.ds = fd.ds(domain=mesh, degree=2 * degree + self.extra)

    def cells(self, degree: int) -> ufl.Measure:
        return fd.dx(domain=self.mesh, degree=degree)

    def degree_of(self, datum: Datum) -> int:
        return min(polynomial_degree(datum), self.degree + 4)

    def for_stiffness(self, conductivity: Datum = 1.0) -> ufl.Measure:
        return self.cells(2 * self.degree + (-2 if self.affine else 2) + self.degree_of(conductivity))

    def for_source(self, source: Datum, chosen: int | None) -> ufl.Measure:
        return self.cells(chosen or self.degree + self.degree_of(source) + self.extra)

    def exact_degree(self, integrand: Expr) -> int:
        """Enough for a polynomial; for anything else the estimate, within reason."""
        most = HIGHEST if is_polynomial(integrand) else 4 * self.degree + 6
        return min(polynomial_degree(integrand) + self.extra, most)

    def integral(self, integrand: Expr) -> ufl.Form:
        return integrand * self.cells(self.exact_degree(integrand))


def with_rules(form: ufl.Form, degree_for: Callable[[Expr], int]) -> ufl.Form:
    """The form with a degree for each integral that names none."""
    rules = [{"quadrature_degree": degree_for(i.integrand())} | i.metadata() for i in form.integrals()]
    return ufl.Form([i.reconstruct(metadata=rule) for i, rule in zip(form.integrals(), rules, strict=True)])
