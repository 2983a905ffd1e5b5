"""Data at the nodes of a space, as flat arrays, and the checks that they are defined there.

Kernels are compiled with -ffast-math, which turns sqrt(a)² into a and drops a NaN from max. So the checks
test the arguments of such functions, and not only the results.
"""

import math
from functools import reduce
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from ..errors import InputError
from .algebra import flat, owned_size
from .clock import TimeFunction, value_without_mesh
from .data import Datum, as_expression
from .parallel import global_count
from .spaces import cellwise_space, facet_nodes, is_continuous, node_points, scalar_space, share_maximum

# Values at the nodes


class Range(NamedTuple):
    """The least and the largest value that a datum has at each node. They differ where it jumps."""

    least: np.ndarray
    most: np.ndarray


def at_nodes(subject: str, datum: Datum, space: WithGeometry) -> np.ndarray:
    """Return the datum's values at the nodes. Where it jumps, take the middle of its range."""
    least, most = range_at_nodes(subject, datum, space)
    if least is most:
        return least
    return np.where(least == most, least, least / 2 + most / 2)


def range_at_nodes(
    subject: str, datum: Datum, space: WithGeometry, facets: np.ndarray | None = None
) -> Range:
    """Return the range of the values that the cells around each node give the datum there.

    With a mask of boundary `facets`, only the cells behind those count.
    """
    if isinstance(datum, float):
        values = np.full(owned_size(space), datum)
        return Range(values, values)
    if (components := value_without_mesh(datum)) is not None:
        values = np.resize(components, owned_size(space))
        return Range(values, values)
    if any(isinstance(t, classes.GeometricFacetQuantity) for t in traverse_unique_terminals(datum)):
        raise InputError(subject, "must have values at the nodes, which facet quantities do not")
    mesh = space.mesh()
    expression = as_expression(datum, space.value_shape)
    if not _may_jump(expression, mesh):
        values = flat(fd.Function(space).interpolate(expression))
        return Range(values, values)

    # In the broken space, each cell has its own copy of each of its nodes.
    scalars = scalar_space(space)
    broken = fd.FunctionSpace(mesh, fd.BrokenElement(scalars.ufl_element()))
    if facets is None:
        nodes = scalars.cell_node_map().values_with_halo
        copies = broken.cell_node_map().values_with_halo
    else:
        local_nodes = scalars.finat_element.entity_closure_dofs()[mesh.topological_dimension - 1]
        nodes = facet_nodes(scalars)[facets]
        copies = facet_nodes(broken, local_nodes)[facets]
    least = []
    most = []
    for component in expression if space.value_shape else [expression]:
        values = fd.Function(broken).interpolate(component).dat.data_ro_with_halos[copies]
        least.append(-largest_at_nodes(scalars, nodes, -values))
        most.append(largest_at_nodes(scalars, nodes, values))
    return Range(np.column_stack(least).ravel(), np.column_stack(most).ravel())


def _may_jump(expression: Expr, mesh: fd.MeshGeometry) -> bool:
    for node in unique_pre_traversal(expression):
        if isinstance(node, classes.SpatialCoordinate):  # it jumps on Firedrake's periodic meshes
            jumps = not is_continuous(mesh.coordinates.function_space())
        elif isinstance(node, fd.Function):
            jumps = node.ufl_element().family() != "Real" and not is_continuous(node.function_space())
        else:
            jumps = isinstance(node, classes.Derivative | classes.GeometricCellQuantity)
        if jumps:
            return True
    return False


def largest_at_nodes(scalars: WithGeometry, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return for each owned node the largest value that any rank lists for it, or NaN if one is NaN."""
    largest = fd.Function(scalars)
    largest.dat.data_with_halos[:] = -np.inf
    np.fmax.at(largest.dat.data_with_halos, nodes, values)
    share_maximum(largest)
    undefined = fd.Function(scalars)
    undefined.dat.data_with_halos[nodes[np.isnan(values)]] = 1
    share_maximum(undefined)
    return np.where(undefined.dat.data_ro > 0, np.nan, largest.dat.data_ro)


def functions_in(expression: Expr) -> list[fd.Function]:
    """Return the Functions that an expression holds."""
    terminals = traverse_unique_terminals(expression)
    return [terminal for terminal in terminals if isinstance(terminal, fd.Function)]


def without_gaps(expression: Expr) -> tuple[Expr, fd.Function | None]:
    """Return the expression with 0 for each NaN in its Functions, and the indicator of the cells with one.

    The indicator is None if there is no NaN.
    """
    filled = {}
    gaps = None
    for function in sorted(functions_in(expression), key=lambda function: function.count()):
        space = function.function_space()
        if len(space) > 1 or global_count(space.mesh().comm, np.isnan(function.dat.data_ro)) == 0:
            continue
        filled[function] = function.copy(deepcopy=True)
        filled[function].dat.data[np.isnan(function.dat.data_ro)] = 0
        if gaps is None:
            gaps = fd.Function(cellwise_space(space.mesh()))
        missing = np.isnan(function.dat.data_ro_with_halos[space.cell_node_map().values])
        cells = missing.any(axis=tuple(range(1, missing.ndim)))
        gaps.dat.data[gaps.cell_node_map().values[cells]] = 1
    if gaps is None:
        return expression, None
    return ufl.replace(expression, filled), gaps


# Where an expression is not defined

Faults = dict[str, Expr]  # for each cause, in words, the UFL condition under which it arises


def faults_of(expression: Expr, known: dict[Expr, Faults] | None = None) -> Faults:
    """Return the ways in which the expression may be undefined. `known` has the nodes that were met before.

    A branch of a conditional counts only where it is taken. So does the second operand of "and" and "or".
    """
    known = {} if known is None else known
    if expression in known:
        return known[expression]
    operands = expression.ufl_operands
    parts = [faults_of(operand, known) for operand in operands]
    if isinstance(expression, classes.Conditional):
        parts[1] = _where(operands[0], parts[1])
        parts[2] = _where(ufl.Not(operands[0]), parts[2])
    elif isinstance(expression, classes.AndCondition):
        parts[1] = _where(operands[0], parts[1])
    elif isinstance(expression, classes.OrCondition):
        parts[1] = _where(ufl.Not(operands[0]), parts[1])
    parts.append(_own_faults(expression))
    faults = {}
    for cause in dict.fromkeys(cause for part in parts for cause in part):
        faults[cause] = reduce(ufl.Or, [part[cause] for part in parts if cause in part])
    known[expression] = faults
    return faults


def _where(condition: Expr, faults: Faults) -> Faults:
    return {cause: ufl.And(condition, fault) for cause, fault in faults.items()}


def _own_faults(node: Expr) -> Faults:
    if not node.ufl_operands or node.ufl_free_indices:
        return {}
    argument = node.ufl_operands[0]
    if isinstance(node, classes.Asin | classes.Acos):
        return {"asin or acos of a number beyond ±1": ufl.gt(argument**2, 1)}
    if _never_negative(argument):
        return {}
    if isinstance(node, classes.Sqrt):
        return {"the square root of a negative number": ufl.lt(argument, 0)}
    if isinstance(node, classes.Ln):
        return {"the logarithm of a negative number": ufl.lt(argument, 0)}
    if isinstance(node, classes.Power) and not _is_whole(node.ufl_operands[1]):
        return {"a fractional power of a negative number": ufl.lt(argument, 0)}
    return {}


def _is_whole(exponent: Expr) -> bool:
    if isinstance(exponent, TimeFunction):
        return False
    return isinstance(exponent, classes.RealValue | fd.Constant) and float(exponent).is_integer()


def _never_negative(expression: Expr) -> bool:
    """This spares a kernel in the commonest cases, such as the distance sqrt(x² + y²)."""
    if isinstance(expression, classes.Sum):
        return all(map(_never_negative, expression.ufl_operands))
    if isinstance(expression, classes.Power):
        exponent = expression.ufl_operands[1]
        return _is_whole(exponent) and float(exponent) % 2 == 0
    return isinstance(expression, classes.Abs | classes.Exp | classes.Sqrt)


# Checks. Each raises an `InputError` about `subject` on all ranks. `where` masks the values that matter.


def place(point: np.ndarray | list[float]) -> str:
    """Return a point as a message shows it."""
    coordinates = [f"{coordinate + 0.0:.6g}" for coordinate in point]  # adding 0 turns −0 into 0
    return f"({', '.join(coordinates)})"


def first_place(space: WithGeometry, nodes: np.ndarray) -> str:
    """Return the place of the masked node that is first by its coordinates, and so on any partition."""
    points = node_points(space)[nodes]
    first_here = points[np.lexsort(points.T[::-1])[:1]]
    candidates = np.concatenate(space.mesh().comm.allgather(first_here))
    return place(min(candidates.tolist()))


def reject_nodes(subject: str, space: WithGeometry, faulty: np.ndarray, cause: str, cure: str = "") -> None:
    """Raise if any rank has a value in the mask `faulty`, and say where."""
    nodes = np.asarray(faulty.reshape(-1, space.block_size).any(axis=1))
    count = global_count(space.mesh().comm, nodes)
    if count > 0:
        others = f" and {count - 1} more" if count > 1 else ""
        raise InputError(subject, f"{cause} at the node {first_place(space, nodes)}{others}{cure}")


def require_defined_at_nodes(
    subject: str, datum: Datum, space: WithGeometry, where: np.ndarray | bool
) -> None:
    """Raise if the datum has one of the `faults_of` it at a node."""
    if isinstance(datum, float):
        return
    for cause, condition in faults_of(datum).items():
        faulty = range_at_nodes(subject, ufl.conditional(condition, 1.0, 0.0), space).most > 0
        reject_nodes(subject, space, faulty & where, "is NaN", f": it takes {cause}")


def require_finite(subject: str, space: WithGeometry, values: np.ndarray, where: np.ndarray | bool) -> None:
    """Raise if a nodal value is NaN or infinite."""
    reject_nodes(subject, space, np.isnan(values) & where, "is NaN")
    cure = "; cap a singularity with min or max"
    reject_nodes(subject, space, np.isinf(values) & where, "is infinite", cure)


def finite_at_nodes(
    subject: str, datum: Datum, space: WithGeometry, where: np.ndarray | bool = True
) -> np.ndarray:
    """Return the datum's values at the nodes, if they are defined and finite."""
    require_defined_at_nodes(subject, datum, space, where)
    values = at_nodes(subject, datum, space)
    require_finite(subject, space, values, where)
    return values


def require_defined_in_cells(subject: str, expression: Expr, dx: ufl.Measure) -> None:
    """Raise if the expression has a fault at a quadrature point, or a NaN that no branch can avoid."""
    for cause, condition in faults_of(expression).items():
        if fd.assemble(ufl.conditional(condition, 1.0, 0.0) * dx) != 0:
            raise InputError(subject, f"is NaN inside a cell: it takes {cause}")
    gaps = without_gaps(expression)[1]
    has_branches = any(isinstance(node, classes.Conditional) for node in unique_pre_traversal(expression))
    if gaps is not None and not has_branches:
        cell = first_place(gaps.function_space(), gaps.dat.data_ro > 0)
        raise InputError(subject, f"is NaN in the cell at {cell}")


def finite_integral(subject: str, form: ufl.Form) -> float:
    """Return the value of a functional, if it is finite."""
    return finite_value(subject, fd.assemble(form))


def finite_value(subject: str, integral: float) -> float:
    """Return the value of an integral that has been assembled, if it is finite."""
    if not math.isfinite(integral):
        raise InputError(subject, "is NaN, infinite or too large inside a cell")
    return float(integral)


def checked_coefficient(subject: str, datum: Datum, space: WithGeometry, dx: ufl.Measure) -> Expr:
    """Return the datum as an expression of the space's shape, if it is finite at the nodes and in cells."""
    finite_at_nodes(subject, datum, space)
    expression = as_expression(datum, space.value_shape)
    if not isinstance(datum, float):
        require_defined_in_cells(subject, expression, dx)
        finite_integral(subject, ufl.inner(expression, expression) * dx)
    return expression
