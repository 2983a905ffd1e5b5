"""The objectives of flow control."""

import firedrake as fd
import ufl

from ..domain.forms import slope
from ..equations.equation import Equation
from ..errors import InputError
from ..terms.matrices import Matrices
from ..terms.quadratic import Gram, Quadratic
from ..terms.term import Term
from .objective import Objective


class _OfGradients(Objective):
    """A sum of squares of first derivatives."""

    def __init__(self, form: ufl.Form, u: fd.Function, equation: Equation) -> None:
        self._hessian, self._boundary = slope(slope(form, u), u), equation.boundary

    def terms(self, matrices: Matrices) -> list[Term]:
        return [Quadratic([(1.0, Gram(matrices.of(self._hessian), self._boundary.bodies))])]


def dissipation(equation: Equation) -> Objective:
    """ν/2 ‖∇u‖²."""
    u = fd.Function(equation.state_space)
    if (form := equation.dissipation(u)) is None:
        raise InputError("objective", "dissipation needs a flow; set equation to stokes or navier-stokes")
    return _OfGradients(form, u, equation)


def vorticity(equation: Equation) -> Objective:
    """½ ‖curl u‖²."""
    u = fd.Function(equation.state_space)
    if u.ufl_shape != (equation.mesh.geometric_dimension,):
        raise InputError("objective", "vorticity needs a flow; set equation to stokes or navier-stokes")
    return _OfGradients(0.5 * ufl.curl(u) ** 2 * equation.rules.for_stiffness(), u, equation)
