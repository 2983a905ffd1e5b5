"""VTK: legacy files, VTU, PVTU and PVD, through VTK's own readers.

Pieces are read one by one, so that a slit inside a piece stays open.
"""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonCore import (
    VTK_CHAR,
    vtkCharArray,
    vtkLogger,
    vtkOutputWindow,
    vtkStringOutputWindow,
)
from vtkmodules.vtkCommonDataModel import vtkCellTypeUtilities, vtkFieldData, vtkUnstructuredGrid
from vtkmodules.vtkFiltersCore import vtkAppendFilter
from vtkmodules.vtkIOLegacy import vtkDataSetReader
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

from ..contents import (
    Block,
    MeshFault,
    MeshFile,
    TagName,
    cut_short,
    kind_of,
    rows_by_value,
    stacked,
    tag_by_cell_data,
    unsupported_cells,
)
from .parsing import TAIL, Source, check_last_number, decoded, xml_as_utf8, xml_root

# VTK's numbers of the cell types
_SHAPES = {
    "line": (3, 21, 68),
    "triangle": (5, 22, 69),
    "quad": (8, 9, 23, 28, 70),
    "tetra": (10, 24, 71),
    "hexahedron": (11, 12, 25, 29, 72),
}
_EMPTY = 0
_VERTICES = (1, 2)
_POLY_LINE = 4
_POLYGON = 7
_LAGRANGE_HEXAHEDRON = 72
_TYPE_COUNT = 256
_AXIS_ALIGNED = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}  # the node order of pixels and voxels

# The bits of vtkGhostType
_DUPLICATE = 1
_REFINED = 8
_HIDDEN = 32

# meshio names all integer types as VTK names only those of 64 bits.
_LEGACY_TYPES = {b"int8": b"char", b"int16": b"short", b"int32": b"int"}
_LEGACY_TYPES |= {b"u" + size: b"unsigned_" + name for size, name in _LEGACY_TYPES.items()}

SAME_PLACE = 1e-6  # for the size of the coordinates, which may have single precision


@dataclass
class _Step:
    """The last time step of a file."""

    pieces: list[MeshFile]
    steps: int = 1
    rewritten: Counter[str] = field(default_factory=Counter)  # how often a field was replaced in this step


def read(source: Source) -> MeshFile:
    """Read a file with its pieces. Of a time series, read the last step."""
    step = _last_step(source, ())
    if not step.pieces:
        raise MeshFault("has no pieces")
    file = stacked(step.pieces)
    tag_by_cell_data(file.blocks)
    file.steps = {name: step.steps + step.rewritten[name] for name in _field_names([file])}
    if source.data.lstrip().startswith(b"#"):
        if re.search(rb"\n(POINT|CELL)_DATA[ \d]*\Z", source.data[-TAIL:]):
            raise cut_short("ends in the heading of its data")
        check_last_number(file, source)
    return file


def _last_step(source: Source, parents: tuple[Path, ...], has_siblings: bool = False) -> _Step:
    text = source.text().lstrip()
    if not text.startswith(b"<"):
        return _Step([_contents(_legacy_grid(text), has_siblings)])
    kind = re.search(rb"<VTKFile\b[^>]*?\btype\s*=\s*[\"'](\w+)", text)
    if kind is None:
        raise ValueError("it has no <VTKFile> element")
    if kind[1] == b"UnstructuredGrid":
        grids = _xml_grids(text)
        return _Step([_contents(grid, has_siblings or len(grids) > 1) for grid in grids])
    if kind[1] not in (b"PUnstructuredGrid", b"Collection"):
        raise MeshFault(f"holds VTK's {kind[1].decode()}; save it as an unstructured grid (.vtu)")
    if source.path.resolve() in parents:
        raise MeshFault(f"lists {source.path.name} as a piece of itself")
    parents = (*parents, source.path.resolve())
    if kind[1] == b"Collection":
        return _collection(source, parents, has_siblings)
    names = [piece.attrib["Source"] for piece in xml_root(text).iter("Piece")]
    has_siblings = has_siblings or len(names) > 1
    return _Step([piece for name in names for piece in _listed_pieces(source, name, parents, has_siblings)])


def _listed_pieces(
    source: Source, name: str, parents: tuple[Path, ...], has_siblings: bool
) -> list[MeshFile]:
    listed = source.companion(source.path.parent / name.replace("\\", "/"))
    try:
        return _last_step(listed, parents, has_siblings).pieces
    except ValueError as error:
        if type(error) is ValueError:
            error.args = (f"{listed.path.name}: {error}",)
        raise


def _collection(source: Source, parents: tuple[Path, ...], has_siblings: bool) -> _Step:
    """The data sets of one time are pieces, unless they repeat the cells.

    DOLFINx writes a data set for each call: one for the mesh, and one for each function.
    """
    entries = list(xml_root(source.data).iter("DataSet"))
    times = [float(entry.get("timestep") or 0) for entry in entries]
    last_time = max(times, default=0)
    entries = [entry for entry, time in zip(entries, times, strict=True) if time == last_time]
    has_siblings = has_siblings or len(entries) > 1

    step = _Step([], len(set(times)))
    data_sets: list[list[MeshFile]] = []
    on_same_cells: dict[str | None, list[list[MeshFile]]] = {}  # the latest data sets of each part
    for entry in entries:
        pieces = _listed_pieces(source, entry.attrib["file"], parents, has_siblings)
        earlier = on_same_cells.get(entry.get("part"), [])
        if not earlier or not _same_cells(earlier[-1], pieces):
            earlier = []
        elif not _field_names(pieces):
            continue
        for other in earlier:
            step.rewritten.update(_superseded(other, _field_names(pieces)))
        on_same_cells[entry.get("part")] = [*filter(None, earlier), pieces]
        data_sets.append(pieces)
    step.pieces = [piece for pieces in data_sets for piece in pieces]
    return step


def _field_names(pieces: list[MeshFile]) -> set[str]:
    of_points = {name for piece in pieces for name in piece.fields}
    of_cells = {name for piece in pieces for block in piece.blocks for name in block.fields}
    return {name for name in of_points | of_cells if not name.startswith("vtkOriginal")}


def _superseded(pieces: list[MeshFile], names: set[str]) -> set[str]:
    """Remove the named fields and return those that were there. Pieces that keep no field go too."""
    present = _field_names(pieces)
    for piece in pieces:
        for fields in (piece.fields, *(block.fields for block in piece.blocks)):
            for name in names:
                fields.pop(name, None)
    if present <= names:
        pieces.clear()
    return present & names


def _same_cells(ours: list[MeshFile], theirs: list[MeshFile]) -> bool:
    def centres(pieces: list[MeshFile]) -> np.ndarray:
        parts = [piece.points[block.vertices].mean(axis=1) for piece in pieces for block in piece.blocks]
        return np.concatenate([np.zeros((0, 3)), *parts])

    first = centres(ours)
    second = centres(theirs)
    if first.shape != second.shape or len(first) == 0:
        return False
    return bool(abs(first - second).max() <= SAME_PLACE * abs(first).max())


# VTK's readers


@contextmanager
def _raising_errors() -> Iterator[None]:
    """VTK reports a damaged file only in print, and returns what it has."""
    window = vtkStringOutputWindow()
    previous = vtkOutputWindow.GetInstance()
    verbosity = vtkLogger.GetCurrentVerbosityCutoff()
    vtkOutputWindow.SetInstance(window)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        yield
    finally:
        vtkOutputWindow.SetInstance(previous)
        vtkLogger.SetStderrVerbosity(verbosity)
    # A report is a line with its place in VTK's source, and then the message.
    for message in re.findall(r", line \d+\n(?:\w+ \(0x\w+\): )?(.*)", decoded(window.GetOutput())):
        if "higher than the reader supports" not in message:
            raise ValueError(message.partition("for file:")[0].strip(" ."))


def _characters(text: bytes) -> vtkCharArray:
    return numpy_to_vtk(np.frombuffer(text, dtype=np.int8), deep=True, array_type=VTK_CHAR)


def _xml_grids(text: bytes) -> list[vtkUnstructuredGrid]:
    markup, mark, appended = text.partition(b"<AppendedData")
    if b"</VTKFile" not in (appended or markup):  # VTK stops parsing where the appended data start
        raise cut_short("lacks the closing </VTKFile>, in itself or in a piece")
    if negative := re.search(rb"""(?:NumberOf\w+|offset)\s*=\s*["']\s*-\d+.""", markup):
        raise ValueError(f"it has {decoded(negative[0])}")
    markup = xml_as_utf8(markup)
    # VTK passes over all pieces for each one that it reads, so each gets a document of its own if it can.
    head, *pieces = re.split(rb"(?=<Piece\b)", markup)
    if len(pieces) < 2 or appended or b"<!--" in markup[len(head) :]:
        return _xml_pieces(markup + mark + appended)
    pieces[-1], end_mark, rest = pieces[-1].partition(b"</UnstructuredGrid")
    return [grid for piece in pieces for grid in _xml_pieces(head + piece + end_mark + rest)]


def _xml_pieces(document: bytes) -> list[vtkUnstructuredGrid]:
    reader = vtkXMLUnstructuredGridReader()
    reader.ReadFromInputStringOn()
    reader.SetInputArray(_characters(document))
    with _raising_errors():
        reader.UpdateInformation()
    count = reader.GetNumberOfPieces()
    grids = []
    for piece in range(count):
        with _raising_errors():
            reader.UpdatePiece(piece, count, 0)
        grids.append(vtkUnstructuredGrid())
        grids[-1].DeepCopy(reader.GetOutput())
    return grids


def _legacy_grid(text: bytes) -> vtkUnstructuredGrid:
    text = re.sub(rb"vtktype(u?int(?:8|16|32))\b", lambda match: _LEGACY_TYPES[match[1]], text)
    reader = vtkDataSetReader()
    reader.ReadFromInputStringOn()
    reader.SetInputArray(_characters(text))
    for data in ("Scalars", "Vectors", "Normals", "Tensors", "ColorScalars", "TCoords", "Fields"):
        getattr(reader, f"ReadAll{data}On")()  # or only the first of each kind is read
    with _raising_errors():
        reader.Update()
    grid = reader.GetOutput()
    if grid is None:
        raise ValueError("it has no DATASET")
    if grid.GetNumberOfCells() == 0 and re.search(rb"\nCELLS +[1-9]", text):  # VTK drops them in silence
        raise ValueError("its list of cells is damaged")
    if isinstance(grid, vtkUnstructuredGrid):
        return grid
    cells = vtkAppendFilter()  # lists the cells of a structured grid or of polygons
    cells.AddInputData(grid)
    cells.SetOutputPointsPrecision(cells.DOUBLE_PRECISION)
    with _raising_errors():
        cells.Update()
    return cells.GetOutput()


# VTK's grids as our records


def _contents(grid: vtkUnstructuredGrid, has_siblings: bool) -> MeshFile:
    """A piece's ghost cells are left out only if it has siblings, which own them."""
    if grid.GetNumberOfPoints() == 0:
        return MeshFile(np.zeros((0, 3)), [])
    points = np.array(vtk_to_numpy(grid.GetPoints().GetData()), dtype=float)
    file = MeshFile(points, [], _tag_names(grid), _arrays(grid.GetPointData(), len(points)))
    file.fields.pop("vtkGhostType", None)
    if grid.GetNumberOfCells() == 0:
        return file
    types = vtk_to_numpy(grid.GetCellTypes()).astype(int)
    offsets = vtk_to_numpy(grid.GetCells().GetOffsetsArray()).astype(int)
    nodes = vtk_to_numpy(grid.GetCells().GetConnectivityArray())
    counts = np.diff(offsets)
    if len(counts) != len(types) or counts.min() < 0 or offsets[-1] != len(nodes):
        raise ValueError("the offsets of its cells do not fit their types and nodes")
    if len(nodes) and not 0 <= nodes.min() <= nodes.max() < len(points):
        raise MeshFault("has cells that use points which it does not list; export it again")
    data = _arrays(grid.GetCellData(), len(types))
    ghosts = data.pop("vtkGhostType", np.zeros(len(types))).astype(int)
    left_out = _REFINED | _HIDDEN | (_DUPLICATE if has_siblings else 0)
    types[ghosts & left_out > 0] = _EMPTY

    for key, rows in rows_by_value(counts * _TYPE_COUNT + types).items():
        count, code = divmod(key, _TYPE_COUNT)
        if code == _EMPTY or code in _VERTICES:
            continue
        cells = nodes[offsets[rows, None] + np.arange(count)]
        if code == _POLY_LINE:
            block = Block.of("line", np.stack([cells[:, :-1], cells[:, 1:]], -1))
            rows = rows.repeat(count - 1)
        else:
            block = Block.of(_kind(code, count), cells[:, _AXIS_ALIGNED.get(code, slice(None))])
        block.order_is_known = code != _LAGRANGE_HEXAHEDRON  # VTK 9 swapped two edges; not all writers say so
        block.fields = {name: values[rows] for name, values in data.items()}
        file.blocks.append(block)
    return file


def _tag_names(grid: vtkUnstructuredGrid) -> list[TagName]:
    """meshio keeps Gmsh's names as field data: a tag and a dimension."""
    return [
        TagName(int(values.flat[1]), int(values.flat[0]), name)
        for name, values in _arrays(grid.GetFieldData(), None).items()
        if values.size == 2 and values.dtype.kind in "iu"
    ]


def _kind(code: int, count: int) -> str:
    if code == _POLYGON and count in (3, 4):
        return "triangle" if count == 3 else "quad"
    for shape, codes in _SHAPES.items():
        if code in codes:
            return kind_of(shape, count)
    name = vtkCellTypeUtilities.GetClassNameFromTypeId(code).removeprefix("vtk")
    raise unsupported_cells(f"{re.sub('(?<=.)(?=[A-Z])', ' ', name).lower()} (VTK type {code})")


def _arrays(data: vtkFieldData, rows: int | None) -> dict[str, np.ndarray]:
    """Return the named arrays of numbers, which must have this many rows."""
    arrays = {}
    for index in range(data.GetNumberOfArrays()):
        array = data.GetArray(index)
        if array is None or not array.GetName() or array.GetDataTypeAsString() == "bit":
            continue
        name = decoded(array.GetName())
        if rows not in (None, array.GetNumberOfTuples()):
            raise ValueError(f"{name!r} has {array.GetNumberOfTuples()} values where {rows} belong")
        arrays[name] = np.array(vtk_to_numpy(array))
    return arrays
