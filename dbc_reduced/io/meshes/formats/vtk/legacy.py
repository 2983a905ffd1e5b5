"""A script that converts the legacy VTK file on its standard input to the VTU file that it is given.

It has a process of its own, because VTK's legacy reader crashes on some damaged files.
"""

import re
import sys

from vtkmodules.vtkCommonDataModel import vtkUnstructuredGrid
from vtkmodules.vtkFiltersCore import vtkAppendFilter
from vtkmodules.vtkIOLegacy import vtkDataSetReader
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

# meshio names all integer types as VTK names only those of 64 bits.
_TYPES = {b"int8": b"char", b"int16": b"short", b"int32": b"int"}
_TYPES |= {b"u" + size: b"unsigned_" + name for size, name in _TYPES.items()}


def convert(text: bytes, destination: str) -> None:
    source = f"{destination}.vtk"
    with open(source, "wb") as file:
        file.write(re.sub(rb"vtktype(u?int(?:8|16|32))\b", lambda match: _TYPES[match[1]], text) + b"\n")
    reader = vtkDataSetReader()
    reader.SetFileName(source)
    for data in ("Scalars", "Vectors", "Normals", "Tensors", "ColorScalars", "TCoords", "Fields"):
        getattr(reader, f"ReadAll{data}On")()  # or only the first of each kind is read
    reader.Update()
    grid = reader.GetOutput()
    if not isinstance(grid, vtkUnstructuredGrid):
        cells = vtkAppendFilter()  # lists the cells of a structured grid or of polygons
        cells.AddInputData(grid)
        cells.SetOutputPointsPrecision(cells.DOUBLE_PRECISION)
        cells.Update()
        grid = cells.GetOutput()
    writer = vtkXMLUnstructuredGridWriter()
    writer.SetInputData(grid)
    writer.SetFileName(destination)
    writer.SetCompressorTypeToNone()
    writer.SetHeaderTypeToUInt64()
    writer.Write()


if __name__ == "__main__":
    convert(sys.stdin.buffer.read(), sys.argv[1])
