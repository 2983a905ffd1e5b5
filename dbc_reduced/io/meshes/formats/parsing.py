"""What the readers share: opening files, numbers without a loop over the lines, XML, and signs of a cut."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ....errors import InputError
from ...text import plain_text, read_bytes, require_file
from ..contents import MeshFault, MeshFile, cut_short

# Reference points and the centres of arcs leave a few nodes without a cell. A cut leaves more.
FEW_SPARE_NODES = 3
FEW_SPARE_SHARE = 0.05
TAIL = 1000  # the bytes at the end of a file in which the signs of a cut are sought

_XML_DECLARATION = re.compile(rb"<\?xml[^>]*?(?:encoding\s*=\s*[\"']([\w-]+)[^>]*)?>")


@dataclass(frozen=True)
class Source:
    """A file and its bytes. Readers open all other files through it, so that `admit` learns of each."""

    path: Path
    data: bytes
    admit: Callable[[Path], None]

    @classmethod
    def open(cls, path: Path, admit: Callable[[Path], None]) -> "Source":
        """Read the file that the user names."""
        require_file(path)
        admit(path)
        return cls(path, read_bytes(path), admit)

    def companion(self, path: Path) -> "Source":
        """Read a file that this one refers to."""
        self.announce(path)
        return Source(path, read_bytes(path), self.admit)

    def announce(self, path: Path) -> None:
        """Check and record a file that this one refers to, before a library opens it."""
        require_file(path)
        if not path.is_file():  # a pipe or a device may never end
            raise InputError(str(path), "is no regular file")
        self.admit(path)

    def text(self) -> bytes:
        """Return the bytes as UTF-8 with plain line ends, unless they are binary."""
        return plain_text(self.data)

    @property
    def ends_in_mid_line(self) -> bool:
        """Whether this is text whose last line has no line break."""
        last_line = re.split(rb"[\r\n]", self.data[-TAIL:])[-1]
        return b"\0" not in self.data[-TAIL:] and bool(last_line.strip(b" \t\x1a"))


def parsed(text: bytes, dtype: type = float) -> np.ndarray:
    """Return the numbers between blanks. Fortran's exponents, as in 1.5D0, count too."""
    if not text or text.isspace():
        return np.zeros(0, dtype=dtype)
    if dtype is float and (b"D" in text or b"d" in text):
        text = re.sub(rb"(?<=[\d.])[dD](?=[-+\d])", b"e", text)
    # Before NumPy 2.3, a word only ends the list with a warning.
    with warnings.catch_warnings(action="error"):
        try:
            return np.fromstring(text, dtype=dtype, sep=" ")
        except (ValueError, DeprecationWarning):
            raise ValueError(_misspelt(text, dtype)) from None


def _misspelt(text: bytes, dtype: type) -> str:
    for word in text.split():
        try:
            dtype(word)
        except ValueError:
            return f"{decoded(word[:40])!r} is no {'number' if dtype is float else 'whole number'}"
    return "a number is misspelt"


class Lines(NamedTuple):
    """The numbers of a text, and for each line that has any, where it starts among them and its length."""

    values: np.ndarray
    starts: np.ndarray
    lengths: np.ndarray

    @classmethod
    def of(cls, text: bytes, dtype: type = float) -> "Lines":
        """Parse lines that may differ in length."""
        values = parsed(text, dtype)
        characters = np.frombuffer(b"\n" + text + b"\n", dtype=np.uint8)
        blank = characters <= ord(" ")
        words = np.flatnonzero(blank[:-1] & ~blank[1:])
        lengths = np.diff(np.searchsorted(words, np.flatnonzero(characters == ord("\n"))))
        lengths = lengths[lengths > 0]
        if len(values) != lengths.sum():
            raise ValueError("two numbers have no blank between them")
        return cls(values, np.cumsum(lengths) - lengths, lengths)

    def columns(self, first: int, count: int) -> np.ndarray:
        """Return `count` numbers of each line from the column `first` on, with zeros where it is shorter."""
        wanted = first + np.arange(count)
        table = self.values.take(self.starts[:, None] + wanted, mode="clip")
        table[wanted >= self.lengths[:, None]] = 0
        return table


def whole(values: np.ndarray) -> np.ndarray:
    """Return the values as integers, which they must be."""
    if values.dtype.kind == "f":
        stray = ~np.isfinite(values) | (values != np.round(values))
        if stray.any():
            raise ValueError(f"{values[stray][0]:g} is no whole number")
    return values.astype(np.int64, copy=False)


def joined(parts: list[np.ndarray]) -> np.ndarray:
    """Return lists of integers as one. There may be none."""
    return np.concatenate([np.zeros(0, dtype=int), *parts])


def repeats(values: np.ndarray, start: int, stride: int, head: int) -> int:
    """Count the records of `stride` numbers that follow each other from `start` with the same first `head`.

    The search looks ahead in growing steps, so that it costs no more than the run that it finds.
    """
    most = (len(values) - start) // stride
    if most < 1:
        raise ValueError("a list of cells ends early")
    count = 1
    while count < most:
        ahead = values[start + count * stride : start + min(4 * count, most) * stride].reshape(-1, stride)
        differs = (ahead[:, :head] != values[start : start + head]).any(axis=1)
        if differs.any():
            return count + int(differs.argmax())
        count += len(ahead)
    return count


class Numbering:
    """The rows of things that a file numbers as it likes. Of two with one number, the later counts."""

    def __init__(self, numbers: np.ndarray) -> None:
        self._order = np.argsort(numbers, kind="stable")
        self._sorted = numbers[self._order]
        self._consecutive = bool((np.diff(self._sorted) == 1).all())

    def __len__(self) -> int:
        return len(self._sorted)

    def rows(self, numbers: np.ndarray) -> np.ndarray:
        """Return the row of each number, or −1 if it is not there."""
        if len(self) == 0:
            return np.full(numbers.shape, -1)
        if self._consecutive:
            places = numbers - self._sorted[0]
        else:
            places = np.searchsorted(self._sorted, numbers, side="right") - 1
        known = self._sorted.take(places, mode="clip") == numbers
        return np.where(known, self._order.take(places, mode="clip"), -1)

    def counts(self, numbers: np.ndarray) -> np.ndarray:
        """Return how often each number is there."""
        return np.searchsorted(self._sorted, numbers, side="right") - np.searchsorted(self._sorted, numbers)

    def between(self, first: int, last: int) -> np.ndarray:
        """Return the numbers from `first` to `last` that are there."""
        return self._sorted[
            np.searchsorted(self._sorted, first) : np.searchsorted(self._sorted, last, "right")
        ]


def decoded(name: str | bytes) -> str:
    """Return bytes as text: as UTF-8 if they are that, and else as Windows writes it."""
    if isinstance(name, str):
        return name
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("cp1252", errors="replace")


def padded_name(characters: np.ndarray) -> str:
    """Return the name in an array of fixed length."""
    return decoded(np.asarray(characters).tobytes().split(b"\0")[0]).strip()


def xml_as_utf8(text: bytes) -> bytes:
    """Return XML without its declaration, which may name an encoding that the text no longer has."""
    declaration = _XML_DECLARATION.match(text)
    text = text[declaration.end() :] if declaration else text
    try:
        return text.decode().encode()
    except UnicodeDecodeError:
        encoding = declaration[1].decode() if declaration and declaration[1] else "utf-8"
        return (decoded(text) if encoding.lower().startswith("utf") else text.decode(encoding)).encode()


def xml_root(data: bytes) -> Any:
    """Return the root element. Entities that name other files or addresses are not followed."""
    from lxml import etree  # not at the top, where every format would wait for it

    parser = etree.XMLParser(
        resolve_entities="internal", no_network=True, huge_tree=True, remove_comments=True, remove_pis=True
    )
    return etree.fromstring(xml_as_utf8(plain_text(data).lstrip()), parser)


def check_last_number(file: MeshFile, source: Source) -> None:
    """For a format without an end mark: add a notice if the text seems to stop inside a number.

    The sign is a last word without a line break that is shorter than the eight above it, or else before it.
    """
    if not source.ends_in_mid_line:
        return
    *above, last = (line.replace(b",", b" ").split() for line in source.data[-TAIL:].splitlines())
    endings = [words[-1] for words in above[-8:] if len(words) == len(last) > 0]
    endings = endings or last[-9:-1]  # all the numbers may be on one line
    if endings and len(last[-1]) < min(map(len, endings)):
        file.notices.append(
            f"may be cut short: {source.path.name} stops at {decoded(last[-1])!r}, without a line break; "
            "if it is whole, add one"
        )


def check_last_cells(file: MeshFile, source: Source) -> None:
    """For a file that ends in a list of cells without a count: look for nodes whose cells are missing.

    The signs of a cut are many such nodes, and a last line without a line break. Both together refuse the
    file, and one gives a notice.
    """
    used = np.zeros(len(file.points), dtype=bool)
    for block in file.blocks:
        used[block.nodes[(block.nodes >= 0) & (block.nodes < len(used))]] = True
    spare = np.count_nonzero(~used)
    many = spare > max(FEW_SPARE_NODES, FEW_SPARE_SHARE * len(used))
    sign = f"has {spare} node(s) in no cell, and {source.path.name} ends in its list of cells"
    if many and source.ends_in_mid_line:
        raise cut_short(f"{sign}, without a line break")
    if many or (spare and source.ends_in_mid_line):
        file.notices.append(f"{sign}; it may be cut short, so check that the domain is whole")


def require_count(what: str, declared: int, held: int) -> None:
    """Refuse a file whose list of `what` is not as long as it says."""
    if held < declared:
        raise cut_short(f"declares {declared} {what}, but holds {held}")
    if held > declared:
        raise MeshFault(f"declares {declared} {what}, but holds {held}; export it again")
