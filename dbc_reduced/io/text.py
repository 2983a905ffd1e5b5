"""Reading files as editors on any system save them."""

import codecs
import os
import re
from pathlib import Path

from ..errors import InputError, suggestion
from .inputs import note_input

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UTF8_MARKS = re.compile(b"\\A(?:" + codecs.BOM_UTF8 + b")++")  # each program that saves a file may add one
_DOS_END_OF_FILE = b"\x1a"


def require_file(path: Path) -> None:
    """Raise an `InputError` unless the path leads to a file or a pipe, and note it as an input of the run."""
    if os.path.isdir(path):
        raise InputError(str(path), "is a directory, not a file")
    if not os.path.exists(path):
        neighbours = [other.name for other in path.parent.glob("*")] if os.path.isdir(path.parent) else []
        raise InputError(str(path), f"no such file{suggestion(path.name, neighbours)}")
    if path.is_char_device() or path.is_block_device():  # reading one may never end
        raise InputError(str(path), "is a device, not a file")
    note_input(path)


def read_bytes(path: Path, most: int | None = None) -> bytes:
    """The content of a file. If it cannot be read, or has more than `most` bytes, raise an `InputError`."""
    require_file(path)
    try:
        with path.open("rb") as file:
            data = file.read(-1 if most is None else most + 1)
    except OSError as error:
        raise InputError(str(path), f"cannot be read: {error.strerror}") from None
    if most is not None and len(data) > most:
        raise InputError(str(path), f"it is larger than the limit of {most / 2**20:g} MiB")
    return data


def plain_text(data: bytes) -> bytes:
    """Text without a byte-order mark, with LF line ends and one more at its end. Binary data pass unchanged.

    UTF-16 and UTF-32 become UTF-8. Any other encoding stays.
    """
    encoding = _wide_encoding(data)
    if encoding is not None:
        data = data.decode(encoding, errors="replace").encode()
    data = _UTF8_MARKS.sub(b"", data, count=1) if data.startswith(codecs.BOM_UTF8) else data
    if b"\0" in data:
        return data
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n").rstrip(_DOS_END_OF_FILE) + b"\n"


def _wide_encoding(data: bytes) -> str | None:
    """By the byte-order mark, or else by the null bytes between the first few ASCII characters."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    even = data[0:16:2]
    odd = data[1:16:2]
    if odd and all(even) and not any(odd):
        return "utf-16-le"
    if odd and all(odd) and not any(even):
        return "utf-16-be"
    return None
