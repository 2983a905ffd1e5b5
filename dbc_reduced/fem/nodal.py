"""Data at the nodes of a space, as flat arrays, and the checks that they are defined there.

Kernels are compiled with -ffast-math, which turns sqrt(a)² into a and drops a NaN from max. So the
arguments are tested, not the results.
"""

import math
from functools import reduce

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from ..errors import InputError
from .algebra import flat, owned_size
from .data import Datum, as_expression
from .parallel import global_count
from .spaces import cellwise_space, facet_nodes, is_continuous, node_coordinates, scalar_space, share_maximum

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


def at_nodes(subject: str, datum: Datum, space: WithGeometry) -> np.ndarray:
    """Where the datum jumps, the value midway between its least and its largest."""
    least, most = range_at_nodes(subject, datum, space)
    return least if least is most else np.where(least == most, least, least / 2 + most / 2)


def range_at_nodes(
    subject: str, datum: Datum, space: WithGeometry, facets: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The least and the largest value that the cells at each node give it.

    With a mask of boundary `facets`, only the cells behind those count.
    """
    if isinstance(datum, float):
        values = np.full(owned_size(space), datum)
        return values, values
    if any(isinstance(t, ufl.classes.GeometricFacetQuantity) for t in traverse_unique_terminals(datum)):
        raise InputError(subject, "must have values at the nodes, which facet quantities do not")
    expression, scalars = as_expression(datum, space.value_shape), scalar_space(space)
    if not _may_jump(expression, space.mesh()):
        values = flat(fd.Function(space).interpolate(expression))
        return values, values

    broken = fd.FunctionSpace(space.mesh(), fd.BrokenElement(scalars.ufl_element()))
    nodes, own = scalars.cell_node_map().values_with_halo, broken.cell_node_map().values_with_halo
    if facets is not None:
        local = scalars.finat_element.entity_closure_dofs()[space.mesh().topological_dimension - 1]
        nodes, own = facet_nodes(scalars)[facets], facet_nodes(broken, local)[facets]
    parts = list(expression) if space.value_shape else [expression]
    sides = [fd.Function(broken).interpolate(part).dat.data_ro_with_halos[own] for part in parts]
    least, most = (
        np.column_stack([sign * _largest(scalars, nodes, sign * side) for side in sides]).ravel()
        for sign in (-1, 1)
    )
    return least, most


def _may_jump(expression: Expr, mesh: fd.MeshGeometry) -> bool:
    per_cell = (ufl.classes.Derivative, ufl.classes.GeometricCellQuantity)
    return any(
        not is_continuous(mesh.coordinates.function_space())
        if isinstance(node, ufl.SpatialCoordinate)
        else isinstance(node, per_cell)
        for node in unique_pre_traversal(expression)
    ) or any(
        f.ufl_element().family() != "Real" and not is_continuous(f.function_space())
        for f in functions_in(expression)
    )


def _largest(space: WithGeometry, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    largest, undefined = fd.Function(space), fd.Function(space)
    largest.dat.data_with_halos[:] = -np.inf
    np.fmax.at(largest.dat.data_with_halos, nodes, values)
    undefined.dat.data_with_halos[nodes[np.isnan(values)]] = 1
    for function in (largest, undefined):
        share_maximum(function)
    return np.where(undefined.dat.data_ro > 0, np.nan, largest.dat.data_ro)


def place(point: np.ndarray | list[float]) -> str:
    return f"({', '.join(f'{c + 0.0:.6g}' for c in point)})"


def first_place(space: WithGeometry, nodes: np.ndarray) -> str:
    """The same one of the masked nodes on any partition."""
    places = node_coordinates(space).dat.data_ro[nodes]
    first = places[np.lexsort(places.T[::-1])[:1]].tolist()
    return place(min(sum(space.mesh().comm.allgather(first), [])))


def reject_nodes(subject: str, space: WithGeometry, faulty: np.ndarray, cause: str, cure: str = "") -> None:
    """Raise, on all ranks, if any rank has a faulty value."""
    nodes = np.asarray(faulty.reshape(-1, space.block_size).any(axis=1))
    if count := global_count(space.mesh().comm, nodes):
        others = f" and {count - 1} more" if count > 1 else ""
        raise InputError(subject, f"{cause} at the node {first_place(space, nodes)}{others}{cure}")


def require_defined_at_nodes(
    subject: str, datum: Datum, space: WithGeometry, where: np.ndarray | bool
) -> None:
    if isinstance(datum, float):
        return
    for cause, condition in faults_of(datum).items():
        faulty = range_at_nodes(subject, ufl.conditional(condition, 1.0, 0.0), space)[1] > 0
        reject_nodes(subject, space, faulty & where, "is NaN", f": it takes {cause}")


def require_finite(subject: str, space: WithGeometry, values: np.ndarray, where: np.ndarray | bool) -> None:
    reject_nodes(subject, space, np.isnan(values) & where, "is NaN")
    reject_nodes(
        subject, space, np.isinf(values) & where, "is infinite", "; cap a singularity with min or max"
    )


def finite_at_nodes(
    subject: str, datum: Datum, space: WithGeometry, where: np.ndarray | bool = True
) -> np.ndarray:
    require_defined_at_nodes(subject, datum, space, where)
    values = at_nodes(subject, datum, space)
    require_finite(subject, space, values, where)
    return values


def require_defined_in_cells(subject: str, expression: Expr, dx: ufl.Measure) -> None:
    for cause, condition in faults_of(expression).items():
        if fd.assemble(ufl.conditional(condition, 1.0, 0.0) * dx) != 0:
            raise InputError(subject, f"is NaN inside a cell: it takes {cause}")
    if (gaps := without_gaps(expression)[1]) is not None and not _branches(expression):
        cell = first_place(gaps.function_space(), gaps.dat.data_ro > 0)
        raise InputError(subject, f"is NaN in the cell at {cell}")


def _branches(expression: Expr) -> bool:
    return any(isinstance(node, ufl.classes.Conditional) for node in unique_pre_traversal(expression))


def finite_integral(subject: str, form: ufl.Form) -> float:
    value = float(fd.assemble(form))
    if not math.isfinite(value):
        raise InputError(subject, "is NaN, infinite or too large inside a cell")
    return value


def checked_coefficient(subject: str, datum: Datum, space: WithGeometry, dx: ufl.Measure) -> Expr:
    """The datum as an expression in the shape of `space`, finite at its nodes and in the cells."""
    finite_at_nodes(subject, datum, space)
    expression = as_expression(datum, space.value_shape)
    if not isinstance(datum, float):
        require_defined_in_cells(subject, expression, dx)
        finite_integral(subject, ufl.inner(expression, expression) * dx)
    return expression
