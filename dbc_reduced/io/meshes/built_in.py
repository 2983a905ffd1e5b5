"""The meshes that have a name, such as square:64."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ...errors import InputError, suggestion
from ...fem.memory import require_room_for_mesh
from ...fem.sphere import rounded
from .building import build
from .cleaning import clean
from .contents import Block, BoundarySet, MeshFile

HIGHEST_LEVEL = 99  # far beyond any memory; the count of cells stops here, so that it stays a float


def _lshape(n: int, comm: MPI.Comm) -> fd.MeshGeometry:
    """Three unit squares of n × n cells, each of which is cut into four triangles about its centre."""
    i, j = np.indices((2 * n, 2 * n)).reshape(2, -1)
    corner = (i * (2 * n + 1) + j)[(i < n) | (j >= n)]
    squares = corner[:, None] + [0, 2 * n + 1, 2 * n + 2, 1]
    grid = (np.indices((2 * n + 1, 2 * n + 1)).reshape(2, -1).T - n) / n
    centres = len(grid) + np.arange(len(squares))
    cells = np.concatenate([np.column_stack([squares[:, k - 1], squares[:, k], centres]) for k in range(4)])
    x, y = grid.T
    sides = {
        "left": x == -1,
        "right": x == 1,
        "bottom": y == -1,
        "top": y == 1,
        "notch": (x >= 0) & (y <= 0),
    }
    file = MeshFile(
        np.concatenate([grid, grid[squares].mean(axis=1)]),
        [Block("triangle", 2, cells)],
        sets=[BoundarySet(name, points=np.flatnonzero(on_side)) for name, on_side in sides.items()],
    )
    return build(clean(file), comm).mesh


@dataclass(frozen=True)
class Family:
    """The meshes of one name. `make` builds the one of a given size, and `cells` counts its cells."""

    make: Callable[[int, MPI.Comm], fd.MeshGeometry]
    cells: Callable[[int], int]
    dimension: int
    round: bool = False  # its size is then a level, from 0


FAMILIES = {
    "interval": Family(lambda n, comm: fd.UnitIntervalMesh(n, comm=comm), lambda n: n, 1),
    "square": Family(
        lambda n, comm: fd.UnitSquareMesh(n, n, diagonal="crossed", comm=comm), lambda n: 4 * n**2, 2
    ),
    "cube": Family(lambda n, comm: fd.UnitCubeMesh(n, n, n, comm=comm), lambda n: 6 * n**3, 3),
    "lshape": Family(_lshape, lambda n: 12 * n**2, 2),
    "disk": Family(
        lambda n, comm: fd.UnitDiskMesh(n, comm=comm), lambda n: 8 * 4 ** min(n, HIGHEST_LEVEL), 2, round=True
    ),
    "ball": Family(
        lambda n, comm: fd.UnitBallMesh(n, comm=comm), lambda n: 8 * 8 ** min(n, HIGHEST_LEVEL), 3, round=True
    ),
}


def is_built_in(source: str) -> bool:
    """Whether the text has the form NAME:SIZE, right or wrong, rather than that of a path."""
    return bool(re.fullmatch(r"\s*[A-Za-z-]{2,}\s*:[^/\\]*", source)) or source.lower() in FAMILIES


def built_in(source: str, degree: int, comm: MPI.Comm) -> fd.MeshGeometry:
    """Return the mesh of a name such as square:64. `degree` is that of the cells of a round one."""
    name, _, size = (part.strip() for part in source.lower().partition(":"))
    if name not in FAMILIES:
        raise InputError("mesh", f"{name!r} is not one of {', '.join(FAMILIES)}{suggestion(name, FAMILIES)}")
    family = FAMILIES[name]
    least = 0 if family.round else 1
    if not re.fullmatch(r"[0-9]{1,30}", size) or int(size) < least:
        raise InputError("mesh", f"{source!r} needs a whole number of at least {least}, as in {name}:4")
    require_room_for_mesh(source, family.cells(int(size)), family.dimension, degree, comm)
    mesh = family.make(int(size), comm)
    return rounded(mesh, degree) if family.round else mesh
