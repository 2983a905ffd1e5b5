"""The objectives of flow control."""

from collections.abc import Callable

import firedrake as fd
import ufl

from ...errors import InputError
from ...fem.forms import derivative_of
from ..equations.equation import Equation
from ..matrices import Matrices
from ..terms import Gram, Quadratic, Term
from .objective import Objective


class _OfGradients(Objective):
    """A sum of squares of first derivatives."""

    def __init__(self, form: ufl.Form, u: fd.Function, equation: Equation) -> None:
        self._hessian, self._boundary = derivative_of(derivative_of(form, u), u), equation.boundary

    def terms(self, matrices: Matrices) -> list[Term]:
        return [Quadratic([(1.0, Gram(matrices.of(self._hessian), self._boundary.components))])]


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


OBJECTIVES: dict[str, Callable[[Equation], Objective]] = {"dissipation": dissipation, "vorticity": vorticity}
