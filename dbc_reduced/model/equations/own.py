"""The user's own equation, and the user's own reaction: Python functions that return UFL."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import firedrake as fd
import ufl
from ufl.core.expr import Expr

from ...errors import InputError
from ...fem.data import Shape, is_plain_zero, shape_of
from ...fem.forms import Frozen, is_on, stays_in_ufl, with_tag_numbers
from ...fem.nodal import faults_of, functions_in
from ...fem.quadrature import Quadrature, with_rules
from .equation import CONTINUOUS_KEYWORDS, SCALAR_KEYWORDS, Equation, boundary_of
from .scalar import Diffusion

if TYPE_CHECKING:
    from ...problem import Problem

LEAVES_UFL = (
    "must hold u as a UFL symbol only; interpolate, project, assemble and u.dat cannot be differentiated here"
)


class OwnEquation(Equation):
    """A residual that the user has written, on continuous Lagrange elements.

    Attributes:
        function: It stands for the user's function (u, v) → residual, with copies of its data.
    """

    takes = CONTINUOUS_KEYWORDS | SCALAR_KEYWORDS | {"direction"}

    def __init__(self, problem: "Problem") -> None:
        assert callable(problem.equation)
        mesh = problem.mesh
        degree = problem.degree or self.default_degree
        if shape := _state_shape(problem):
            space = fd.VectorFunctionSpace(mesh, "CG", degree, dim=shape[0])
        else:
            space = fd.FunctionSpace(mesh, "CG", degree)
        super().__init__(space, Quadrature(mesh, degree), boundary_of(problem, space))
        self.function = _frozen_residual(problem.equation, fd.Function(space), fd.TestFunction(space))
        self._quadrature_degree = problem.quadrature_degree

    def residual(self, w: fd.Function, v: fd.Argument, g: fd.Function) -> ufl.Form:
        return with_rules(self.function(w, v), self._degree_for)

    def extension(self) -> Equation:
        return Diffusion(self.rules, self.boundary)

    def _degree_for(self, integrand: Expr) -> int:
        return self._quadrature_degree or self.rules.exact_degree(integrand)


def _state_shape(problem: "Problem") -> Shape:
    """Return the target's shape. Without one, or with a plain 0, any other datum that is a vector tells."""
    time = problem.time
    states = [problem.target] if time is None else [problem.target, time.final_target, time.initial_state]
    for given in states:
        state = getattr(given, "state", given)  # of a Solution
        if state is not None and not is_plain_zero(state):
            return shape_of(state)
    fixed = problem.fixed or {}
    if isinstance(problem.direction, str):
        return (problem.mesh.geometric_dimension,)
    # With actuators, a bound has an entry for each of them.
    others = (
        [problem.lower, problem.upper] if problem.actuators is None else [s for _, s in problem.actuators]
    )
    for datum in (*fixed.values(), problem.direction, problem.reference, *others):
        if isinstance(datum, Expr) and shape_of(datum):
            return shape_of(datum)
    return ()


def _frozen_residual(function: Callable[..., ufl.Form], u: fd.Function, v: fd.Argument) -> Frozen[ufl.Form]:
    """Call the user's function, check what it returns, and keep that with copies of its data."""
    mesh = u.function_space().mesh()
    try:
        form = function(u, v)
    except (ValueError, IndexError, TypeError) as error:
        state = f"a vector of {len(u)} components" if u.ufl_shape else "a scalar"
        cause = f"fails for u and v that are {state}, the shape of the target: {error}"
        raise InputError("equation", cause) from error
    if not isinstance(form, ufl.Form) or form.arguments() != (v,):
        raise InputError("equation", "must return the residual: an integral that is linear in v, without ==")
    if not is_on(mesh, form):
        raise InputError("equation", "holds data from another mesh")
    if not stays_in_ufl(lambda: function(u, v), u, v):
        raise InputError("equation", LEAVES_UFL)
    if u not in form.coefficients():
        raise InputError("equation", "does not depend on the state")
    form = with_tag_numbers("equation", form)
    try:
        ufl.algorithms.compute_form_data(form)
    except (ValueError, ufl.algorithms.check_arities.ArityMismatch) as error:
        raise InputError("equation", f"is no valid residual, which is linear in v: {error}") from error
    return Frozen(form, u, v)


def frozen_reaction(function: Callable[[Expr], Expr], mesh: fd.MeshGeometry, degree: int) -> Frozen[Expr]:
    """Call the user's reaction, check what it returns, and keep that with copies of its data."""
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
        if u in functions_in(condition):  # only a solve can tell
            continue
        if fd.assemble(ufl.conditional(condition, 1, 0) * ufl.dx(mesh, degree=4)) != 0:
            raise InputError("reaction", f"is NaN inside a cell: it takes {cause}")
    return frozen
