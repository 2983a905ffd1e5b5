"""The files for ParaView. meshio writes the same format, but with a compression that takes seconds."""

from base64 import b64encode
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np
from isal import isal_zlib

from ...fem.cells import HEXAHEDRON, INTERVAL, QUADRILATERAL, TETRAHEDRON, TRIANGLE
from .samples import Samples

BLOCK_BYTES = 2**18  # of an array, which are compressed together
CELL_TYPES = {
    INTERVAL: 3,
    TRIANGLE: 5,
    QUADRILATERAL: 9,
    TETRAHEDRON: 10,
    HEXAHEDRON: 12,
}  # as VTK numbers them
_MIRRORS = {  # the order of the vertices that turns a cell over
    INTERVAL: [1, 0],
    TRIANGLE: [0, 2, 1],
    QUADRILATERAL: [0, 3, 2, 1],
    TETRAHEDRON: [0, 2, 1, 3],
    HEXAHEDRON: [4, 5, 6, 7, 0, 1, 2, 3],
}
_NUMBER_TYPES = {"Float64": "<f8", "Int64": "<i8", "UInt8": "u1"}


def write_vtu(path: Path, samples: Samples) -> None:
    """The fields in the domain. One that is constant on each cell is cell data."""
    points = samples.points
    cells = right_handed(samples)
    fields = shown_fields(samples, samples.values)
    if samples.stepwise:
        assert samples.vertices is not None
        fields = {name: values[cells[:, 0]] for name, values in fields.items()}
        cells = samples.vertices[cells]
        points = np.empty_like(points[: samples.vertices.max() + 1])
        points[samples.vertices] = samples.points
    _write(path, points, cells, CELL_TYPES[samples.shape], fields, samples.stepwise)


def write_facets_vtu(path: Path, samples: Samples) -> None:
    """The fields that live on the facets, on the boundary alone."""
    facets = samples.boundary
    rows = {
        name: values[:, 0] if samples.stepwise else values.ravel() for name, values in samples.traces.items()
    }
    kind = CELL_TYPES[INTERVAL if samples.shape.dimension == 2 else TRIANGLE]
    corners = np.arange(facets.size).reshape(facets.shape)
    _write(path, samples.points[facets.ravel()], corners, kind, shown_fields(samples, rows), samples.stepwise)


def shown_fields(samples: Samples, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """ParaView finds no colour scale for infinite values, and takes only three components as a vector."""
    fields = {name: field for name, field in values.items() if name not in ("lower", "upper")}
    for name in fields.keys() & {"state_lower", "state_upper"}:
        fields[name] = np.where(np.isfinite(fields[name]), fields[name], np.nan)
        if np.isnan(fields[name]).all():
            del fields[name]
    return {name: in_3d(field) if samples.is_spatial(field) else field for name, field in fields.items()}


def in_3d(vectors: np.ndarray) -> np.ndarray:
    """The vectors, filled up with zeros to three components."""
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))


def _write(
    path: Path,
    points: np.ndarray,
    cells: np.ndarray,
    kind: int,
    fields: dict[str, np.ndarray],
    per_cell: bool,
) -> None:
    offsets = cells.shape[1] * np.arange(1, len(cells) + 1)
    sections = {
        "Points": [_data_array("Points", "Float64", in_3d(points))],
        "Cells": [
            _data_array("connectivity", "Int64", cells.ravel()),
            _data_array("offsets", "Int64", offsets),
            _data_array("types", "UInt8", np.full(len(cells), kind)),
        ],
        "CellData" if per_cell else "PointData": [
            _data_array(name, "Float64", values) for name, values in fields.items()
        ],
    }
    with path.open("w", encoding="utf-8") as file:
        file.write(
            '<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" '
            'header_type="UInt64" compressor="vtkZLibDataCompressor">\n<UnstructuredGrid>\n'
            f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells)}">\n'
        )
        for section, arrays in sections.items():
            file.write(f"<{section}>\n")
            file.writelines(arrays)
            file.write(f"</{section}>\n")
        file.write("</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def right_handed(samples: Samples) -> np.ndarray:
    """ParaView takes the volume of a left-handed cell as negative."""
    corner, *neighbours = samples.points[samples.cells[:, samples.shape.frames[0]].T]
    edges = [neighbour - corner for neighbour in neighbours]
    if samples.shape.dimension == 1:
        volumes = edges[0][:, 0]
    elif samples.shape.dimension == 2:
        a, b = edges
        volumes = a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]
    else:
        a, b, c = edges
        volumes = (np.cross(a, b) * c).sum(axis=1)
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
