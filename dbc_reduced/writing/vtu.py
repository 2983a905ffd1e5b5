"""The file for ParaView. meshio writes the same format, but with a compression that takes seconds."""

from base64 import b64encode
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np
from isal import isal_zlib

from ..domain.cells import HEXAHEDRON, QUADRILATERAL, TETRAHEDRON, TRIANGLE
from .sampling import Samples

BLOCK_BYTES = 2**18
_CELL_TYPES = {TRIANGLE: 5, QUADRILATERAL: 9, TETRAHEDRON: 10, HEXAHEDRON: 12}
_MIRRORS = {
    TRIANGLE: [0, 2, 1],
    QUADRILATERAL: [0, 3, 2, 1],
    TETRAHEDRON: [0, 2, 1, 3],
    HEXAHEDRON: [4, 5, 6, 7, 0, 1, 2, 3],
}
_NUMBER_TYPES = {"Float64": "<f8", "Int64": "<i8", "UInt8": "u1"}


def write_vtu(path: Path, samples: Samples) -> None:
    shape, cells = samples.shape, _right_handed(samples)
    points = np.pad(samples.points, ((0, 0), (0, 3 - shape.dimension)))
    fields = {name: values for name, values in samples.values.items() if name not in ("lower", "upper")}
    sections = {
        "Points": [("Points", "Float64", points)],
        "Cells": [
            ("connectivity", "Int64", cells.ravel()),
            ("offsets", "Int64", shape.vertices * np.arange(1, len(cells) + 1)),
            ("types", "UInt8", np.full(len(cells), _CELL_TYPES[shape])),
        ],
        "PointData": [(name, "Float64", values) for name, values in fields.items()],
    }
    with path.open("w", encoding="utf-8") as file:
        file.write(
            '<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" '
            'header_type="UInt64" compressor="vtkZLibDataCompressor">\n<UnstructuredGrid>\n'
            f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells)}">\n'
        )
        for section, arrays in sections.items():
            file.write(f"<{section}>\n")
            file.writelines(_data_array(*array) for array in arrays)
            file.write(f"</{section}>\n")
        file.write("</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def _right_handed(samples: Samples) -> np.ndarray:
    """ParaView takes the volume of a left-handed cell as negative."""
    corner, *neighbours = samples.points[samples.cells[:, samples.shape.frames[0]].T]
    a, b, *c = (neighbour - corner for neighbour in neighbours)
    volumes = (np.cross(a, b) * c[0]).sum(axis=1) if c else a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]
    return np.where(volumes[:, None] < 0, samples.cells[:, _MIRRORS[samples.shape]], samples.cells)


def _data_array(name: str, number_type: str, values: np.ndarray) -> str:
    """The header lists the number of blocks, their size, that of a last short one, and each packed size."""
    data = np.ascontiguousarray(values, _NUMBER_TYPES[number_type]).ravel().view(np.uint8)
    blocks = [isal_zlib.compress(data[k : k + BLOCK_BYTES], 2) for k in range(0, len(data), BLOCK_BYTES)]
    header = np.array([len(blocks), BLOCK_BYTES, len(data) % BLOCK_BYTES, *map(len, blocks)], "<u8")
    components = f' NumberOfComponents="{values[0].size}"' if values.ndim > 1 else ""
    return (
        f'<DataArray type="{number_type}" Name={quoteattr(name)}{components} format="binary">\n'
        f"{b64encode(header.tobytes()).decode()}{b64encode(b''.join(blocks)).decode()}\n</DataArray>\n"
    )
