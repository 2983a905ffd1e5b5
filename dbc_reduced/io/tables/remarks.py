"""The rows that hold no sensor. One that might hold a sensor is never passed over."""

import re
from collections.abc import Sequence

import numpy as np

from .header import COMMENT, Header, labels_in, reads_as_sensor, split
from .names import LENGTH, NEEDED, meaning, plain, require_one_unit
from .numbers import is_number
from .table import TableError, quoted

_SPREADSHEET_ERROR = re.compile(r"#N/?[AVD]|#[^\W\d_]+(/0)?[!?]|##+")
_TOTAL = re.compile(
    r"^ *(?:grand |sub-?)?(?:totals?|sum|summe|gesamt|mean|average|avg|median|mittelwert) *:? *$",
    re.IGNORECASE | re.MULTILINE,
)
_UNIT = re.compile(rf"[\[(](.*)[\])]|({LENGTH})|-")


def without_comments(lines: Sequence[str], header: Header) -> list[str]:
    """The lines below the header, with comments made empty. A mark may also start a label such as #12."""
    body, labelled = list(lines[header.row :]), []
    for place in [place for place, line in enumerate(body) if line.lstrip(' "')[:1] in "#%/!"]:
        if not (mark := COMMENT.match(line := body[place])):
            continue
        cells = next(split([line], header.delimiter))
        if _SPREADSHEET_ERROR.fullmatch(cells[0].strip()) and any(map(is_number, cells)):
            continue
        if reads_as_sensor(cells, header) and not line[mark.end() :].startswith(" "):
            labelled.append(place)
            continue
        _repeats_header(labels_in(line, header.delimiter), header, header.row + place + 1)
        body[place] = ""
    if labelled and len(labelled) < sum(bool(line.strip(header.delimiter + " ")) for line in body):
        raise TableError(
            f"{quoted(body[labelled[0]])} may be a comment or a sensor; "
            "remove its first character, or put a space after that to make it a comment",
            header.row + labelled[0] + 1,
        )
    return body


def is_remark(cells: Sequence[str], header: Header, row: int) -> bool:
    """Whether the row is empty, repeats the header, gives the units, or is a line of prose."""
    filled = [cell for cell in cells if cell.strip()]
    if not filled or _repeats_header(cells, header, row):
        return True
    if any(map(is_number, filled)):
        return False
    axes = [place for name, place in header.places.items() if name in "xyz" and place < len(cells)]
    units = [_UNIT.fullmatch(plain(cells[place])) for place in axes]
    if len(axes) > 1 and all(units) and row == header.row + 1:
        require_one_unit((unit[1] or unit[2] or "" for unit in units if unit), row)
        return True
    could_be_label = 0 not in header.places.values() and len(cells) > 1
    prose = re.match(r"\W*[^\W\d_]{2}", cells[0]) and sum(map(is_number, cells[0].split())) < len(NEEDED)
    other_delimiter = any(sum(map(is_number, cells[0].split(mark))) > 1 for mark in ",;|")
    return bool(
        len(filled) == 1 and prose and " " in cells[0].strip() and not could_be_label and not other_delimiter
    )


def reject_totals(records: Sequence[Sequence[str]], rows: np.ndarray, header: Header) -> None:
    """A spreadsheet's row of sums or means would pass for a sensor. Its label is in the first column."""
    if 0 in header.places.values():
        return
    labels = "\n".join(record[0].replace("\n", " ") for record in records)
    if total := _TOTAL.search(labels):
        row = int(rows[labels.count("\n", 0, total.start())])
        raise TableError(
            f"{quoted(total[0])} seems to sum up other rows; delete it, or rename the sensor", row
        )


def _repeats_header(cells: Sequence[str], header: Header, row: int) -> bool:
    """As after a logger's restart, or in files that were joined."""
    ours, theirs = (
        {place: meaning(label) for place, label in enumerate(labels) if meaning(label)[0]}
        for labels in (header.labels, cells)
    )
    if not set(NEEDED) <= {name for name, _ in theirs.values()}:
        return False
    if ours != theirs:
        raise TableError(f"this header differs from that in row {header.row}; give all rows one", row)
    return True
