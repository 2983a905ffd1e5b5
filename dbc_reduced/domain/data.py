"""Checks on what users pass in."""

import math
from numbers import Integral, Real
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, extract_arguments
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal
from ufl.domain import extract_domains

from ..errors import InputError
from ..parallel import global_count
from .topology import node_coordinates

Datum = Any  # a number, a scalar UFL expression or a Function


def positive_number(subject: str, value: Any) -> float:
    if isinstance(value, fd.Constant) and value.ufl_shape == ():
        value = float(value)
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(subject, f"must be a finite number above 0, got {value!r}")
    return float(value)


def whole_number(subject: str, value: Any, least: int, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        allowed = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(subject, f"must be a whole number {allowed}, got {value!r}")
    return int(value)


def check_mesh(mesh: Any) -> None:
    if not isinstance(mesh, fd.MeshGeometry):
        raise InputError("mesh", f"expected a Firedrake mesh, got {mesh!r}; dbc.read_mesh reads files")
    if mesh.extruded:
        raise InputError("mesh", "extruded meshes are not supported; use tetrahedra or hexahedra")
    own, ambient = mesh.topological_dimension, mesh.geometric_dimension
    if own > 0 and global_count(mesh.comm, np.ones(len(mesh.exterior_facets.facets))) == 0:
        raise InputError("mesh", "it has no boundary, so there is nothing to control")
    if own != ambient or own not in (2, 3):
        raise InputError("mesh", f"must be flat and 2D or 3D, but has {own}D cells in {ambient}D space")


def frozen_datum(subject: str, value: Datum, mesh: Any) -> Datum:
    """The datum with copies of its Functions and Constants, which the caller may go on changing."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, Real) and not isinstance(value, bool):
        if math.isnan(value):
            raise InputError(subject, "is NaN")
        return float(value)
    if not isinstance(value, ufl.core.expr.Expr) or isinstance(value, ufl.classes.Condition):
        kind = "a condition" if isinstance(value, ufl.classes.Condition) else type(value).__name__
        raise InputError(subject, f"expected a number, a UFL expression or a Function, got {kind}")
    if value.ufl_shape or value.ufl_free_indices:
        raise InputError(subject, f"must be scalar, but has shape {value.ufl_shape}")
    if extract_arguments(value):
        raise InputError(subject, "must not hold test or trial functions")
    if any(domain is not mesh for domain in extract_domains(value)):
        raise InputError(subject, "is defined on another mesh; interpolate it onto the problem's mesh")
    return ufl.replace(value, copies_of_inputs(value))


def copies_of_inputs(expression: Any) -> dict[Any, Any]:
    copies = {}
    for terminal in traverse_unique_terminals(expression):
        if isinstance(terminal, fd.Function):
            copies[terminal] = terminal.copy(deepcopy=True)
        elif isinstance(terminal, fd.Constant):
            copies[terminal] = fd.Constant(terminal.values().reshape(terminal.ufl_shape))
    return copies


def as_expression(datum: Datum) -> Any:
    """Numbers become Constants, so that a new value needs no new kernel."""
    return fd.Constant(datum) if isinstance(datum, float) else datum


def at_nodes(subject: str, datum: Datum, space: Any) -> Any:
    if isinstance(datum, float):
        return fd.Function(space, val=np.full(space.node_set.total_size, datum))
    if any(isinstance(t, ufl.classes.GeometricFacetQuantity) for t in traverse_unique_terminals(datum)):
        raise InputError(subject, "must have values at the nodes, which facet quantities do not")
    return fd.Function(space).interpolate(datum)


def reject_nodes(subject: str, space: Any, faulty: np.ndarray, cause: str, cure: str = "") -> None:
    """Raise, on all ranks, if any rank has a faulty node."""
    comm = space.mesh().comm
    if count := global_count(comm, faulty):
        places = node_coordinates(space).dat.data_ro[faulty][:1].tolist()
        place = ", ".join(f"{c:.6g}" for c in min(sum(comm.allgather(places), [])))
        others = f" and {count - 1} more" if count > 1 else ""
        raise InputError(subject, f"{cause} at the node ({place}){others}{cure}")


def finite_at_nodes(subject: str, datum: Datum, space: Any, where: np.ndarray | bool = True) -> Any:
    nodal = at_nodes(subject, datum, space)
    values = nodal.dat.data_ro
    reject_nodes(subject, space, np.isnan(values) & where, "is NaN")
    reject_nodes(
        subject, space, np.isinf(values) & where, "is infinite", "; cap a singularity with min or max"
    )
    return nodal


def finite_integral(subject: str, form: Any) -> float:
    value = float(fd.assemble(form))
    if not math.isfinite(value):
        raise InputError(subject, "is NaN, infinite or too large inside a cell")
    return value


def polynomial_degree(expression: Any) -> int:
    """UFL's estimate, raised where it overlooks a jump or a kink inside a cell."""
    rough = (ufl.classes.Conditional, ufl.classes.MinValue, ufl.classes.MaxValue, ufl.classes.Abs)
    expression = ufl.as_ufl(expression)
    degree = estimate_total_polynomial_degree(expression)
    return max(degree, 3) if any(isinstance(e, rough) for e in unique_pre_traversal(expression)) else degree
