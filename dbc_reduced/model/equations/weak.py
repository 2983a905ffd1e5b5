"""Poisson's equation −Δu = f, with u = g imposed weakly. The control lives on the facets."""

from typing import TYPE_CHECKING

import firedrake as fd
import ufl
from firedrake.functionspaceimpl import WithGeometry

from ...errors import InputError
from ...fem.boundary import Boundary
from ...fem.quadrature import Quadrature
from ...fem.spaces import is_affine
from .equation import Equation, source_of

if TYPE_CHECKING:
    from ...problem import Problem

# The interior penalty, times the facet's length. It makes degree 1 coercive on well-shaped triangles.
PENALTY = 10


class WeaklyImposed(Equation):
    """What the weak discretisations share: the lowest order, and control on the whole boundary.

    Args:
        space: That of the unknowns.
        traces: That of the control.
    """

    takes = frozenset({"source"})
    subject = "discretisation"
    imposes_strongly = False
    well_posed = True
    superposes = True

    def __init__(self, problem: "Problem", space: WithGeometry, traces: WithGeometry) -> None:
        name = problem.discretisation
        boundary = Boundary(traces, control_on=None, fixed={})
        if problem.degree not in (None, 1):
            raise InputError("degree", f"the discretisation {name} has the lowest order only")
        if boundary.periodicity.joined:
            raise InputError("discretisation", f"{name} does not join periodic seams")
        super().__init__(space, Quadrature(problem.mesh, 1), boundary)
        self._source = source_of(problem, self)
        self.homogeneous = self._source is None

    def extension(self) -> Equation:
        return self

    def _with_source(self, form: ufl.Form, v: fd.Argument) -> ufl.Form:
        return form if self._source is None else form - self._source.tested_with(v)


class RaviartThomas(WeaklyImposed):
    """The mixed form of Gong and Yan, with the flux σ = −∇u:

    (σ, τ) − (u, div τ) = −⟨g, τ·n⟩   and   (div σ, v) = (f, v).
    """

    def __init__(self, problem: "Problem") -> None:
        mesh = problem.mesh
        if not is_affine(mesh) or mesh.geometric_dimension == 1:
            raise InputError("discretisation", "raviart-thomas needs straight triangles or tetrahedra")
        space = fd.FunctionSpace(mesh, "DG", 0) * fd.FunctionSpace(mesh, "RT", 1)
        super().__init__(problem, space, fd.FunctionSpace(mesh, "HDiv Trace", 0))

    def residual(self, w: fd.Function, v: fd.Argument, g: fd.Function) -> ufl.Form:
        u, sigma = ufl.split(w)
        v, tau = ufl.split(v)
        n = ufl.FacetNormal(self.mesh)
        inside = ufl.div(sigma) * v + u * ufl.div(tau) - ufl.inner(sigma, tau)
        return self._with_source(inside * self.rules.dx - g * ufl.dot(tau, n) * self.rules.ds, v)


class InteriorPenalty(WeaklyImposed):
    """The symmetric interior penalty method, as Benner and Yücel use it: on Γ, u − g counts as the jump."""

    def __init__(self, problem: "Problem") -> None:
        mesh = problem.mesh
        if not is_affine(mesh) or mesh.geometric_dimension != 2:
            raise InputError("discretisation", "interior-penalty needs straight triangles")
        space = fd.FunctionSpace(mesh, "DG", 1, variant="equispaced")
        traces = fd.FunctionSpace(mesh, "HDiv Trace", 1, variant="equispaced")
        super().__init__(problem, space, traces)

    def residual(self, w: fd.Function, v: fd.Argument, g: fd.Function) -> ufl.Form:
        n = ufl.FacetNormal(self.mesh)
        weight = PENALTY / ufl.FacetArea(self.mesh)
        jump_u = ufl.jump(w, n)
        jump_v = ufl.jump(v, n)
        inside = ufl.inner(ufl.grad(w), ufl.grad(v))
        between = ufl.dot(ufl.avg(weight) * jump_u - ufl.avg(ufl.grad(w)), jump_v)
        between -= ufl.dot(ufl.avg(ufl.grad(v)), jump_u)
        on_boundary = (w - g) * (weight * v - ufl.dot(ufl.grad(v), n)) - ufl.dot(ufl.grad(w), n) * v
        form = inside * self.rules.for_stiffness() + between * fd.dS(self.mesh, degree=2)
        return self._with_source(form + on_boundary * self.rules.ds, v)
