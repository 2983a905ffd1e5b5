"""Tables of sensors in text files, as spreadsheets and loggers save them.

`file_table` finds the header, and with it the delimiter. It splits the rows below into cells, passes over
those that hold no sensor, and converts the columns t, x, y, z, value and weight. Two rules hold throughout:
a row that might hold a sensor is never passed over, and what can be read in two ways is never guessed.

The parts of this file are: the records, numbers, the names of columns, the header, and the rows.
"""

import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from itertools import compress
from operator import itemgetter, length_hint
from pathlib import Path

import numpy as np

from ..errors import InputError
from .text import plain_text, read_bytes

# Limits far beyond any real table, which let an absurd file be refused within seconds.
MOST_BYTES = 2**28  # about five million sensors
LONGEST_LINE = 1_000_000  # characters
LAST_HEADER_ROW = 10_000

Record = tuple[str, ...]  # the cells of one row
Names = tuple[str, ...]  # of columns


class TableError(Exception):
    """A fault of a table. `row` counts from 1, and is None if no single row is at fault."""

    def __init__(self, cause: str, row: int | None = None) -> None:
        super().__init__(cause, row)
        self.cause = cause
        self.row = row


@dataclass(frozen=True)
class Doubt:
    """What the user is warned of: the table can be read, but may not mean what it says."""

    cause: str
    row: int | None = None


@dataclass(frozen=True)
class Table:
    """The numbers of a table, and the rest of it, which may show that they are not what they seem.

    Attributes:
        columns: the `needed_columns`, and perhaps t, further coordinates and weight. A missing number is NaN.
        rows: each sensor's line of the file, or row of the array, counted from 1.
        texts: for each sensor, cells that may hold its name or a note.
        doubts: those that arose while reading.
    """

    columns: dict[str, np.ndarray]
    rows: np.ndarray
    texts: Sequence[Record] = ()
    doubts: Sequence[Doubt] = ()


def file_table(path: Path, needed: Names, timed: bool) -> Table:
    """Read a table with the `needed_columns`, and t if it is `timed`, or raise `TableError`."""
    lines = lines_of(path)
    try:
        header = _find_header(lines, needed, timed)
        records, rows = _records(_without_comments(lines, header), header)
    except csv.Error as error:
        raise TableError(f"it is no table, or a quotation mark in it is never closed ({error})") from None
    is_sensor = _sensor_mask(records, rows, header)
    records = list(compress(records, is_sensor.tolist()))
    rows = rows[is_sensor]
    _check_long_rows(records, rows, header)
    _check_short_rows(records, rows, header)
    cells = {name: list(map(itemgetter(place), records)) for name, place in header.places.items()}
    columns = numbers_in(cells, rows, usual_mark="," if header.delimiter == ";" else ".")
    doubts = column_doubts(header.labels, records, header.places) + _check_ending(
        lines, records, rows, header
    )
    has_further_columns = len(header.labels) > len(header.places)
    return Table(columns, rows, records if has_further_columns else (), doubts)


def located(cause: str, origin: str, row: int | None) -> str:
    """The cause behind the path and the row, as far as there are any."""
    place = [origin] if origin else []
    if row is not None:
        place.append(f"row {row}")
    return f"{', '.join(place)}: {cause}" if place else cause


def quoted(text: str) -> str:
    """A cell for a message, shortened if need be."""
    return repr(text if len(text) <= 60 else text[:60] + "…")


def lines_of(path: Path) -> list[str]:
    """The lines of a text file in any encoding. The last one is empty if the file ends with a line break."""
    try:
        data = read_bytes(path, MOST_BYTES)
    except InputError as error:
        raise TableError(error.cause) from None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):  # the signatures of .xlsx and .xls
        raise TableError("it is a workbook or an archive; save the sheet as CSV")
    data = plain_text(data)
    if b"\0" in data:
        raise TableError("it is not a text file, or it is damaged: it holds null bytes")
    try:
        text = data.decode()
    except UnicodeDecodeError:  # Windows code pages agree on all that a number or a name can hold
        text = data.decode("cp1252", errors="replace")
    lines = normalised(text).removesuffix("\n").split("\n")
    longest = max(lines, key=len)
    if len(longest) > LONGEST_LINE:
        raise TableError(
            f"it is no table: this row has {len(longest):,} characters", lines.index(longest) + 1
        )
    return lines


# Numbers

_LOOKALIKES = {
    "-": "\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d",
    " ": "\u00a0\u2007\u2009\u202f\u3000",
    ".": "\uff0e",
    "'": "\u2019",
    "": "\ufeff\u200b\u200e\u200f\u202a\u202c",
}
MISSING = re.compile(r"|-+|\?|[-+]?nan|#?n/?a|<na>|null|none", re.IGNORECASE)
_NUMBER = re.compile(
    r"""(?P<sign>[-+]?)\ ?
    (?P<whole> \d* | [1-9]\d{0,2} (?P<group>[.,'\ ]) (?:\d{2,3}(?P=group))* \d{3} )
    (?: (?!(?P=group)) (?P<mark>[.,]) (?P<fraction>\d*) )?
    (?: [eEdD] (?P<exponent>[-+]?\d+) )?""",
    re.VERBOSE,
)
AMBIGUOUS = re.compile(r"[-+]? ?[1-9]\d{0,2}(?P<mark>[.,])\d{3}")  # 1,234 or 1.234


def normalised(text: str) -> str:
    """The text with the minus signs and spaces of word processors made plain, and without invisible marks."""
    if text.isascii():
        return text
    for character, lookalikes in _LOOKALIKES.items():
        for lookalike in lookalikes:
            text = text.replace(lookalike, character)
    return text


def _number_parts(cell: str) -> re.Match[str] | None:
    parts = _NUMBER.fullmatch(cell.strip())
    has_digits = parts is not None and (parts["whole"] or parts["fraction"])
    return parts if has_digits else None


def is_number(cell: str) -> bool:
    return _number_parts(cell) is not None


def long_whole_number(cell: str) -> int | None:
    """The value of a whole number of 8 to 15 digits, however it is spelt. A float holds those exactly."""
    parts = _number_parts(cell)
    value = _value_of(parts) if parts else 0.0
    return int(value) if 1e7 <= value < 1e15 and value.is_integer() else None


def numbers_in(
    cells: Mapping[str, Sequence[str]], rows: np.ndarray, usual_mark: str
) -> dict[str, np.ndarray]:
    """Convert columns of cells, with NaN for an empty one.

    `usual_mark` is the decimal mark that holds unless some cell shows another.
    """
    text = "\0".join("\0".join(column) for column in cells.values())
    if _has_plain_marks(text, cells, usual_mark):
        with suppress(ValueError):  # some cell needs a closer look
            numbers = np.array(text.replace(",", ".").split("\0"), dtype=float)
            return dict(zip(cells, numbers.reshape(len(cells), len(rows)), strict=True))
    return _numbers_cell_by_cell(cells, rows, usual_mark)


def _has_plain_marks(text: str, cells: Mapping[str, Sequence[str]], usual_mark: str) -> bool:
    """Whether each point or comma is surely a decimal mark, so that NumPy can convert all cells at once."""
    marks = [mark for mark in ".," if mark in text]
    if len(marks) == 2 or "_" in text:  # NumPy would take 1_0 for 10
        return False
    if marks in ([], [usual_mark]):
        return True
    every_cell = (cell.strip() for column in cells.values() for cell in column)
    return any(marks[0] in cell and not AMBIGUOUS.fullmatch(cell) for cell in every_cell)


def _numbers_cell_by_cell(
    cells: Mapping[str, Sequence[str]], rows: np.ndarray, usual_mark: str
) -> dict[str, np.ndarray]:
    """The numbers that are clear show which mark is which, and only that decides the ambiguous ones."""
    numbers = {name: np.full(len(rows), np.nan) for name in cells}
    decimal_marks = set()
    group_marks = set()
    ambiguous = []
    for index, row in enumerate(rows.tolist()):
        for name, column in cells.items():
            text = column[index].strip()
            if match := AMBIGUOUS.fullmatch(text):
                ambiguous.append((name, index, match))
            elif parts := _number_parts(text):
                numbers[name][index] = _value_of(parts)
                decimal_marks.add(parts["mark"])
                group_marks.add(parts["group"])
            elif not MISSING.fullmatch(text):
                raise TableError(f"{name} is {quoted(text)}, which is not a finite number", row)
    decimal_marks.discard(None)
    if not decimal_marks and {match["mark"] for _, _, match in ambiguous} == {usual_mark}:
        decimal_marks = {usual_mark}

    for name, index, match in ambiguous:
        mark = match["mark"]
        as_decimal = match[0].replace(" ", "").replace(mark, ".")
        as_thousands = as_decimal.replace(".", "")
        if mark in group_marks and mark not in decimal_marks:
            numbers[name][index] = float(as_thousands)
        elif decimal_marks == {mark} and mark not in group_marks:
            numbers[name][index] = float(as_decimal)
        else:
            raise TableError(
                f"{name} is {quoted(match[0])}, which may mean {as_decimal} or {as_thousands}; "
                "save the file with one decimal mark and no thousands separators",
                int(rows[index]),
            )
    return numbers


def _value_of(parts: re.Match[str]) -> float:
    whole = parts["whole"].replace(parts["group"] or " ", "")
    return float(f"{parts['sign']}0{whole}.{parts['fraction'] or 0}e{parts['exponent'] or 0}")


# The names of columns

_LONGEST_LABEL = 200  # no more characters are searched for words, since that takes quadratic time
_FOR_A_LOG = ", or read a logger's file with --sensor or dbc.read_log"
SAMPLE_ROWS = 100  # they tell a column of names from one of readings
_LENGTH_UNIT = r"(?:[kdcmμun]?m|in|inch|ft|met(?:er|re)s?)"
_HEADING = re.compile(
    rf"""(?P<name>x|y|z|value|weight)(?:(?<=value)s|(?<=weight)s)?
    (?: \s*[\[({{](?P<bracketed>.*)[\])}}]
      | (?:\s*/\s*|\s+in\s+)(?P<divided>\S+)
      | [\s_](?P<length>{_LENGTH_UNIT}) )?
    (?:\.\d+)?  # pandas numbers repeated names""",
    re.VERBOSE,
)

# These patterns are matched against each of the `words_in` a label.
_UNCERTAINTY = re.compile(
    r"""sig(ma\w*)? | σ\w* | sd | se | sem | ci | \w*std\w* | stabw | dev | deviation | var | varian[cz][ea]?
    | ([xyztu]|val|value|temp|abs|rel)?err | \w*errors? | errore | erro | erreurs? | \w*fehler | fout | rmse?
    | unc | uncert\w* | \w*unsicherheit | incert\w* | onzeker\w* | \w*abweichung | ecart | desvi\w*
    | tol | toleran\w* | accuracy | precision | \w*genauigkeit | confidence | noise | rauschen | bruit
    | delta\w* | δ\w* | погрешность | ошибка | 误差 | 誤差 | 不确定度""",
    re.VERBOSE,
)
_WEIGHT = re.compile(r"wt|wgt|wght|\w*weight\w*|\w*gewicht\w*|poids|pesos?|ponderation")
_BOOKKEEPING = re.compile(
    r"""id | no | nr | num | number | nummer | index | idx | row | node | point | unnamed | channel | ch
    | kanal | sensor | probe | station | capteur | name | nom | tag | label | notes? | comments? | remarks?
    | units? | time | timestamp | date | datetime | zeit | datum | status | flag | quality""",
    re.VERBOSE,
)
_TIME = re.compile(r"t|(?i:time)|(?i:t|time)[ _]*(?:in )?[\[(/]? *(?:m?s|sec|min|h|d) *[\])]?")
_IN_SECONDS = re.compile(r"(?i:t|time)(?:[\W_]*(?:in )?s(?:ec)?\W*)?")


@dataclass(frozen=True)
class Heading:
    """What a label means: "X [mm]" has the name x and the unit mm. Any further column has no name."""

    name: str = ""
    unit: str = ""


def needed_columns(dimension: int) -> Names:
    """The columns that make a row a header: coordinates, and then the value. A missing z is found later."""
    return ("x", "value") if dimension == 1 else ("x", "y", "value")


def plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().strip().strip("\"'").strip()


def _heading(label: str) -> Heading:
    match = _HEADING.fullmatch(plain(label))
    if match is None:
        return Heading()
    unit = match["bracketed"] or match["divided"] or match["length"] or ""
    return Heading(match["name"], unit.strip())


def words_in(text: str) -> list[str]:
    """The runs of letters, in lower case and without accents: "meanTemp_é2" has mean, temp and e."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", text)
    if not text.isascii():
        text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
        text = text.replace("∑", "Σ").replace("∆", "Δ")  # signs that stand for letters
    return re.findall(r"[^\W\d_]+", text.casefold())


def find_columns(
    labels: Sequence[str], sample: Sequence[Record], needed: Names, timed: bool, row: int | None = None
) -> dict[str, int]:
    """The place of each column that is read.

    Args:
        labels: the cells of the header.
        sample: the first rows below it.
        needed: the `needed_columns`.
        timed: whether t is needed too.
        row: the header's row, for messages.
    """
    places: dict[str, int] = {}
    for place, label in enumerate(labels):
        name = _heading(label).name
        if name in places:
            both = f"{places[name] + 1} ({quoted(labels[places[name]])}) and {place + 1} ({quoted(label)})"
            raise TableError(f"{name} is ambiguous: the columns {both} both give it; rename one", row)
        if name:
            places[name] = place
    if timed:
        places["t"] = _time_place(labels, "value" in places, row)
    if set(needed) - set(places) == {"value"}:
        reading = _reading_place(labels, sample, places)
        if reading is not None:
            places["value"] = reading
    missing = [name for name in needed if name not in places]
    if missing:
        found = ", ".join(quoted(label) for label in labels[:12] if label.strip())
        raise TableError(
            f"there is no column {' or '.join(missing)} among {found}; name one so{_FOR_A_LOG}", row
        )
    if "weight" not in places:
        _reject_misspelt_weight(labels, row)
    _require_one_unit((_heading(labels[places[name]]).unit for name in "xyz" if name in places), row)
    return places


def _time_places(labels: Sequence[str]) -> list[int]:
    return [place for place, label in enumerate(labels) if _TIME.fullmatch(label.strip())]


def _time_place(labels: Sequence[str], has_value: bool, row: int | None) -> int:
    """A capital T is a temperature, unless other columns can be neither the time nor the readings."""
    places = _time_places(labels)
    if not places and has_value:
        places = [place for place, label in enumerate(labels) if label.strip() == "T"]
    if not places:
        raise TableError(f"there is no column t, which a problem in time needs; name one so{_FOR_A_LOG}", row)
    if len(places) > 1:
        both = " and ".join(quoted(labels[place]) for place in places[:2])
        raise TableError(f"t is ambiguous: the columns {both} both give it; rename one", row)
    return places[0]


def _reading_place(labels: Sequence[str], sample: Sequence[Record], taken: Mapping[str, int]) -> int | None:
    """Where no column is named value: the only further one that can hold readings, if there is just one."""
    possible = []
    for place, label in enumerate(labels):
        if place in taken.values() or _is_uncertainty(label) or _is_weight(label):
            continue
        cells = [record[place].strip() for record in sample if place < len(record) and record[place].strip()]
        numbers = list(filter(is_number, cells))
        holds_names = not numbers and len(set(cells)) == len(cells) > 1
        holds_counts = _is_bookkeeping(label) and all(map(str.isdecimal, numbers))
        if not (holds_names or holds_counts):
            possible.append(place)
    if len(possible) != 1:
        return None
    label = labels[possible[0]]
    return None if _is_bookkeeping(label) or _TIME.fullmatch(label.strip()) else possible[0]


def _is_bookkeeping(label: str) -> bool:
    """As "Sensor no." and "time (s)" are, and a label without a word."""
    words = words_in(re.split(r"[\[(/]", label)[0])
    return all(map(_BOOKKEEPING.fullmatch, words)) or words[-1] in ("id", "no", "nr", "number")


def _is_uncertainty(label: str) -> bool:
    label = label[:_LONGEST_LABEL]
    has_sign = any(sign in label for sign in ("±", "+/-", "+-"))
    has_notation = re.match(r"[dus] ?[_(]?(?:T|[vV]alue)\b", label.strip()) is not None  # dT, or u(T)
    return has_sign or has_notation or any(map(_UNCERTAINTY.fullmatch, words_in(label)))


def _is_weight(label: str) -> bool:
    return label.strip() == "w" or any(map(_WEIGHT.fullmatch, words_in(label[:_LONGEST_LABEL])))


def column_doubts(labels: Sequence[str], records: Sequence[Record], places: Mapping[str, int]) -> list[Doubt]:
    """The doubts about what the columns mean."""
    return _unused_weights(labels, places) + _time_doubts(labels, records, places)


def _time_doubts(labels: Sequence[str], records: Sequence[Record], places: Mapping[str, int]) -> list[Doubt]:
    for place in _time_places(labels):
        column = f"the column {quoted(labels[place])}"
        if "t" in places and not _IN_SECONDS.fullmatch(labels[place].strip()):
            return [Doubt(f"{column} is not converted to seconds; give all other data in its unit")]
        cells = {record[place].strip() for record in records if place < len(record)}
        if "t" not in places and len(list(filter(is_number, cells))) > 1:
            if labels[place].strip() == "t" and _repeats_a_position(records, places):
                cure = "give it an end time, or rename the column"
                raise TableError(f"{column} makes the readings a history, but the problem is steady; {cure}")
            return [Doubt(f"{column} is not used, since the problem is steady; in time it needs an end time")]
    return []


def _repeats_a_position(records: Sequence[Record], places: Mapping[str, int]) -> bool:
    axes = [places[axis] for axis in "xyz" if axis in places]
    return len({tuple(record[axis].strip() for axis in axes) for record in records}) < len(records)


def _unused_weights(labels: Sequence[str], places: Mapping[str, int]) -> list[Doubt]:
    """A doubt if the sensors count equally although a further column seems to say that they should not."""
    if "weight" in places:
        return []
    for place, label in enumerate(labels):
        if place in places.values():
            continue
        unused = f"the column {quoted(label)} is not used, so all sensors count equally"
        if _is_uncertainty(label):
            return [Doubt(f"{unused}; for an uncertainty σ, add a column named weight that holds 1/σ²")]
        if _is_weight(label):
            return [Doubt(f"{unused}; if it holds their weights, name it weight")]
    return []


def _reject_misspelt_weight(labels: Sequence[str], row: int | None) -> None:
    for label in labels:
        word = plain(label)
        is_alike = word.startswith("w") and get_close_matches(word, ["weight"], cutoff=0.8)
        if word.startswith("weight") or is_alike:
            cause = f"the column {quoted(label)} may be the weight; name it weight, or less alike"
            raise TableError(cause, row)


def _require_one_unit(units: Iterable[str], row: int | None) -> None:
    given = sorted(set(units) - {""})
    if len(given) > 1:
        raise TableError(f"the coordinates have different units, {' and '.join(given)}; use the mesh's", row)


# The header

_DELIMITERS = ",;\t| "
COMMENT = re.compile(r' *"?(#+|%|//|!|```)')  # the last fences a table that was pasted from Markdown
_NAME_INSIDE = re.compile("x|y|value", re.IGNORECASE)
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)  # Excel's way to name the delimiter


@dataclass(frozen=True)
class _Candidate:
    """A row that may be the header, split by one of the delimiters."""

    row: int
    delimiter: str
    labels: Sequence[str]
    is_comment: bool
    needed: Names

    @cached_property
    def names(self) -> set[str]:
        """Those of the needed names that it has."""
        return {_heading(label).name for label in self.labels} & set(self.needed)

    @property
    def merit(self) -> tuple[int, bool]:
        return len(self.names), not self.is_comment


@dataclass(frozen=True)
class _Header:
    row: int
    delimiter: str
    labels: Sequence[str]
    places: dict[str, int]
    needed: Names

    @cached_property
    def headings(self) -> dict[int, Heading]:
        return _named_headings(self.labels)

    @cached_property
    def width(self) -> int:
        """The number of columns, up to the last one that has a label."""
        return max(count for count, label in enumerate(self.labels, 1) if label.strip())

    def reads_as_sensor(self, cells: Sequence[str]) -> bool:
        places = [self.places[name] for name in self.needed]
        return max(places) < len(cells) and all(is_number(cells[place]) for place in places)

    def is_repeated_by(self, cells: Sequence[str]) -> bool:
        """Whether the row is a header too, as after a logger's restart, or in files that were joined."""
        ours = {heading.name for heading in self.headings.values()} & set(self.needed)
        return ours <= {_heading(cell).name for cell in cells}

    def check_repetition(self, cells: Sequence[str], row: int) -> None:
        """Refuse a second header that gives the columns another meaning."""
        if not self.is_repeated_by(cells):
            return
        place = self.places["value"]
        has_same_label = place < len(cells) and plain(cells[place]) == plain(self.labels[place])
        if _named_headings(cells) != self.headings or not (place in self.headings or has_same_label):
            raise TableError(f"this header differs from that in row {self.row}; give all rows one", row)


def _named_headings(labels: Sequence[str]) -> dict[int, Heading]:
    return {place: heading for place, heading in enumerate(map(_heading, labels)) if heading.name}


def _split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """A space as the delimiter stands for any run of spaces and tabs."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def cells_in(line: str, delimiter: str) -> list[str]:
    return next(_split([line], delimiter), [])


def labels_in(line: str, delimiter: str) -> list[str]:
    """NumPy and many loggers write the header as a comment. A comment's mark may also be a label itself."""
    line = re.sub(r'^( *"?)(#+|%|//|!)(?! *[,;\t|]) *', r"\1", line)
    if delimiter == " ":
        line = re.sub(r"(?<!\s)\s+(?=[\[(])", "", line)  # a unit belongs to its name
    return cells_in(line, delimiter)


def _find_header(lines: Sequence[str], needed: Names, timed: bool) -> _Header:
    top = lines[:LAST_HEADER_ROW]
    best = _best_candidate(top, needed, enough=set(needed))
    if best is None:
        raise _no_header(lines, needed)
    if set(needed) - best.names == {"value"}:  # no row names it, so the readings may have another name
        best = _best_candidate(top, needed, enough=best.names) or best
    below = [line for line in lines[best.row : best.row + SAMPLE_ROWS] if not COMMENT.match(line)]
    sample = [tuple(cells_in(line, best.delimiter)) for line in below]
    places = find_columns(best.labels, sample, needed, timed, best.row)
    header = _Header(best.row, best.delimiter, best.labels, places, needed)
    for row, line in enumerate(lines[: header.row - 1], 1):
        if not COMMENT.match(line) and header.reads_as_sensor(cells_in(line, header.delimiter)):
            raise TableError(f"these numbers stand above the header, which is row {header.row}", row)
    return header


def _best_candidate(lines: Sequence[str], needed: Names, enough: set[str]) -> _Candidate | None:
    """The row with most of the needed names. Of equals it is the last, unless that is a comment.

    The search ends at the first numbers below a row that has `enough` names.
    """
    delimiters = _DELIMITERS
    best = None
    for row, line in enumerate(lines, 1):
        if declared := _DECLARATION.fullmatch(line):
            delimiters = declared[1] + _DELIMITERS
            continue
        is_comment = COMMENT.match(line) is not None
        if not line.isascii() or _NAME_INSIDE.search(line):
            readings = [
                _Candidate(row, mark, labels_in(line, mark), is_comment, needed) for mark in delimiters
            ]
            candidate = max(readings, key=lambda reading: reading.merit)
            if candidate.names and (best is None or candidate.merit >= best.merit):
                best = candidate
                continue
        if best is None or is_comment or not enough <= best.names:
            continue
        if any(map(is_number, cells_in(line, best.delimiter))):
            return best
    return best


def _no_header(lines: Sequence[str], needed: Names) -> TableError:
    for row, line in enumerate(lines, 1):
        if line.strip():
            cure = f"put a header such as {','.join(needed)} above the numbers{_FOR_A_LOG}"
            return TableError(
                f"no row names the columns, and the file starts with {quoted(line)}; {cure}", row
            )
    return TableError("the file is empty")


# The rows

_SPREADSHEET_ERROR = re.compile(r"#N/?[AVD]|#[^\W\d_]+(/0)?[!?]|##+")
_UNIT_CELL = re.compile(rf"[\[(](?P<bracketed>.*)[\])]|(?P<length>{_LENGTH_UNIT})|-")
_DIGITS = frozenset("0123456789")
ROWS_FOR_A_FORMAT = 4  # so many numbers of one length are unlikely to have it by chance
_PRINTED_DECIMALS = 4  # nobody types so many in every row


def _without_comments(lines: Sequence[str], header: _Header) -> list[str]:
    """The lines below the header, with comments made empty. A mark may also start a name such as #12."""
    body = list(lines[header.row :])
    named_by_mark = []
    for index, line in enumerate(body):
        mark = COMMENT.match(line)
        if mark is None:
            continue
        cells = cells_in(line, header.delimiter)
        if _SPREADSHEET_ERROR.fullmatch(cells[0].strip()) and any(map(is_number, cells)):
            continue
        if header.reads_as_sensor(cells) and not line[mark.end() :].startswith(" "):
            named_by_mark.append(index)
            continue
        header.check_repetition(labels_in(line, header.delimiter), header.row + index + 1)
        body[index] = ""
    if named_by_mark:
        filled = [line for line in body if line.strip(header.delimiter + " ")]
        if len(named_by_mark) < len(filled):
            raise TableError(
                f"{quoted(body[named_by_mark[0]])} may be a comment or a sensor; "
                "remove its first character, or put a space after that to make it a comment",
                header.row + named_by_mark[0] + 1,
            )
    return body


def _records(body: list[str], header: _Header) -> tuple[list[Record], np.ndarray]:
    """The cells of each row, and the line on which it starts: a quoted cell may run over several."""
    first_row = header.row + 1
    records = list(map(tuple, _split(body, header.delimiter)))
    if len(records) == len(body):
        return records, first_row + np.arange(len(body))
    records = []
    starts = [0]
    remaining = iter([line + "\n" for line in body])
    for cells in _split(remaining, header.delimiter):
        start = starts[-1]
        end = len(body) - length_hint(remaining)
        unquoted = _split((line.replace('"', "") for line in body[start:end]), header.delimiter)
        if end - start > 1 and len(list(filter(header.reads_as_sensor, unquoted))) > 1:
            raise TableError("a quotation mark here is not closed, and hides rows", first_row + start)
        records.append(tuple(cells))
        starts.append(end)
    return records, first_row + np.array(starts[:-1])


def _sensor_mask(records: list[Record], rows: np.ndarray, header: _Header) -> np.ndarray:
    """False for the rows that surely hold no sensor. If a row's x ends with a digit, it is kept at once."""
    x = header.places["x"]
    last = max(x, header.places[header.needed[1]])
    mask = np.array(
        [len(cells) > last and cells[x].rstrip()[-1:] in _DIGITS for cells in records], dtype=bool
    )
    for index in np.flatnonzero(~mask).tolist():
        cells = records[index]
        if "".join(cells).strip():
            mask[index] = header.reads_as_sensor(cells) or not _is_remark(cells, header, int(rows[index]))
    return mask


def _is_remark(cells: Record, header: _Header, row: int) -> bool:
    """Whether the row repeats the header, gives the units, or is a line of prose."""
    if header.is_repeated_by(cells):
        header.check_repetition(cells, row)
        return True
    if any(map(is_number, cells)):
        return False
    return (row == header.row + 1 and _gives_units(cells, header, row)) or _is_prose(cells, header)


def _gives_units(cells: Record, header: _Header, row: int) -> bool:
    axes = [place for name, place in header.places.items() if name in ("x", "y", "z") and place < len(cells)]
    units = [_UNIT_CELL.fullmatch(plain(cells[place])) for place in axes]
    if len(axes) < len(header.needed) - 1 or not all(units):
        return False
    _require_one_unit((unit["bracketed"] or unit["length"] or "" for unit in units if unit), row)
    return True


def _is_prose(cells: Record, header: _Header) -> bool:
    """Words in the first cell alone, which are neither a sensor's name nor a row with another delimiter."""
    text = cells[0].strip()
    may_be_a_name = 0 not in header.places.values() and len(cells) > 1
    if may_be_a_name or "".join(cells[1:]).strip():
        return False
    if " " not in text or not re.match(r"\W*[^\W\d_]{2}", text):
        return False
    if len(list(filter(is_number, text.split()))) >= len(header.needed):
        return False
    return all(len(list(filter(is_number, text.split(mark)))) < 2 for mark in ",;|")


def _check_long_rows(records: list[Record], rows: np.ndarray, header: _Header) -> None:
    """A cell too many, as from 1,234 between commas, shifts the others into the wrong columns."""
    sizes = np.fromiter(map(len, records), int, len(records))
    usual_size = max(len(header.labels), min(sizes.tolist(), default=0))
    has_commas = header.delimiter == ","
    last_is_read = header.width - 1 in header.places.values()
    for index in np.flatnonzero(sizes > header.width).tolist():
        cells = records[index]
        surplus = cells[header.width :]
        if "".join(surplus).strip():
            is_shifted = len(cells) > len(header.labels) or (has_commas and any(map(is_number, surplus)))
        else:  # the shift may have pushed out an empty last cell
            may_hide_it = has_commas and not last_is_read and len(cells) > usual_size
            is_shifted = may_hide_it and is_number(cells[header.width - 1])
        if is_shifted:
            raise _misaligned(cells, header, int(rows[index]))


def _check_short_rows(records: list[Record], rows: np.ndarray, header: _Header) -> None:
    """A row may lack notes at its end. If it lacks a number, there is no telling which one."""
    short = [index for index, cells in enumerate(records) if len(cells) < header.width]
    if not short:
        return
    last_number = -1  # the last column in which any row has one
    for cells in records:
        later = range(last_number + 1, min(len(cells), header.width))
        last_number = max((place for place in later if is_number(cells[place])), default=last_number)
    for index in short:
        cells = records[index]
        if len(cells) <= max(header.places.values()):
            raise _first_fault(cells, header, int(rows[index]))
        if header.delimiter == " " or len(cells) <= last_number:
            raise _misaligned(cells, header, int(rows[index]))


def _first_fault(cells: Record, header: _Header, row: int) -> TableError:
    """Of a row that ends before a column that is read."""
    texts = {
        name: cells[place].strip() if place < len(cells) else "" for name, place in header.places.items()
    }
    name = next(name for name, text in texts.items() if not is_number(text))
    if not MISSING.fullmatch(texts[name]):
        return TableError(f"{name} is {quoted(texts[name])}, which is not a finite number", row)
    return TableError(f"{name} is missing, since the row is cut short; fill it in, or delete the row", row)


def _misaligned(cells: Record, header: _Header, row: int) -> TableError:
    cause = f"it has {len(cells)} cells, and the header names {header.width} columns"
    if header.delimiter == "," and len(cells) > header.width:
        cause += "; a number with a comma in it needs quotes, or semicolons between the cells"
    return TableError(cause, row)


def _check_ending(
    lines: Sequence[str], records: list[Record], rows: np.ndarray, header: _Header
) -> list[Doubt]:
    """A file that ends inside a number has no last line break, and that number has too few digits."""
    if not records or rows[-1] != len(lines) or len(records[-1]) - 1 not in header.places.values():
        return []
    place = len(records[-1]) - 1
    last = records[-1][place]
    row = int(rows[-1])
    cause = (
        f"the file ends with {quoted(last)} and may be cut short; if it is whole, end it with a line break"
    )
    if lines[-1].endswith(f'"{last}') and lines[-1].count('"') % 2 == 1:
        raise TableError(cause, row)
    if len(records) <= ROWS_FOR_A_FORMAT or not is_number(last):
        return []
    above = {length_after_mark(cells[place]) for cells in records[-SAMPLE_ROWS:-1]}
    if length_after_mark(last) >= min(above):
        return []
    if len(above) == 1 and min(above) >= _PRINTED_DECIMALS:
        raise TableError(cause, row)
    return [Doubt(cause, row)]


def length_after_mark(number: str) -> int:
    """The characters behind the decimal mark, those of an exponent included."""
    return len(number.strip().replace(",", ".").partition(".")[2])
