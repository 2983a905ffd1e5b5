"""VTK's own readers, and their output as a `MeshFile`."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkCommonDataModel import vtkCellTypeUtilities, vtkDataSet, vtkFieldData, vtkUnstructuredGrid

from ...contents import Block, MeshFile, kind_of, rows_by_value, unsupported_cells
from ..middles import sort_middles
from ..numbers import decoded

_SHAPES = {
    "line": (3, 21, 68),
    "triangle": (5, 22, 69),
    "quad": (8, 9, 23, 28, 70),
    "tetra": (10, 24, 71),
    "hexahedron": (11, 12, 25, 29, 72),
}
_EMPTY, _VERTEX, _POLY_VERTEX, _POLY_LINE, _POLYGON, _LAGRANGE_HEXAHEDRON = 0, 1, 2, 4, 7, 72
_AXIS_ALIGNED = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}  # pixels and voxels
_DUPLICATE, _REFINED, _HIDDEN = 1, 8, 32  # bits of vtkGhostType


@contextmanager
def raising_errors() -> Iterator[None]:
    """VTK reports a damaged file only in print, and returns what it has."""
    window, previous = vtkStringOutputWindow(), vtkOutputWindow.GetInstance()
    verbosity = vtkLogger.GetCurrentVerbosityCutoff()
    vtkOutputWindow.SetInstance(window)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        yield
    finally:
        vtkOutputWindow.SetInstance(previous)
        vtkLogger.SetStderrVerbosity(verbosity)
    printed = window.GetOutput()
    printed = decoded(printed) if isinstance(printed, bytes) else printed
    # A report is a line with its place in VTK's source, and then the message.
    for message in re.findall(r", line \d+\n(?:\w+ \(0x\w+\): )?(.*)", printed):
        if "higher than the reader supports" not in message:
            raise ValueError(message.strip().rstrip("."))


def contents(grid: vtkUnstructuredGrid, one_of_several: bool) -> MeshFile:
    if grid.GetNumberOfPoints() == 0:
        return MeshFile(np.zeros((0, 3)), [])
    points = np.array(vtk_to_numpy(grid.GetPoints().GetData()), dtype=float)
    file = MeshFile(points, [], fields=_arrays(grid.GetPointData(), len(points)))
    file.fields.pop("vtkGhostType", None)
    if grid.GetNumberOfCells() == 0:
        return file
    types = vtk_to_numpy(grid.GetCellTypes()).astype(int)
    offsets = vtk_to_numpy(grid.GetCells().GetOffsetsArray()).astype(int)
    nodes = vtk_to_numpy(grid.GetCells().GetConnectivityArray())
    counts, data = np.diff(offsets), _arrays(grid.GetCellData(), len(types))
    if len(counts) != len(types) or counts.min() < 0 or offsets[-1] != len(nodes):
        raise ValueError("the offsets of its cells do not fit their types and nodes")
    ghosts = data.pop("vtkGhostType", np.zeros(len(types))).astype(int)
    types[ghosts & (_REFINED | _HIDDEN | _DUPLICATE * one_of_several) > 0] = _EMPTY

    for key, rows in rows_by_value(counts * 256 + types).items():
        count, code = divmod(key, 256)
        if code in (_EMPTY, _VERTEX, _POLY_VERTEX):
            continue
        cells = nodes[offsets[rows, None] + np.arange(count)]
        if code == _POLY_LINE:
            block, rows = (
                Block.of("line", np.stack([cells[:, :-1], cells[:, 1:]], -1)),
                rows.repeat(count - 1),
            )
        else:
            block = Block.of(_kind(code, count), cells[:, _AXIS_ALIGNED.get(code, slice(None))])
        if code == _LAGRANGE_HEXAHEDRON and count > 8:  # VTK 9 swapped two edges, and not all writers say so
            sort_middles(block, points)
        block.fields = {name: values[rows] for name, values in data.items()}
        file.blocks.append(block)
    return file


def tag_names(dataset: vtkDataSet) -> list[tuple[int, int, str]]:
    """meshio keeps Gmsh's names as field data: a tag and a dimension."""
    arrays = _arrays(dataset.GetFieldData(), None)
    pairs = {name: a.ravel() for name, a in arrays.items() if a.size == 2 and a.dtype.kind in "iu"}
    return [(int(dimension), int(tag), name) for name, (tag, dimension) in pairs.items()]


def _kind(code: int, count: int) -> str:
    if code == _POLYGON and count in (3, 4):
        return "triangle" if count == 3 else "quad"
    for shape, codes in _SHAPES.items():
        if code in codes:
            return kind_of(shape, count)
    name = vtkCellTypeUtilities.GetClassNameFromTypeId(code).removeprefix("vtk")
    raise unsupported_cells(f"{re.sub('(?<=.)(?=[A-Z])', ' ', name).lower()} (VTK type {code})")


def _arrays(data: vtkFieldData, rows: int | None) -> dict[str, np.ndarray]:
    arrays = {}
    for array in (data.GetArray(k) for k in range(data.GetNumberOfArrays())):
        if array is None or not (name := array.GetName()) or array.GetDataTypeAsString() == "bit":
            continue
        name = decoded(name) if isinstance(name, bytes) else name
        if rows not in (None, array.GetNumberOfTuples()):
            raise ValueError(f"{name!r} has {array.GetNumberOfTuples()} values where {rows} belong")
        arrays[name] = np.array(vtk_to_numpy(array))
    return arrays
