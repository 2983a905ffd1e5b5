"""The user's own objective: a function from the state to a UFL functional, or to a taped number."""

import math
from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ...errors import InputError
from ...fem.algebra import dot, fill, function_of
from ...fem.forms import Frozen, is_on, probes, stays_in_ufl
from ...fem.quadrature import polynomial_degree, with_rules
from ..equations.equation import Equation
from ..matrices import Matrices
from ..statement import Statement
from ..terms import Integral, Term
from .objective import Objective
from .taped import Taped, evaluated

UNTAPED = (
    "cannot be taped: it uses the state in a way that pyadjoint does not record, such as float(), u.dat, "
    "u.at, Constant(...), math functions or an `if` on a value. "
    "Use UFL, interpolate, project, solve and assemble"
)


class OwnObjective(Objective):
    """It can stand for the function that it was made from, with that function's data as they were."""

    def __init__(self, statement: Statement, equation: Equation) -> None:
        given = statement.objective
        if not callable(given) or isinstance(given, Expr | ufl.Form):
            raise InputError("objective", "expected a function that takes the state and returns a UFL form")
        self._function: Callable[[fd.Function], ufl.Form | float] = given
        self._space, self._comm = equation.state_space, equation.comm
        self._degree, self._chosen_degree = equation.rules.degree, statement.quadrature_degree
        self._state, self._probes = fd.Function(self._space), probes(self._space)
        self._frozen: Frozen[ufl.Form] | None = None
        self._taped: Taped | None = None
        self._first: float = math.nan  # its value at the first probe

        result = given(self._state)
        if not isinstance(result, ufl.Form | float) or (isinstance(result, ufl.Form) and result.arguments()):
            raise InputError("objective", "must return an integral without test functions, such as u**4 * dx")
        if (
            isinstance(given, OwnObjective)
            and given._taped is not None
            and given._serves(equation, self._chosen_degree)
        ):
            self._function, self._taped, self._first = given._function, given._taped, given._first
        elif isinstance(result, ufl.Form) and self._is_symbolic(result):
            if self._state not in result.coefficients():
                raise InputError("objective", "does not depend on the state")
            if not is_on(equation.mesh, result):
                raise InputError("objective", "holds data from another mesh")
            self._frozen = Frozen(result, self._state)
            self._function = given._function if isinstance(given, OwnObjective) else given
        else:
            self._taped = Taped(given, self._space, self._with_rules, self._probes[0])
            self._first = self._direct(self._probes[0])
            self._check_tape(self._taped)
        self._coordinates = equation.mesh.coordinates.dat.data_ro.copy()

    def __call__(self, state: fd.Function) -> ufl.Form | float:
        return self._function(state) if self._frozen is None else self._frozen(state)

    def terms(self, matrices: Matrices) -> list[Term]:
        if self._frozen is None:
            assert self._taped is not None
            return [self._taped]
        form = self._with_rules(self._frozen.result)
        inside = ufl.Form(form.integrals_by_type("cell"))
        rest = ufl.Form([integral for integral in form.integrals() if integral.integral_type() != "cell"])
        return [Integral(part, self._state) for part in (inside, rest) if not part.empty()]

    def confirm(self, state: np.ndarray) -> None:
        """A branch in Python may go another way here. Once the user's data have changed, nothing can tell."""
        if self._taped is not None:
            if _agree(self._direct(self._probes[0]), self._first):
                self._require_replay(self._taped, state)
        elif not self._is_symbolic_at([self._probes[0], state]) and self._is_symbolic_at(self._probes):
            raise InputError("objective", UNTAPED)

    def require_matrices(self) -> None:
        if self._taped is not None:
            self._taped.hessians(self._probes[0])

    def overflow(self) -> InputError:
        return InputError("objective", "is not finite at the starting control; pass initial= or bounds")

    def _serves(self, equation: Equation, chosen_degree: int | None) -> bool:
        unmoved = np.array_equal(self._coordinates, equation.mesh.coordinates.dat.data_ro)
        return (self._space, self._chosen_degree) == (equation.state_space, chosen_degree) and all(
            self._comm.allgather(unmoved)
        )

    def _is_symbolic(self, result: ufl.Form) -> bool:
        if result.base_form_operators() or len(result.ufl_domains()) > 1:
            return False
        # A function that draws new data at every call has only its first call to go by.
        return self._is_symbolic_at(self._probes) or (
            not self._is_symbolic_at([self._probes[0]] * 2)
            and self._state in result.coefficients()
            and not Taped(self._function, self._space, self._with_rules, self._probes[0]).has_stages
        )

    def _is_symbolic_at(self, trials: list[np.ndarray]) -> bool:
        return stays_in_ufl(lambda: self._function(self._state), self._state, trials=trials)

    def _with_rules(self, form: ufl.Form) -> ufl.Form:
        def degree(integrand: Expr) -> int:
            return self._chosen_degree or max(min(polynomial_degree(integrand), 4 * self._degree + 6), 2)

        return with_rules(form, degree)

    def _direct(self, state: np.ndarray) -> float:
        fill(self._state, state)
        return float(evaluated(self._function, function_of(self._space, state), self._with_rules))

    def _require_replay(self, taped: Taped, state: np.ndarray) -> None:
        if not _agree(self._direct(state), taped.evaluate(state)[0], self._first):
            raise InputError("objective", UNTAPED)

    def _check_tape(self, taped: Taped) -> None:
        """The tape must give the function's values elsewhere too, and its slope."""
        positive, mixed = self._probes
        for state in (mixed, 30 * mixed, 2 * positive):
            self._require_replay(taped, state)
        if not taped.depends_on_state:
            raise InputError("objective", "does not depend on the state")
        step = 1e-5 * (mixed + 1)
        value, gradient = taped.evaluate(positive)
        change, predicted = (
            self._direct(positive + step) - self._direct(positive - step),
            2 * dot(self._comm, gradient, step),
        )
        allowed = 1e-3 * dot(self._comm, abs(gradient), abs(step)) + 1e-9 * abs(value)
        if abs(change - predicted) > allowed:
            raise InputError("objective", UNTAPED)


def _agree(a: float, b: float, size: float = 0.0) -> bool:
    if not (math.isfinite(a) or math.isfinite(b)):
        return True
    return math.isclose(a, b, rel_tol=1e-8, abs_tol=1e-12 * abs(size) if math.isfinite(size) else 0)
