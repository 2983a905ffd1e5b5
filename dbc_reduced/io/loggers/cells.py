"""The numbers in a logger's column, with NaN for each missing reading."""

import re

import numpy as np
import pandas as pd

from ..fill_values import LARGEST, fill_values_among, is_overload
from ..tables import AMBIGUOUS, MISSING, Doubt, TableError, is_number, numbers_in, quoted
from .labels import title_of
from .sheet import Sheet

_FILL_VALUE = -9999  # whatever the other readings are
_KNOWN_WORD = re.compile(rf"{MISSING.pattern}|[-+]?inf(inity)?", re.IGNORECASE)
_WORD = re.compile(r"\D*|#DIV/0!|-?1\.#[A-Z]+0*")  # and so no damaged number


def readings_of(sheet: Sheet, place: int) -> tuple[np.ndarray, list[Doubt]]:
    """An empty cell, a word such as OVER, and a fill value are missing readings."""
    title = quoted(title_of(sheet.labels, place))
    cells = sheet.numbers_as_text(place)
    words = [cell for cell in cells.unique() if _WORD.fullmatch(cell)]
    is_word = cells.isin(words).to_numpy()
    is_unknown = cells.isin([word for word in words if not _KNOWN_WORD.fullmatch(word)]).to_numpy()
    if is_word.all() and is_unknown.any():
        raise TableError(f"the column {title} holds no numbers, but {quoted(cells[is_unknown.argmax()])}")
    readings = numbers_of(sheet, place, cells.mask(is_word, ""))
    readings[(readings == _FILL_VALUE) | is_overload(readings) | (abs(readings) > LARGEST)] = np.nan

    def doubt(faulty: np.ndarray, what: str, fate: str) -> Doubt:
        cause = f"{title} is {what}; {faulty.sum()} reading(s) like it {fate}"
        return Doubt(cause, int(sheet.rows[faulty.argmax()]))

    doubts = []
    if is_unknown.any():
        doubts.append(doubt(is_unknown, quoted(cells[is_unknown.argmax()]), "count as missing"))
    for suspect in fill_values_among(readings[~np.isnan(readings)]):
        faulty = readings == suspect.value
        if suspect.is_sure:
            doubts.append(doubt(faulty, str(suspect), "count as missing"))
            readings[faulty] = np.nan
        else:
            doubts.append(doubt(faulty, str(suspect), "are used, unless you write NaN in their place"))
    return readings, doubts


def numbers_of(sheet: Sheet, place: int, cells: pd.Series) -> np.ndarray:
    """Convert a column's cells."""
    title = quoted(title_of(sheet.labels, place))
    return numbers_in({title: cells.tolist()}, sheet.rows, _decimal_mark(sheet, cells))[title]


def _decimal_mark(sheet: Sheet, cells: pd.Series) -> str:
    """The mark that the table's other numbers show, for a column whose own all look like 1,234.

    If none shows one, three decimals are far likelier than thousands, except beside numbers such as 987.
    """
    numbers = [cell.strip() for cells in sheet.sample for cell in cells if is_number(cell)]
    clear = [number for number in numbers if not AMBIGUOUS.fullmatch(number)]
    for some in (clear, [] if cells.str.fullmatch(r"-?[1-9]\d\d").any() else numbers):
        marks = {mark for number in some for mark in re.findall("[.,]", number)[-1:]}
        if len(marks) == 1:
            return marks.pop()
    return "," if sheet.delimiter == ";" else "."
