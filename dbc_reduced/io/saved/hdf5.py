"""HDF5 files as plain arrays in memory: reading one that nobody vouches for, and writing a compressed one."""

import io
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import BinaryIO

import h5py
import numpy as np
from isal import isal_zlib

SIGNATURE = b"\x89HDF\r\n\x1a\n"  # the first bytes of an HDF5 file
ROOT = "/"

_SEAL_MARK = b"dbc-reduced crc32 "
_SEAL_BYTES = len(_SEAL_MARK) + 8
_CHUNK_BYTES = 2**18  # fits into HDF5's cache of chunks, which holds 1 MiB
_LARGEST_EXPANSION = 1032  # of data that gzip has compressed
_DEEPEST_NESTING = 100  # of groups. Ours reach 8, and HDF5 walks them by recursion
# HDF5 would look for any other filter in shared libraries.
_BUILT_IN_FILTERS = {h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_FLETCHER32}


class Unexpected(Exception):
    """The file is not as we write it. The message says how."""


@dataclass(frozen=True)
class Node:
    """A dataset, or a group if it has no values."""

    attributes: Mapping[str, object] = field(default_factory=dict)
    values: np.ndarray | None = None


Tree = dict[str, Node]  # by absolute path


class Reader:
    """An open file that is known to refer to nothing outside itself.

    Attributes:
        members: each group and dataset, by its absolute path. No link was followed to find them.
    """

    def __init__(self, file: h5py.File, size: int) -> None:
        self.members = {path: file[path] for path in _paths_in(file)}
        self._bytes_left = _LARGEST_EXPANSION * size
        for path, member in self.members.items():
            if isinstance(member, h5py.Dataset):
                _require_own_storage(path, member)

    def is_dataset(self, path: str) -> bool:
        return isinstance(self.members[path], h5py.Dataset)

    def attributes(self, path: str) -> h5py.AttributeManager:
        return self.members[path].attrs

    def numbers(self, path: str) -> np.ndarray:
        """The values of a dataset of integers or floats."""
        dataset = self.members[path]
        storage = dataset.id.get_create_plist()
        filters = {storage.get_filter(number)[0] for number in range(storage.get_nfilters())}
        if not filters <= _BUILT_IN_FILTERS:
            raise Unexpected(f"{path} needs a filter other than shuffle and gzip")
        if dataset.dtype.kind not in "iuf" or dataset.ndim not in (1, 2):
            raise Unexpected(f"{path} is no table of numbers")
        self._bytes_left -= dataset.nbytes
        if self._bytes_left < 0:
            raise Unexpected(f"{path} declares more values than the file can hold")
        return dataset[...]


def _paths_in(file: h5py.File) -> list[str]:
    """HDF5 lists the links without following any but the hard ones, and enters each group once."""
    paths = [ROOT]

    def fault_of(name: bytes, link: h5py.h5l.LinkInfo) -> str | None:
        path = ROOT + name.decode(errors="surrogateescape")
        if link.type != h5py.h5l.TYPE_HARD:
            return f"{path} is a link to another place"
        if path.count("/") > _DEEPEST_NESTING:
            return "its groups are nested too deeply"
        paths.append(path)
        return None

    fault = file.id.links.visit(fault_of, info=True)  # it stops at the first that is not None
    if fault is not None:
        raise Unexpected(fault)
    return paths


def _require_own_storage(path: str, dataset: h5py.Dataset) -> None:
    storage = dataset.id.get_create_plist()
    if storage.get_layout() == h5py.h5d.VIRTUAL or storage.get_external_count() > 0:
        raise Unexpected(f"{path} takes its values from another file")


def image_of(tree: Tree, *, compressed: bool) -> memoryview:
    """The bytes of a file that holds the tree. It is built in memory, where no write can fail."""
    image = io.BytesIO()
    with h5py.File(image, "w", libver=("v108", "v108")) as file:  # the first with checksums on its headers
        for path, node in sorted(tree.items()):
            if node.values is None:
                member = file if path == ROOT else file.create_group(path)
            elif compressed and node.values.size > 0:
                member = create_compressed(file, path, node.values)
            else:
                member = file.create_dataset(path, data=node.values)
            for name, value in node.attributes.items():
                _set_attribute(member, name, value)
    return image.getbuffer()


def _set_attribute(member: h5py.HLObject, name: str, value: object) -> None:
    if not isinstance(value, bytes):
        member.attrs[name] = value
        return
    # PETSc expects a string that ends with a null, and h5py would write a padded one.
    string = h5py.h5t.C_S1.copy()
    string.set_size(len(value) + 1)
    attribute = h5py.h5a.create(member.id, name.encode(), string, h5py.h5s.create(h5py.h5s.SCALAR))
    attribute.write(np.array(value))


def create_compressed(file: h5py.File, path: str, values: np.ndarray) -> h5py.Dataset:
    """Any HDF5 library reads it, since it uses only the filters shuffle and gzip.

    They are applied here: ISA-L compresses eight times as fast as the zlib in HDF5.
    """
    rows = int(np.clip(_CHUNK_BYTES // values[0].nbytes, 1, len(values)))
    shape = (rows, *values.shape[1:])
    dataset = file.create_dataset(
        path, values.shape, values.dtype, chunks=shape, shuffle=True, compression="gzip", compression_opts=1
    )
    for start in range(0, len(values), rows):
        chunk = values[start : start + rows]
        if len(chunk) < rows:
            chunk = np.resize(chunk, shape)  # HDF5 stores the last chunk whole
        shuffled = np.ascontiguousarray(chunk.reshape(-1, 1).view(np.uint8).T)
        offset = (start, 0)[: values.ndim]
        dataset.id.write_direct_chunk(offset, isal_zlib.compress(shuffled, 2))
    return dataset


def seal(image: bytes | memoryview) -> bytes:
    """A checksum to follow the image. HDF5 ignores it in reading, and cuts it off when it edits a file.

    It finds accidents, on which PETSc might crash or return wrong values. Anyone can compute a new one.
    """
    return _SEAL_MARK + b"%08x" % isal_zlib.crc32(image)


def is_sealed(stream: BinaryIO) -> bool:
    size = stream.seek(0, os.SEEK_END)
    stream.seek(max(size - _SEAL_BYTES, 0))
    return stream.read().startswith(_SEAL_MARK)


def require_unbroken_seal(content: bytes) -> None:
    """Files of version 1, and those that HDF5 has edited, have no seal."""
    ending = content[-_SEAL_BYTES:]
    if ending.startswith(_SEAL_MARK) and ending != seal(memoryview(content)[:-_SEAL_BYTES]):
        raise Unexpected("its checksum does not match")
