"""A logger's table as the user meets it: columns as sensors, and columns as functions of the time."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, warn_user
from ...fem.clock import Tabulated
from ...fem.sensors import Sensors
from ..tables import Doubt, TableError, located, quoted
from .cells import readings_of
from .labels import place_of, title_of
from .sheet import read_sheet
from .times import Timed, TimeFormat, require_shared_times, with_times

_MOST_REPEATED = 0.25  # of a column's readings may share their time with another


def read_log(
    path: str | os.PathLike[str], *, time_column: str | None = None, time_format: str | None = None
) -> "Log":
    """Read the file of a data logger, which has a row for each time and a column for each sensor.

    A *column* is named by its header, by a part of it that no other header has, or by its number, as "#3".
    Dates and clock times count in seconds from the earliest row.

    Args:
        path: A text file, as the logger or a spreadsheet wrote it.
        time_column: By default the first column of dates, of clock times, or of numbers under a name
            such as t or time.
        time_format: Needed where the file does not tell. A format of `strptime`, such as "%d/%m/%y %H:%M"
            or its date alone; the unit of numbers, such as "s", "min" or "excel"; or the zone whose summer
            time the clock follows, such as "Europe/Berlin", alone or behind a format.

    Raises:
        InputError: The file cannot be read, or can be read in two ways. The error names the row and the cure.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError("path", f"expected the path of a logger's file, got {type(path).__name__}")
    if time_column is not None:
        _require_name("time_column", time_column)
    format = TimeFormat.of(time_format)
    origin = os.fspath(path)
    with _faults_of(origin):
        timed = with_times(read_sheet(Path(os.path.expanduser(origin))), time_column, format)
    _warn_of(timed.doubts, origin)
    return Log(origin, timed)


class Log:
    """What `dbc.read_log` returns. `log.at(...)` gives measurements, and `log["T6"]` a datum."""

    def __init__(self, origin: str, timed: Timed) -> None:
        self._origin = origin
        self._timed = timed
        self._readings: dict[int, np.ndarray] = {}
        self._functions: dict[int, Tabulated] = {}

    @property
    def times(self) -> np.ndarray:
        """The time of each row."""
        return self._timed.times.copy()

    @property
    def columns(self) -> list[str]:
        """The name of each column."""
        labels = self._timed.sheet.labels
        return [title_of(labels, place) for place in range(len(labels))]

    def at(self, positions: Mapping[str, Any]) -> Sensors:
        """Return the `measurements` of a `Problem`, for columns and positions such as {"T2": (0.05, 0.1)}.

        Missing readings are left out, and counted.
        """
        points = _points_of(positions)
        places = [self._place_of(name) for name in positions]
        for place in places:
            if places.count(place) > 1:
                names = [repr(name) for name, other in zip(positions, places, strict=True) if other == place]
                raise InputError("sensors", f"{' and '.join(names)} are the same column, #{place + 1}")
        table = np.column_stack([self._readings_in(place) for place in places])
        titles = np.array([self._title(place) for place in places])
        is_dead = np.isnan(table).all(axis=0)
        dead = f"all readings of {', '.join(map(quoted, titles[is_dead].tolist()))} are missing"
        if is_dead.all():
            raise InputError("measurements", located(dead, self._origin, None))
        if is_dead.any():
            _warn_of([Doubt(dead)], self._origin)
        row, sensor = np.nonzero(~np.isnan(table))
        return Sensors(
            points=points[sensor],
            values=table[row, sensor],
            weights=np.ones(len(row)),
            rows=self._timed.sheet.rows[row],
            origin=self._origin,
            times=self._timed.times[row],
            names=titles[sensor],
            missing=table.size - len(row),
            logged_times=np.unique(self._timed.times),
        )

    def __getitem__(self, column: str) -> Tabulated:
        """Return the column as a datum that depends on `dbc.t`, and is linear between its readings."""
        place = self._place_of(column)
        if place not in self._functions:
            self._functions[place] = self._function_of(place)
        return self._functions[place]

    def __repr__(self) -> str:
        times = self._timed.times
        return (
            f"<Log {self._origin}: {len(times)} rows from t = {times[0]:g} to {times[-1]:g}, {self.columns}>"
        )

    __iter__ = None  # or Python would try log[0], log[1], …

    def _title(self, place: int) -> str:
        return title_of(self._timed.sheet.labels, place)

    def _place_of(self, name: object) -> int:
        with _faults_of(self._origin):
            place = place_of(_require_name("sensors", name), self._timed.sheet.labels)
            if place in self._timed.places:
                raise TableError(f"the column {quoted(self._title(place))} holds the time, and no readings")
            require_shared_times(self._timed, place)
        return place

    def _readings_in(self, place: int) -> np.ndarray:
        if place not in self._readings:
            with _faults_of(self._origin):
                readings, doubts = readings_of(self._timed.sheet, place)
                doubts += self._check_repeated_times(place, readings)
            _warn_of(doubts, self._origin)
            self._readings[place] = readings
        return self._readings[place]

    def _check_repeated_times(self, place: int, readings: np.ndarray) -> list[Doubt]:
        """Many of them mean that the stamps are too coarse, or that the column holds several sensors."""
        present = np.flatnonzero(~np.isnan(readings))
        repeated = present[1:][np.diff(self._timed.times[present]) == 0]
        if len(repeated) == 0:
            return []
        row = int(self._timed.sheet.rows[repeated[0]])
        cause = f"{len(repeated)} reading(s) of {quoted(self._title(place))} have the time of the row before"
        if len(repeated) > _MOST_REPEATED * len(present):
            cure = "save the times with all their digits and one column for each sensor, or give time_column"
            raise TableError(f"{cause}; {cure}", row)
        return [Doubt(f"{cause}, and all count", row)]

    def _function_of(self, place: int) -> Tabulated:
        title = self._title(place)
        readings = self._readings_in(place)
        is_missing = np.isnan(readings)
        if is_missing.all():
            cause = f"all readings of {quoted(title)} are missing"
            raise InputError("measurements", located(cause, self._origin, None))
        if is_missing.any():
            cause = f"{quoted(title)} lacks {is_missing.sum()} reading(s), and is linear between the others"
            _warn_of([Doubt(cause, int(self._timed.sheet.rows[is_missing.argmax()]))], self._origin)
        by_time = pd.Series(readings).groupby(self._timed.times).mean().dropna()
        return Tabulated(f"reading:{title}", by_time.index.to_numpy(), by_time.to_numpy())


def _require_name(subject: str, name: object) -> str:
    if not isinstance(name, str):
        raise InputError(subject, f"expected a column's header, or its number as in '#3', got {name!r}")
    return name


def _points_of(positions: object) -> np.ndarray:
    """A row of coordinates for each sensor."""
    if not isinstance(positions, Mapping) or not positions:
        expected = "columns with their positions, such as {'T2': (0.05, 0.1)}"
        raise InputError("sensors", f"expected {expected}, got {positions!r}")
    points: list[np.ndarray] = []
    for name, position in positions.items():
        try:
            point = np.atleast_1d(np.array(position, dtype=float))
        except (TypeError, ValueError):
            point = np.array([np.nan])
        if point.shape not in ((1,), (2,), (3,)) or not np.isfinite(point).all():
            raise InputError(
                "sensors", f"the position of {name!r} must be one to three numbers, got {position!r}"
            )
        if points and len(point) != len(points[0]):
            raise InputError("sensors", f"{name!r} has {len(point)} coordinate(s), unlike the first sensor")
        points.append(point)
    return np.array(points)


@contextmanager
def _faults_of(origin: str) -> Iterator[None]:
    try:
        yield
    except TableError as error:
        raise InputError("measurements", located(error.cause, origin, error.row)) from None


def _warn_of(doubts: Iterable[Doubt], origin: str) -> None:
    for doubt in doubts:
        warn_user(f"measurements: {located(doubt.cause, origin, doubt.row)}", UserWarning)
