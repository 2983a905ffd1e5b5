"""Netgen's .vol and .vol.gz, old and new. Boundary conditions tag the facets, and materials the cells.

meshio reads only the old sections, and keeps one number for a name that several sides share.
The layout is that of Mesh::Save in Netgen's libsrc/meshing/meshclass.cpp.
"""

import gzip
import re

import numpy as np

from ...text import plain_text
from ..contents import (
    Block,
    Link,
    MeshFile,
    TagName,
    cut_short,
    kind_of,
    rows_by_tag,
    rows_by_value,
    unsupported_cells,
)
from .parsing import Lines, Source, decoded, parsed, require_count, whole

_KEYWORD = re.compile(rb"\n[ \t]*([A-Za-z_]\w*)[ \t]*(?=\n)")
# Old files have the heading of their edge segments outside a comment.
_REMARK = re.compile(rb"\n[ \t]*(?:#|surf1\b).*")
_SURFACE_SHAPES = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad"}  # by the number of nodes
_VOLUME_SHAPES = {4: "tetra", 10: "tetra", 8: "hexahedron", 20: "hexahedron"}
_PERIODIC_TYPES = (1, 2)  # undefined and periodic; close surfaces and edges only guide the mesher

Sections = dict[str, bytes]


def read(source: Source) -> MeshFile:
    """Read the mesh. The geometry that may follow it is not needed."""
    is_compressed = source.data.startswith(b"\x1f\x8b")
    text = b"\n" + plain_text(gzip.decompress(source.data) if is_compressed else source.data)
    text, end_mark, _ = text.partition(b"\nendmesh")
    text, curved, _ = text.partition(b"\ncurvedelements")
    _, *parts = _KEYWORD.split(_REMARK.sub(b"", text) + b"\n")
    sections = dict(zip(map(bytes.decode, parts[::2]), parts[1::2], strict=True))
    if "mesh3d" not in sections:
        raise ValueError("it does not start with mesh3d")
    if not end_mark:
        raise cut_short("has no line endmesh")

    dimension = int(sections.get("dimension", b"3"))
    file = MeshFile(_table(sections, "points")[:, :dimension], [])
    for name in sections:
        if name.startswith("surfaceelements"):
            file.blocks += _elements(sections, name, 1, 4, _SURFACE_SHAPES)
        elif name == "volumeelements":
            file.blocks += _elements(sections, name, 0, 1, _VOLUME_SHAPES)
        elif name.startswith("edgesegments"):
            file.blocks += _segments(sections, name)
    for codimension, name in enumerate(("materials", "bcnames", "cd2names")):
        file.names += _names(sections, name, dimension - codimension)
    file.links = _identifications(sections)
    if curved:
        file.notices.append(
            "is curved by Netgen's Curve(), which is not read; for curved cells, call SecondOrder() instead"
        )
    return file


def _counted(sections: Sections, name: str) -> tuple[int, bytes]:
    count, _, rest = sections[name].lstrip().partition(b"\n")
    return int(count), rest


def _table(sections: Sections, name: str) -> np.ndarray:
    """Return a section whose entries all have one length. Old files give an entry two lines."""
    count, rest = _counted(sections, name)
    lines = Lines.of(rest)
    if len(lines.starts) != 2 * count:
        require_count(name, count, len(lines.starts))
    return lines.values.reshape(count, -1) if count else np.zeros((0, 3))


def _block(kind: str, nodes: np.ndarray, indices: np.ndarray) -> Block:
    block = Block.of(kind, whole(nodes) - 1)
    block.fields["netgen:index"] = whole(indices)
    block.tags = rows_by_tag(whole(indices))
    block.order_is_known = False
    return block


def _elements(
    sections: Sections, name: str, index_at: int, count_at: int, shapes: dict[int, str]
) -> list[Block]:
    """A line has the tag in the column `index_at`, and the count of nodes in `count_at`. They follow."""
    count, rest = _counted(sections, name)
    values, starts, lengths = Lines.of(rest)
    require_count(name, count, len(starts))
    blocks = []
    for width, rows in rows_by_value(whole(values[starts + count_at])).items():
        if width not in shapes:
            raise unsupported_cells(f"{width}-node (prism or pyramid)")
        if (lengths[rows] <= count_at + width).any():
            raise ValueError(f"a line of {name} has too few nodes")
        nodes = values[starts[rows, None] + count_at + 1 + np.arange(width)]
        blocks.append(_block(kind_of(shapes[width], width), nodes, values[starts[rows] + index_at]))
    return blocks


def _segments(sections: Sections, name: str) -> list[Block]:
    table = _table(sections, name)
    if not len(table):
        return []
    if name == "edgesegmentsgi3":  # ends with the boundary condition, counted from 0
        return [_block("line", table[:, :2], table[:, 6] + 1)]
    return [_block("line", table[:, 2:4], table[:, 0])]


def _names(sections: Sections, name: str, dimension: int) -> list[TagName]:
    if name not in sections:
        return []
    entries = re.findall(rb"(?m)^[ \t]*(\d+)[ \t]+(\S.*?)[ \t]*$", _counted(sections, name)[1])
    return [TagName(dimension, int(number), decoded(label)) for number, label in entries]


def _identifications(sections: Sections) -> list[Link]:
    """Each row is two points and the number of their identification."""
    if "identifications" not in sections:
        return []
    table = whole(_table(sections, "identifications"))
    types = parsed(sections.get("identificationtypes", b""), int)  # their count comes first
    return [
        Link(f"identification {number}", table[rows, :2] - 1)
        for number, rows in rows_by_value(table[:, 2]).items()
        if number >= len(types) or types[number] in _PERIODIC_TYPES
    ]
