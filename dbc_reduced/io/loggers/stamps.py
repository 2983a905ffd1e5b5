"""Dates and clock times as seconds. The whole column tells the order of day, month and year."""

import re
from dataclasses import dataclass
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from ..tables import Doubt, TableError, quoted

HOUR = 3600.0
DAY = 24 * HOUR

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\b"
_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6}\b"
# How a cell starts that holds a date or a clock time.
STAMP = re.compile(
    rf"""'?(?:{_WEEKDAY}[.,]*\ *)?
    (?: \d{{1,4}}[-/.年]\ ?\d{{1,2}}[-/.月]\ ?\d            # 2023-05-03
      | \d{{8}}[T_\ -]\d\d                                  # 20230503T22
      | {_MONTH}[-/.\ ]+\d | \d{{1,4}}[-/.\ ]*{_MONTH}      # May 3, or 3 May
      | \d{{1,4}}[-/.\ ]+[^\W\d]{{3,9}}[-/.\ ]+\d\d         # 3 Mai 23
      | \d\d?[-/.]\d\d?\.?\ +\d+:\d\d                       # 05/03 22:30
      | \d+(?:\ ?d|\ days?)?,?\ +\d+:\d\d                   # 2 days 22:30
      | \d+:\d\d )""",
    re.IGNORECASE | re.VERBOSE,
)
_CLOCK = re.compile(
    r"""^(?P<date>.*?) (?<!\d) (?P<hour>\d+):(?P<minute>[0-5]\d)
    (?::(?P<second>[0-5]\d|60))? (?:[.,:](?P<fraction>\d+))?
    \ *(?:(?P<half>[ap])\.?\ ?m\b\.?)?
    \ *(?P<zone>Z|UTC|GMT|(?-i:[A-Z]{1,3}T)\b)?
    \ *(?:(?P<sign>[-+])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?)?
    (?P<rest_of_date>,?\ +(?:\d{4}|\d+[-/.]\w+[-/.]\d+))?$""",
    re.IGNORECASE | re.VERBOSE,
)
_COMPACT = re.compile(r"^((?:19|20)\d\d)(\d\d)(\d\d)(?:[T_ -]?(\d\d)(\d\d)?(\d\d(?:\.\d+)?)?)?(?=$|[Z+-])")
_COMPACT_NUMBER = r"(?:19|20)\d{6}(?:(?:[01]\d|2[0-4])(?:[0-5]\d(?:[0-5]\d(?:\.\d+)?)?)?)?"
_DOTTED_CLOCK = re.compile(r"(?<=[\d.][ T_])(\d\d?)[.-](\d\d)[.-](\d\d)$")
_COUNT_OF_DAYS = re.compile(r"(\d{1,3})(?: d| days?)?")
_ORDERS = ("dmy", "mdy", "ymd")
_DIRECTIVES = {"d": ["%d"], "m": ["%m", "%b", "%B"], "y": ["%Y", "%y"]}
_CLEARLY = 2  # times less regular than another order of day, month and year, and an order is ruled out


@dataclass(frozen=True)
class Stamps:
    """A column's text and rows, with what the user and the header say about it.

    Attributes:
        format: as for `strptime`, of the whole text, or of its date or its clock time alone.
        zone: the time zone whose summer time the clock follows.
        header: its label.
    """

    text: pd.Series
    rows: np.ndarray
    format: str = ""
    zone: ZoneInfo | None = None
    header: str = ""

    def require(self, is_good: pd.Series | pd.Index | np.ndarray, cause: str) -> None:
        """Raise about the first stamp that is not good."""
        if not np.all(is_good):
            first = np.argmin(np.asarray(is_good))
            raise TableError(f"the time {quoted(self.text.iloc[first])} {cause}", int(self.rows[first]))


def seconds_of_stamps(stamps: Stamps) -> tuple[np.ndarray, list[Doubt]]:
    """The seconds from the earliest row, or a `TableError` that names `time_format`."""
    has_date = re.search("%[dmbBjyYxc]", stamps.format) is not None
    has_clock = re.search("%[HIMSXc]", stamps.format) is not None
    if has_date and has_clock:
        moments = _formatted(stamps, stamps.text, stamps.format)
        return _elapsed(stamps, moments, is_utc=re.search("%[zZ]", stamps.format) is not None), []

    parts = _date_and_clock(stamps, is_padded=has_clock)
    clock, period, doubts = _clock_seconds(stamps, parts, stamps.format if has_clock else "")
    dates = parts["date"].str.rstrip("T").str.strip(" ,_-'@")
    if not has_date and not dates.any():
        return _over_midnight(stamps, clock - _offsets(stamps, parts), period, doubts)
    if has_date:
        days = [_formatted(stamps, dates, stamps.format)]
    else:
        days, more_doubts = _days(stamps, dates, clock)
        doubts += more_doubts
    is_utc = bool(parts["sign"].any() or parts["zone"].isin(["Z", "UTC"]).all())
    since_midnight = pd.to_timedelta(np.round((clock - _offsets(stamps, parts)) * 1e9), unit="ns")
    # Orders that give the same times may still differ in the day of the week.
    return [_elapsed(stamps, each + since_midnight, is_utc) for each in days][0], doubts


def is_compact(text: pd.Series) -> bool:
    """Whether most numbers are dates such as 20250327 or 202503272330. A damaged one is refused later."""
    has_digits = text.str.fullmatch(_COMPACT_NUMBER)
    has_date = pd.to_datetime(text.str[:8], format="%Y%m%d", errors="coerce").notna()
    return bool((has_digits & has_date).mean() > 0.5)


def fits_format(text: pd.Series, format: str) -> bool:
    return bool(pd.to_datetime(text, format=format, errors="coerce").notna().all())


def irregularity(seconds: np.ndarray) -> float:
    """The mean step over a short one. It is 1 for even steps."""
    steps = abs(np.diff(seconds))
    steps = steps[steps > 0]
    return float(steps.mean() / np.quantile(steps, 0.25, method="lower")) if len(steps) else np.inf


def _formatted(stamps: Stamps, text: pd.Series, format: str) -> pd.DatetimeIndex:
    if text.str.isdecimal().all() and not re.search(r"[^%\w]", format):
        text = text.str.zfill(len(pd.Timestamp(2000, 1, 1).strftime(format)))  # numbers lose leading zeros
    try:
        moments = pd.to_datetime(text, format=format, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise TableError(f"time_format {quoted(format)} cannot be used: {error}") from None
    stamps.require(moments.notna(), f"does not fit time_format {quoted(format)}")
    return pd.DatetimeIndex(moments).tz_localize(None)


def _date_and_clock(stamps: Stamps, is_padded: bool) -> pd.DataFrame:
    """The groups of `_CLOCK`, and the clock time as it is written. A date alone stands for its midnight."""

    def spelt_out(match: re.Match[str]) -> str:
        year, month, day, hour, minute, second = match.groups("00")
        return f"{year}-{month}-{day} {hour}:{minute}:{second}"

    text = stamps.text
    if is_padded:
        halves = text.str.extract(r"^(?:(?P<date>\S*\d) +(?=\d))?(?P<clock>.*)$")
        return halves.reindex(columns=[*_CLOCK.groupindex, "clock"]).astype(object).fillna("")
    if not stamps.format:
        text = text.str.replace(_COMPACT, spelt_out, regex=True)
    parts = text.str.replace(_DOTTED_CLOCK, r"\1:\2:\3", regex=True).str.extract(_CLOCK).astype(object)
    has_clock = parts["hour"].notna()
    stamps.require(
        has_clock | ~text.str.contains(":"), "cannot be read; give its time_format, such as %H:%M:%S"
    )
    parts["date"] = parts["date"].where(has_clock, text)
    parts = parts.fillna("")
    parts["date"] += parts["rest_of_date"]
    return parts


# Clock times


def _numbers(column: pd.Series) -> np.ndarray:
    return np.array([float(text or 0) for text in column])


def _clock_seconds(stamps: Stamps, parts: pd.DataFrame, format: str) -> tuple[np.ndarray, float, list[Doubt]]:
    """The seconds since midnight, and those after which the clock starts again."""
    if format:
        return _formatted_clock(stamps, parts["clock"], format)
    hours = _numbers(parts["hour"])
    minutes = _numbers(parts["minute"])
    seconds = _numbers(parts["second"])
    fraction = _numbers("0." + parts["fraction"])
    has_half = (parts["half"] != "").to_numpy()
    stamps.require(~has_half | (hours <= 12), "has AM or PM, and an hour above 12")
    hours = np.where(has_half, hours % 12 + 12 * (parts["half"].str.lower() == "p").to_numpy(), hours)
    is_bare = not (parts["date"].any() or parts["second"].any() or has_half.any())
    header = stamps.header.casefold()
    if is_bare and (parts["fraction"].any() or re.search(r"(?<![:\w])(mm?|min):s", header)):
        return 60 * hours + minutes + fraction, HOUR, []
    doubts = []
    if is_bare and not re.search(r"h:m", header):
        cure = "give time_format %H:%M or %M:%S"
        stamps.require(hours <= 24, f"may be hours and minutes, or minutes and seconds; {cure}")
        if hours[0] == 0:
            doubts.append(Doubt(f"the times are read as hours and minutes; to say what they are, {cure}"))
    return HOUR * hours + 60 * minutes + seconds + fraction, DAY, doubts


def _formatted_clock(stamps: Stamps, text: pd.Series, format: str) -> tuple[np.ndarray, float, list[Doubt]]:
    period = DAY if re.search("%[HIX]", format) else HOUR
    if re.match("%[HM]:", format):  # a stopwatch counts on beyond 23 hours or 59 minutes
        first = text.str.partition(":")[0]
        stamps.require(first.str.isdecimal(), f"does not fit time_format {quoted(format)}")
        whole = _numbers(first) * (HOUR if period == DAY else 60)
        text = "00:" + text.str.partition(":")[2]
    else:
        whole = 0.0
        text = text.replace("2400", "0000") if format == "%H%M" else text
    moments = _formatted(stamps, text, format)
    return whole + (moments - moments.normalize()).total_seconds().to_numpy(), period, []


def _offsets(stamps: Stamps, parts: pd.DataFrame) -> np.ndarray:
    """From UTC, in seconds."""
    has_offset = (parts["sign"] != "") | (parts["zone"].str.upper() == "Z")
    stamps.require(has_offset == has_offset.any(), "has no offset from UTC, and other rows have one")
    size = HOUR * _numbers(parts["zone_hour"]) + 60 * _numbers(parts["zone_minute"])
    return np.where(parts["sign"] == "-", -size, size)


def _over_midnight(
    stamps: Stamps, clock: np.ndarray, period: float, doubts: list[Doubt]
) -> tuple[np.ndarray, list[Doubt]]:
    """Without dates, a step back by half a day or more leads into the next day."""
    steps = np.diff(clock)
    is_wrapped = abs(steps) >= period / 2
    direction = -1 if np.sign(steps[~is_wrapped]).sum() < 0 else 1
    is_wrapped &= (direction * steps < 0) & (clock.max() <= period)
    seconds = clock + direction * period * np.append(0, np.cumsum(is_wrapped))
    steps = abs(np.diff(seconds))
    is_long = is_wrapped & (steps > 2 * steps[~is_wrapped].max(initial=0))
    if is_long.any():
        cause = f"the clock starts again, which is read as a gap of {steps[is_long][0]:g} s"
        doubts = [*doubts, Doubt(cause, int(stamps.rows[is_long.argmax() + 1]))]
    return np.round(seconds - seconds.min(), 9), doubts


# Dates


def _days(stamps: Stamps, dates: pd.Series, clock: np.ndarray) -> tuple[list[pd.DatetimeIndex], list[Doubt]]:
    """The midnights, for each of the most regular orders of day, month and year. All give the same times."""
    which, spellings = pd.factorize(dates)
    words = pd.Series([_words_of_date(text) for text in spellings], dtype=object)
    if words.str.fullmatch(_COUNT_OF_DAYS).all():
        counts = _numbers(words.str.extract(_COUNT_OF_DAYS)[0])
        return [pd.Timestamp(2001, 6, 1) + pd.to_timedelta(counts[which], unit="D")], []
    by_order = {order: _dates_in_order(words, order)[which] for order in _ORDERS}
    most_read = max(by_order.values(), key=lambda days: np.count_nonzero(days.notna()))
    stamps.require(
        most_read.notna(), "cannot be read like the others; give time_format, such as %d.%m.%Y %H:%M"
    )
    by_order = {order: days for order, days in by_order.items() if days.notna().all()}
    seconds = {order: (days - days[0]).total_seconds().to_numpy() + clock for order, days in by_order.items()}

    # No logger writes one row in a year.
    orders = [order for order in seconds if np.median(abs(np.diff(seconds[order]))) < 365 * DAY] or list(
        seconds
    )
    best = min(orders, key=lambda order: irregularity(seconds[order]))
    alike = [order for order in orders if np.array_equal(seconds[order], seconds[best])]
    others = [order for order in orders if order not in alike]
    formats = " or ".join(_format_of(spellings[0], order) for order in [best, *others])
    if any(irregularity(seconds[order]) < _CLEARLY * irregularity(seconds[best]) for order in others):
        cause = f"{quoted(spellings[0])} and the dates below it do not show the order of day, month and year"
        raise TableError(f"{cause}; give time_format {formats}", int(stamps.rows[0]))
    doubts = []
    if others and not _runs_through_midnight(seconds[best], by_order[best]):
        read = f"{quoted(spellings[0])} is read as {by_order[best][0]:%d %B %Y}"
        doubts.append(Doubt(f"{read}; to settle the order, give time_format {formats}", int(stamps.rows[0])))
    return [by_order[order] for order in alike], doubts


def _words_of_date(text: str) -> str:
    text = re.sub(rf"^{_WEEKDAY}|[年月日]", " ", text, flags=re.IGNORECASE)
    text = re.sub(r"^((?:19|20)\d\d)(\d\d)(\d\d)$", r"\1 \2 \3", text)
    return " ".join(re.findall(r"\d+|[^\W\d_]+", text))


def _dates_in_order(words: pd.Series, order: str) -> pd.DatetimeIndex:
    """A spreadsheet rewrites only the dates that it understands, so each may have its own spelling."""
    days = np.full(len(words), np.datetime64("NaT"), dtype="datetime64[s]")
    for first in _DIRECTIVES[order[0]]:
        for second in _DIRECTIVES[order[1]]:
            for third in _DIRECTIVES[order[2]]:
                read = pd.to_datetime(words, format=f"{first} {second} {third}", errors="coerce")
                days = np.where(np.isnat(days), read.to_numpy("datetime64[s]"), days)
    return pd.DatetimeIndex(days)


def _format_of(date: str, order: str) -> str:
    """The format of this date, if its parts have that order."""
    letters = iter(order)

    def directive(part: re.Match[str]) -> str:
        letter = next(letters, "")
        if letter == "m" and not part[0].isdigit():
            return "%b" if len(part[0]) == 3 else "%B"
        return "%Y" if len(part[0]) == 4 else f"%{letter}"

    return re.sub(rf"\d+|{_MONTH}", directive, date, flags=re.IGNORECASE)


def _runs_through_midnight(seconds: np.ndarray, days: pd.DatetimeIndex) -> bool:
    """Whether some step to another date is like those within a day. That leaves no doubt about the order."""
    steps = abs(np.diff(seconds))
    is_to_another = np.asarray(days[1:] != days[:-1])
    usual = steps[~is_to_another].max() if not is_to_another.all() else DAY
    return bool((steps[is_to_another] <= _CLEARLY * usual).any())


# Summer time


def _elapsed(stamps: Stamps, moments: pd.DatetimeIndex, is_utc: bool) -> np.ndarray:
    if stamps.zone is not None and not is_utc:
        moments = _in_zone(stamps, moments)
    elif not is_utc and not re.search("GMT|UTC", stamps.header):
        _reject_change_of_clocks(stamps, moments)
    return (moments - moments.min()).total_seconds().to_numpy()


def _in_zone(stamps: Stamps, moments: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """An hour that comes twice is summer time until the clock steps back."""
    rising = slice(None, None, -1 if moments[-1] < moments[0] else 1)
    local = moments[rising]
    is_twice = local.tz_localize(stamps.zone, ambiguous="NaT", nonexistent="shift_forward").isna()
    steps_back = np.append(False, local[1:] <= local[:-1]) & is_twice
    is_summer = pd.Series(steps_back).groupby(local.normalize()).cumsum().to_numpy() == 0
    zoned = local.tz_localize(stamps.zone, ambiguous=is_summer, nonexistent="NaT")[rising]
    stamps.require(zoned.notna(), f"does not exist in the zone {stamps.zone} of time_format")
    return zoned


def _reject_change_of_clocks(stamps: Stamps, moments: pd.DatetimeIndex) -> None:
    """Clocks change by an hour, early on a Sunday in spring or autumn."""
    steps = (moments[1:] - moments[:-1]).total_seconds().to_numpy()
    usual = np.median(steps)
    jumps = abs(abs(steps - usual) - HOUR) <= min(abs(usual) / 2, HOUR / 10)
    later = moments[1:] if usual > 0 else moments[:-1]
    is_the_day = (later.day_of_week == 6) & later.month.isin([3, 4, 9, 10, 11])
    is_the_hour = (later.hour >= 1) & (later.hour <= 3 + abs(usual) // HOUR)
    cure = "give the logger's zone as time_format, such as Europe/Berlin, or UTC if its clock never changes"
    stamps.require(
        np.append(True, ~(jumps & is_the_day & is_the_hour)),
        f"is an hour off, as if summer time began or ended; {cure}",
    )
