"""Small meshes of the unit square and cube, written as files."""

from itertools import permutations

import meshio
import numpy as np

GMSH_TYPES = {"line": 1, "triangle": 2, "quad": 3, "tetra": 4, "hexahedron": 5}
CORNERS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]])


def grid(n, kind="triangle"):
    dimension = 2 if kind in ("triangle", "quad") else 3
    points = np.indices((n + 1,) * dimension).reshape(dimension, -1).T / n
    strides = (n + 1) ** np.arange(dimension)[::-1]
    bases = strides @ np.indices((n,) * dimension).reshape(dimension, -1)
    patterns = [CORNERS[: 2**dimension, :dimension] @ strides]
    if kind in ("triangle", "tetra"):
        patterns = [np.cumsum([0, *path]) for path in permutations(strides)]
    return points, np.concatenate([bases[:, None] + pattern for pattern in patterns])


def line_where(points, axis, value):
    nodes = np.flatnonzero(points[:, axis] == value)
    return np.column_stack([nodes[:-1], nodes[1:]])


def in_3d(points):
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def write(path, points, cells, **contents):
    meshio.Mesh(in_3d(points), cells, **contents).write(path)
    return path


def gmsh_text(points, blocks, names=(), version="2.2", extra=""):
    """`blocks` lists (kind, cells, physical tags), and `names` lists (dimension, tag, name)."""
    dimensions = {"line": 1, "triangle": 2, "quad": 2, "tetra": 3, "hexahedron": 3}

    def row(*parts):
        return " ".join(str(value) for part in parts for value in np.ravel(part).tolist())

    sections = {"MeshFormat": [f"{version} 0 8"]}
    if names:
        sections["PhysicalNames"] = [len(names), *(f'{d} {tag} "{name}"' for d, tag, name in names)]
    count = len(points)
    if version == "2.2":
        sections["Nodes"] = [count, *(row(i + 1, point) for i, point in enumerate(in_3d(points)))]
        elements = [
            row(GMSH_TYPES[kind], label, cell + 1)
            for kind, cells, tags in blocks
            for label in [[2, tag, 1] for tag in tags] or [[0]]
            for cell in cells
        ]
        sections["Elements"] = [len(elements), *(f"{i} {text}" for i, text in enumerate(elements, 1))]
    else:
        blocks = sorted(blocks, key=lambda block: dimensions[block[0]])
        entities = [row(i, [0] * 6, len(tags), tags, 0) for i, (_, _, tags) in enumerate(blocks, 1)]
        sections["Entities"] = [
            row(np.bincount([dimensions[block[0]] for block in blocks], minlength=4)),
            *entities,
        ]
        sections["Nodes"] = [
            row(1, count, 1, count),
            row(2, 1, 0, count),
            *range(1, count + 1),
            *map(row, in_3d(points)),
        ]
        total = sum(len(cells) for _, cells, _ in blocks)
        numbers = iter(range(1, total + 1))
        sections["Elements"] = [row(len(blocks), total, 1, total)]
        for i, (kind, cells, _) in enumerate(blocks, 1):
            sections["Elements"].append(row(dimensions[kind], i, GMSH_TYPES[kind], len(cells)))
            sections["Elements"] += [row(next(numbers), cell + 1) for cell in cells]
    return (
        "".join(
            "\n".join(map(str, [f"${name}", *lines, f"$End{name}\n"])) for name, lines in sections.items()
        )
        + extra
    )


def periodic_file(folder, kind, axes, mapping=lambda points: points, n=3):
    points, cells = grid(n, kind)
    lines = [len(axes)]
    for axis in axes:
        images, sources = (np.flatnonzero(points[:, axis] == value) + 1 for value in (1, 0))
        lines += [f"{points.shape[1] - 1} {2 * axis + 2} {2 * axis + 1}", len(images)]
        lines += [f"{image} {source}" for image, source in zip(images, sources, strict=True)]
    section = "\n".join(map(str, ["$Periodic", *lines, "$EndPeriodic\n"]))
    (folder / "a.msh").write_text(gmsh_text(mapping(points), [(kind, cells, [1])], extra=section))
    return folder / "a.msh"
