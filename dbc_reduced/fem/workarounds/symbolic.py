"""Workarounds for UFL, Firedrake and pyadjoint."""

import firedrake as fd
from ufl.classes import Abs
from ufl.core.expr import Expr

_initialise = Abs.__init__


def _initialise_once(node: Abs, operand: Expr) -> None:
    if operand is not node:
        _initialise(node, operand)


Abs.__init__ = _initialise_once


def is_circular(expression: Expr) -> bool:
    """Whether the fault struck before the repair. UFL's own traversals would never end."""
    seen, waiting = set(), [expression]
    while waiting:
        node = waiting.pop()
        if any(operand is node for operand in node.ufl_operands):
            return True
        if id(node) not in seen:
            seen.add(id(node))
            waiting += node.ufl_operands
    return False


class Parameter(fd.Constant):
    """UFL orders the operands of a sum by their `repr`. A Constant's holds its value, so new values could
    reorder a form and have it compiled again. This one sorts by age alone.
    """

    def __repr__(self) -> str:
        return f"Parameter({self.count():012d}, {self.dat.data_ro})"
