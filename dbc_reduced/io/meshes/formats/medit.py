"""Medit (.mesh) and its binary form (.meshb). The reference that ends each cell is its tag."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..contents import CELL_TYPES, Block, MeshFault, MeshFile, cut_short, rows_by_tag, unsupported_cells
from .parsing import Source, parsed, whole

_CELLS = {"edges": "line", "triangles": "triangle", "quadrilaterals": "quad", "tetrahedra": "tetra"}
_CELLS |= {"hexahedra": "hexahedron", "hexaedra": "hexahedron", "quadrangles": "quad"}
_OTHER_CELLS = ("prisms", "pyramids", "pentahedra", "polygons", "polyhedra")
_KEYWORD = re.compile(rb"(?<!\S)(?!(?i:nan|inf))([A-Za-z]\w*)(?!\S)")
# The keywords of the binary form, as libMeshb numbers them
_CODES = {4: "Vertices", 5: "Edges", 6: "Triangles", 7: "Quadrilaterals", 8: "Tetrahedra", 9: "Prisms"}
_CODES |= {10: "Hexahedra", 46: "Polyhedra", 47: "Polygons", 49: "Pyramids"}
_CODES |= dict.fromkeys([24, 25, 27, 30, 33, *range(34, 40), *range(86, 94), *range(96, 104)], "ElementsP2")
_CODES |= dict.fromkeys(range(82, 86), "PeriodicVertices")
_DIMENSION_CODE = 3
_END_CODE = 54


class _Section(NamedTuple):
    keyword: str
    entries: int = 0
    values: np.ndarray = np.zeros(0)  # only of the sections that are used


def read(source: Source) -> MeshFile:
    """Read the vertices and the cells, up to the keyword End."""
    is_binary = source.data[:4] in (b"\1\0\0\0", b"\0\0\0\1")
    points = []
    blocks = []
    key = ""
    for keyword, count, values in (
        _binary_sections(source.data) if is_binary else _text_sections(source.text())
    ):
        key = keyword.lower()
        if count == 0:
            continue
        _reject_unsupported(keyword)
        if key == "vertices":
            if len(values) not in (3 * count, 4 * count):
                raise ValueError(f"Vertices has {len(values)} numbers for {count} points")
            points.append(values.reshape(count, -1)[:, :-1])
        elif key in _CELLS:
            if len(values) != count * (CELL_TYPES[_CELLS[key]].nodes + 1):
                raise ValueError(f"{keyword} has {len(values)} numbers for {count} cells")
            table = whole(values).reshape(count, -1)
            blocks.append(Block.of(_CELLS[key], table[:, :-1] - 1))
            blocks[-1].tags = rows_by_tag(table[:, -1])
    if len(points) != 1:
        raise ValueError(f"it has {len(points)} lists of Vertices")

    file = MeshFile(points[0], blocks)
    if key != "end":
        if is_binary or source.ends_in_mid_line:
            raise cut_short("has no keyword End")
        file.notices.append("has no keyword End, so it may be cut short; if it is whole, add that line")
    return file


def _reject_unsupported(keyword: str) -> None:
    key = keyword.lower()
    if re.fullmatch(r"[a-z]+[pq][2-9]|extravertices\w+", key):
        raise MeshFault("has cells of higher order, which are not read from Medit files; convert it to VTK")
    if key.startswith(("periodic", "equivalence")):
        raise MeshFault(f"has {keyword}, which ties nodes together and is not read from Medit files")
    if key in _OTHER_CELLS:
        raise unsupported_cells(key)


def _text_sections(text: bytes) -> Iterator[_Section]:
    if text.lstrip().startswith(b"MFEM"):
        raise MeshFault("is an MFEM mesh, not a Medit one; save it as VTK")
    _, *parts = _KEYWORD.split(re.sub(rb'"[^"]*"|#.*', b" ", text))
    for keyword, body in zip(map(bytes.decode, parts[::2]), parts[1::2], strict=True):
        if keyword.lower() == "end":
            yield _Section(keyword)
            return
        if keyword.lower() == "vertices" or keyword.lower() in _CELLS:
            values = parsed(body)
            if not len(values):
                raise cut_short(f"has nothing after {keyword}")
            yield _Section(keyword, int(values[0]), values[1:])
        else:
            is_empty = body.split(maxsplit=1)[:1] == [b"0"]
            yield _Section(keyword, 0 if is_empty else 1)


def _binary_sections(data: bytes) -> Iterator[_Section]:
    """Each keyword gives the position of the next, so those that do not matter can be skipped."""
    order = "<" if data[0] else ">"

    def number(dtype: np.dtype, position: int) -> int:
        return int(np.frombuffer(data, dtype, 1, position)[0])

    word = np.dtype(f"{order}i4")
    version = number(word, 4)
    if not 1 <= version <= 4:
        raise ValueError(f"its version is {version}")
    real = np.dtype(f"{order}f4" if version == 1 else f"{order}f8")
    integer = np.dtype(f"{order}i8") if version == 4 else word
    offset = np.dtype(f"{order}i8") if version > 2 else word

    dimension = 0
    position = 2 * word.itemsize
    while position < len(data):
        code = number(word, position)
        if code == _END_CODE:
            yield _Section("End")
            return
        following = number(offset, position + word.itemsize)
        start = position + word.itemsize + offset.itemsize
        if code == _DIMENSION_CODE:
            dimension = number(word, start)
        elif code in _CODES:
            keyword = _CODES[code]
            count = number(integer, start)
            start += integer.itemsize
            values = np.zeros(0)
            if keyword == "Vertices":
                table = np.frombuffer(data, [("x", real, dimension), ("tag", integer)], count, start)
                values = np.column_stack([table["x"], table["tag"]]).astype(float).ravel()
            elif keyword.lower() in _CELLS:
                width = CELL_TYPES[_CELLS[keyword.lower()]].nodes + 1
                values = np.frombuffer(data, integer, count * width, start)
            yield _Section(keyword, count, values)
        if following == 0:  # this was the last section
            yield _Section("End")
            return
        if following <= position or following > len(data):
            raise ValueError("a section points to the wrong place")
        position = following
