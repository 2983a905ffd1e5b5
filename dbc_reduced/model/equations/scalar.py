"""Diffusion, advection and reaction of a scalar: −div(κ∇u) + b·∇u + c(u, x) = f."""

from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ...errors import InputError, MeshWarning
from ...fem.algebra import flat, function_of
from ...fem.boundary import Boundary
from ...fem.clock import holds_time
from ...fem.data import Datum, as_expression, with_shape
from ...fem.nodal import checked_coefficient, finite_integral
from ...fem.parallel import global_max, warn_together
from ...fem.quadrature import Quadrature
from ...fem.spaces import cell_diameters, cellwise_space
from ...fem.workarounds import Parameter
from .equation import CONTINUOUS_KEYWORDS, SCALAR_KEYWORDS, Equation, boundary_of, source_of
from .walls import walls_of

if TYPE_CHECKING:
    from ...problem import Problem

PECLET_LIMIT = 1 + 1e-9  # above 1 the Galerkin method may oscillate; the rest allows for rounding


class Diffusion(Equation):
    """The equation of the extension Eg: −div(κ∇u) = 0 for each component, with u = 0 on the fixed parts."""

    homogeneous = True
    definite = True
    well_posed = True
    superposes = True

    def __init__(self, rules: Quadrature, boundary: Boundary, conductivity: Expr | None = None) -> None:
        super().__init__(boundary.space, rules, boundary)
        self.conductivity = 1 if conductivity is None else conductivity

    def residual(self, w: fd.Function, v: fd.Argument, g: fd.Function) -> ufl.Form:
        dx = self.rules.for_stiffness(self.conductivity)
        return self.conductivity * ufl.inner(ufl.grad(w), ufl.grad(v)) * dx

    def extension(self) -> Equation:
        return self

    def fixed_values(self) -> np.ndarray:
        return np.zeros(self.dofs.size)


class Transport(Equation):
    """The whole equation, on continuous Lagrange elements. By default it is Poisson's."""

    takes = (
        CONTINUOUS_KEYWORDS
        | SCALAR_KEYWORDS
        | {"source", "conductivity", "advection", "reaction", "supg", "robin", "convection", "flux"}
    )

    def __init__(self, problem: "Problem") -> None:
        degree = problem.degree or self.default_degree
        space = fd.FunctionSpace(problem.mesh, "CG", degree)
        rules = Quadrature(problem.mesh, degree)
        self._walls = walls_of(problem, rules)
        super().__init__(space, rules, boundary_of(problem, space, self._walls))
        self._diffusion = Diffusion(self.rules, self.boundary, self._conductivity(problem.conductivity))
        self._source = source_of(problem, self)
        self._reaction = problem.reaction
        self._robin = problem.robin
        self._advection: Expr | None = None
        self._supg_weight: fd.Function | None = None
        self._has_warned = False
        for wall in self._walls:
            for datum in (wall.q, wall.h, wall.ambient):
                self.watch(wall.subject, datum, wall.ds)
        if problem.advection is not None:
            self._advection = self._velocity(problem.advection)
            self.watch("advection", self._advection, self.rules.dx)
            if problem.supg:
                self._supg_weight = self._streamline_weight(self._advection)
            else:
                self._warn_of_oscillations(self._advection)
        elif problem.supg:
            raise InputError("supg", "stabilises advection, and there is none")

        only_diffuses = self._advection is None and self._reaction is None
        self.definite = only_diffuses
        self.well_posed = only_diffuses
        self.superposes = only_diffuses and not problem.convection  # the extension has zero flux there
        self.homogeneous = self._source is None and self._reaction is None and not self._walls
        self.imposes_strongly = self._robin is None
        self.subject = "advection" if self._reaction is None else "reaction"

    def residual(self, w: fd.Function, v: fd.Argument, g: fd.Function) -> ufl.Form:
        kappa = self._diffusion.conductivity
        lower_order = self._lower_order_terms(w)
        form = self._diffusion.residual(w, v, g)
        for term in lower_order:
            form += self.rules.integral(term * v)
        if self._source is not None:
            form -= self._source.tested_with(v)
            lower_order.append(-self._source.f)
        if self._supg_weight is not None:
            # Streamline-upwind Petrov–Galerkin (Brooks and Hughes): τ (the strong residual, b·∇v).
            strong = sum(lower_order) - ufl.div(kappa * ufl.grad(w))
            streamwise = strong * ufl.dot(self._advection, ufl.grad(v))
            form += self._supg_weight * streamwise * self.rules.cells(self.rules.exact_degree(streamwise))
        for wall in self._walls:
            form += wall.residual(w, v)
        if self._robin is not None:
            # ε ∂ₙu + u = g makes the flux κ ∂ₙu equal to κ (g − u)/ε.
            form += self.boundary.controlled * kappa / Parameter(self._robin) * (w - g) * v * self.rules.ds
        return form

    def extension(self) -> Equation:
        return self._diffusion

    def coefficients_now(self) -> list[tuple[fd.Function, np.ndarray]]:
        coefficients = super().coefficients_now()
        for wall in self._walls:
            if holds_time(wall.h):
                wall.require_transfer()
        if holds_time(self._advection):
            if self._supg_weight is not None:
                coefficients.append((self._supg_weight, flat(self._streamline_weight(self._advection))))
            elif not self._has_warned:
                self._warn_of_oscillations(self._advection)
        return coefficients

    def damping(self, k: np.ndarray) -> np.ndarray:
        """A wave decays like exp(−k·distance), so ε ∂ₙu + u = g gives u = g/(1 + εk) on Γ."""
        return 1 / (1 + (self._robin or 0) * k) ** 2

    def _lower_order_terms(self, u: fd.Function) -> list[Expr]:
        terms = []
        if self._advection is not None:
            terms.append(ufl.dot(self._advection, ufl.grad(u)))
        if self._reaction is not None:
            reaction = self._reaction(u)
            if not isinstance(reaction, ufl.classes.Zero):
                terms.append(reaction)
        return terms

    def _conductivity(self, datum: Datum | None) -> Expr | None:
        if datum is None:
            return None
        dx = self.rules.for_stiffness(with_shape("conductivity", datum, ()))
        kappa = checked_coefficient("conductivity", datum, self.space, dx)
        for rule in (dx, self.rules.dx):
            if finite_integral("conductivity", ufl.conditional(ufl.gt(kappa, 0), 0, 1) * rule) != 0:
                raise InputError("conductivity", "must be above 0 everywhere")
        return kappa

    def _velocity(self, datum: Datum) -> Expr:
        vectors = fd.VectorFunctionSpace(self.mesh, "CG", self.rules.degree)
        datum = with_shape("advection", datum, vectors.value_shape)
        return checked_coefficient("advection", datum, vectors, self.rules.dx)

    def _streamline_weight(self, velocity: Expr) -> fd.Function:
        """Return τ, which is h/(2|b|) where advection dominates, and h²/(12κ) where diffusion does."""
        h = cell_diameters(self.mesh).dat.data_ro / self.rules.degree
        speed = self._in_cells(ufl.sqrt(velocity**2))
        kappa = self._in_cells(self._diffusion.conductivity)
        return function_of(cellwise_space(self.mesh), 1 / np.hypot(2 * speed / h, 12 * kappa / h**2))

    def _warn_of_oscillations(self, velocity: Expr) -> None:
        h = cell_diameters(self.mesh).dat.data_ro
        speed = self._in_cells(ufl.sqrt(velocity**2))
        kappa = self._in_cells(self._diffusion.conductivity)
        peclet = global_max(self.comm, speed * h / (2 * kappa))
        if peclet > PECLET_LIMIT:
            self._has_warned = True
            warn_together(
                self.comm,
                f"the cell Péclet number |b|h/(2κ) reaches {peclet:.3g}, above 1, so the state may "
                "oscillate; refine the mesh, or set supg",
                MeshWarning,
            )

    def _in_cells(self, expression: Expr | int) -> np.ndarray:
        """Return the value at the centre of each cell."""
        # The factor makes a UFL expression of a plain number.
        return fd.Function(cellwise_space(self.mesh)).interpolate(as_expression(1.0) * expression).dat.data_ro
