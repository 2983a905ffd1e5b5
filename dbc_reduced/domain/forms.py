"""What can be read off a form."""

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal


def slope(form: ufl.Form, function: fd.Function, direction: fd.Function | None = None) -> ufl.Form | None:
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
    derivative = slope(form, function)
    constant = derivative is None or function not in derivative.coefficients()
    return constant and not holds_under(form, function, ufl.classes.Condition)
