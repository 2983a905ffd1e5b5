"""The times of a logger's rows: which column holds them, what its numbers mean, and the rows' order."""

import re
from dataclasses import dataclass
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from ...errors import InputError
from ..tables import Doubt, TableError, is_number, long_whole_number, plain, quoted
from .cells import numbers_of
from .labels import SECONDS_IN, listed, place_of
from .sheet import Sheet, rows_with_a_time
from .stamps import DAY, Stamps, fits_format, irregularity, is_compact, seconds_of_stamps

_EXCEL = "excel"  # a spreadsheet's dates are days since 1900
_EXCEL_DAYS = (25_000, 75_000)  # from 1968 to 2105
_EPOCH = 3e8  # seconds, which are ten years: a time that starts later counts from some date, such as 1970
_LATEST = 4.2e9  # seconds from 1970 to the year 2103
_LONG_GAP = 100  # usual steps
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_MIDNIGHT = r"[ T](0?0:00(:00)?|12:00(:00)? AM)$"
_CLOCK_ALONE = r"\d+:\d\d[\d:.,]* *([AaPp]\.?[Mm]\.?)?"


@dataclass(frozen=True)
class TimeFormat:
    """What the keyword `time_format` says: a format or the unit of numbers, and a time zone."""

    format: str = ""
    unit: str = ""
    zone: ZoneInfo | None = None

    @classmethod
    def of(cls, text: object) -> "TimeFormat":
        if text is None:
            return cls()
        expected = "a format such as %d/%m/%y %H:%M, a unit such as s or min, excel, or a zone such as UTC"
        if not isinstance(text, str):
            raise InputError("time_format", f"expected {expected}, got {text!r}")
        if plain(text) in (*SECONDS_IN, _EXCEL):
            return cls(unit=plain(text))
        format, _, last = text.strip().rpartition(" ")
        zone = _zone_named(last)
        if zone is None:
            format = text.strip()
        if "%" not in format and (format or zone is None):
            raise InputError("time_format", f"expected {expected}, got {text!r}")
        return cls(format.strip(), zone=zone)


def _zone_named(name: str) -> ZoneInfo | None:
    try:
        return ZoneInfo(name) if re.fullmatch(r"UTC|[A-Za-z]+(/[\w+-]+)+", name) else None
    except (ZoneInfoNotFoundError, ValueError, OSError):
        return None


@dataclass(frozen=True)
class Timed:
    """A sheet's rows in the order of their `times`, which come from the columns at `places`."""

    sheet: Sheet
    times: np.ndarray
    places: list[int]
    doubts: list[Doubt]


def with_times(sheet: Sheet, column: str | None, format: TimeFormat) -> Timed:
    """Read the times, or raise a `TableError` that names the keyword to add."""
    places = _time_places(sheet, column, format)
    sheet, doubts = rows_with_a_time(sheet, places[min(1, len(places) - 1)])
    if len(sheet.rows) < 2:
        raise TableError("it has one row, and a history needs more")
    _reject_rounded_stamps(sheet, places[0])
    text = _text_of(sheet, places)
    is_stamped = len(places) > 1 or sheet.holds_stamps(places[0]) or (not format.unit and is_compact(text))
    if is_stamped and format.unit:
        raise TableError(f"time_format {format.unit} is for numbers, and the first time is {quoted(text[0])}")
    if is_stamped or format.format:
        header = " ".join(str(sheet.labels[place]) for place in places)
        if format.zone is not None:
            text = text.str.removesuffix(f" {format.zone}")
        times, more_doubts = seconds_of_stamps(Stamps(text, sheet.rows, format.format, format.zone, header))
        times = _with_milliseconds(sheet, places, times)
    else:
        times, more_doubts = _seconds_of_numbers(sheet, places[0], text, format.unit)
    order, last_doubts = _rising_order(sheet, times, text)
    sheet = sheet.chosen(order)
    times = times[order]
    return Timed(sheet, times, places, doubts + more_doubts + last_doubts + _check_gaps(sheet, times))


def require_shared_times(timed: Timed, place: int) -> None:
    """Some loggers repeat the time column before each sensor's, and those times may differ."""
    sheet = timed.sheet
    ours = timed.places[0]
    name = sheet.labels[ours].name
    alike = [other for other in range(place) if name and sheet.labels[other].name == name]
    if alike and alike[-1] != ours and not sheet.cells(alike[-1]).equals(sheet.cells(ours)):
        cure = f"give time_column #{alike[-1] + 1}, or put all sensors on the same times"
        raise TableError(f"the column {listed(sheet.labels, [place])} has times of its own; {cure}")


def _reject_rounded_stamps(sheet: Sheet, place: int) -> None:
    if not sheet.holds_numbers(place):
        return
    cells = sheet.cells(place)
    is_rounded = cells.str.fullmatch(r"[12]([.,]\d{1,5})?[eE]\+?(0?9|1[0-3])") & cells.duplicated()
    if is_rounded.any():
        cause = f"a spreadsheet has rounded its time to {quoted(cells[is_rounded].iloc[0])}"
        cure = "use the logger's own file, or format that column as whole numbers before saving"
        raise TableError(f"{cause}; {cure}", int(sheet.rows[is_rounded.argmax()]))


# Which columns


def _time_places(sheet: Sheet, column: str | None, format: TimeFormat) -> list[int]:
    """One column; or that of the dates and that of the clock times; or those from the year to the second."""
    if column is not None:
        place = place_of(column, sheet.labels)
        if not (sheet.holds_stamps(place) or sheet.holds_numbers(place)):
            raise TableError(f"time_column is {listed(sheet.labels, [place])}, which holds no times")
        return [place] if format.unit else _with_partners(sheet, place)
    every = range(len(sheet.labels))
    possible = [place for place in every if _may_be_the_time(sheet, place)]
    named = [[place] for place in possible if sheet.holds_numbers(place) and sheet.labels[place].names_a_time]
    candidates = named if format.unit and named else [_with_partners(sheet, place) for place in possible]
    if not candidates:
        raise TableError(
            f"no column is known to hold the time; give time_column, out of {listed(sheet.labels, every)}"
        )
    # A column of dates alone may stand before that of the seconds.
    return next((places for places in candidates if _mostly_differs(sheet, places)), candidates[0])


def _sample_of(sheet: Sheet, place: int) -> pd.Series:
    """Cells of a column that start with a digit, or hold one if they are stamps."""
    cells = [cells[place].strip() for cells in sheet.sample if place < len(cells)]
    is_good = (lambda cell: re.search(r"\d", cell)) if sheet.holds_stamps(place) else is_number
    return _plain_digits(pd.Series(list(filter(is_good, cells)), dtype=object))


def _may_be_the_time(sheet: Sheet, place: int) -> bool:
    if not sheet.holds_numbers(place):
        return sheet.holds_stamps(place)
    label = sheet.labels[place]
    return label.names_a_time or place in _calendar_places(sheet)[:1] or is_compact(_sample_of(sheet, place))


def _mostly_differs(sheet: Sheet, places: list[int]) -> bool:
    times = [tuple(cells[place] for place in places) for cells in sheet.sample if len(cells) > max(places)]
    return len(set(times)) > len(times) / 2


def _calendar_places(sheet: Sheet) -> list[int]:
    names = [plain(label.name) for label in sheet.labels]
    places = []
    for word in _CALENDAR:
        spellings = (word, word[:3]) if word in ("minute", "second") else (word,)
        place = next((names.index(name) for name in spellings if name in names), None)
        if place is None or not sheet.holds_numbers(place):
            break
        places.append(place)
    return places if len(places) >= 3 else []


def _with_partners(sheet: Sheet, place: int) -> list[int]:
    """A date and a clock time in two columns are one time, whichever of them is asked for."""
    if place in _calendar_places(sheet):
        return _calendar_places(sheet)
    nearest_first = sorted(range(len(sheet.labels)), key=lambda other: abs(other - place - 0.25))[1:]
    if _holds_clock_times(sheet, place):
        return next(([other, place] for other in nearest_first if _holds_dates(sheet, other)), [place])
    if _holds_dates(sheet, place):
        return next(([place, other] for other in nearest_first if _holds_clock_times(sheet, other)), [place])
    return [place]


def _holds_clock_times(sheet: Sheet, place: int) -> bool:
    """Behind a date they may also be written as 10.30.00 or 1030, or be whole hours."""
    sample = _sample_of(sheet, place)
    if sheet.holds_stamps(place) and sample.str.match(_CLOCK_ALONE + r"($|Z| ?[-+A-Z])").mean() > 0.5:
        return True
    label = sheet.labels[place]
    if place > 0 and plain(label.name) == "hour":
        return sample.str.fullmatch(r"[01]?\d|2[0-4]").mean() > 0.5 and _holds_dates(sheet, place - 1)
    if place == 0 or label.names_a_date or not label.names_a_time or label.seconds_per_unit is not None:
        return False
    return sample.str.fullmatch(r"\d\d?\.\d\d\.\d\d|\d{1,6}").mean() > 0.5 and _holds_dates(sheet, place - 1)


def _holds_dates(sheet: Sheet, place: int) -> bool:
    sample = _sample_of(sheet, place)
    if sheet.holds_stamps(place):  # a spreadsheet may add a midnight to each
        return bool(sample.str.contains(":").mean() < 0.5 or sample.str.count(_MIDNIGHT).all())
    return sheet.holds_numbers(place) and is_compact(sample) and sample.str.len().max() == 8


def _plain_digits(text: pd.Series) -> pd.Series:
    """A spreadsheet may write the stamp 202503272330 as 202,503,272,330, with .0, or with an exponent."""

    def digits(cell: str) -> str:
        number = long_whole_number(cell)
        return cell if number is None else str(number)

    return text.map(digits).astype(object)


def _text_of(sheet: Sheet, places: list[int]) -> pd.Series:
    columns = [sheet.cells(place) for place in places]
    if sheet.holds_numbers(places[0]):
        columns[0] = _plain_digits(columns[0])
    if len(columns) == 1:
        return columns[0]
    if len(columns) == 2:
        dates = columns[0].str.replace(_MIDNIGHT, "", regex=True)
        is_written = (dates != "").to_numpy()  # some write a date only in the first row of its day
        written_last = np.maximum.accumulate(np.where(is_written, np.arange(len(dates)), 0))
        clock = columns[1]
        if plain(sheet.labels[places[1]].name) == "hour" and clock.str.fullmatch(r"\d\d?").all():
            clock = clock + ":00"
        elif clock.str.isdecimal().all():  # numbers lose their leading zeros
            width = clock.str.len().max()
            clock = clock.str.zfill(width + width % 2)
        return dates.iloc[written_last].reset_index(drop=True) + " " + clock
    year, month, day, hour, minute, second = [*columns, *[pd.Series("0", columns[0].index)] * 3][:6]
    second = second.str.replace(r"^(\d)(?!\d)", r"0\1", regex=True)
    return year + "-" + month + "-" + day + " " + hour + ":" + minute.str.zfill(2) + ":" + second


def _with_milliseconds(sheet: Sheet, places: list[int], times: np.ndarray) -> np.ndarray:
    """Fast loggers keep them in the next column."""
    place = max(places) + 1
    if place == len(sheet.labels) or SECONDS_IN.get(plain(sheet.labels[place].name)) != 1e-3:
        return times
    milliseconds = numbers_of(sheet, place, sheet.cells(place))
    if not ((milliseconds >= 0) & (milliseconds < 1000)).all() or (times % 1).any():
        return times
    times = times + milliseconds / 1000
    return times - times.min()


# Numbers


def _seconds_of_numbers(
    sheet: Sheet, place: int, text: pd.Series, unit: str
) -> tuple[np.ndarray, list[Doubt]]:
    """Numbers keep their zero, unless they count from some date."""
    numbers = numbers_of(sheet, place, text)
    if not np.isfinite(numbers).all():
        raise TableError("its time is not finite", int(sheet.rows[np.isfinite(numbers).argmin()]))
    label = sheet.labels[place]
    column = f"the column {listed(sheet.labels, [place])}"
    is_like_excel = _EXCEL_DAYS[0] < numbers.min() and numbers.max() < _EXCEL_DAYS[1]
    if unit == _EXCEL or (not unit and is_like_excel and label.names_a_date and not label.seconds_per_unit):
        return _seconds_of_days(numbers, text), []
    doubts = []
    factor = SECONDS_IN[unit] if unit else label.seconds_per_unit
    if factor is None:
        factor = next((size for size in (1e-9, 1e-6, 1e-3) if size * numbers.min() >= _EPOCH), 1.0)
        if is_like_excel and np.median(abs(np.diff(numbers))) < 1:
            raise TableError(
                f"{column} may hold seconds or a spreadsheet's dates; give time_format s or excel"
            )
        if place > 0 and _holds_dates(sheet, place - 1) and numbers.max() < 1:
            raise TableError(f"{column} may hold seconds or parts of a day; give time_format s or excel")
        _reject_digits_of_a_clock(text, numbers, column)
        if factor * numbers.max() > _LATEST and numbers.min() >= _EPOCH:
            raise TableError(
                f"{column} holds no known kind of date; give time_format, such as %d%m%Y%H%M or s"
            )
        if label.has_unknown_unit or (label.names_a_date and numbers.min() < _EPOCH):
            raise TableError(f"the unit of {column} is unknown; give time_format, such as s, min, h or d")
    elif factor != 1 and not unit:
        doubts.append(Doubt(f"{column} is converted to seconds; to keep its numbers, give time_format s"))
    if factor * numbers.min() >= _EPOCH:
        return np.round(factor * (numbers - numbers.min()), 6), doubts  # a float holds no more of such a date
    if not unit and numbers.min() > np.ptp(numbers):
        doubts.append(
            Doubt(f"the times start at {factor * numbers.min():g}, and the problem starts at t = 0")
        )
    return factor * numbers, doubts


def _seconds_of_days(days: np.ndarray, text: pd.Series) -> np.ndarray:
    """A spreadsheet rounds its dates, so whole seconds are restored where they lie within that rounding."""
    seconds = DAY * (days - days.min())
    decimals = text.str.replace(",", ".").str.partition(".")[2].str.len().max()
    rounding = max(DAY * 10.0**-decimals, 1e-5)
    return seconds.round() if abs(seconds - seconds.round()).max() <= rounding else seconds


def _reject_digits_of_a_clock(text: pd.Series, numbers: np.ndarray, column: str) -> None:
    """0950 and 1000 may be ten minutes apart, and 2303272330 may be a date."""
    if not text.str.isdecimal().all():
        return
    is_padded = text.str.match(r"0\d").any()
    for format in ("%H%M", "%H%M%S", "%y%m%d%H%M", "%y%m%d%H%M%S"):
        digits = text.str.zfill(len(format))
        if (digits.str.len() > len(format)).any() or not fits_format(digits, format):
            continue
        moments = pd.DatetimeIndex(pd.to_datetime(digits, format=format))
        seconds = (moments - moments[0]).total_seconds().to_numpy()
        if "%y" in format or is_padded or irregularity(seconds) < 0.99 * irregularity(numbers):
            raise TableError(
                f"{column} may hold seconds or the digits of a clock; give time_format s or {format}"
            )


# The order of the rows


def _rising_order(sheet: Sheet, times: np.ndarray, text: pd.Series) -> tuple[np.ndarray, list[Doubt]]:
    """The newest row may come first, and rows may come twice, as from downloads that overlap."""
    is_copy = pd.DataFrame({"time": times, "line": sheet.lines}).duplicated().to_numpy()
    order = np.flatnonzero(~is_copy)
    if np.sign(np.diff(times[order])).sum() < 0:
        order = order[::-1]
    steps = np.diff(times[order])
    if (steps < 0).any():
        before, after = order[(steps < 0).argmax() :][:2]
        cause = f"the time goes back from {quoted(text[before])} to {quoted(text[after])}"
        cure = "sort or split the file, or check time_column and time_format"
        raise TableError(f"{cause}; {cure}", int(sheet.rows[after]))
    if not steps.any():
        raise TableError(f"all rows have the time {quoted(text[0])}; name another time_column")
    if not is_copy.any():
        return order, []
    cause = f"{is_copy.sum()} row(s) like this repeat an earlier one, and count once"
    return order, [Doubt(cause, int(sheet.rows[is_copy.argmax()]))]


def _check_gaps(sheet: Sheet, times: np.ndarray) -> list[Doubt]:
    """A clock that was set late leaves a long one, and so does a spreadsheet that takes days for years."""
    steps = np.diff(times)
    is_long = steps > _LONG_GAP * np.median(steps[steps > 0])
    if steps[is_long].sum() <= steps.sum() / 2:
        return []
    cause = f"most of the record is gaps, such as {steps.max():g} s before this row; check the times"
    return [Doubt(cause, int(sheet.rows[steps.argmax() + 1]))]
