"""Gmsh 2.2 and 4.1. meshio reads the nodes and elements; groups and node data need more care.

meshio keeps one physical group per entity, fails if only some entities have one, and ignores the
node numbers of node data.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import meshio
import numpy as np
from meshio.gmsh import _gmsh22, _gmsh41

from .contents import Block, MeshFault, MeshFile, rows_by_tag

PARAMETRIC = "has parametric coordinates; save it with Mesh.SaveParametric = 0"
_SECTION = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*\n", re.MULTILINE)
_NAME = re.compile(rb'^\s*(\d+)\s+-?(\d+)\s+"(.*)"\s*$', re.MULTILINE)
_UNTAGGED = re.compile(rb"^([ \t]*\d+[ \t]+\d+)[ \t]+0[ \t]", re.MULTILINE)
_ONE_TAG = re.compile(rb"^([ \t]*\d+[ \t]+\d+)[ \t]+1[ \t]+(\S+)", re.MULTILINE)


def read_gmsh(data: bytes, scratch: Path) -> MeshFile:
    listed = list(_sections(data))
    sections = dict(listed)
    if "ParametricNodes" in sections:
        raise MeshFault(PARAMETRIC)
    for name in ("MeshFormat", "Nodes", "Elements"):
        if name not in sections:
            raise MeshFault(f"has no ${name} section; mesh the geometry, and save it as MSH 2.2 or 4.1")
    version, binary, size = sections["MeshFormat"].split()[:3]
    modern, text = version == b"4.1", binary == b"0"
    if not modern and not version.startswith(b"2"):
        raise MeshFault(f"has the format version {version.decode()}; save it as MSH 2.2 or 4.1")
    if text:
        listed = [(name, re.sub(rb"(?m)^\s*\n", b"", body)) for name, body in listed]
        sections = dict(listed)
    if text and not modern:
        sections["Elements"] = _ONE_TAG.sub(rb"\1 2 \2 0", _UNTAGGED.sub(rb"\1 2 0 0 ", sections["Elements"]))

    def written(*names: str) -> Path:
        parts = [b"$%s\n%s$End%s\n" % (name.encode(), sections[name], name.encode()) for name in names]
        scratch.write_bytes(b"".join(parts))
        return scratch

    try:
        mesh = meshio.gmsh.read(written("MeshFormat", "Nodes", "Elements"))
    except meshio.ReadError as error:
        if "parametric" in str(error):
            raise MeshFault(PARAMETRIC) from error
        raise
    blocks = [Block(cells.type, cells.dim, cells.data) for cells in mesh.cells]
    if modern and "Entities" in sections:
        with written("Entities").open("rb") as file:
            file.readline()
            groups = _gmsh41._read_entities(file, text, int(size))[0]
        for block, entities in zip(blocks, mesh.cell_data.get("gmsh:geometrical", []), strict=True):
            tags = groups[block.dimension].get(entities[0], [])
            block.tags = {abs(int(tag)): np.arange(len(entities)) for tag in tags if tag}
    for block, tags in zip(blocks, mesh.cell_data.get("gmsh:physical", []), strict=False):
        block.tags = rows_by_tag(abs(tags))

    fields: dict[str, np.ndarray] = {}
    if "NodeData" in sections:
        with written("Nodes").open("rb") as file:
            file.readline()
            numbers = (
                _gmsh41._read_nodes(file, text, int(size))[1] + 1
                if modern
                else _gmsh22._read_nodes(file, text)[1]
            )
        fields.update(_node_data(body, text, numbers) for name, body in listed if name == "NodeData")
    names = [
        (int(d), int(tag), _decoded(name))
        for d, tag, name in _NAME.findall(sections.get("PhysicalNames", b""))
    ]
    return MeshFile(mesh.points, blocks, names, fields)


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    position = 0
    while start := _SECTION.search(data, position):
        position = data.find(b"$End" + start[1], start.end())
        if position < 0:
            raise MeshFault(
                f"ends inside its ${start[1].decode()} section; it was cut short, so save it again"
            )
        yield start[1].decode(), data[start.end() : position]
        position += 1


def _decoded(name: bytes) -> str:
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("cp1252", errors="replace")


def _node_data(body: bytes, text: bool, numbers: np.ndarray) -> tuple[str, np.ndarray]:
    """Values in the order of the points, and NaN where the section has none."""
    header = []
    for _ in ("strings", "reals", "integers"):
        length, body = body.split(b"\n", 1)
        *entries, body = body.split(b"\n", int(length))
        header.append(entries)
    components, count = map(int, header[2][1:3])
    if text:
        table = np.array(body.split(), dtype=float).reshape(count, 1 + components)
        nodes, values = table[:, 0], table[:, 1:]
    else:
        index_bytes = len(body.removesuffix(b"\n")) // count - 8 * components
        records = np.frombuffer(body, [("node", f"i{index_bytes}"), ("values", "f8", (components,))], count)
        nodes, values = records["node"], records["values"]
    result = np.full((len(numbers), components), np.nan)
    _, ours, theirs = np.intersect1d(numbers, nodes, return_indices=True)
    result[ours] = values[theirs]
    return _decoded(header[0][0].strip().strip(b'"')), result
