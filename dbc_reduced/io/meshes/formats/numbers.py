"""Numbers and names from the bytes of a file, without a Python loop over its lines."""

import re
import warnings

import numpy as np

from ..contents import MeshFault


def parsed(text: bytes, dtype: type = float) -> np.ndarray:
    """The numbers between blanks. Fortran's exponents, as in 1.5D0, count too."""
    if not text or text.isspace():
        return np.zeros(0, dtype=dtype)
    if dtype is float and (b"D" in text or b"d" in text):
        text = re.sub(rb"(?<=[\d.])[dD](?=[-+\d])", b"e", text)
    with warnings.catch_warnings(
        action="error"
    ):  # before NumPy 2.3, a word only ends the list with a warning
        try:
            return np.fromstring(text, dtype=dtype, sep=" ")
        except (ValueError, DeprecationWarning):
            pass
    for word in text.split():
        try:
            dtype(word)
        except ValueError:
            kind = "number" if dtype is float else "whole number"
            raise ValueError(f"{decoded(word[:40])!r} is no {kind}") from None
    raise ValueError("a number is misspelt")


def line_lengths(text: bytes) -> np.ndarray:
    """The number of words on each line that has any."""
    characters = np.frombuffer(b"\n" + text + b"\n", dtype=np.uint8)
    blank = characters <= ord(" ")
    starts = np.flatnonzero(blank[:-1] & ~blank[1:])
    lengths = np.diff(np.searchsorted(starts, np.flatnonzero(characters == ord("\n"))))
    return lengths[lengths > 0]


def ragged(text: bytes, dtype: type = float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """All numbers, and where each line that has any starts among them, and its length."""
    values, lengths = parsed(text, dtype), line_lengths(text)
    if len(values) != lengths.sum():
        raise ValueError("two numbers have no blank between them")
    return values, np.cumsum(lengths) - lengths, lengths


def whole(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "f" and (stray := ~np.isfinite(values) | (values != np.round(values))).any():
        raise ValueError(f"{values[stray][0]:g} is no whole number")
    return values.astype(np.int64, copy=False)


def decoded(name: bytes) -> str:
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("cp1252", errors="replace")


def padded_name(characters: np.ndarray) -> str:
    """A name in an array of fixed length."""
    return decoded(np.asarray(characters).tobytes().split(b"\0")[0]).strip()


def repeats(values: np.ndarray, start: int, stride: int, head: int) -> int:
    """How many records of `stride` numbers follow each other from `start`, with the same first `head`."""
    most, count = (len(values) - start) // stride, 1
    if most < 1:
        raise ValueError("a list of cells ends early")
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

    def rows(self, numbers: np.ndarray) -> np.ndarray:
        """-1 for a number that is not there."""
        if len(self._sorted) == 0:
            return np.full(numbers.shape, -1)
        if self._consecutive:
            places = numbers - self._sorted[0]
        else:
            places = np.searchsorted(self._sorted, numbers, side="right") - 1
        known = self._sorted.take(places, mode="clip") == numbers
        return np.where(known, self._order.take(places, mode="clip"), -1)

    def known_rows(self, numbers: np.ndarray, owner: str) -> np.ndarray:
        rows = self.rows(numbers)
        if (rows < 0).any():
            raise MeshFault(f"uses the node {numbers[rows < 0][0]} in {owner}, but does not list it")
        return rows
