"""A VTK file as a `MeshFile`. Pieces are read one by one, so that a slit inside a piece stays open."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import VTK_CHAR, vtkCharArray
from vtkmodules.vtkCommonDataModel import vtkUnstructuredGrid
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

from ....text import plain_text, read_bytes
from ...contents import MeshFault, MeshFile
from ...joining import stacked
from ..markup import as_utf8, xml_root
from ..numbers import decoded
from .grids import contents, raising_errors, tag_names


def read(path: Path, data: bytes) -> MeshFile:
    grids, steps = _grids(path, data, ())
    pieces = [contents(grid, len(grids) > 1) for grid in grids]
    if not pieces:
        raise MeshFault("has no pieces")
    file = stacked(pieces)
    file.names = [name for grid in grids for name in tag_names(grid)]
    file.tag_by_cell_data()
    file.steps = dict.fromkeys(
        [*file.fields, *(name for block in file.blocks for name in block.fields)], steps
    )
    return file


def _grids(path: Path, data: bytes, parents: tuple[Path, ...]) -> tuple[list[vtkUnstructuredGrid], int]:
    """The pieces of the last time step, and the number of steps."""
    text = plain_text(data).lstrip()
    if not text.startswith(b"<"):
        return _pieces(_converted(text)), 1
    kind = re.search(rb"<VTKFile\b[^>]*?\btype\s*=\s*[\"'](\w+)", text)
    if kind is None:
        raise ValueError("it has no <VTKFile> element")
    if kind[1] == b"UnstructuredGrid":
        return _pieces(text), 1
    times = {0.0}
    if kind[1] == b"PUnstructuredGrid":
        sources = [piece.attrib["Source"] for piece in xml_root(text).iter("Piece")]
    elif kind[1] == b"Collection":
        sets = [(float(s.get("timestep") or 0), s.attrib["file"]) for s in xml_root(text).iter("DataSet")]
        times = {time for time, _ in sets}
        sources = [source for time, source in sets if time == max(times)]
    else:
        raise MeshFault(f"holds VTK's {kind[1].decode()}; save it as an unstructured grid (.vtu)")
    if path.resolve() in parents:
        raise MeshFault(f"lists {path.name} as a piece of itself")
    grids = []
    for source in (path.parent / str(source).replace("\\", "/") for source in sources):
        try:
            grids += _grids(source, read_bytes(source), (*parents, path.resolve()))[0]
        except ValueError as error:
            error.args = (f"{source.name}: {error}",) if type(error) is ValueError else error.args
            raise
    return grids, len(times)


def _pieces(text: bytes) -> list[vtkUnstructuredGrid]:
    markup, mark, appended = text.partition(b"<AppendedData")
    if negative := re.search(rb"""(?:NumberOf\w+|offset)\s*=\s*["']\s*-\d+.""", markup):  # VTK would crash
        raise ValueError(f"it has {decoded(negative[0])}")
    reader, grids = vtkXMLUnstructuredGridReader(), []
    reader.ReadFromInputStringOn()
    reader.SetInputArray(_characters(as_utf8(markup) + mark + appended))
    with raising_errors():
        reader.UpdateInformation()
    count = reader.GetNumberOfPieces()
    for piece in range(count):
        with raising_errors():
            reader.UpdatePiece(piece, count, 0)
        grids.append(vtkUnstructuredGrid())
        grids[-1].DeepCopy(reader.GetOutput())
    return grids


def _converted(legacy: bytes) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder) / "mesh.vtu"
        command = [sys.executable, "-P", str(Path(__file__).with_name("legacy.py")), str(result)]
        run = subprocess.run(command, input=legacy, capture_output=True)
        printed = decoded(run.stderr).replace(f"{result}.vtk", "")
        if report := re.search(r"(?:ERR|WARN)\| (?:\w+ \(0x\w+\): )?([^\n\x1b]*)", printed):
            raise ValueError(report[1].strip().removesuffix("for file:").strip(" ."))
        if run.returncode:
            raise ValueError(printed.strip().splitlines()[-1] if run.returncode == 1 else "VTK crashes on it")
        return result.read_bytes()


def _characters(text: bytes) -> vtkCharArray:
    return numpy_to_vtk(np.frombuffer(text, dtype=np.int8), deep=True, array_type=VTK_CHAR)
