"""A compressed copy of an HDF5 file, built in memory."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
from isal import isal_zlib

CHUNK_BYTES = 2**18


@contextmanager
def packed(source: Path, image: io.BytesIO) -> Iterator[h5py.File]:
    """The copy, open for additions. Any HDF5 library reads it, since it uses only shuffle and gzip."""
    with (
        source.open("rb") as stream,  # HDF5 itself would look for a real path, which a file in memory lacks
        h5py.File(stream, "r") as original,
        h5py.File(image, "w", libver=("v108", "v108")) as copy,  # the first with checksums on its headers
    ):
        _copy_group(original, copy)
        yield copy


def _copy_group(group: h5py.Group, copy: h5py.Group) -> None:
    _copy_attributes(group, copy)
    for name, member in group.items():
        if isinstance(member, h5py.Group):
            _copy_group(member, copy.create_group(name))
        else:
            _copy_attributes(member, _copy_dataset(member, copy, name))


def _copy_attributes(owner: h5py.HLObject, copy: h5py.HLObject) -> None:
    """With their exact types: h5py would turn PETSc's null-terminated strings into padded ones."""
    for name in owner.attrs:
        attribute = owner.attrs.get_id(name)
        value = np.empty(attribute.shape, attribute.dtype)
        attribute.read(value)
        h5py.h5a.create(copy.id, attribute.name, attribute.get_type(), attribute.get_space()).write(value)


def _copy_dataset(dataset: h5py.Dataset, group: h5py.Group, name: str) -> h5py.Dataset:
    values = dataset[...]
    if values.size == 0 or values.ndim == 0:
        return group.create_dataset(name, data=values)
    rows = min(len(values), max(CHUNK_BYTES // values[0].nbytes, 1))
    shape = (rows, *values.shape[1:])
    copy = group.create_dataset(
        name, values.shape, values.dtype, chunks=shape, shuffle=True, compression="gzip", compression_opts=1
    )
    # The two filters, applied here: ISA-L compresses eight times as fast as the zlib in HDF5.
    for start in range(0, len(values), rows):
        chunk = values[start : start + rows]
        if len(chunk) < rows:
            chunk = np.resize(chunk, shape)  # HDF5 stores the last chunk whole
        shuffled = np.ascontiguousarray(chunk.reshape(-1, 1).view(np.uint8).T)
        copy.id.write_direct_chunk((start, *[0] * (values.ndim - 1)), isal_zlib.compress(shuffled, 2))
    return copy
