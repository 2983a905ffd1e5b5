"""Finding damage before PETSc reads a file, since PETSc may crash on it or return wrong values."""

from pathlib import Path

import h5py
from isal import isal_zlib

_MARK = b"dbc-reduced crc32 "
_SEAL_BYTES = len(_MARK) + 8


def seal(content: bytes | memoryview) -> bytes:
    """A checksum to follow the content. HDF5 ignores it in reading, and cuts it off when it edits a file."""
    return _MARK + b"%08x" % isal_zlib.crc32(content)


def require_intact(path: Path) -> None:
    """Raises one of h5py's errors if the file is damaged, as far as one without a seal can show it."""
    content = memoryview(path.read_bytes())
    if content[-_SEAL_BYTES:][: len(_MARK)] == _MARK:
        if content[-_SEAL_BYTES:] != seal(content[:-_SEAL_BYTES]):
            raise OSError("the checksum does not match")
        return
    with h5py.File(path, "r") as file:
        _read_whole("/", file)
        file.visititems(_read_whole)


def _read_whole(_: str, member: h5py.HLObject) -> None:
    dict(member.attrs)
    if isinstance(member, h5py.Dataset):
        member[...]
