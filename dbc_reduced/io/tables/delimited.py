"""A table from a text file."""

import csv
from itertools import compress
from operator import itemgetter, length_hint
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..text import plain_text, read_bytes
from .header import Header, find_header, reads_as_sensor, split
from .numbers import is_number, normalised, numbers_in
from .remarks import is_remark, reject_totals, without_comments
from .table import Table, TableError

Record = tuple[str, ...]
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def file_table(path: Path) -> Table:
    lines = _text(path).split("\n")
    try:
        header = find_header(lines)
        records, rows = _records(without_comments(lines, header), header)
    except csv.Error as error:
        raise TableError(f"it is no table, or a quotation mark in it is never closed ({error})") from None
    records, rows = _sensor_records(records, rows, header)
    records = _aligned(records, rows, header)
    reject_totals(records, rows, header)
    cells = {name: list(map(itemgetter(place), records)) for name, place in header.places.items()}
    return Table(numbers_in(cells, rows, usual="," if header.delimiter == ";" else "."), rows)


def _text(path: Path) -> str:
    try:
        data = read_bytes(path)
    except InputError as error:
        raise TableError(error.cause) from None
    if data.startswith(_WORKBOOKS):
        raise TableError("it is a workbook or an archive; save the sheet as CSV")
    if b"\0" in (data := plain_text(data)):
        raise TableError("it is not a text file, or it is damaged: it holds null bytes")
    try:
        return normalised(data.decode())
    except UnicodeDecodeError:  # Windows code pages agree on all that a number or a name can hold
        return normalised(data.decode("cp1252", errors="replace"))


def _records(body: list[str], header: Header) -> tuple[list[Record], np.ndarray]:
    """The cells of each row, and the line on which it starts: a quoted cell may run over several."""
    records = list(map(tuple, split(body, header.delimiter)))
    if len(records) == len(body):
        return records, header.row + 1 + np.arange(len(body))
    records, starts, start = [], [], 0
    remaining = iter([line + "\n" for line in body])
    for cells in split(remaining, header.delimiter):
        end = len(body) - length_hint(remaining)
        unquoted = split((line.replace('"', "") for line in body[start:end]), header.delimiter)
        if end - start > 1 and sum(reads_as_sensor(line, header) for line in unquoted) > 1:
            raise TableError("a quotation mark here is not closed, and hides rows", header.row + 1 + start)
        records.append(tuple(cells))
        starts.append(header.row + 1 + start)
        start = end
    return records, np.array(starts)


def _sensor_records(
    records: list[Record], rows: np.ndarray, header: Header
) -> tuple[list[Record], np.ndarray]:
    x, y = header.places["x"], header.places["y"]
    least, digits = max(x, y) + 1, frozenset("0123456789")
    doubtful = [
        k for k, record in enumerate(records) if len(record) < least or record[x].rstrip()[-1:] not in digits
    ]
    kept = np.ones(len(records), dtype=bool)
    for k in doubtful:
        kept[k] = bool(records[k]) and (
            reads_as_sensor(records[k], header) or not is_remark(records[k], header, int(rows[k]))
        )
    return list(compress(records, kept.tolist())), rows[kept]


def _aligned(records: list[Record], rows: np.ndarray, header: Header) -> list[Record]:
    """Short rows filled up. A cell too many or too few may shift the others into the wrong columns."""
    labels, sizes = header.labels, np.fromiter(map(len, records), int, len(records))
    named = max(place for place, label in enumerate(labels, 1) if label.strip())
    ends_unread = named - 1 not in header.places.values()

    def refuse(k: int) -> TableError:
        cure = "; a number with a comma in it needs quotes, or semicolons between the cells"
        hint = cure if header.delimiter == "," and sizes[k] > named else ""
        return TableError(
            f"it has {sizes[k]} cells, and the header names {named} columns{hint}", int(rows[k])
        )

    usual = max(len(labels), sizes.min(initial=sizes.max(initial=0)))
    for k in np.flatnonzero(sizes > named).tolist():
        if "".join(surplus := records[k][named:]).strip():
            if sizes[k] > len(labels) or (header.delimiter == "," and any(map(is_number, surplus))):
                raise refuse(k)
        elif (
            ends_unread and header.delimiter == "," and sizes[k] > usual and is_number(records[k][named - 1])
        ):
            raise refuse(k)  # 1,234 may have pushed an empty last cell out
    if len(short := np.flatnonzero(sizes < named).tolist()):
        numeric = [p for p in range(named) if any(len(r) > p and is_number(r[p]) for r in records)]
        for k in short:
            read_in_full = sizes[k] > max(header.places.values())
            if read_in_full and (header.delimiter == " " or sizes[k] <= max(numeric, default=-1)):
                raise refuse(k)
            records[k] += ("",) * (named - sizes[k])
    return records
