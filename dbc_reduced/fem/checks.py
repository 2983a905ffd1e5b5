"""Checks on the numbers and the mesh that users pass in."""

import math
from numbers import Integral, Real

import firedrake as fd
import numpy as np

from ..errors import InputError
from .parallel import global_count


def positive_number(subject: str, value: object) -> float:
    if isinstance(value, fd.Constant) and value.ufl_shape == ():
        value = float(value)
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(subject, f"must be a finite number above 0, got {value!r}")
    return float(value)


def whole_number(subject: str, value: object, least: int, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        allowed = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(subject, f"must be a whole number {allowed}, got {value!r}")
    return int(value)


def check_mesh(mesh: fd.MeshGeometry) -> None:
    if not isinstance(mesh, fd.MeshGeometry):
        raise InputError("mesh", f"expected a Firedrake mesh, got {mesh!r}; dbc.read_mesh reads files")
    if mesh.extruded:
        raise InputError("mesh", "extruded meshes are not supported; use tetrahedra or hexahedra")
    own, ambient = mesh.topological_dimension, mesh.geometric_dimension
    if own > 0 and global_count(mesh.comm, np.ones(len(mesh.exterior_facets.facets))) == 0:
        raise InputError("mesh", "it has no boundary, so there is nothing to control")
    if own != ambient or own not in (2, 3):
        raise InputError("mesh", f"must be flat and 2D or 3D, but has {own}D cells in {ambient}D space")
