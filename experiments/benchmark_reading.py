"""Reading a Gmsh file of a million cells with tagged boundaries, against firedrake.Mesh on the same file."""

import gc
import tempfile
import time
from itertools import permutations
from pathlib import Path
from unittest.mock import patch

from common import dbc, np, options, report
from firedrake import Mesh

from dbc_reduced.fem.cells import TETRAHEDRON, TRIANGLE, facets_of
from dbc_reduced.io.meshes import cleaning


def box(shape, n):
    """The unit square or cube in simplices: points, and blocks of a dimension, a tag and cells."""
    d = shape.dimension
    points = np.indices((n + 1,) * d).reshape(d, -1).T / n
    strides = (n + 1) ** np.arange(d)[::-1]
    origins = strides @ np.indices((n,) * d).reshape(d, -1)
    paths = [np.cumsum([0, *path]) for path in permutations(strides)]
    cells = (origins[:, None, None] + paths).reshape(-1, d + 1)
    facets = facets_of(shape, cells)
    sides = [facets[(points[:, axis] == end)[facets].all(axis=1)] for axis in range(d) for end in (0, 1)]
    return points, [*((d - 1, tag, side) for tag, side in enumerate(sides, 1)), (d, 1, cells)]


def write_msh(path, points, blocks):
    """MSH 4.1 as text, which is Gmsh's default."""
    total, top, first = sum(len(cells) for _, _, cells in blocks), points.shape[1], 1
    with path.open("w") as file:
        counts = np.bincount([dimension for dimension, _, _ in blocks], minlength=4)
        print(
            "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Entities", " ".join(map(str, counts)), sep="\n", file=file
        )
        file.writelines(f"{tag} 0 0 0 1 1 1 1 {tag} 0\n" for _, tag, _ in blocks)
        file.write(f"$EndEntities\n$Nodes\n1 {len(points)} 1 {len(points)}\n{top} 1 0 {len(points)}\n")
        np.savetxt(file, np.arange(1, len(points) + 1), "%d")
        np.savetxt(file, np.pad(points, ((0, 0), (0, 3 - top))), "%.16g")
        file.write(f"$EndNodes\n$Elements\n{len(blocks)} {total} 1 {total}\n")
        for dimension, tag, cells in blocks:
            file.write(f"{dimension} {tag} {2 ** (dimension - 1)} {len(cells)}\n")
            np.savetxt(file, np.column_stack([first + np.arange(len(cells)), cells + 1]), "%d")
            first += len(cells)
        file.write("$EndElements\n")


def timed(function, seconds):
    """The function, which now appends its time to `seconds`. CPU time would miss the reader's process."""

    def run(*arguments):
        start = time.perf_counter()
        result = function(*arguments)
        seconds.append(time.perf_counter() - start)
        return result

    return run


chosen = options(__doc__, lam=None)
rows = []
for shape, n in (
    [(TRIANGLE, 100), (TETRAHEDRON, 12)] if chosen.quick else [(TRIANGLE, 708), (TETRAHEDRON, 56)]
):
    points, blocks = box(shape, n)
    ours, theirs, check = [], [], []
    with (
        tempfile.TemporaryDirectory() as folder,
        patch.object(cleaning, "check_geometry", timed(cleaning.check_geometry, check)),
    ):
        write_msh(path := Path(folder) / "box.msh", points, blocks)
        for _ in range(2):
            for read, seconds in [(Mesh, theirs), (dbc.read_mesh, ours)]:
                timed(read, seconds)(str(path))
                gc.collect()
    rows.append(
        {
            "shape": shape.name,
            "cells": len(blocks[-1][2]),
            "firedrake_seconds": min(theirs),
            "read_mesh_seconds": min(ours),
            "ratio": min(ours) / min(theirs),
            "geometry_check_seconds": min(check),
            "geometry_check_adds": min(check) / (min(ours) - min(check)),
        }
    )
report(chosen.out / "benchmark_reading", rows)
