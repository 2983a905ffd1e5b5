"""UFL forms: their derivatives, and users' forms kept with copies of their data."""

from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal
from ufl.domain import extract_domains

from .algebra import fill, flat, owned_size
from .data import copies_of_inputs
from .workarounds import Parameter


def derivative_of(
    form: ufl.Form, function: fd.Function, direction: fd.Function | None = None
) -> ufl.Form | None:
    """The derivative, or None if it vanishes."""
    if function not in form.coefficients():
        return None
    derivative = expand_derivatives(fd.derivative(form, function, direction))
    return derivative if isinstance(derivative, ufl.Form) and not derivative.empty() else None


def holds_under(form: ufl.Form, function: fd.Function, kind: type) -> bool:
    """Whether the function stands below a node of that kind."""
    nodes = (node for integral in form.integrals() for node in unique_pre_traversal(integral.integrand()))
    return any(
        isinstance(node, kind) and any(terminal is function for terminal in traverse_unique_terminals(node))
        for node in nodes
    )


def is_affine_in(form: ufl.Form, function: fd.Function) -> bool:
    """A step has the derivative zero, so conditions count too."""
    derivative = derivative_of(form, function)
    constant = derivative is None or function not in derivative.coefficients()
    return constant and not holds_under(form, function, ufl.classes.Condition)


Symbolic = TypeVar("Symbolic", ufl.Form, Expr)


class Frozen(Generic[Symbolic]):
    """Calling it puts other arguments in the place of those that it was made with."""

    def __init__(self, result: Symbolic, *arguments: Expr) -> None:
        parts = [i.integrand() for i in result.integrals()] if isinstance(result, ufl.Form) else [result]
        self.arguments = arguments
        self.result: Symbolic = ufl.replace(result, copies_of_inputs(parts, but=arguments))

    def __call__(self, *arguments: Expr) -> Symbolic:
        return ufl.replace(self.result, dict(zip(self.arguments, arguments, strict=True)))

    def equals(self, other: "Frozen[Symbolic]") -> bool:
        """Whether both have the same structure and data, on this rank."""
        if self._signature() != other._signature():
            return False
        pairs = zip(self._data(), other._data(), strict=True)
        return all(np.array_equal(ours, theirs, equal_nan=True) for ours, theirs in pairs)

    def _signature(self) -> str:
        mesh = self.arguments[0].function_space().mesh()
        return (self.result if isinstance(self.result, ufl.Form) else self.result * ufl.dx(mesh)).signature()

    def _data(self) -> list[np.ndarray]:
        inputs = extract_type(self.result, (fd.Function, Parameter)) - set(self.arguments)
        ordered = sorted(inputs, key=lambda datum: (isinstance(datum, Parameter), datum.count()))
        return [datum.values() if isinstance(datum, Parameter) else flat(datum) for datum in ordered]


def probes(space: WithGeometry) -> list[np.ndarray]:
    """States to try a function at: a positive one, and one of both signs."""
    random, size = np.random.default_rng(space.mesh().comm.rank), owned_size(space)
    return [random.uniform(0.4, 0.6, size), random.uniform(-0.7, 1.3, size)]


def stays_in_ufl(
    call: Callable[[], Symbolic], state: fd.Function, *others: Expr, trials: Sequence[np.ndarray] = ()
) -> bool:
    """Whether the result holds the state as a symbol only, and so is the same whatever its values."""
    results = []
    for values in trials or probes(state.function_space()):
        fill(state, values)
        result = call()
        if not isinstance(result, ufl.Form | Expr) or extract_type(
            result, ufl.core.base_form_operator.BaseFormOperator
        ):
            return False
        results.append(Frozen(result, state, *others))
    return all(state.function_space().mesh().comm.allgather(results[0].equals(results[1])))


def is_on(mesh: fd.MeshGeometry, result: ufl.Form | Expr) -> bool:
    return all(domain is mesh for domain in extract_domains(result))
