"""−div(κ∇u) = 0 in each component: the extension of the control, and the core of the scalar equations."""

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..domain.boundary import Boundary
from ..domain.quadrature import Quadrature
from .equation import Equation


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
