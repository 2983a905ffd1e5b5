"""The objectives of flow control: dissipation, vorticity and drag."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl

from ...errors import InputError
from ...fem.algebra import flat
from ...fem.forms import derivative_of
from ..equations.equation import Equation
from ..matrices import Matrices
from ..terms import Gram, Integral, Quadratic, Term
from .objective import Objective


class _SquaredGradients(Objective):
    """A quadratic form in ∇u, which is ½ u·Hu for its Hessian H and vanishes on constants."""

    def __init__(self, form: ufl.Form, u: fd.Function, equation: Equation) -> None:
        self._hessian = derivative_of(derivative_of(form, u), u)
        self._boundary = equation.boundary

    def terms(self, matrices: Matrices) -> list[Term]:
        gram = Gram(matrices.of(self._hessian), self._boundary.components)
        return [Quadratic([(1.0, gram)])]


def dissipation(equation: Equation) -> Objective:
    """Return the objective ν/2 ‖∇u‖²."""
    u = fd.Function(equation.state_space)
    form = equation.dissipation(u)
    if form is None:
        raise InputError("objective", "dissipation needs a flow; set equation to stokes or navier-stokes")
    return _SquaredGradients(form, u, equation)


def vorticity(equation: Equation) -> Objective:
    """Return the objective ½ ‖curl u‖²."""
    u = fd.Function(equation.state_space)
    if u.ufl_shape != (equation.mesh.geometric_dimension,):
        raise InputError("objective", "vorticity needs a flow; set equation to stokes or navier-stokes")
    return _SquaredGradients(0.5 * ufl.curl(u) ** 2 * equation.rules.for_stiffness(), u, equation)


class Drag(Objective):
    """The x component of the total force on the controlled boundary."""

    sees_pressure = True

    def __init__(self, equation: Equation) -> None:
        self._equation = equation
        self._w = fd.Function(equation.space)
        found = equation.drag(self._w)
        if found is None:
            raise InputError("objective", "drag needs a flow; set equation to stokes or navier-stokes")
        self._form, self._constant = found

    def terms(self, matrices: Matrices) -> list[Term]:
        return [Integral(self._form, self._w, self._constant)]

    def momentum(self) -> np.ndarray:
        equation = self._equation
        form = equation.inertia(equation.drag_test(), fd.TestFunction(equation.space))
        return flat(fd.assemble(form)) / equation.step_inertia


# The names that the keyword `objective` takes.
OBJECTIVES: dict[str, Callable[[Equation], Objective]] = {
    "dissipation": dissipation,
    "vorticity": vorticity,
    "drag": Drag,
}
