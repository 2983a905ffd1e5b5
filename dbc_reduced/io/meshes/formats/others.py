"""The formats that meshio reads for us. What it would skip, though it shapes the mesh, is refused first."""

import re
import tempfile
from io import BytesIO
from pathlib import Path

import h5py
import meshio
import numpy as np
from meshio._helpers import reader_map  # meshio.read prints, and exits on a bad file

from ...text import plain_text
from ..contents import Block, BoundarySet, Link, MeshFault, MeshFile, rows_by_value
from .numbers import decoded

_PLAIN_TEXT = ("avsucd", "mdpa", "nastran", "netgen", "obj", "off", "permas", "su2", "tecplot", "wkt")
# For each format, patterns for the start of a line, and what such a line is.
_SKIPPED = {
    "nastran": {
        r"INCLUDE\b": "an INCLUDE",
        r"MPC[ ,*]+\d|(?:RBE[123]|RBAR|RSPLINE|BGSET)\b": "an MPC or a rigid link",
        r"(?:CQUAD|CQUADX\d?|CTRIAX|CTRAX3|CPLST[NS]\d|CIHEX\d|CHEX\d+)\b": "an unknown element type",
        r"(?:CQUAD\d|CTRIA\d|CTETRA|CHEXA)\*": "elements in the large-field format",
        r"BEGIN\s+SUPER|GRDSET\b|=": "superelements, GRDSET or replicated cards",
    },
    "tecplot": {r"ZONE\b(?s:.*)^[ \t]*ZONE\b": "several zones"},
    "su2": {r"NZONE\s*=\s*(?!1\b)\d": "several zones", r"NPERIODIC\s*=\s*(?![01]\b)\d": "NPERIODIC"},
    "mdpa": {
        r"Begin Nodes(?s:.*)^[ \t]*Begin Nodes": "several blocks of Nodes",
        r"Begin (?:Geometries|Constraints|MasterSlaveConstraints)": "Geometries or Constraints",
    },
    "permas": {
        r"\$COOR(?s:.*)^\$COOR|\$COOR.*(?:CYL|SPH|RSYS)": "several or local $COOR",
        r"\$MPC": "an $MPC",
    },
    "obj": {r"(?:surf|call)\s": "free-form surfaces or a call of another file"},
}


def read(path: Path, data: bytes) -> MeshFile:
    suffix = path.suffix.lower()
    formats = [name for name in meshio.extension_to_filetypes.get(suffix, []) if name in reader_map]
    if not formats:
        cure = (
            "mesh it first, with gmsh -2 or -3" if suffix == ".geo" else "use .msh, .vtu, .xdmf, .med or .inp"
        )
        raise MeshFault(f"{suffix or 'a name without an extension'} is not a mesh format; {cure}")
    name = formats[-1]
    text = decoded(plain_text(data)) if name in _PLAIN_TEXT else ""
    if skipped := _skipped(name, text, data):
        raise MeshFault(f"has {skipped}; such a {suffix} file is not read, so export it as MSH 4.1")
    if name == "nastran" and "BEGIN BULK" not in text:  # as Gmsh writes it
        text = f"BEGIN BULK\n{text}"
    with tempfile.TemporaryDirectory() as folder:
        if text:
            path = Path(folder) / f"mesh{suffix}"
            path.write_text(text.rstrip() + "\n", errors="replace")
        mesh = reader_map[name](str(path))
    file = _contents(mesh)
    if name == "su2":
        file.names = _marker_names(text, file.dimension - 1)
    if name == "netgen" and mesh.info:
        file.links = _identifications(mesh.info)
    if name == "dolfin-xml" and b"<mesh_value_collection" in data:
        file.notices.append("has markers in <domains>, which are not read; for tags, write it as XDMF")
    return file


def _skipped(name: str, text: str, data: bytes) -> str | None:
    body = re.split(r"(?im)^\s*BEGIN BULK", text, maxsplit=1)[-1] if name == "nastran" else text
    for pattern, what in _SKIPPED.get(name, {}).items():
        if re.search(rf"(?im)^[ \t]*(?:{pattern})", body):
            return what
    if name == "nastran" and re.search(r"(?im)^CORD[12]", body):
        for line in re.findall(r"(?im)^GRID.*", body):
            system = line.split(",")[2] if "," in line else line[24:40] if "*" in line[:8] else line[16:24]
            if system.strip(" 0"):
                return "a GRID in a local coordinate system"
    if name == "mdpa" and (nodes := re.search(r"(?s)Begin Nodes(.*?)End Nodes", text)):
        numbers = list(map(int, re.findall(r"(?m)^\s*(\d+)\s", nodes[1])))
        if numbers != list(range(1, len(numbers) + 1)):
            return "nodes that are not numbered 1, 2, 3 and so on"
    if name in ("cgns", "h5m"):
        with h5py.File(BytesIO(data), "r") as file:
            if name == "h5m":
                return (
                    "nodes that start above 1"
                    if file["tstt/nodes/coordinates"].attrs["start_id"] != 1
                    else None
                )
            zones = [zone for zone in file["Base"].values() if isinstance(zone, h5py.Group)]
            lists = [
                p
                for zone in zones
                for p in zone.values()
                if isinstance(p, h5py.Group) and "ElementRange" in p
            ]
            if len(lists) > 1:
                return "several zones or lists of elements"
    return None


def _contents(mesh: meshio.Mesh) -> MeshFile:
    file = MeshFile(mesh.points, [Block(cells.type, cells.dim, cells.data) for cells in mesh.cells])
    for name, arrays in mesh.cell_data.items():
        for block, values in zip(file.blocks, map(np.asarray, arrays), strict=False):
            if values.dtype.kind in "iuf" and values.shape[:1] == (len(block.nodes),):
                block.fields[name] = values
    file.tag_by_cell_data()
    file.names = [
        (int(entry[1]), int(entry[0]), name)
        for name, entry in mesh.field_data.items()
        if np.shape(entry) == (2,) and np.asarray(entry).dtype.kind in "iu"
    ]
    for tag, (name, members) in enumerate(mesh.cell_sets.items(), file.free_tag()):
        padded = [*members, *[None] * len(file.blocks)][: len(file.blocks)]
        file.add_group(name, tag, [np.asarray([] if rows is None else rows) for rows in padded])
    file.fields = {
        name: values
        for name, values in mesh.point_data.items()
        if len(values) == len(mesh.points) and values.dtype.kind in "iuf"
    }
    file.sets = [
        BoundarySet(name, points=np.asarray(rows, dtype=int)) for name, rows in mesh.point_sets.items()
    ]
    return file


def _marker_names(text: str, dimension: int) -> list[tuple[int, int, str]]:
    """meshio drops the name of an SU2 marker, and gives it the number after the one before."""
    tags: dict[int, str] = {}
    tag = 0
    for name in re.findall(r"(?m)^\s*MARKER_TAG=\s*(.*?)\s*$", text):
        tag = int(name) if name.isdecimal() else tag + 1
        if tags.setdefault(tag, name) != name:
            raise MeshFault(f"has the markers {tags[tag]} and {name}, which get one number; give all a name")
    return [(dimension, tag, name) for tag, name in tags.items() if not name.isdecimal()]


def _identifications(info: dict[str, np.ndarray]) -> list[Link]:
    """Those of Netgen that are periodic or undefined. Close surfaces and edges only guide the mesher."""
    table, types = info["netgen:identifications"], info["netgen:identificationtypes"]
    return [
        Link(f"identification {number}", table[rows, :2] - 1)
        for number, rows in rows_by_value(table[:, 2]).items()
        if types is None or number > types.size or types.flat[number - 1] in (1, 2)
    ]
