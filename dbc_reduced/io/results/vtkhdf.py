"""The time series for ParaView: one VTKHDF file, which holds the mesh once and the fields of all levels.

The levels of a field stand end to end in one dataset, so a long record costs no more than its values.
"""

import io
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from ..saved.hdf5 import create_compressed
from .samples import Samples, active_sets
from .series import Series
from .vtu import CELL_TYPES, in_3d, right_handed, shown_fields

_VERSION = (2, 0)  # the first with time steps, which ParaView reads since 5.12
_FOR_ACTIVE_SETS = ("state", "state_lower", "state_upper", "state_multiplier")


def write_vtkhdf(path: Path, samples: Samples, series: Series) -> None:
    """The file is built in memory, since HDF5 does not recover from a failed write."""
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        root = file.create_group("VTKHDF")
        root.attrs["Version"] = _VERSION
        root.attrs["Type"] = np.bytes_("UnstructuredGrid")
        root.create_group("Steps").attrs["NSteps"] = len(series.times)
        for name, values in _datasets(samples, series):
            create_compressed(file, f"VTKHDF/{name}", values)
    path.write_bytes(image.getbuffer())


def _datasets(samples: Samples, series: Series) -> Iterator[tuple[str, np.ndarray]]:
    cells = right_handed(samples).astype(np.int64)
    yield "NumberOfPoints", np.array([len(samples.points)])
    yield "NumberOfCells", np.array([len(cells)])
    yield "NumberOfConnectivityIds", np.array([cells.size])
    yield "Points", in_3d(samples.points)
    yield "Types", np.full(len(cells), CELL_TYPES[samples.shape], dtype=np.uint8)
    yield "Connectivity", cells.ravel()
    yield "Offsets", cells.shape[1] * np.arange(len(cells) + 1)

    levels = np.arange(len(series.times))
    at_start = np.zeros_like(levels)
    yield "Steps/Values", series.times
    yield "Steps/NumberOfParts", np.ones_like(levels)
    yield "Steps/PartOffsets", at_start
    yield "Steps/PointOffsets", at_start
    yield "Steps/CellOffsets", at_start[:, None]
    yield "Steps/ConnectivityIdOffsets", at_start[:, None]
    yield "PointData/controlled", samples.values["controlled"]
    yield "Steps/PointDataOffsets/controlled", at_start
    for name, values in _changing_fields(samples, series):
        yield f"PointData/{name}", values
        yield f"Steps/PointDataOffsets/{name}", len(samples.points) * levels


def _changing_fields(samples: Samples, series: Series) -> Iterator[tuple[str, np.ndarray]]:
    """One after another, to save memory."""

    def end_to_end(name: str) -> np.ndarray:
        values = series.values(name)
        return values.reshape(-1, *values.shape[2:])

    for name in series.fields:
        yield from shown_fields(samples, {name: end_to_end(name)}).items()
    if "state_multiplier" in series.fields:
        yield from active_sets({name: end_to_end(name) for name in _FOR_ACTIVE_SETS}).items()
