"""Where an expression has no value.

Kernels are compiled with -ffast-math, which turns sqrt(a)² into a and drops a NaN from max. So the
arguments are tested, not the results.
"""

from functools import reduce

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from ..parallel import global_count
from .topology import cellwise_space

Faults = dict[str, Expr]  # a cause, and the condition under which it arises


def faults_of(expression: Expr, known: dict[Expr, Faults] | None = None) -> Faults:
    """A branch of a conditional counts only where it is taken."""
    known = {} if known is None else known
    if expression not in known:
        parts = [faults_of(operand, known) for operand in expression.ufl_operands]
        if isinstance(expression, classes.Conditional):
            taken = expression.ufl_operands[0]
            parts[1:] = _where(taken, parts[1]), _where(ufl.Not(taken), parts[2])
        elif isinstance(expression, classes.AndCondition):
            parts[1] = _where(expression.ufl_operands[0], parts[1])
        elif isinstance(expression, classes.OrCondition):
            parts[1] = _where(ufl.Not(expression.ufl_operands[0]), parts[1])
        parts.append(_own_faults(expression))
        causes = dict.fromkeys(cause for part in parts for cause in part)
        known[expression] = {c: reduce(ufl.Or, [part[c] for part in parts if c in part]) for c in causes}
    return known[expression]


def _where(condition: Expr, faults: Faults) -> Faults:
    return {cause: ufl.And(condition, fault) for cause, fault in faults.items()}


def _own_faults(node: Expr) -> Faults:
    if not node.ufl_operands or node.ufl_free_indices or _never_negative(node.ufl_operands[0], node):
        return {}
    argument = node.ufl_operands[0]
    if isinstance(node, classes.Sqrt):
        return {"the square root of a negative number": ufl.lt(argument, 0)}
    if isinstance(node, classes.Ln):
        return {"the logarithm of a negative number": ufl.lt(argument, 0)}
    if isinstance(node, classes.Asin | classes.Acos):
        return {"asin or acos of a number beyond ±1": ufl.gt(argument**2, 1)}
    if isinstance(node, classes.Power) and not _is_whole(node.ufl_operands[1]):
        return {"a fractional power of a negative number": ufl.lt(argument, 0)}
    return {}


def _is_whole(exponent: Expr) -> bool:
    return isinstance(exponent, classes.RealValue | fd.Constant) and float(exponent).is_integer()


def _never_negative(argument: Expr, parent: Expr | None = None) -> bool:
    """Spares a kernel in the commonest cases, such as the distance r."""
    if isinstance(parent, classes.Asin | classes.Acos):
        return False
    if isinstance(argument, classes.Sum):
        return all(map(_never_negative, argument.ufl_operands))
    if isinstance(argument, classes.Power):
        exponent = argument.ufl_operands[1]
        return _is_whole(exponent) and float(exponent) % 2 == 0
    return isinstance(argument, classes.Abs | classes.Exp | classes.Sqrt)


def without_gaps(expression: Expr) -> tuple[Expr, fd.Function | None]:
    """The expression with 0 for each NaN in its Functions, and the indicator of the cells that had one."""
    filled, gaps = {}, None
    for function in sorted(functions_in(expression), key=lambda function: function.count()):
        space = function.function_space()
        if len(space) == 1 and global_count(space.mesh().comm, np.isnan(function.dat.data_ro)):
            filled[function] = function.copy(deepcopy=True)
            filled[function].dat.data[np.isnan(function.dat.data_ro)] = 0
            gaps = fd.Function(cellwise_space(space.mesh())) if gaps is None else gaps
            missing = np.isnan(function.dat.data_ro_with_halos[space.cell_node_map().values])
            cells = missing.any(axis=tuple(range(1, missing.ndim)))
            gaps.dat.data[gaps.cell_node_map().values[cells]] = 1
    return (ufl.replace(expression, filled) if filled else expression), gaps


def functions_in(expression: Expr) -> list[fd.Function]:
    return [
        terminal for terminal in traverse_unique_terminals(expression) if isinstance(terminal, fd.Function)
    ]
