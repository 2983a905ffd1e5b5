"""The formats that meshio reads for us.

meshio skips what it does not know, and takes a file that is cut short for a smaller mesh or waits for its
end for ever. So a file is checked before and after meshio reads it.
"""

import io
import re
import struct
import tempfile

import h5py
import meshio
import numpy as np
from meshio._helpers import reader_map  # meshio.read prints, and exits on a bad file

from ..contents import (
    Block,
    BoundarySet,
    MeshFault,
    MeshFile,
    TagName,
    cut_short,
    restore_gmsh_numbers,
    tag_by_cell_data,
)
from .parsing import TAIL, Source, check_last_cells, check_last_number, decoded, require_count

_PLAIN_TEXT = ("avsucd", "mdpa", "nastran", "obj", "off", "permas", "su2", "tecplot", "wkt")
# For each format, patterns for the start of a line that meshio would skip, and what such a line is.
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
# The start of a line that a whole file has, and its name.
_END_MARKS = {"nastran": ("ENDDATA", "ENDDATA"), "permas": (r"\$(?:FIN|END\s+STRUCTURE)\b", "$FIN")}
# Formats that do not count their cells, with the start of a line that lists cells or ends their list.
_UNCOUNTED = {"obj": rb"f\s", "flac3d": rb"Z\s", "mdpa": rb"End Elements"}
_STL_HEADER = 84  # bytes, of which the last four count the triangles
_STL_TRIANGLE = 50
MOST_READS_AT_END = 100  # a reader that is not stuck looks there a few times


def read(source: Source) -> MeshFile:
    """Read a file of any format that has no module of its own."""
    name = _format_of(source.path.suffix.lower())
    text = decoded(source.text()) if name in _PLAIN_TEXT else ""
    skipped = _skipped(name, text, source.data)
    if skipped:
        raise MeshFault(
            f"has {skipped}; such a {source.path.suffix} file is not read, so export a plain mesh"
        )
    _require_end(name, text, source)
    if name == "nastran" and "BEGIN BULK" not in text:  # as Gmsh writes it
        text = f"BEGIN BULK\n{text}"

    mesh = _read_with_meshio(name, text, source)
    _require_counts(name, text, source.data, mesh)
    file = _contents(name, mesh)
    if name == "su2":
        file.names = _marker_names(text, file.dimension - 1)
        restore_gmsh_numbers(file)
        if not re.search(r"(?m)^[ \t]*NMARK\s*=", text):
            file.notices.append("has no NMARK, so it has no boundary tags; it may be cut short")
    last_line = source.data[-TAIL:].rstrip().rpartition(b"\n")[2].strip()
    if name in _UNCOUNTED and re.match(_UNCOUNTED[name], last_line):
        check_last_cells(file, source)
    if name in ("avsucd", "flac3d", "obj", "off", "ply", "su2", "tecplot", "ugrid"):
        check_last_number(file, source)
    return file


def _format_of(suffix: str) -> str:
    formats = [name for name in meshio.extension_to_filetypes.get(suffix, []) if name in reader_map]
    if not formats:
        cure = (
            "mesh it first, with gmsh -2 or -3" if suffix == ".geo" else "use .msh, .vtu, .xdmf, .med or .inp"
        )
        raise MeshFault(f"{suffix or 'a name without an extension'} is not a mesh format; {cure}")
    return formats[-1]


class _FiniteFile(io.FileIO):
    """A file that refuses a reader which keeps asking for more at its end."""

    reads_at_end = 0

    def readinto(self, buffer: object) -> int | None:
        count = super().readinto(buffer)  # type: ignore[arg-type]
        if count == 0:
            self.reads_at_end += 1
        if self.reads_at_end > MOST_READS_AT_END:
            raise cut_short("ends where more should follow")
        return count


def _read_with_meshio(name: str, text: str, source: Source) -> meshio.Mesh:
    if name == "ply":
        with io.BufferedReader(_FiniteFile(source.path)) as stream:
            return reader_map[name](stream)
    if name not in _PLAIN_TEXT:
        return reader_map[name](str(source.path))
    with tempfile.TemporaryFile() as copy:  # NumPy, which meshio calls, reads only from real files
        copy.write(f"{text.rstrip()}\n".encode(errors="replace"))
        copy.seek(0)
        with io.BufferedReader(_FiniteFile(copy.fileno(), closefd=False)) as stream:
            return reader_map[name](stream if name == "mdpa" else io.TextIOWrapper(stream, "utf-8"))


# What meshio would skip


def _skipped(name: str, text: str, data: bytes) -> str | None:
    """Return what the file has that shapes the mesh, and that meshio would skip."""
    if name == "nastran":
        text = re.split(r"(?im)^[ \t]*BEGIN BULK", text, maxsplit=1)[-1]
    for pattern, what in _SKIPPED.get(name, {}).items():
        if re.search(rf"(?im)^[ \t]*(?:{pattern})", text):
            return what
    if name == "nastran" and re.search(r"(?im)^CORD[12]", text):
        if any(_coordinate_system(line) for line in re.findall(r"(?im)^GRID.*", text)):
            return "a GRID in a local coordinate system"
    elif name == "mdpa":
        nodes = text.partition("Begin Nodes")[2].partition("End Nodes")[0]
        numbers = [int(word) for word in re.findall(r"(?m)^[ \t]*(\d+)[ \t]", nodes)]
        if numbers != list(range(1, len(numbers) + 1)):
            return "nodes that are not numbered 1, 2, 3 and so on"
    elif name == "h5m":
        with h5py.File(io.BytesIO(data), "r") as file:
            if file["tstt/nodes/coordinates"].attrs["start_id"] != 1:
                return "nodes that start above 1"
    elif name == "cgns":
        with h5py.File(io.BytesIO(data), "r") as file:
            lists = [
                part for zone in _groups(file["Base"]) for part in _groups(zone) if "ElementRange" in part
            ]
            if len(lists) > 1:
                return "several zones or lists of elements"
    return None


def _coordinate_system(grid: str) -> str:
    """Return the third field of a Nastran GRID, in the free, the large or the small format."""
    if "," in grid:
        return grid.split(",")[2].strip(" 0")
    return (grid[24:40] if "*" in grid[:8] else grid[16:24]).strip(" 0")


def _groups(parent: h5py.Group) -> list[h5py.Group]:
    return [child for child in parent.values() if isinstance(child, h5py.Group)]


# Files that are cut short


def _require_end(name: str, text: str, source: Source) -> None:
    if name in _END_MARKS:
        pattern, mark = _END_MARKS[name]
        if not re.search(rf"(?im)^[ \t]*{pattern}", text):
            raise cut_short(f"has no line {mark}")
    elif name == "wkt" and text.count("(") > text.count(")"):
        raise cut_short("ends inside a parenthesis")
    elif name == "mdpa":
        blocks = re.findall(r"(?m)^[ \t]*(Begin|End)\b", text)
        last_line = re.sub(r"//.*", "", text[-TAIL:]).rstrip().rpartition("\n")[2]
        if blocks.count("Begin") > blocks.count("End") or "Begin".startswith(last_line.strip() or "End"):
            raise cut_short("ends inside a block")
    elif name == "su2" and re.search(r"(?m)^[ \t]*[A-Z_]+[ \t]*=?\s*\Z", text[-TAIL:]):
        raise cut_short("ends inside a keyword line")
    elif name == "stl":
        _require_stl_end(source.data)


def _require_stl_end(data: bytes) -> None:
    if b"\0" not in data:
        if not data.rstrip(b" \t\r\n\x1a").rpartition(b"\n")[2].lstrip().startswith(b"endsolid"):
            raise cut_short("does not end with endsolid")
    elif len(data) < _STL_HEADER:
        raise cut_short("ends inside its header")
    else:
        [declared] = struct.unpack_from("<I", data, _STL_HEADER - 4)
        require_count("triangles", declared, (len(data) - _STL_HEADER) // _STL_TRIANGLE)


def _require_counts(name: str, text: str, data: bytes, mesh: meshio.Mesh) -> None:
    def declared(keyword: str, where: str) -> int:
        return sum(map(int, re.findall(rf"(?m)^[ \t]*{keyword}[ \t=]+(\d+)", where)))

    cells = sum(len(block) for block in mesh.cells)
    if name == "su2":
        require_count("cells and facets", declared("(?:NELEM|MARKER_ELEMS)", text), cells)
        markers = len(re.findall(r"(?m)^[ \t]*MARKER_ELEMS", text))
        if markers < declared("NMARK", text):
            require_count("markers", declared("NMARK", text), markers)
    elif name == "ply":
        header = decoded(data.partition(b"end_header")[0])
        require_count("vertices", declared("element vertex", header), len(mesh.points))
        require_count("faces", declared("element face", header), cells)


# meshio's mesh as our records


def _contents(name: str, mesh: meshio.Mesh) -> MeshFile:
    file = MeshFile(mesh.points, [Block(cells.type, cells.dim, cells.data) for cells in mesh.cells])
    for label, arrays in mesh.cell_data.items():
        for block, values in zip(file.blocks, map(np.asarray, arrays), strict=False):
            if values.dtype.kind in "iuf" and values.shape[:1] == (len(block.nodes),):
                block.fields[label] = values
    tag_by_cell_data(file.blocks)
    # meshio counts the members of FLAC3D's groups through all blocks, and those of others within each.
    starts = np.cumsum([0, *(len(block.nodes) if name == "flac3d" else 0 for block in file.blocks)])
    for tag, (label, members) in enumerate(mesh.cell_sets.items(), file.free_tag()):
        file.add_group(
            label, tag, {k: np.asarray(r) - starts[k] for k, r in enumerate(members) if r is not None}
        )
    file.fields = {
        label: values
        for label, values in mesh.point_data.items()
        if len(values) == len(mesh.points) and values.dtype.kind in "iuf"
    }
    file.sets = [BoundarySet(label, points=np.asarray(rows, int)) for label, rows in mesh.point_sets.items()]
    return file


def _marker_names(text: str, dimension: int) -> list[TagName]:
    """meshio drops the name of an SU2 marker, and gives it the number after the one before."""
    names: dict[int, str] = {}
    tag = 0
    for name in re.findall(r"(?m)^[ \t]*MARKER_TAG=[ \t]*(.*?)[ \t]*$", text):
        tag = int(name) if name.isdecimal() else tag + 1
        if names.setdefault(tag, name) != name:
            raise MeshFault(f"has the markers {names[tag]} and {name}, which get one number; give all a name")
    return [TagName(dimension, tag, name) for tag, name in names.items() if not name.isdecimal()]
