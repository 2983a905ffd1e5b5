"""The user's own objective: a function from the state to a UFL functional, or to a number.

If the function keeps the state as a symbol in one form, UFL differentiates that form. If it interpolates,
solves or assembles on the way, pyadjoint records those steps, in taped.py. A function can also use the state
in ways that neither sees, such as `u.dat`. That would give a wrong optimum, so it is tried at several states,
and refused if the form or the tape does not reproduce it.
"""

import inspect
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ...errors import InputError
from ...fem.algebra import dot, fill, function_of
from ...fem.clock import TimeFunction, at_time, now, time_functions_in
from ...fem.forms import Frozen, is_on, probes, stays_in_ufl, with_tag_numbers
from ...fem.quadrature import with_rules
from ..equations.equation import Equation
from ..matrices import Matrices
from ..terms import Integral, Shifted, Term
from .objective import Objective
from .taped import DIFFERENCE_STEP, Taped, UserFunction, evaluated

if TYPE_CHECKING:
    from ...problem import Problem

UNTAPED = (
    "cannot be taped: it uses the state in a way that pyadjoint does not record, such as float(), u.dat, "
    "u.at, Constant(...), math functions or an `if` on a value. "
    "Use UFL, interpolate, project, solve and assemble"
)
UNKNOWN_TAG = ("Invalid domain id", "not a valid marker")  # what UFL and Firedrake say of one
# A tape must give the function's value, and its change in a small step, to within these fractions.
# They leave room for the tolerances of the user's own solves.
VALUE_TOLERANCE = 1e-8
SLOPE_TOLERANCE = 1e-3
# What rounding may add to either, as a fraction of a typical value of the function.
VALUE_ROUNDING = 1e-12
CHANGE_ROUNDING = 1e-9


class OwnObjective(Objective):
    """It can be called like the function that it was made from, with that function's data as they were."""

    def __init__(self, problem: "Problem", equation: Equation) -> None:
        given = problem.objective
        if not callable(given) or isinstance(given, Expr | ufl.Form):
            raise InputError("objective", "expected a function that takes the state and returns a UFL form")
        self.sees_pressure = _takes_pressure(given, equation)
        if self.sees_pressure and not isinstance(given, OwnObjective):
            given = _of_both(given)
        self._function: UserFunction = given
        self._space = equation.space if self.sees_pressure else equation.state_space
        self._offset = equation.hydrostatic_offset() if self.sees_pressure else None
        self._comm = equation.comm
        self._rules = equation.rules
        self._quadrature_degree = problem.quadrature_degree
        self._coordinates = equation.mesh.coordinates.dat.data_ro.copy()
        self._state = fd.Function(self._space)
        self._probe_time = now()
        self._positive_probe, self._signed_probe = probes(self._space)
        # One of these two is set.
        self._frozen: Frozen[ufl.Form] | None = None
        self._taped: Taped | None = None
        self._value_at_probe: float = math.nan  # with a tape, the function's value at the positive probe

        result = _first_result(given, self._state)
        earlier = given if isinstance(given, OwnObjective) else None  # the problem is a variant of another
        if earlier is not None and earlier._has_tape_for(equation, self._quadrature_degree):
            self._function = earlier._function
            self._taped = earlier._taped
            self._value_at_probe = earlier._value_at_probe
            self._probe_time = earlier._probe_time
        elif isinstance(result, ufl.Form) and self._is_symbolic(result):
            if self._state not in result.coefficients():
                raise InputError("objective", "does not depend on the state")
            if not is_on(equation.mesh, result):
                raise InputError("objective", "holds data from another mesh")
            self._frozen = Frozen(with_tag_numbers("objective", result), self._state)
            self._function = given if earlier is None else earlier._function
        else:
            self._taped = self._record()
            self._value_at_probe = self._direct_value(self._positive_probe)
            self._check_tape(self._taped)

    def __call__(self, state: fd.Function) -> ufl.Form | float:
        return self._function(state) if self._frozen is None else self._frozen(state)

    @property
    def time_functions(self) -> set[TimeFunction]:
        """Those that it holds."""
        return time_functions_in([self._frozen, self._taped])

    def terms(self, matrices: Matrices) -> list[Term]:
        terms = self._terms()
        return terms if self._offset is None else [Shifted(term, -self._offset) for term in terms]

    def _terms(self) -> list[Term]:
        if self._frozen is None:
            assert self._taped is not None
            return [self._taped]
        form = self._completed(self._frozen.result)
        over_cells = ufl.Form(form.integrals_by_type("cell"))
        over_facets = ufl.Form([part for part in form.integrals() if part.integral_type() != "cell"])
        return [Integral(part, self._state) for part in (over_cells, over_facets) if not part.empty()]

    def confirm(self, state: np.ndarray) -> None:
        """A branch in Python may go another way here. Once the user's data have changed, nothing can tell."""
        if self._offset is not None:
            state = state + self._offset
        if self._taped is not None:
            with at_time(self._probe_time):
                has_same_data = _agree(self._direct_value(self._positive_probe), self._value_at_probe)
            if has_same_data:
                self._require_replay(self._taped, state)
        elif not self._gives_same_form(self._positive_probe, state):
            is_repeatable = self._gives_same_form(self._positive_probe, self._signed_probe)
            if is_repeatable:
                raise InputError("objective", UNTAPED)

    def require_matrices(self) -> None:
        if self._taped is not None:
            self._taped.hessians(self._positive_probe)

    def overflow(self) -> InputError:
        return InputError("objective", "is not finite at the starting control; pass initial= or bounds")

    def _has_tape_for(self, equation: Equation, quadrature_degree: int | None) -> bool:
        if self._taped is None or self._space != equation.state_space:
            return False
        unmoved = np.array_equal(self._coordinates, equation.mesh.coordinates.dat.data_ro)
        return self._quadrature_degree == quadrature_degree and all(self._comm.allgather(unmoved))

    def _is_symbolic(self, result: ufl.Form) -> bool:
        """Return whether this one form is all that the function does with the state."""
        if result.base_form_operators() or len(result.ufl_domains()) > 1:
            return False
        if self._gives_same_form(self._positive_probe, self._signed_probe):
            return True
        # A function that draws new data at every call has only its first call to go by.
        draws_new_data = not self._gives_same_form(self._positive_probe, self._positive_probe)
        return draws_new_data and self._state in result.coefficients() and not self._record().has_stages

    def _gives_same_form(self, first: np.ndarray, second: np.ndarray) -> bool:
        return stays_in_ufl(lambda: self._function(self._state), self._state, trials=[first, second])

    def _record(self) -> Taped:
        return Taped(self._function, self._space, self._completed, self._positive_probe)

    def _completed(self, form: ufl.Form) -> ufl.Form:
        """Return the form with a number for each tag, and a quadrature rule for each integral."""
        return with_rules(with_tag_numbers("objective", form), self._degree_for)

    def _degree_for(self, integrand: Expr) -> int:
        return self._quadrature_degree or self._rules.objective_degree(integrand)

    def _direct_value(self, state: np.ndarray) -> float:
        """Return the value that the user's function itself gives."""
        fill(self._state, state)
        return float(evaluated(self._function, function_of(self._space, state), self._completed))

    def _require_replay(self, taped: Taped, state: np.ndarray) -> None:
        if not _agree(self._direct_value(state), taped.evaluate(state)[0], self._value_at_probe):
            raise InputError("objective", UNTAPED)

    def _check_tape(self, taped: Taped) -> None:
        """The tape must give the function's values at states of other signs and sizes, and its slope."""
        positive = self._positive_probe
        for state in (self._signed_probe, 30 * self._signed_probe, 2 * positive):
            self._require_replay(taped, state)
        if not taped.depends_on_state:
            raise InputError("objective", "does not depend on the state")
        step = DIFFERENCE_STEP * (self._signed_probe + 1)
        value, gradient = taped.evaluate(positive)
        change = self._direct_value(positive + step) - self._direct_value(positive - step)
        predicted = 2 * dot(self._comm, gradient, step)
        allowed = SLOPE_TOLERANCE * dot(self._comm, abs(gradient), abs(step)) + CHANGE_ROUNDING * abs(value)
        if abs(change - predicted) > allowed:
            raise InputError("objective", UNTAPED)


def _takes_pressure(function: Callable[..., object], equation: Equation) -> bool:
    """Return whether the function needs two arguments, the velocity and the pressure."""
    if isinstance(function, OwnObjective):
        needed = 2 if function.sees_pressure else 1
    else:
        try:
            parameters = inspect.signature(function).parameters.values()
        except ValueError:  # a built-in function
            return False
        needed = sum(
            p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
            for p in parameters
        )
    if needed > 2 or (needed == 2 and not equation.solenoidal):
        raise InputError(
            "objective", "must take the state alone or, in a flow, the velocity and the pressure"
        )
    return needed == 2


def _of_both(function: Callable[..., ufl.Form | float]) -> UserFunction:
    return lambda w: function(*ufl.split(w))


def _first_result(function: Callable[..., object], state: fd.Function) -> ufl.Form | float:
    """Call the user's function for the first time, and check the kind of its result."""
    try:
        result = function(state)
    except (ValueError, LookupError) as error:
        if not any(sign in str(error) for sign in UNKNOWN_TAG):
            raise
        cause = "in an integral that it assembles itself, a tag must be a number that the mesh has"
        raise InputError("objective", f"{cause}: {error}") from error
    is_functional = isinstance(result, ufl.Form) and not result.arguments()
    if not (is_functional or isinstance(result, float)):
        raise InputError("objective", "must return an integral without test functions, such as u**4 * dx")
    return result


def _agree(a: float, b: float, typical: float = 0.0) -> bool:
    if not (math.isfinite(a) or math.isfinite(b)):
        return True
    rounding = VALUE_ROUNDING * abs(typical) if math.isfinite(typical) else 0
    return math.isclose(a, b, rel_tol=VALUE_TOLERANCE, abs_tol=rounding)
