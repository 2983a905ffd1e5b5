"""Numbers as people spell them. A mark that may be a decimal or a thousands separator is never guessed."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from .table import TableError, quoted

_LOOKALIKES = {
    "-": "\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d",
    " ": "\u00a0\u2007\u2009\u202f\u3000",
    ".": "\uff0e",
    "'": "\u2019",
    "": "\ufeff\u200b\u200e\u200f\u202a\u202c",
}
_MISSING = re.compile(r"|-+|\?|[-+]?nan|#?n/?a|<na>|null|none", re.IGNORECASE)
_NUMBER = re.compile(
    r"""(?P<sign>[-+]?)\ ?
    (?P<whole> \d* | [1-9]\d{0,2} (?P<group>[.,'\ ]) (?:\d{2,3}(?P=group))* \d{3} )
    (?: (?!(?P=group)) (?P<mark>[.,]) (?P<fraction>\d*) )?
    (?: [eEdD] (?P<exponent>[-+]?\d+) )?""",
    re.VERBOSE,
)
_EITHER = re.compile(r"[-+]? ?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 or 1.234


def normalised(text: str) -> str:
    """With the minus signs and spaces of word processors made plain, and invisible marks removed."""
    for plain, lookalikes in () if text.isascii() else _LOOKALIKES.items():
        for lookalike in lookalikes:
            text = text.replace(lookalike, plain)
    return text


def is_number(cell: str) -> bool:
    return _parts(cell.strip()) is not None


def _parts(text: str) -> re.Match[str] | None:
    match = _NUMBER.fullmatch(text)
    return match if match and (match["whole"] or match["fraction"]) else None


def numbers_in(cells: Mapping[str, Sequence[str]], rows: np.ndarray, usual: str) -> dict[str, np.ndarray]:
    """NaN where a cell is empty. `usual` is the decimal mark that holds unless some cell shows another."""
    text = "\0".join("\0".join(column) for column in cells.values())
    marks = [mark for mark in ".," if mark in text]
    if len(marks) < 2 and "_" not in text:  # float() would take 1_0 for 10
        telling = (c for column in cells.values() for c in column if not _EITHER.fullmatch(c.strip()))
        if marks in ([], [usual]) or any(marks[0] in cell for cell in telling):
            with suppress(ValueError):
                numbers = np.array(text.replace(",", ".").split("\0"), dtype=float)
                return dict(zip(cells, numbers.reshape(len(cells), len(rows)), strict=True))
    return _cell_by_cell(cells, rows, usual)


def _cell_by_cell(cells: Mapping[str, Sequence[str]], rows: np.ndarray, usual: str) -> dict[str, np.ndarray]:
    numbers = {name: np.full(len(rows), np.nan) for name in cells}
    decimal, grouping, undecided = set(), set(), []
    for place, row in enumerate(rows.tolist()):
        for name, column in cells.items():
            text = column[place].strip()
            if _EITHER.fullmatch(text):
                undecided.append((name, place, text))
            elif parts := _parts(text):
                whole = parts["whole"].replace(parts["group"] or " ", "")
                spelled = f"{parts['sign']}0{whole}.{parts['fraction'] or 0}e{parts['exponent'] or 0}"
                numbers[name][place] = float(spelled)
                decimal.add(parts["mark"])
                grouping.add(parts["group"])
            elif not _MISSING.fullmatch(text):
                raise TableError(f"{name} is {quoted(text)}, which is not a finite number", row)
    decimal.discard(None)
    if not decimal and {text[-4] for *_, text in undecided} == {usual}:
        decimal = {usual}
    for name, place, text in undecided:
        mark = text[-4]
        small, large = (text.replace(" ", "").replace(mark, other) for other in (".", ""))
        if mark in grouping and mark not in decimal:
            numbers[name][place] = float(large)
        elif decimal == {mark} and mark not in grouping:
            numbers[name][place] = float(small)
        else:
            raise TableError(
                f"{name} is {quoted(text)}, which may mean {small} or {large}; "
                "save the file with one decimal mark and no thousands separators",
                int(rows[place]),
            )
    return numbers
