"""UFL forms: their derivatives, and the user's own forms, which are checked and kept with their data."""

from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.core.base_form_operator import BaseFormOperator
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal
from ufl.domain import extract_domains

from ..errors import InputError
from .algebra import fill, flat, owned_size
from .clock import TimeFunction, time_functions_in
from .data import copies_of_inputs
from .parallel import global_count
from .spaces import labelled
from .tags import LABELS, Kind, known_name, names_of, select
from .workarounds import Parameter

Symbolic = TypeVar("Symbolic", ufl.Form, Expr)

UNTAGGED = ("everywhere", "otherwise")  # UFL's own names for the domain of an integral


def derivative_of(
    form: ufl.Form, function: fd.Function, direction: fd.Function | None = None
) -> ufl.Form | None:
    """Return the form's Gateaux derivative by the function, or None if it vanishes."""
    if function not in form.coefficients():
        return None
    derivative = expand_derivatives(fd.derivative(form, function, direction))
    return derivative if isinstance(derivative, ufl.Form) and not derivative.empty() else None


def holds_under(form: ufl.Form, function: fd.Function, kind: type) -> bool:
    """Return whether the function stands below a node of that kind, such as a derivative or a condition."""
    nodes = (node for integral in form.integrals() for node in unique_pre_traversal(integral.integrand()))
    return any(
        isinstance(node, kind) and any(terminal is function for terminal in traverse_unique_terminals(node))
        for node in nodes
    )


def is_affine_in(form: ufl.Form, function: fd.Function) -> bool:
    """Return whether the form's derivative is free of the function, and the form does not jump with it."""
    derivative = derivative_of(form, function)
    constant = derivative is None or function not in derivative.coefficients()
    return constant and not holds_under(form, function, ufl.classes.Condition)


def is_on(mesh: fd.MeshGeometry, result: ufl.Form | Expr) -> bool:
    """Return whether all that the form or expression holds lives on this mesh."""
    return all(domain is mesh for domain in extract_domains(result))


def with_tag_numbers(subject: str, form: ufl.Form) -> ufl.Form:
    """Return the form with numbers in place of the names in measures such as ds("right").

    A name or number that tags nothing to integrate over is an `InputError` about `subject`.
    """
    integrals = []
    for integral in form.integrals():
        if integral.subdomain_id() in UNTAGGED:
            integrals.append(integral)
            continue
        for number in _tag_numbers(subject, integral):
            integrals.append(integral.reconstruct(subdomain_id=number))
    return ufl.Form(integrals)


def _tag_numbers(subject: str, integral: ufl.Integral) -> list[int]:
    """A string is read like any other tag: it may be a name, a number, or several between commas."""
    mesh = integral.ufl_domain()
    integral_type = integral.integral_type()
    kind: Kind = "cell" if integral_type == "cell" else "facet"
    tag = integral.subdomain_id()
    names = names_of(mesh)[kind] if isinstance(tag, str) else {}
    words = [tag] if known_name(str(tag), names) else [word.strip() for word in str(tag).split(",")]
    numbers = []
    for word in words:
        if (name := known_name(word, names)) is not None:
            candidates = names[name]
        else:
            candidates = [int(word)] if word.removeprefix("-").isdecimal() else []
        found = [number for number in candidates if _tags_something(mesh, integral_type, number)]
        if not found:
            if integral_type != "interior_facet":
                select(mesh, kind, subject, [word])  # its error lists the tags that there are
            measure = ufl.measure.integral_type_to_measure_name[integral_type]
            raise InputError(subject, f"integrates over {measure}({tag!r}), where the mesh has nothing")
        numbers += found
    return sorted(set(numbers))


def _tags_something(mesh: fd.MeshGeometry, integral_type: str, number: int) -> bool:
    if number == fd.mesh.UNMARKED and integral_type != "cell":  # Firedrake's number for "without a tag"
        return True
    if integral_type == "cell":
        tagged = labelled(mesh, LABELS["cell"], number, mesh.cell_closure[:, -1])
    else:
        facets = mesh.interior_facets if integral_type == "interior_facet" else mesh.exterior_facets
        tagged = labelled(mesh, LABELS["facet"], number, facets.facets)
    return global_count(mesh.comm, tagged) > 0


class Frozen(Generic[Symbolic]):
    """What a function of the user's has returned, with copies of its data. It can stand for that function.

    Args:
        result: The form or expression that the function returned.
        arguments: What it was called with. A call puts others in their place.
    """

    def __init__(self, result: Symbolic, *arguments: Expr) -> None:
        if isinstance(result, ufl.Form):
            expressions = [integral.integrand() for integral in result.integrals()]
        else:
            expressions = [result]
        self.arguments = arguments
        self.result: Symbolic = ufl.replace(result, copies_of_inputs(expressions, but=arguments))

    def __call__(self, *arguments: Expr) -> Symbolic:
        return ufl.replace(self.result, dict(zip(self.arguments, arguments, strict=True)))

    @property
    def time_functions(self) -> set[TimeFunction]:
        """Those that the result holds."""
        return time_functions_in(self.result)

    def equals(self, other: "Frozen[Symbolic]") -> bool:
        """Return whether both have the same structure and data, on this rank."""
        if self._signature() != other._signature():
            return False
        pairs = zip(self._data(), other._data(), strict=True)
        return all(np.array_equal(ours, theirs, equal_nan=True) for ours, theirs in pairs)

    def _signature(self) -> str:
        if isinstance(self.result, ufl.Form):
            return self.result.signature()
        mesh = self.arguments[0].function_space().mesh()
        return (self.result * ufl.dx(mesh)).signature()

    def _data(self) -> list[np.ndarray]:
        inputs = extract_type(self.result, (fd.Function, Parameter)) - set(self.arguments)
        ordered = sorted(inputs, key=lambda datum: (isinstance(datum, Parameter), datum.count()))
        return [datum.values() if isinstance(datum, Parameter) else flat(datum) for datum in ordered]


def probes(space: WithGeometry) -> list[np.ndarray]:
    """Return two states to try a function at: a positive one, and one of both signs."""
    random = np.random.default_rng(space.mesh().comm.rank)
    size = owned_size(space)
    return [random.uniform(0.4, 0.6, size), random.uniform(-0.7, 1.3, size)]


def stays_in_ufl(
    call: Callable[[], Symbolic], state: fd.Function, *others: Expr, trials: Sequence[np.ndarray] = ()
) -> bool:
    """Return whether a function's result holds the state as a symbol only, and not by its values.

    Args:
        call: It calls the function with `state` and `others`.
        trials: Two values of the state, for which the results must be the same. By default the `probes`.
    """
    results = []
    for values in trials or probes(state.function_space()):
        fill(state, values)
        result = call()
        if not isinstance(result, ufl.Form | Expr) or extract_type(result, BaseFormOperator):
            return False
        results.append(Frozen(result, state, *others))
    return all(state.function_space().mesh().comm.allgather(results[0].equals(results[1])))
