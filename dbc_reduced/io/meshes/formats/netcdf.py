"""The variables of a netCDF file: SciPy reads the classic formats, and netCDF-4 is HDF5."""

from io import BytesIO

import h5py
import numpy as np
from scipy.io import netcdf_file

from ..contents import MeshFault
from .numbers import decoded


def variables(data: bytes, attribute: str) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The arrays, and the text of one attribute for those that have it."""
    if data.startswith(b"CDF\5"):
        raise MeshFault("is in netCDF's format CDF-5; convert it with nccopy -k netCDF-4")
    if data.startswith(b"CDF"):
        with netcdf_file(BytesIO(data), mmap=False) as classic:
            arrays = {name: variable.data for name, variable in classic.variables.items()}
            texts = {name: getattr(variable, attribute, None) for name, variable in classic.variables.items()}
    else:
        with h5py.File(BytesIO(data), "r") as file:
            # A dimension without a variable of its own is an empty dataset with this mark.
            names = [n for n in file if b"not a netCDF variable" not in bytes(file[n].attrs.get("NAME", b""))]
            arrays = {name: file[name][()] for name in names if isinstance(file[name], h5py.Dataset)}
            texts = {name: file[name].attrs.get(attribute) for name in arrays}
    return arrays, {name: _text(text) for name, text in texts.items() if text is not None}


def _text(value: bytes | str | np.ndarray) -> str:
    first = np.ravel(value)[0]
    return (decoded(bytes(first)) if isinstance(first, bytes) else str(first)).strip("\0 ")
