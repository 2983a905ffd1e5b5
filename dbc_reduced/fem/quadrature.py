"""Explicit quadrature rules, so that a form, its derivatives and both methods share one.

The degrees define the discrete problem: a change to one of them changes results.
"""

from collections.abc import Callable

import firedrake as fd
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from .data import Datum
from .spaces import is_affine

HIGHEST_DEGREE = 30  # beyond it, a rule has thousands of points in a tetrahedron
ROUGH_DEGREE = 3  # the least for a datum with a jump or a kink, so that several points sample each cell
DATUM_EXCESS = 4  # a datum counts as a polynomial of at most this many degrees above the elements'
_ROUGH = (classes.Conditional, classes.MinValue, classes.MaxValue, classes.Abs)


def polynomial_degree(expression: Datum) -> int:
    """Return UFL's estimate of the degree, raised where it overlooks a jump or a kink inside a cell."""
    expression = _lowered(ufl.as_ufl(expression))
    degree = estimate_total_polynomial_degree(expression)
    is_rough = any(isinstance(node, _ROUGH) for node in unique_pre_traversal(expression))
    return max(degree, ROUGH_DEGREE) if is_rough else degree


def is_polynomial(expression: Expr) -> bool:
    """Return whether the expression is a polynomial in each cell."""
    return all(map(_keeps_polynomials, unique_pre_traversal(_lowered(expression))))


def _lowered(expression: Expr) -> Expr:
    """UFL estimates no degree for `diff` until that is carried out."""
    has_diff = any(isinstance(node, classes.VariableDerivative) for node in unique_pre_traversal(expression))
    return expand_derivatives(expression) if has_diff else apply_algebra_lowering(expression)


def _keeps_polynomials(node: Expr) -> bool:
    if isinstance(node, classes.Power):
        exponent = node.ufl_operands[1]
        return isinstance(exponent, classes.IntValue) and int(exponent) >= 0
    if isinstance(node, classes.Division):
        return estimate_total_polynomial_degree(node.ufl_operands[1]) == 0
    if isinstance(node, (classes.MathFunction, classes.Atan2, *_ROUGH)):
        return estimate_total_polynomial_degree(node) == 0
    return True


class Quadrature:
    """The rules for elements of one degree p on one mesh.

    Attributes:
        affine: Whether the cells are straight triangles or tetrahedra.
        extra: The degrees that are added for the Jacobian of other cells.
        dx, ds: They integrate the product of two functions of degree p.
    """

    def __init__(self, mesh: fd.MeshGeometry, degree: int) -> None:
        self.mesh = mesh
        self.degree = degree
        self.affine = is_affine(mesh)
        self.extra = 0 if self.affine else 2
        self.dx = self.cells(2 * degree + self.extra)
        self.ds = fd.ds(domain=mesh, degree=2 * degree + self.extra)
        # UFL's estimate for what is no polynomial grows with each function that is applied. This caps it.
        self._highest_estimate = 4 * degree + 6

    def cells(self, degree: int) -> ufl.Measure:
        """Return the measure over all cells that is exact for this degree."""
        return fd.dx(domain=self.mesh, degree=degree)

    def degree_of(self, datum: Datum) -> int:
        """Return the polynomial degree that a datum counts as."""
        return min(polynomial_degree(datum), self.degree + DATUM_EXCESS)

    def for_stiffness(self, conductivity: Datum = 1.0) -> ufl.Measure:
        """Return the measure for κ ∇u·∇v. Only on affine cells does a gradient have a lower degree."""
        gradients = 2 * (self.degree - 1) if self.affine else 2 * self.degree
        return self.cells(gradients + self.extra + self.degree_of(conductivity))

    def for_mass(self, capacity: Datum) -> ufl.Measure:
        """Return the measure for c u v."""
        return self.cells(2 * self.degree + self.extra + self.degree_of(capacity))

    def for_source(self, source: Datum, chosen: int | None) -> ufl.Measure:
        """Return the measure for f v, of the degree that the user has `chosen` if there is one."""
        return self.cells(chosen or self.degree + self.degree_of(source) + self.extra)

    def for_tracking(self, target: Datum, weight: Datum, chosen: int | None) -> ufl.Measure:
        """Return the measure for χ |u − u_d|², of the degree that the user has `chosen` if there is one."""
        needed = 2 * max(self.degree, self.degree_of(target)) + self.degree_of(weight)
        return self.cells(chosen or min(needed, 2 * (self.degree + DATUM_EXCESS)) + self.extra)

    def exact_degree(self, integrand: Expr) -> int:
        """Return a degree that is enough for a polynomial, and for anything else the capped estimate."""
        highest = HIGHEST_DEGREE if is_polynomial(integrand) else self._highest_estimate
        return min(polynomial_degree(integrand) + self.extra, highest)

    def objective_degree(self, integrand: Expr) -> int:
        """Return the degree for an integrand of the user's objective: the capped estimate, and at least 2."""
        return max(min(polynomial_degree(integrand), self._highest_estimate), 2)

    def integral(self, integrand: Expr) -> ufl.Form:
        """Return the integral over all cells, with the `exact_degree`."""
        return integrand * self.cells(self.exact_degree(integrand))


def with_rules(form: ufl.Form, degree_for: Callable[[Expr], int]) -> ufl.Form:
    """Return the form with the degree `degree_for(integrand)` for each integral that names none."""
    integrals = []
    for integral in form.integrals():
        metadata = {"quadrature_degree": degree_for(integral.integrand())} | integral.metadata()
        integrals.append(integral.reconstruct(metadata=metadata))
    return ufl.Form(integrals)
