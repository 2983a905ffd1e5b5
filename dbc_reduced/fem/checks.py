"""Checks on the numbers and the mesh that users pass in. Each raises an `InputError` about its subject."""

import math
from numbers import Integral, Real

import firedrake as fd

from ..errors import InputError
from .clock import holds_time


def positive_number(subject: str, value: object) -> float:
    """Return the value as a float, if it is a finite number or a scalar `Constant` above 0."""
    if holds_time(value):
        raise InputError(subject, "is one number, and cannot depend on t")
    if isinstance(value, fd.Constant) and value.ufl_shape == ():
        value = float(value)
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(subject, f"must be a finite number above 0, got {value!r}")
    return float(value)


def whole_number(subject: str, value: object, least: int, most: float = math.inf) -> int:
    """Return the value as an int, if it is a whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        allowed = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(subject, f"must be a whole number {allowed}, got {value!r}")
    return int(value)


def require_mesh(mesh: object) -> None:
    """Raise unless the argument is a Firedrake mesh."""
    if not isinstance(mesh, fd.MeshGeometry):
        raise InputError("mesh", f"expected a Firedrake mesh, got {mesh!r}; dbc.read_mesh reads files")


def check_mesh(mesh: fd.MeshGeometry) -> None:
    """Raise unless the mesh is flat, 1D to 3D, not extruded, and has a boundary."""
    require_mesh(mesh)
    if mesh.extruded:
        raise InputError("mesh", "extruded meshes are not supported; use tetrahedra or hexahedra")
    own = mesh.topological_dimension
    ambient = mesh.geometric_dimension
    if own > 0 and mesh.comm.allreduce(len(mesh.exterior_facets.facets)) == 0:
        raise InputError("mesh", "it has no boundary, so there is nothing to control")
    if own != ambient or own not in (1, 2, 3):
        raise InputError("mesh", f"must be flat and 1D, 2D or 3D, but has {own}D cells in {ambient}D space")
