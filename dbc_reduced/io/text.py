"""Reading files as editors on any system save them."""

import codecs
import os
from pathlib import Path

from ..errors import InputError, suggestion
from .inputs import note_input

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def require_file(path: Path) -> None:
    if os.path.isdir(path):
        raise InputError(str(path), "is a directory, not a file")
    if not os.path.exists(path):
        neighbours = [other.name for other in path.parent.glob("*")] if os.path.isdir(path.parent) else []
        raise InputError(str(path), f"no such file{suggestion(path.name, neighbours)}")


def read_bytes(path: Path) -> bytes:
    require_file(path)
    note_input(path)
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(str(path), f"cannot be read: {error.strerror}") from None


def plain_text(data: bytes) -> bytes:
    """UTF-16 and UTF-32 as UTF-8, with LF line ends and no marks. Binary data pass unchanged."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    even, odd = data[:16:2], data[1:16:2]
    if encoding is None and odd and ((all(even) and not any(odd)) or (all(odd) and not any(even))):
        encoding = "utf-16-le" if all(even) else "utf-16-be"
    if encoding is not None:
        data = data.decode(encoding, errors="replace").encode()
    while data.startswith(codecs.BOM_UTF8):
        data = data.removeprefix(codecs.BOM_UTF8)
    if b"\0" in data:
        return data
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n").rstrip(b"\x1a") + b"\n"
