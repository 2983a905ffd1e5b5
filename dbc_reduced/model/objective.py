"""The user's own objective: a function from the state to a UFL functional."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import ufl
from ufl.domain import extract_domains

from ..domain.data import copies_of_inputs, polynomial_degree
from ..errors import InputError


class Objective:
    """The functional, called once and frozen, with quadrature rules that its derivatives share."""

    def __init__(self, function: Callable[[Any], Any], space: Any, default_degree: int | None) -> None:
        if not callable(function):
            raise InputError("objective", "expected a function that takes the state and returns a UFL form")
        self._state = fd.Function(space)
        form = function(self._state)
        if not isinstance(form, ufl.Form) or form.arguments():
            raise InputError("objective", "must return an integral without test functions, such as u**4 * dx")
        if self._state not in form.coefficients():
            raise InputError("objective", "does not depend on the state")
        if any(domain is not space.mesh() for domain in extract_domains(form)):
            raise InputError("objective", "holds data from another mesh")

        copies: dict[Any, Any] = {}
        integrals = []
        for integral in form.integrals():
            copies |= copies_of_inputs(integral.integrand())
            estimate = min(polynomial_degree(integral.integrand()), 4 * space.ufl_element().degree() + 6)
            rule = {"quadrature_degree": default_degree or max(estimate, 2)} | integral.metadata()
            integrals.append(integral.reconstruct(metadata=rule))
        del copies[self._state]
        self._form = ufl.replace(ufl.Form(integrals), copies)

    def __call__(self, state: Any) -> Any:
        return ufl.replace(self._form, {self._state: state})
