"""−Δu = f with u = g imposed weakly. The control lives on the facets."""

import firedrake as fd
import ufl
from firedrake.functionspaceimpl import WithGeometry

from ...errors import InputError
from ...fem.boundary import Boundary
from ...fem.quadrature import Quadrature
from ...fem.spaces import is_affine
from ..statement import Statement
from .equation import Equation, source_of

PENALTY = 10


class WeaklyImposed(Equation):
    takes = frozenset({"source"})
    subject = "discretisation"
    imposes_strongly = False
    well_posed = superposes = True

    def __init__(self, statement: Statement, space: WithGeometry, traces: WithGeometry) -> None:
        name, boundary = statement.discretisation, Boundary(traces, None, {})
        if statement.degree not in (None, 1):
            raise InputError("degree", f"the discretisation {name} has the lowest order only")
        if boundary.periodicity.joined:
            raise InputError("discretisation", f"{name} does not join periodic seams")
        super().__init__(space, Quadrature(statement.mesh, 1), boundary)
        self._source = source_of(statement, self)
        self.homogeneous = self._source is None

    def extension(self) -> Equation:
        return self

    def _with_source(self, form: ufl.Form, v: fd.Argument) -> ufl.Form:
        return form if self._source is None else form - self._source[0] * v * self._source[1]


class RaviartThomas(WeaklyImposed):
    """Gong and Yan: (σ, τ) − (u, div τ) = −⟨g, τ·n⟩ and (div σ, v) = (f, v)."""

    def __init__(self, statement: Statement) -> None:
        mesh = statement.mesh
        if not is_affine(mesh):
            raise InputError("discretisation", "raviart-thomas needs straight triangles or tetrahedra")
        space = fd.FunctionSpace(mesh, "DG", 0) * fd.FunctionSpace(mesh, "RT", 1)
        super().__init__(statement, space, fd.FunctionSpace(mesh, "HDiv Trace", 0))

    def residual(self, w: fd.Function, v: fd.Argument, g: fd.Function) -> ufl.Form:
        (u, sigma), (v, tau), n = ufl.split(w), ufl.split(v), ufl.FacetNormal(self.mesh)
        inside = ufl.div(sigma) * v + u * ufl.div(tau) - ufl.inner(sigma, tau)
        return self._with_source(inside * self.rules.dx - g * ufl.dot(tau, n) * self.rules.ds, v)


class InteriorPenalty(WeaklyImposed):
    """Benner and Yücel: the symmetric interior penalty method, with the same terms for u − g on Γ."""

    def __init__(self, statement: Statement) -> None:
        mesh = statement.mesh
        if not is_affine(mesh) or mesh.geometric_dimension != 2:
            raise InputError("discretisation", "interior-penalty needs straight triangles")
        spaces = (fd.FunctionSpace(mesh, family, 1, variant="equispaced") for family in ("DG", "HDiv Trace"))
        super().__init__(statement, *spaces)

    def residual(self, w: fd.Function, v: fd.Argument, g: fd.Function) -> ufl.Form:
        n, weight, rules = ufl.FacetNormal(self.mesh), PENALTY / ufl.FacetArea(self.mesh), self.rules
        jump_u, jump_v = ufl.jump(w, n), ufl.jump(v, n)
        between = ufl.dot(ufl.avg(weight) * jump_u - ufl.avg(ufl.grad(w)), jump_v)
        between -= ufl.dot(ufl.avg(ufl.grad(v)), jump_u)
        on_boundary = (w - g) * (weight * v - ufl.dot(ufl.grad(v), n)) - ufl.dot(ufl.grad(w), n) * v
        inside = ufl.inner(ufl.grad(w), ufl.grad(v)) * rules.for_stiffness()
        return self._with_source(inside + between * fd.dS(self.mesh, degree=2) + on_boundary * rules.ds, v)
