"""What the labels of a logger's columns say, and which column a user's name means."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from ...errors import suggestion
from ..tables import TableError, normalised, plain, quoted, words_in

_UNITS = {  # in seconds
    1e-9: "ns nanoseconds",
    1e-6: "us μs usec μsec micros microsec microseconds",
    1e-3: "ms msec msecs millis millisec millisecond milliseconds",
    1.0: "s sec secs second seconds sek sekunden secondes segundos с сек 秒",
    60.0: "min mins minute minutes minuten minutos мин",
    3600.0: "h hr hrs hour hours std stunden heures horas ч",
    86400.0: "d day days tage jours dias",
}
SECONDS_IN = {word: seconds for seconds, words in _UNITS.items() for word in words.split()}

# These patterns are matched against each of the `words_in` a label.
_DATE_WORD = re.compile(r"date|datetime|datum|fecha|дата|日期|日付|日時")
_TIME_WORD = re.compile(
    r"""(run|up|rel|abs|unix|elapsed)?times? | timestamp | elapsed | epoch | unix | (mess|uhr|lauf)?zeit
    | temps | heure | tiempo | hora | tempo | tijd | tid | czas | время
    | 时间 | 時間 | 時刻 | 시간""",
    re.VERBOSE,
)
_BY_ITS_UNIT = ("seconds", "secs", "sec", "minutes", "hours", "days", "millis", "milliseconds", "sekunden")
_BRACKETED = re.compile(r"[\[({](.*)[\])}]")
_UNIT_CELL = re.compile(r"[\[(].*[\])]|(°|º|deg) ?\w?|[cfkv%-]|m[vam]?|ts|rn|smp|avg|min|max|tot")
_LISTED = 30  # labels in a message


@dataclass(frozen=True)
class Label:
    """A column's name, and the cells of further header rows, which often hold its unit."""

    name: str = ""
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        return " ".join([self.name, *self.notes]).strip()

    @property
    def names_a_date(self) -> bool:
        return any(map(_DATE_WORD.fullmatch, words_in(self.name)))

    @property
    def names_a_time(self) -> bool:
        """A T, as in T_s or T_min, is a temperature. So is a t with a unit that is none of time."""
        name = self.name.strip()
        words = words_in(name)
        if self.names_a_date or any(map(_TIME_WORD.fullmatch, words)) or name == "X_Value":
            return True
        if words[:1] != ["t"] or re.search(r"\d", name):
            return plain(name) in _BY_ITS_UNIT
        if name.startswith("T") and not re.fullmatch(r"T( *[\[(/].*| in .*)?", name):
            return False
        is_bare = name == "t" and not any(map(is_unit, self.notes))
        return is_bare or self.seconds_per_unit is not None

    @property
    def seconds_per_unit(self) -> float | None:
        """That of the last unit of time that it mentions."""
        for text in (self.name, *self.notes):
            units = [SECONDS_IN[word] for word in words_in(text) if word in SECONDS_IN]
            if units:
                return units[-1]
        return None

    @property
    def has_unknown_unit(self) -> bool:
        bracketed = _BRACKETED.search(str(self))
        words = set(words_in(bracketed[1])) if bracketed else set()
        return self.seconds_per_unit is None and not words <= {"utc", "gmt", "unix", "epoch"}


def is_unit(cell: str) -> bool:
    """Whether a header's cell is a unit or the like, and so no name."""
    return _UNIT_CELL.fullmatch(plain(cell)) is not None


def place_of(name: str, labels: Sequence[Label]) -> int:
    """The column that has this header, or this number as in #3, or alone has this in its header."""
    wanted = _tidy(name)
    names = [_tidy(label.name) for label in labels]
    if re.fullmatch(r"#\d{1,9}", wanted):
        return _numbered(wanted, names)
    folded = wanted.casefold()
    ways = (
        [wanted == header for header in names],
        [folded == header.casefold() for header in names],
        [wanted in header for header in names],
        [folded in header.casefold() for header in names],
        [folded in _tidy(str(label)).casefold() for label in labels],
    )
    places = next(([place for place, fits in enumerate(way) if fits] for way in ways if any(way)), [])
    if wanted and len(places) > 1:
        cure = "give more of its header, or its number"
        raise TableError(f"{quoted(name)} may be any of the columns {listed(labels, places)}; {cure}")
    if not wanted or not places or _splits_a_number(folded, str(labels[places[0]]).casefold()):
        known = listed(labels, range(len(labels)))
        raise TableError(f"there is no column {quoted(name)}{suggestion(wanted, names)} among {known}")
    return places[0]


def title_of(labels: Sequence[Label], place: int) -> str:
    """A name that no other column has: its header, or else its number."""
    name = labels[place].name
    is_unique = sum(label.name == name for label in labels) == 1
    return name if name and is_unique else f"#{place + 1}"


def listed(labels: Sequence[Label], places: Sequence[int]) -> str:
    """Columns for a message."""
    entries = [f"#{place + 1} {labels[place].name}".strip() for place in places[:_LISTED]]
    more = f" and {len(places) - _LISTED} more" if len(places) > _LISTED else ""
    return ", ".join(entry if len(entry) <= 90 else entry[:90] + "…" for entry in entries) + more


def _tidy(text: str) -> str:
    return " ".join(normalised(text).split())


def _numbered(name: str, headers: list[str]) -> int:
    place = int(name[1:]) - 1
    if name in headers and headers.index(name) != place:
        other = f"#{headers.index(name) + 1}"
        if other in headers:  # all are named so, and no number would be left to name one by
            return headers.index(name)
        raise TableError(f"{name} is a column's number, and also the header of the column {other}")
    if not 0 <= place < len(headers):
        raise TableError(f"there is no column {name}; they run from #1 to #{len(headers)}")
    return place


def _splits_a_number(part: str, header: str) -> bool:
    """T1 is a part of T10, but does not mean it."""
    before = r"(?<!\d)" if part[0].isdigit() else ""
    after = r"(?!\d)" if part[-1].isdigit() else ""
    return re.search(before + re.escape(part) + after, _tidy(header)) is None
