"""The sections of an MSH file, and the numbers in one."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...contents import MeshFault
from ..numbers import parsed, whole

_SECTION = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*\n", re.MULTILINE)


def sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    position = 0
    while start := _SECTION.search(data, position):
        name = start[1].decode()
        if name.startswith("End"):
            raise MeshFault(f"has ${name} without the start of that section; save it again")
        position = data.find(b"$End" + start[1], start.end())
        if position < 0:
            raise MeshFault(f"ends inside its ${name} section; it was cut short, so save it again")
        yield name, data[start.end() : position]
        position += 1


@dataclass(frozen=True)
class Encoding:
    modern: bool  # 4.1, and not 2.2
    text: bool
    order: str = "<"
    size_bytes: int = 8

    @classmethod
    def of(cls, header: bytes) -> "Encoding":
        line, _, mark = header.lstrip().partition(b"\n")
        version, binary, size = line.split()[:3]
        if float(version) != 4.1 and not 2 <= float(version) < 3:
            raise MeshFault(f"has the format version {version.decode()}; save it as MSH 2.2 or 4.1")
        if int(binary) and mark[:4] not in (b"\1\0\0\0", b"\0\0\0\1"):
            raise MeshFault("is binary, but was copied as text; copy or save it again")
        return cls(float(version) == 4.1, not int(binary), ">" if mark[:1] == b"\0" else "<", int(size))


class Stream:
    """The numbers of a section in turn, from text or bytes. Text is parsed in one go, as `dtype`."""

    def __init__(self, name: str, body: bytes, encoding: Encoding, dtype: type = float) -> None:
        self._name, self._body, self._encoding, self._position = name, body, encoding, 0
        self._values = parsed(body, dtype) if encoding.text else None

    def sizes(self, count: int) -> np.ndarray:
        return whole(self._take(count, f"u{self._encoding.size_bytes}"))

    def size(self) -> int:
        return int(self.sizes(1)[0])

    def integers(self, count: int) -> np.ndarray:
        return whole(self._take(count, "i4"))

    def reals(self, count: int) -> np.ndarray:
        return self._take(count, "f8")

    def finish(self) -> None:
        rest = (
            self._body[self._position :].strip() if self._values is None else self._values[self._position :]
        )
        if len(rest):
            raise ValueError(f"${self._name} holds more than its counts say")

    def _take(self, count: int, code: str) -> np.ndarray:
        start, count, dtype = self._position, int(count), np.dtype(self._encoding.order + code)
        self._position += count * (dtype.itemsize if self._values is None else 1)
        if count < 0 or self._position > len(self._body if self._values is None else self._values):
            raise ValueError(f"${self._name} holds less than its counts say")
        if self._values is None:
            return np.frombuffer(self._body, dtype, count, start)
        return self._values[start : self._position]
