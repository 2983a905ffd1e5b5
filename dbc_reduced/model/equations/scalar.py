"""Diffusion, advection and reaction: −div(κ∇u) + b·∇u + c(u, x) = f."""

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ...errors import InputError, MeshWarning, warn_user
from ...fem.algebra import function_of
from ...fem.boundary import Boundary
from ...fem.data import Datum, as_expression, with_shape
from ...fem.nodal import checked_coefficient, finite_integral
from ...fem.parallel import global_max
from ...fem.quadrature import Quadrature
from ...fem.spaces import cell_diameters, cellwise_space
from ...fem.workarounds import Parameter
from ..statement import Statement
from .equation import CONTINUOUS_KEYWORDS, SCALAR_KEYWORDS, Equation, boundary_of, source_of


class Diffusion(Equation):
    """It is zero on the fixed parts."""

    homogeneous = definite = well_posed = superposes = True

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
    takes = (
        CONTINUOUS_KEYWORDS
        | SCALAR_KEYWORDS
        | {"source", "conductivity", "advection", "reaction", "supg", "robin"}
    )

    def __init__(self, statement: Statement) -> None:
        mesh, degree = statement.mesh, statement.degree or 1
        space = fd.FunctionSpace(mesh, "CG", degree)
        super().__init__(space, Quadrature(mesh, degree), boundary_of(statement, space))
        self._diffusion = Diffusion(self.rules, self.boundary, self._conductivity(statement.conductivity))
        self._source = source_of(statement, self)
        self._reaction, self._robin = statement.reaction, statement.robin
        self._advection: Expr | None = None
        self._stabilisation: fd.Function | None = None
        if statement.advection is not None:
            self._advection = self._velocity(statement.advection, statement.supg)
        elif statement.supg:
            raise InputError("supg", "stabilises advection, and there is none")

        self.imposes_strongly = self._robin is None
        self.homogeneous = self._source is None and self._reaction is None
        self.definite = self.well_posed = self.superposes = self._advection is None and self._reaction is None
        self.subject = "advection" if self._reaction is None else "reaction"

    def residual(self, w: fd.Function, v: fd.Argument, g: fd.Function) -> ufl.Form:
        form, kappa = self._diffusion.residual(w, v, g), self._diffusion.conductivity
        lower_order = []
        if self._advection is not None:
            lower_order.append(ufl.dot(self._advection, ufl.grad(w)))
        if self._reaction is not None and not isinstance(reaction := self._reaction(w), ufl.classes.Zero):
            lower_order.append(reaction)
        form = sum((self.rules.integral(term * v) for term in lower_order), form)
        if self._source is not None:
            form -= self._source[0] * v * self._source[1]
            lower_order.append(-self._source[0])
        if self._stabilisation is not None:
            strong = sum(lower_order) - ufl.div(kappa * ufl.grad(w))
            streamwise = strong * ufl.dot(self._advection, ufl.grad(v))
            form += self._stabilisation * streamwise * self.rules.cells(self.rules.exact_degree(streamwise))
        if self._robin is not None:
            # ε ∂ₙu + u = g makes the flux κ ∂ₙu equal to κ (g − u)/ε.
            form += self.boundary.controlled * kappa / Parameter(self._robin) * (w - g) * v * self.rules.ds
        return form

    def extension(self) -> Equation:
        return self._diffusion

    def damping(self, k: np.ndarray) -> np.ndarray:
        return 1 / (1 + (self._robin or 0) * k) ** 2

    def _conductivity(self, datum: Datum | None) -> Expr | None:
        if datum is None:
            return None
        dx = self.rules.for_stiffness(with_shape("conductivity", datum, ()))
        kappa = checked_coefficient("conductivity", datum, self.space, dx)
        for rule in (dx, self.rules.dx):
            if finite_integral("conductivity", ufl.conditional(ufl.gt(kappa, 0), 0, 1) * rule) != 0:
                raise InputError("conductivity", "must be above 0 everywhere")
        return kappa

    def _velocity(self, datum: Datum, supg: bool) -> Expr:
        vectors = fd.VectorFunctionSpace(self.mesh, "CG", self.rules.degree)
        datum = with_shape("advection", datum, vectors.value_shape)
        velocity = checked_coefficient("advection", datum, vectors, self.rules.dx)
        cells, h = cellwise_space(self.mesh), cell_diameters(self.mesh).dat.data_ro
        speed, kappa = (
            fd.Function(cells).interpolate(expression).dat.data_ro
            for expression in (ufl.sqrt(velocity**2), as_expression(1.0) * self._diffusion.conductivity)
        )
        if supg:
            # τ = h/(2|b|) where advection dominates, and h²/(12κ) where diffusion does.
            h = h / self.rules.degree
            self._stabilisation = function_of(cells, 1 / np.hypot(2 * speed / h, 12 * kappa / h**2))
        elif (peclet := global_max(self.comm, speed * h / (2 * kappa))) > 1 + 1e-9 and self.comm.rank == 0:
            warn_user(
                f"the cell Péclet number |b|h/(2κ) reaches {peclet:.3g}, above 1, so the state may "
                "oscillate; refine the mesh, or set supg",
                MeshWarning,
            )
        return velocity
