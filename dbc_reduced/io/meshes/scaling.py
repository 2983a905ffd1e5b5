"""The `scale` of `read_mesh`: a factor for the coordinates along each axis.

Firedrake keeps the coordinates as a Function, and also in the DMPlex, which it refines. Both are scaled.
"""

from collections.abc import Iterable, Mapping, Set
from dataclasses import replace

import firedrake as fd
import numpy as np

from ...errors import InputError
from ...fem.checks import positive_number
from ...fem.periodic import Seam
from .cleaning import CleanMesh

LARGEST_FACTOR = 1e30  # and its inverse; the forms hold powers of a cell's size, which must not overflow


def as_factors(scale: object) -> np.ndarray:
    """Return one factor or several as an array. Anything else is an `InputError`."""
    if isinstance(scale, np.ndarray | np.generic):
        scale = scale.tolist()
    is_list = isinstance(scale, Iterable) and not isinstance(scale, str | bytes | Mapping | Set | fd.Constant)
    listed = list(scale) if is_list else [scale]  # type: ignore[call-overload]
    factors = [positive_number("scale", factor) for factor in listed]
    for factor in factors:
        if not 1 / LARGEST_FACTOR <= factor <= LARGEST_FACTOR:
            raise InputError(
                "scale", f"must lie between {1 / LARGEST_FACTOR:g} and {LARGEST_FACTOR:g}, got {factor:g}"
            )
    return np.array(factors)


def per_axis(factors: np.ndarray, dimension: int) -> np.ndarray:
    """Return a factor for each axis of a mesh of this dimension."""
    if len(factors) not in (1, dimension):
        raise InputError(
            "scale", f"expected one factor, or one for each axis of the {dimension}D mesh, got {len(factors)}"
        )
    return np.broadcast_to(factors, dimension)


def scaled_file(clean: CleanMesh, factors: np.ndarray) -> CleanMesh:
    """Return a file's mesh with its points and seams scaled. Its fields keep their values."""
    factors = per_axis(factors, clean.shape.dimension)
    seams = [_scaled_seam(seam, factors) for seam in clean.seams]
    return replace(clean, points=clean.points * factors, seams=seams)


def _scaled_seam(seam: Seam, factors: np.ndarray) -> Seam:
    """With the factors on the diagonal of S, the map x A + b becomes x S⁻¹ A S + b S."""
    affine = np.array(seam["map"]) * factors
    affine[:-1] /= factors[:, None]
    return Seam(name=seam["name"], sides=seam["sides"], map=affine.tolist())


def scale_in_place(mesh: fd.MeshGeometry, factors: np.ndarray) -> None:
    """Scale a mesh that has just been built, and has no seams or fields."""
    factors = per_axis(factors, mesh.geometric_dimension)
    mesh.coordinates.dat.data_with_halos[:] *= factors
    vertices = mesh.topology_dm.getCoordinatesLocal()
    vertices.array.reshape(-1, len(factors))[:] *= factors
    mesh.topology_dm.setCoordinatesLocal(vertices)
