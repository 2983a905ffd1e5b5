"""Workarounds for UFL's expressions."""

import firedrake as fd
from ufl.classes import Abs
from ufl.core.expr import Expr

_initialise_abs = Abs.__init__


def _initialise_abs_once(node: Abs, operand: Expr) -> None:
    """Initialise an `Abs`, unless it is its own operand.

    The fault: for abs(abs(x)), `Abs.__new__` returns the inner node, and Python then initialises that node
    again, with itself as the operand. The x is lost, and a traversal never ends.

    This repair is the only one that lasts beyond our own calls. It must, because users build their data
    outside them. It changes no expression that UFL builds correctly.
    """
    if operand is not node:
        _initialise_abs(node, operand)


Abs.__init__ = _initialise_abs_once


def is_circular(expression: Expr) -> bool:
    """Return whether a node is its own operand, as in an abs(abs(x)) that was built before the repair."""
    seen = set()
    waiting = [expression]
    while waiting:
        node = waiting.pop()
        if any(operand is node for operand in node.ufl_operands):
            return True
        if id(node) not in seen:
            seen.add(id(node))
            waiting += node.ufl_operands
    return False


class Parameter(fd.Constant):
    """A `Constant` that UFL sorts by its age alone.

    The fault: UFL orders the operands of a sum by their `repr`, and that of a Constant starts with its
    value. So new values could reorder a form, and have it compiled again.
    """

    def __repr__(self) -> str:
        return f"Parameter({self.count():012d}, {self.dat.data_ro})"
