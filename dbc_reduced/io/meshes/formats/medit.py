"""Medit (.mesh) and its binary form (.meshb). The reference that ends each cell is its tag."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...text import plain_text
from ..contents import KINDS, Block, MeshFault, MeshFile, rows_by_tag, unsupported_cells
from .numbers import parsed, whole

_CELLS = {"edges": "line", "triangles": "triangle", "quadrilaterals": "quad", "tetrahedra": "tetra"}
_CELLS |= {"hexahedra": "hexahedron", "hexaedra": "hexahedron", "quadrangles": "quad"}
_OTHER_CELLS = ("prisms", "pyramids", "pentahedra", "polygons", "polyhedra")
_KEYWORD = re.compile(rb"(?<!\S)(?!(?i:nan|inf))([A-Za-z]\w+)(?!\S)")
_CODES = {4: "Vertices", 5: "Edges", 6: "Triangles", 7: "Quadrilaterals", 8: "Tetrahedra", 9: "Prisms"}
_CODES |= {10: "Hexahedra", 46: "Polyhedra", 47: "Polygons", 49: "Pyramids"}
_CODES |= dict.fromkeys([24, 25, 27, 30, 33, *range(34, 40), *range(86, 94), *range(96, 104)], "ElementsP2")
_CODES |= dict.fromkeys(range(82, 86), "PeriodicVertices")
_DIMENSION, _END = 3, 54

Section = tuple[str, int, np.ndarray]  # keyword, count and numbers


def read(path: Path, data: bytes) -> MeshFile:
    binary = data[:4] in (b"\1\0\0\0", b"\0\0\0\1")
    points, blocks = [], []
    for keyword, count, values in _binary_sections(data) if binary else _text_sections(plain_text(data)):
        key = keyword.lower()
        if count == 0:
            continue
        if re.fullmatch(r"[a-z]+[pq][2-9]|extravertices\w+", key):
            raise MeshFault("has cells of higher order, which are not read from Medit files; save it as .msh")
        if key.startswith(("periodic", "equivalence")):
            raise MeshFault(f"has {keyword}, which ties nodes together; give periodic sides in a Gmsh file")
        if key in _OTHER_CELLS:
            raise unsupported_cells(key)
        if key == "vertices":
            if len(values) not in (3 * count, 4 * count):
                raise ValueError(f"Vertices has {len(values)} numbers for {count} points")
            points.append(values.reshape(count, -1)[:, :-1])
        elif key in _CELLS:
            if len(values) != count * (KINDS[_CELLS[key]][1] + 1):
                raise ValueError(f"{keyword} has {len(values)} numbers for {count} cells")
            table = whole(values).reshape(count, -1)
            blocks.append(Block.of(_CELLS[key], table[:, :-1] - 1))
            blocks[-1].tags = rows_by_tag(table[:, -1])
    if len(points) != 1:
        raise ValueError(f"it has {len(points)} lists of Vertices")
    return MeshFile(points[0], blocks)


def _text_sections(text: bytes) -> Iterator[Section]:
    if text.lstrip().startswith(b"MFEM"):
        raise MeshFault("is an MFEM mesh, not a Medit one; save it as VTK")
    _, *parts = _KEYWORD.split(re.sub(rb'"[^"]*"|#.*', b" ", text))
    for keyword, body in zip(map(bytes.decode, parts[::2]), parts[1::2], strict=True):
        if keyword.lower() == "end":
            return
        if keyword.lower() == "vertices" or keyword.lower() in _CELLS:
            values = parsed(body)
            yield keyword, int(values[0]), values[1:]
        else:
            yield keyword, int(body.split(maxsplit=1)[:1] != [b"0"]), np.zeros(0)


def _binary_sections(data: bytes) -> Iterator[Section]:
    """Each keyword gives the position of the next, so those that do not matter can be skipped."""
    order = "<" if data[0] else ">"

    def number(code: str, position: int) -> int:
        return int(np.frombuffer(data, order + code, 1, position)[0])

    version, position, dimension = number("i4", 4), 8, 0
    if not 1 <= version <= 4:
        raise ValueError(f"its version is {version}")
    real, integer, offset = (
        "f4" if version == 1 else "f8",
        "i8" if version == 4 else "i4",
        8 if version > 2 else 4,
    )
    while position < len(data) and (code := number("i4", position)) != _END:
        following, start = number(f"i{offset}", position + 4), position + 4 + offset
        if code == _DIMENSION:
            dimension = number("i4", start)
        elif keyword := _CODES.get(code):
            count, start, values = number(integer, start), start + int(integer[1]), np.zeros(0)
            if keyword == "Vertices":
                table = np.frombuffer(
                    data, [("x", order + real, dimension), ("tag", order + integer)], count, start
                )
                values = np.column_stack([table["x"], table["tag"]]).astype(float).ravel()
            elif kind := _CELLS.get(keyword.lower()):
                values = np.frombuffer(data, order + integer, count * (KINDS[kind][1] + 1), start)
            yield keyword, count, values
        if following == 0:
            return
        if following <= position or following > len(data):
            raise ValueError("a section points to the wrong place")
        position = following
