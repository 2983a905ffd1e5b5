"""Finding the table in a logger's file: the delimiter, the header, and the lines that hold its rows.

A table is what most lines look like. Above it may stand anything, and the header is the nearest lines.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from ..tables import (
    COMMENT,
    MISSING,
    ROWS_FOR_A_FORMAT,
    Doubt,
    TableError,
    cells_in,
    is_number,
    labels_in,
    length_after_mark,
    lines_of,
    quoted,
)
from .labels import SECONDS_IN, Label, is_unit
from .stamps import STAMP

_DELIMITERS = "\t;|, "  # the later ones also stand inside cells, so an earlier one is preferred
_SAMPLE = 200  # lines that show what the table looks like
_HEADER_ROWS = 8  # at most
_WITH_UNIT = re.compile(r"(?P<number>[-+]?[\d.,]*\d) ?(?P<unit>[°º]?[CFK]|°|%(?: ?[rR][hH])?|m?V|deg ?[CF])")

# The kinds of cells. A row's shape has one of these letters for each cell.
_NUMBER = "n"
_STAMP = "s"
_EMPTY = "-"
_TEXT = "t"


@dataclass(frozen=True)
class Sheet:
    """The lines from a table's first row to the end of the file.

    Attributes:
        labels: one for each column.
        lines: without empty ones and comments.
        rows: the number of each line in the file, from 1.
        shape: the usual kind of each column's cells.
        above: the cells of each line above the table.
        is_spaced: whether spaces part the cells, so that an empty one leaves no trace.
        is_cut: whether the file ends without a line break.
    """

    labels: Sequence[Label]
    lines: Sequence[str]
    rows: np.ndarray
    delimiter: str
    shape: str
    above: Sequence[Sequence[str]]
    is_spaced: bool
    is_cut: bool

    def cells(self, place: int) -> pd.Series:
        """The text of a column, for each line."""
        try:
            frame = pd.read_csv(
                io.StringIO(self._text),
                sep=self.delimiter,
                usecols=[place],
                index_col=False,
                dtype=object,
                na_filter=False,
                skipinitialspace=True,
                skip_blank_lines=False,
            )
        except pd.errors.ParserError:
            frame = pd.DataFrame()
        if len(frame) != len(self.lines):
            odd = next((row for line, row in zip(self.lines, self.rows, strict=True) if _is_open(line)), None)
            raise TableError("a quotation mark here is not closed, and hides rows", odd)
        return frame.iloc[:, 0].str.strip()

    def numbers_as_text(self, place: int) -> pd.Series:
        """The `cells`, without a unit that stands behind each number, as in 21.5 °C."""
        cells = self.cells(place)
        sample = cells.iloc[:: 1 + len(cells) // _SAMPLE]
        units = {match["unit"] for match in map(_WITH_UNIT.fullmatch, sample) if match}
        return cells.str.removesuffix(units.pop()).str.strip() if len(units) == 1 else cells

    def holds_stamps(self, place: int) -> bool:
        return self.shape[place] == _STAMP

    def holds_numbers(self, place: int) -> bool:
        return self.shape[place] == _NUMBER

    @cached_property
    def sample(self) -> list[list[str]]:
        """The cells of lines from all over the table."""
        return [cells_in(line, self.delimiter) for line in _sample_of(self.lines)]

    def chosen(self, which: np.ndarray) -> "Sheet":
        """The sheet of those lines alone, given by their numbers."""
        is_cut = self.is_cut and len(self.lines) - 1 in which
        return replace(self, lines=[self.lines[k] for k in which], rows=self.rows[which], is_cut=is_cut)

    @cached_property
    def _text(self) -> str:
        header = self.delimiter.join(map(str, range(len(self.labels))))
        return "\n".join([header, *self.lines, ""])


def read_sheet(path: Path) -> Sheet:
    """Find the table, or raise `TableError`."""
    lines = lines_of(path)
    try:
        return _sheet_of(lines)
    except csv.Error as error:
        raise TableError(f"it is no table ({error})") from None


def _sheet_of(lines: list[str]) -> Sheet:
    sample = _sample_of([line for line in lines if _is_filled(line)])
    delimiter = _delimiter_of(sample)
    is_spaced = delimiter == " "
    lines = _with_whole_cells(lines, delimiter)
    shapes = [_shape_of(line, delimiter) for line in sample]
    usual = _usual_shape(shapes)
    start = _first_row(lines, delimiter, usual)
    above = [_labels_in(line, delimiter, len(usual)) for line in lines[:start]]
    labels = _labels(above, usual, is_spaced)

    kept = [index for index in range(start, len(lines)) if _may_be_a_row(lines[index], delimiter, usual)]
    body = [lines[index] for index in kept]
    is_cut = kept[-1] == len(lines) - 1
    if is_cut and _is_open(body[-1]):
        body[-1] += '"'
    if is_spaced:
        body = ["\t".join(_cells_of(line, delimiter)) for line in body]
        delimiter = "\t"
    shape = usual.ljust(len(labels), _EMPTY)
    return Sheet(labels, body, np.array(kept) + 1, delimiter, shape, above, is_spaced, is_cut)


def _with_whole_cells(lines: list[str], delimiter: str) -> list[str]:
    """A spreadsheet saves a line break in a cell as it is, between quotation marks.

    The rest of such a row moves up. It leaves an empty line, so that the rows keep their numbers.
    """
    lines = list(lines)
    for index in reversed(range(len(lines) - 1)):
        line = lines[index]
        if '"' in line and line.rpartition('"')[0][-1:] in delimiter:
            rest = lines[index + 1]
            cell, quote, after = rest.partition('"')
            closes = quote and after[:1] in delimiter and _is_open(rest)
            if closes and not _has_readings(_shape_of(cell, delimiter)):
                lines[index : index + 2] = [f"{line} {rest}", ""]
    return lines


# The shape of a row


def _kind_of(cell: str) -> str:
    cell = cell.strip()
    if is_number(cell) or _WITH_UNIT.fullmatch(cell):
        return _NUMBER
    if STAMP.match(cell):
        return _STAMP
    return _EMPTY if MISSING.fullmatch(cell) else _TEXT


def _cells_of(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = re.sub(r"(?<=\d) (?=[AaPp][Mm]\b)", "", line)
    return cells_in(line, delimiter)


def _shape_of(line: str, delimiter: str) -> str:
    return "".join(map(_kind_of, _cells_of(line, delimiter)))


def _is_filled(line: str) -> bool:
    return bool(line.strip(_DELIMITERS + '"'))


def _is_open(line: str) -> bool:
    return line.count('"') % 2 == 1


def _sample_of(lines: Sequence[str]) -> list[str]:
    return [lines[index] for index in np.unique(np.linspace(0, len(lines) - 1, _SAMPLE).astype(int)) if lines]


def _has_readings(shape: str) -> bool:
    """Whether it has room for a time and a reading."""
    return _NUMBER in shape and shape.count(_NUMBER) + shape.count(_STAMP) > 1


def _delimiter_of(sample: list[str]) -> str:
    counts = {mark: sum(_has_readings(_shape_of(line, mark)) for line in sample) for mark in _DELIMITERS}
    most = max(counts.values())
    if most == 0:
        raise TableError("no row holds both a time and a reading" if sample else "the file is empty")
    return next(mark for mark, count in counts.items() if count > most / 2)


def _usual_shape(shapes: list[str]) -> str:
    """Each column's usual kind, in the rows that start like most. A key and its values count less."""

    def beginning(shape: str) -> tuple[int, bool]:
        return shape.find(_STAMP), shape.startswith(_TEXT)

    candidates = list(filter(_has_readings, shapes))
    votes: Counter[tuple[int, bool]] = Counter()
    for shape in candidates:
        votes[beginning(shape)] += 1 if shape.startswith(_TEXT) else 5
    rows = [shape for shape in candidates if beginning(shape) == votes.most_common(1)[0][0]]
    width = Counter(map(len, rows)).most_common(1)[0][0]
    usual = ""
    for place in range(width):
        kinds = Counter(shape[place] for shape in rows if place < len(shape) and shape[place] != _EMPTY)
        usual += kinds.most_common(1)[0][0] if kinds else _EMPTY
    return usual


def _anchor_of(usual: str) -> int:
    """A column in which a row has no text, whatever became of its readings."""
    return usual.find(_STAMP) if _STAMP in usual else usual.find(_NUMBER)


def _first_row(lines: list[str], delimiter: str, usual: str) -> int:
    """The first line that has the usual shape, or the first of the rows with gaps just above it."""
    anchor = _anchor_of(usual)

    def is_usual(shape: str) -> bool:
        pairs = list(zip(usual, shape, strict=False))
        fits = all(kind in (expected, _EMPTY) for expected, kind in pairs if expected in (_NUMBER, _STAMP))
        fits = fits and (_STAMP, _EMPTY) not in pairs[anchor : anchor + 1]
        return fits and _has_readings(shape) and len(shape) > usual.rfind(_NUMBER)

    def is_row(shape: str) -> bool:
        has_time = len(shape) > max(anchor, 1) and shape[anchor] == usual[anchor]
        is_key = shape.startswith(_TEXT) and not usual.startswith(_TEXT)
        return (has_time and not is_key) or (_NUMBER in shape and _TEXT not in shape and _STAMP not in usual)

    filled = (index for index, line in enumerate(lines) if _is_filled(line) and not COMMENT.match(line))
    start = None
    for index in filled:
        shape = _shape_of(lines[index], delimiter)
        if not is_row(shape):
            start = None
        elif start is None:
            start = index
        if start is not None and is_usual(shape):
            return start
    raise TableError("its rows do not look alike, so it is no table of times and readings")


def _may_be_a_row(line: str, delimiter: str, usual: str) -> bool:
    """A comment's mark may also start a spreadsheet's error, such as #N/A."""
    if not COMMENT.match(line):
        return _is_filled(line)
    return _shape_of(line, delimiter).startswith(_EMPTY)


# The header


def _labels_in(line: str, delimiter: str, count: int) -> list[str]:
    """Where spaces part the cells, wider gaps may part labels that hold spaces themselves."""
    by_gaps = labels_in(re.sub(r"\s{2,}", "\t", line.strip()), "\t")
    return by_gaps if delimiter == " " and len(by_gaps) == count else labels_in(line, delimiter)


def _header_rows(above: list[list[str]], usual: str, is_spaced: bool) -> list[list[str]]:
    """The nearest lines that are as wide as the table.

    Beyond a title or a line of another shape, and beyond a gap between them, a line must name the time.
    """
    rows: list[list[str]] = []
    anchor = _anchor_of(usual)
    is_adjacent = True
    for line in reversed(above):
        cells = [cell.strip() for cell in line]
        if is_spaced and usual.startswith(2 * _STAMP, anchor) and len(cells) == len(usual) - 1:
            cells.insert(anchor + 1, "")  # one label stands over the date and the clock time
        filled = [cell for cell in cells if cell.strip("-=_:*")]
        is_misfit = _STAMP in map(_kind_of, filled) or (is_spaced and len(cells) != len(usual))
        if not any(cells[1:]):  # a title or a gap
            is_adjacent = is_adjacent and not rows
        elif filled and is_misfit:
            is_adjacent = False
        elif filled and (is_adjacent or _names_the_time(cells[: anchor + 1], usual)):
            rows.insert(0, cells)
        if not is_adjacent and any(_names_the_time(cells, usual) for cells in rows):
            break
    return rows[-_HEADER_ROWS:]


def _names_the_time(cells: list[str], usual: str) -> bool:
    places = [place for place, kind in enumerate(usual) if kind == _STAMP] or range(len(cells))
    return any(Label(cells[place]).names_a_time for place in places if place < len(cells))


def _labels(above: list[list[str]], usual: str, is_spaced: bool) -> list[Label]:
    """The names are in the row that names the time and tells most columns apart. Of equals it is the last."""

    def merit(index: int) -> tuple[bool, int, int]:
        names = {cell for cell in rows[index][: len(usual)] if cell and not is_unit(cell)}
        return _names_the_time(rows[index], usual), len(names), index

    rows = _header_rows(above, usual, is_spaced)
    last_number = usual.rfind(_NUMBER)
    rows = [cells for cells in rows if len(cells) > last_number or _names_the_time(cells, usual)]
    if not rows:
        return [Label()] * len(usual)
    best = max(range(len(rows)), key=merit)
    width = max(len(usual), len(rows[best]))
    rows = [cells + [""] * (width - len(cells)) for cells in rows]
    labels = []
    for place, name in enumerate(rows[best]):
        further = [cells[place] for cells in (rows[best + 1 :] if name else rows) if cells[place]]
        if not name and further and place < len(usual) and not is_unit(further[0]):
            name = further.pop(0)  # the time's name has a row of its own
        if name and best > 0 and rows[best - 1][place] in SECONDS_IN:
            further.append(rows[best - 1][place])  # the units stand above the names
        labels.append(Label(name, tuple(further)))
    return labels


# The lines that are no rows, and the rows that do not fit


def rows_with_a_time(sheet: Sheet, place: int) -> tuple[Sheet, list[Doubt]]:
    """The sheet without remarks, repeated headers and a footer. No readings are dropped in silence."""
    cells = sheet.cells(place)
    has_time = np.array([_kind_of(cell) == sheet.shape[place] for cell in cells])
    if not has_time.any():
        raise TableError(f"the column #{place + 1} holds no times; name another as time_column")
    doubts = []
    if sheet.is_cut and sheet.shape[place] == _STAMP and len(cells) > 1:
        is_alone = len(cells_in(sheet.lines[-1], sheet.delimiter)) <= place + 1 <= sheet.shape.rfind(_NUMBER)
        has_time[-1] &= not is_alone  # the file may end inside that stamp
    if place > 0 and sheet.shape[0] == _NUMBER and sheet.labels[0].name.casefold() in _COUNTERS:
        has_time &= np.array([_kind_of(cell) != _TEXT for cell in sheet.cells(0)])
    last = np.flatnonzero(has_time)[-1]
    for index in np.flatnonzero(~has_time).tolist():
        doubts += _check_other_line(sheet, index, place, is_footer=index > last)
    sheet = sheet.chosen(np.flatnonzero(has_time))
    return _aligned(sheet, doubts)


_COUNTERS = ("", "#", "no", "no.", "nr", "nr.", "number", "index", "record", "scan", "sample")


def _check_other_line(sheet: Sheet, index: int, place: int, is_footer: bool) -> list[Doubt]:
    row = int(sheet.rows[index])
    cells = [cell.strip() for cell in cells_in(sheet.lines[index], sheet.delimiter)]
    time = cells[place] if place < len(cells) else ""
    names = [label.name for label in sheet.labels]
    if any(_filled_part(cells) == _filled_part(line) for line in sheet.above):
        return []
    shape = "".join(map(_kind_of, cells))
    is_header = time == names[place] != "" or Label(time).names_a_time
    if is_header and not is_footer and len(cells) > 1 and _STAMP not in shape and any(cells[1:]):
        raise TableError("this header differs from the first; give all rows one, or split the file", row)
    if _NUMBER not in shape:
        return []
    is_remark = re.match(r"\W*[^\W\d_]", next(filter(None, cells))) and not time.startswith("#")
    if is_footer and is_remark and shape.lstrip(_EMPTY).startswith(_TEXT):
        return []
    if is_footer:
        return [Doubt("this row has no time, and is left out", row)]
    if shape.startswith(_TEXT) and any(line[:1] == cells[:1] for line in sheet.above):
        return []  # a line of the preamble, which a restart repeats with other values
    raise TableError(f"its time is {quoted(time)}; fill that in, or delete the row", row)


def _filled_part(cells: Sequence[str]) -> list[str]:
    return "\n".join(cell.strip() for cell in cells).rstrip("\n").split("\n")


def _aligned(sheet: Sheet, doubts: list[Doubt]) -> tuple[Sheet, list[Doubt]]:
    """Refuse a row whose cells may have slipped into other columns."""
    named = max((count for count, label in enumerate(sheet.labels, 1) if str(label)), default=0)
    is_named = any(label.name for label in sheet.labels)
    most = named if is_named and sheet.delimiter in ",;" else len(sheet.labels)
    fewest = len(sheet.labels) if sheet.is_spaced else sheet.shape.rfind(_NUMBER) + 1
    sizes = np.array([_size_of(line, sheet.delimiter) for line in sheet.lines])
    for index in np.flatnonzero(sizes > most).tolist():
        cells = cells_in(sheet.lines[index], sheet.delimiter)
        if any(_kind_of(cell) in (_NUMBER, _STAMP) for cell in cells[most:]):
            cause = f"it has {len(cells)} cells, and the table has {most} columns"
            if sheet.delimiter == ",":
                cause += "; a number with a comma in it needs quotes, or semicolons between the cells"
            raise TableError(cause, int(sheet.rows[index]))
    short = np.flatnonzero(sizes[: len(sizes) - sheet.is_cut] < fewest)
    if len(short) and sheet.is_spaced:
        cause = f"it has {sizes[short[0]]} cells for {fewest} columns; write NaN for a missing reading"
        raise TableError(cause, int(sheet.rows[short[0]]))
    if len(short):
        cause = f"{len(short)} row(s) like this have too few cells, and the last ones are taken as missing"
        doubts = [*doubts, Doubt(cause, int(sheet.rows[short[0]]))]
    if not sheet.is_cut:
        return sheet, doubts
    sheet, last_doubts = _checked_ending(sheet, sizes[-1], fewest)
    return sheet, doubts + last_doubts


def _size_of(line: str, delimiter: str) -> int:
    return len(cells_in(line, delimiter)) if '"' in line else line.count(delimiter) + 1


def _checked_ending(sheet: Sheet, size: int, fewest: int) -> tuple[Sheet, list[Doubt]]:
    """A file may end inside its last number, if that row lacks cells or that number lacks decimals."""
    ends = [cells_in(line, sheet.delimiter)[size - 1 : size] for line in sheet.lines[-_SAMPLE:]]
    if not is_number(ends[-1][0]):
        return sheet, []
    *above, last = [length_after_mark(cell) for end in ends for cell in end if is_number(cell)]
    is_shorter = len(above) >= ROWS_FOR_A_FORMAT and last < min(above)
    if size >= fewest and not is_shorter:
        return sheet, []
    cause = "the file may be cut short"
    if size < fewest or len(set(above)) == 1:
        sheet = replace(
            sheet, lines=[*sheet.lines[:-1], _without_last_cell(sheet.lines[-1], sheet.delimiter)]
        )
        cause += ", so its last number is left out"
    return sheet, [Doubt(f"{cause}; if it is whole, end it with a line break", int(sheet.rows[-1]))]


def _without_last_cell(line: str, delimiter: str) -> str:
    return delimiter.join(f'"{cell}"' for cell in cells_in(line.replace('""', ""), delimiter)[:-1])
