"""The row that names the columns, and with it the file's delimiter."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from .names import NEEDED, find_columns, meaning
from .numbers import is_number
from .table import TableError, quoted

DELIMITERS = ",;\t| "
COMMENT = re.compile(r' *"?(#+|%|//|!)')
_NAME_INSIDE = re.compile("|".join(NEEDED), re.IGNORECASE)
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)


@dataclass(frozen=True)
class Header:
    row: int
    delimiter: str
    labels: Sequence[str]
    places: dict[str, int]


def split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """A space as the delimiter stands for any run of spaces and tabs."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def labels_in(line: str, delimiter: str) -> list[str]:
    """NumPy and many loggers write the header as a comment."""
    line = re.sub(r'^( *"?)(#+|%|//|!)(?! *[,;\t|]) *', r"\1", line)
    if delimiter == " ":
        line = re.sub(r"\s+(?=[\[(])", "", line)  # a unit belongs to its name
    return next(split([line], delimiter), [])


def find_header(lines: Sequence[str]) -> Header:
    """The row before the first numbers that has most of the names; of equals the last, unless a comment."""
    delimiters, best, rank = DELIMITERS, None, (0, False)
    for row, line in enumerate(lines, 1):
        if declared := _DECLARATION.fullmatch(line):
            delimiters = declared[1] + DELIMITERS
            continue
        if rank[0] < len(NEEDED) and line.isascii() and not _NAME_INSIDE.search(line):
            continue
        readings = [(labels_in(line, delimiter), delimiter) for delimiter in delimiters]
        labels, delimiter = max(readings, key=lambda reading: _score(reading[0]))
        comment = COMMENT.match(line)
        if _score(labels) and (_score(labels), not comment) >= rank:
            best, rank = (row, delimiter, labels), (_score(labels), not comment)
        elif best and rank[0] == len(NEEDED) and not comment and _holds_number(line, best[1]):
            break
    if best is None:
        first = next(((row, line) for row, line in enumerate(lines, 1) if line.strip()), None)
        if first is None:
            raise TableError("the file is empty")
        raise TableError(
            f"no row names the columns, and the file starts with {quoted(first[1])}; "
            "put a header such as x,y,value above the numbers",
            first[0],
        )
    header = Header(*best, find_columns(best[2], best[0]))
    for row, line in enumerate(lines[: header.row - 1], 1):
        if not COMMENT.match(line) and reads_as_sensor(next(split([line], header.delimiter), []), header):
            raise TableError(f"these numbers stand above the header, which is row {header.row}", row)
    return header


def reads_as_sensor(cells: Sequence[str], header: Header) -> bool:
    return all(header.places[name] < len(cells) and is_number(cells[header.places[name]]) for name in NEEDED)


def _score(labels: Sequence[str]) -> int:
    return len({meaning(label)[0] for label in labels} & set(NEEDED))


def _holds_number(line: str, delimiter: str) -> bool:
    return any(map(is_number, next(split([line], delimiter), [])))
