"""The user's own equation, and the user's own reaction."""

from collections.abc import Callable

import firedrake as fd
import ufl
from ufl.core.expr import Expr

from ...errors import InputError
from ...fem.data import Shape, shape_of
from ...fem.forms import Frozen, is_on, stays_in_ufl
from ...fem.nodal import faults_of, functions_in
from ...fem.quadrature import Quadrature, with_rules
from ..statement import Statement
from .equation import CONTINUOUS_KEYWORDS, SCALAR_KEYWORDS, Equation, boundary_of
from .scalar import Diffusion

LEAVES_UFL = (
    "must hold u as a UFL symbol only; interpolate, project, assemble and u.dat cannot be differentiated here"
)


class OwnEquation(Equation):
    """`function` is the residual with its data frozen."""

    takes = CONTINUOUS_KEYWORDS | SCALAR_KEYWORDS | {"direction"}

    def __init__(self, statement: Statement) -> None:
        assert callable(statement.equation)
        mesh, degree, shape = statement.mesh, statement.degree or 1, _state_shape(statement)
        space = (
            fd.VectorFunctionSpace(mesh, "CG", degree, dim=shape[0])
            if shape
            else fd.FunctionSpace(mesh, "CG", degree)
        )
        super().__init__(space, Quadrature(mesh, degree), boundary_of(statement, space))
        function, u, v = statement.equation, fd.Function(space), fd.TestFunction(space)
        try:
            form = function(u, v)
        except (ValueError, IndexError, TypeError) as error:
            state = f"a vector of {shape[0]} components" if shape else "a scalar"
            cause = f"fails for u and v that are {state}, the shape of the target: {error}"
            raise InputError("equation", cause) from error
        if not isinstance(form, ufl.Form) or form.arguments() != (v,):
            raise InputError(
                "equation", "must return the residual: an integral that is linear in v, without =="
            )
        if not is_on(mesh, form):
            raise InputError("equation", "holds data from another mesh")
        if not stays_in_ufl(lambda: function(u, v), u, v):
            raise InputError("equation", LEAVES_UFL)
        if u not in form.coefficients():
            raise InputError("equation", "does not depend on the state")
        try:
            ufl.algorithms.compute_form_data(form)
        except (ValueError, ufl.algorithms.check_arities.ArityMismatch) as error:
            raise InputError("equation", f"is no valid residual, which is linear in v: {error}") from error
        self.function, self._degree = Frozen(form, u, v), statement.quadrature_degree

    def residual(self, w: fd.Function, v: fd.Argument, g: fd.Function) -> ufl.Form:
        return with_rules(
            self.function(w, v), lambda integrand: self._degree or self.rules.exact_degree(integrand)
        )

    def extension(self) -> Equation:
        return Diffusion(self.rules, self.boundary)


def _state_shape(statement: Statement) -> Shape:
    """That of the target; without one, or with a plain 0, that of any other datum."""
    data = [
        statement.target,
        *(statement.fixed or {}).values(),
        statement.direction,
        statement.lower,
        statement.upper,
    ]
    telling = [
        datum for datum in data if datum is not None and (datum is statement.target or shape_of(datum))
    ]
    return next((shape_of(d) for d in telling if not (isinstance(d, float) and d == 0)), ())


def frozen_reaction(function: Callable[[Expr], Expr], mesh: fd.MeshGeometry, degree: int) -> Frozen[Expr]:
    if not callable(function) or isinstance(function, Expr):
        raise InputError("reaction", "expected a function of u, such as lambda u: 10 * u**3")
    u = fd.Function(fd.FunctionSpace(mesh, "CG", degree))
    result = function(u)
    if not isinstance(result, Expr | float | int) or ufl.as_ufl(result).ufl_shape:
        raise InputError("reaction", "must return a scalar UFL expression, without dx")
    if not is_on(mesh, ufl.as_ufl(result)):
        raise InputError("reaction", "holds data from another mesh")
    if not stays_in_ufl(lambda: ufl.as_ufl(function(u)), u):
        raise InputError("reaction", LEAVES_UFL)
    frozen = Frozen(ufl.as_ufl(result), u)
    if u not in functions_in(frozen.result) and not isinstance(frozen.result, ufl.classes.Zero):
        raise InputError(
            "reaction", "does not hold u; a linear one is written 30*u, and a term without u is a source"
        )
    for cause, condition in faults_of(frozen.result).items():
        if u not in functions_in(condition) and fd.assemble(
            ufl.conditional(condition, 1, 0) * ufl.dx(mesh, degree=4)
        ):
            raise InputError("reaction", f"is NaN inside a cell: it takes {cause}")
    return frozen
