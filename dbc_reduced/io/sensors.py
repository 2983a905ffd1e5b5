"""Sensors from a file or from an array, and the checks that keep other numbers from passing for readings."""

import os
import re
from collections.abc import Iterable, Mapping, Sized
from dataclasses import replace
from decimal import Decimal
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, warn_user
from ..fem.sensors import Sensors
from .fill_values import ENOUGH_OTHERS, LARGEST, fill_values_among, is_overload
from .tables import (
    SAMPLE_ROWS,
    Doubt,
    Names,
    Record,
    Table,
    TableError,
    column_doubts,
    file_table,
    find_columns,
    located,
    needed_columns,
    normalised,
    numbers_in,
    quoted,
    words_in,
)


def read_sensors(
    source: str | os.PathLike[str] | ArrayLike | Sensors, dimension: int, timed: bool = False
) -> Sensors:
    """Read and check the sensors. It may warn, so under MPI call it inside `on_root`.

    Args:
        source: a path, columns with names, rows ([t,] x, [y, [z,]] value, [weight]), or `Sensors`.
        dimension: that of the mesh.
        timed: whether the problem depends on the time, so that each reading needs one.

    Raises:
        InputError: with the row and the cause of the first fault.
    """
    origin = ""
    needed = needed_columns(dimension)
    try:
        if isinstance(source, Sensors):
            origin = source.origin
            return _checked_again(source, dimension, timed)
        if isinstance(source, str | os.PathLike):
            origin = os.fspath(source)
            table = file_table(Path(os.path.expanduser(origin)), needed, timed)
        else:
            table = _array_table(source, dimension, timed)
        doubts = [*table.doubts, *_check_summary_labels(table)]
        sensors = _sensors_of(table, dimension, origin)
        doubts += _check_fill_values(sensors) + _check_mean_rows(table, ("t", *needed) if timed else needed)
    except TableError as error:
        raise InputError("measurements", located(error.cause, origin, error.row)) from None
    for doubt in doubts:
        warn_user(f"measurements: {located(doubt.cause, origin, doubt.row)}", UserWarning)
    return sensors


def _checked_again(sensors: Sensors, dimension: int, timed: bool) -> Sensors:
    """Those of a logger or of another problem, which may have had another mesh or no time."""
    if timed and sensors.times is None:
        raise TableError("the readings have no column t, which a problem in time needs")
    if not timed and sensors.times is not None:
        raise TableError("the readings have times, but the problem is steady; give it time=dbc.Time(...)")
    given = sensors.points.shape[1]
    if sensors.names is not None and given != dimension:
        raise TableError(f"the positions have {given} coordinate(s), and the mesh is {dimension}D")
    coordinates = dict(zip("xyz", sensors.points.T, strict=False))
    table = Table(coordinates | {"value": sensors.values, "weight": sensors.weights}, sensors.rows)
    return replace(sensors, points=_sensors_of(table, dimension, sensors.origin).points)


def _sensors_of(table: Table, dimension: int, origin: str) -> Sensors:
    columns = table.columns

    def reject(name: str, faulty: np.ndarray, cause: str) -> None:
        """`cause` may hold a field for the first faulty number."""
        if faulty.any():
            first = faulty.argmax()
            described = cause.format(columns[name][first])
            raise TableError(f"{name} {described}{_and_others(faulty)}", int(table.rows[first]))

    if len(table.rows) == 0:
        raise TableError("there are no sensors in it")
    for axis in "xyz"[:dimension]:
        if axis not in columns:
            raise TableError(f"there is no column {axis}, and the mesh is {dimension}D")
    for name, numbers in columns.items():
        reject(name, np.isnan(numbers), "is missing or NaN; fill it in, or delete the row")
        reject(name, np.isinf(numbers), "is infinite")
        reject(
            name,
            abs(numbers) > LARGEST,
            "is {:g}, whose square overflows; delete the row if it is no reading",
        )
    points = np.column_stack([columns[name] for name in "xyz"[:dimension]])
    for axis in "xyz"[dimension:]:
        if axis in columns:
            off_mesh = abs(columns[axis]) > 1e-12 * abs(points).max()
            cause = f"is {{:g}}, but the mesh is {dimension}D; delete the column if the sensors lie in it"
            reject(axis, off_mesh, cause)
    weights = columns.get("weight", np.ones(len(table.rows)))
    reject("weight", weights < 0, "is {:g}, and must not be negative")
    reject("weight", is_overload(weights), "is {:g}, an instrument's mark for an overload")
    if not weights.any():
        raise TableError("every weight is 0, so no sensor counts")
    if "t" in columns:
        reject("t", columns["t"] < 0, "is {:g}, and the problem starts at t = 0")
    return Sensors(points, columns["value"], weights, table.rows, origin, columns.get("t"))


def _and_others(faulty: np.ndarray) -> str:
    others = np.count_nonzero(faulty) - 1
    if others == 0:
        return ""
    return f" ({others} more {'row is' if others == 1 else 'rows are'} like it)"


# Arrays, data frames and mappings of columns


def _array_table(source: Any, dimension: int, timed: bool) -> Table:
    needed = needed_columns(dimension)
    keys = _column_keys(source)
    if keys is not None:
        return _named_table({key: source[key] for key in keys}, _row_names(source), needed, timed)
    array = _rows_of(source, _expected_rows(dimension, timed))
    if array.ndim == 1 and all(isinstance(row, Mapping) and row.keys() == array[0].keys() for row in array):
        return _named_table({key: [row[key] for row in array] for key in array[0]}, [], needed, timed)
    columns = _by_position(array, dimension, timed)
    rows = np.arange(1, len(columns["x"]) + 1)
    texts = [(name,) for name in _row_names(source)]
    return Table({name: _numbers(name, column, rows) for name, column in columns.items()}, rows, texts)


def _column_keys(source: Any) -> list[Any] | None:
    """None if the columns have no names. A data frame without names has numbers in their place."""
    if isinstance(source, Mapping):
        return list(source)
    if isinstance(source, np.ndarray):
        return None if source.dtype.names is None else list(source.dtype.names)
    keys = list(getattr(source, "columns", []))
    return None if all(isinstance(key, Integral) for key in keys) else keys


def _row_names(source: Any) -> list[str]:
    """A data frame's index."""
    index = getattr(source, "index", None)
    return list(map(str, index)) if isinstance(index, Iterable) else []


def _named_table(source: Mapping[Any, Any], row_names: list[str], needed: Names, timed: bool) -> Table:
    labels = list(map(str, source))
    arrays = list(map(_as_array, source.values()))
    beginnings = [list(map(str, array[:SAMPLE_ROWS])) for array in arrays]
    sample = list(zip(*beginnings, strict=False))
    places = find_columns(labels, sample, needed, timed)
    columns = {name: arrays[place] for name, place in places.items()}
    shape = columns["x"].shape
    if len(shape) != 1 or any(column.shape != shape for column in columns.values()):
        shapes = ", ".join(f"{name} {column.shape}" for name, column in columns.items())
        raise TableError(f"the columns must hold one number for each sensor, but have the shapes {shapes}")
    rows = np.arange(1, shape[0] + 1)
    notes = [
        array for array in [*arrays, np.array(row_names)] if array.shape == shape and array.dtype.kind in "OU"
    ]
    texts = list(zip(*(map(str, array) for array in notes), strict=True))
    numbers = {name: _numbers(name, column, rows) for name, column in columns.items()}
    return Table(numbers, rows, texts, column_doubts(labels, sample, places))


def _as_array(values: Any) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        entries = values.data.astype(object)
        entries[np.ma.getmaskarray(values)] = None
        return np.atleast_1d(entries)
    try:
        return np.atleast_1d(np.asarray(values))
    except ValueError:  # entries of different lengths
        return np.asarray(values, dtype=object)


def _expected_rows(dimension: int, timed: bool) -> str:
    axes = ", ".join(("t" if timed else "") + "xyz"[:dimension])
    return f"({axes}, value) or ({axes}, value, weight)"


def _rows_of(source: Any, expected: str) -> np.ndarray:
    if hasattr(source, "__array__"):
        array = _as_array(source)
    elif isinstance(source, Iterable) and not isinstance(source, bytes):
        array = _as_array(list(source))
    else:
        raise TableError(f"expected a path, or rows {expected}, got {type(source).__name__}")
    if array.size == 0:
        raise TableError("there are no sensors in it")
    return array


def _by_position(array: np.ndarray, dimension: int, timed: bool) -> dict[str, np.ndarray]:
    expected = _expected_rows(dimension, timed)
    if array.ndim == 1 and any(isinstance(entry, Sized) for entry in array):
        sizes = np.array([len(entry) if isinstance(entry, Sized) else 1 for entry in array])
        raise TableError(f"all rows must be alike, and {expected}", int((sizes != sizes[0]).argmax()) + 1)
    array = np.atleast_2d(array)
    time = "t" if timed else ""
    axes = time + ("xyz" if array.shape[1] == len(time) + 5 else "xyz"[:dimension])
    if array.ndim != 2 or array.shape[1] - len(axes) not in (1, 2):
        raise TableError(f"expected rows {expected} on a {dimension}D mesh, got the shape {array.shape}")
    return dict(zip([*axes, "value", "weight"], array.T, strict=False))


def _numbers(name: str, column: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """An entry that is no real number is read as a file's cell would be."""
    if column.dtype.kind in "biuf":
        return column.astype(float)
    entries = column.tolist() if column.dtype.kind in "OU" else list(column)
    is_real = np.array([isinstance(entry, Real | Decimal) for entry in entries], dtype=bool)
    numbers = np.empty(len(rows))
    numbers[is_real] = column[is_real].astype(object)
    cells = [normalised(str(entries[index])) for index in np.flatnonzero(~is_real)]
    numbers[~is_real] = numbers_in({name: cells}, rows[~is_real], usual_mark=".")[name]
    return numbers


def _check_fill_values(sensors: Sensors) -> list[Doubt]:
    """Refuse a sure fill value, and doubt a less clear case. A sensor of weight 0 does not count."""
    counted = sensors.weights > 0
    for suspect in fill_values_among(sensors.values[counted]):
        faulty = counted & (sensors.values == suspect.value)
        row = int(sensors.rows[faulty.argmax()])
        cause = f"value is {suspect}{_and_others(faulty)}; delete the row, or give it the weight 0"
        if suspect.is_sure:
            raise TableError(cause, row)
        return [Doubt(cause, row)]
    return []


# Summary rows: a spreadsheet's sums, means and extremes

_SUMMARY_WORDS = frozenset(
    words_in(
        """
        total totals subtotal sum sums summary mean means average averages avg ave median count range
        min max minimum maximum minima maxima lowest highest
        std stdev stddev stdevp stdeva sd dev deviation variance var rms stderr sem ø σ μ
        summe zwischensumme gesamt gesamtergebnis insgesamt mittel mittelwert mw durchschnitt anzahl
        spannweite minimalwert maximalwert standardabweichung stdabw stabw abw varianz
        somme totaux moyenne moy médiane écart écarttype ecartype étendue
        suma media medio promedio mediana mínimo máximo desviación desvest varianza soma desvio desvpad
        totale somma massimo deviazione totaal som gemiddelde gemiddeld mediaan standaardafwijking
        summa medel medelvärde gennemsnit gjennomsnitt keskiarvo yhteensä
        średnia razem odchylenie maksimum
        průměr celkem součet átlag összesen ortalama toplam
        итого всего сумма среднее медиана мин макс минимум максимум отклонение
        平均 平均值 平均値 合计 合計 总计 総計 最小 最小值 最小値 最大 最大值 最大値
        标准差 標準偏差 中位数 中央値
        평균 합계 최소 최대 표준편차
        """
    )
)
# These also start the names of sensors and devices, such as MW3 and Dev1.
_ABBREVIATIONS = frozenset(words_in("mw dev sd sem ave var rms range media ø μ σ"))
# Beside these words, a label still says nothing but the name of a statistic.
_FILLER_WORDS = frozenset(
    words_in(
        """
        grand sub overall all of the value values reading readings sensors standard st arithmetic n s p error
        wert werte aller alle valeur type valor valore estándar típica padrão значение стандартное
        """
    )
)
_NUMBERS_AS_SPACES = str.maketrans(dict.fromkeys("0123456789+-.,", " "))
_LAST_ROWS = 10  # a block of summary rows is no longer
_MEAN_ROUNDING = 2e-3  # of a column's range: a mean that is shown with three digits


def _check_summary_labels(table: Table) -> list[Doubt]:
    """Refuse a row that is labelled as a statistic, in any column, and doubt last rows that mention one.

    A label that every row has says what the readings are, such as means over time.
    """
    text = " ".join(map(" ".join, table.texts))
    vocabulary = set(text.translate(_NUMBERS_AS_SPACES).split())  # small even for a long table
    if _SUMMARY_WORDS.isdisjoint(words_in(" ".join(vocabulary))):
        return []
    distinct = {cell for cells in table.texts for cell in cells if cell.translate(_NUMBERS_AS_SPACES).strip()}
    labels = {cell for cell in distinct if not _SUMMARY_WORDS.isdisjoint(words_in(cell))}
    if len(table.texts) > 1:
        labels -= labels.intersection(*table.texts)
    statistics = set(filter(_names_statistic, labels))
    cure = "delete the row, or rename the sensor"
    for cells, row in zip(table.texts, table.rows.tolist(), strict=True):
        label = _first_among(cells, statistics)
        if label is not None:
            raise TableError(f"{quoted(label.strip())} seems to sum up other rows; {cure}", row)
    labels = {label for label in labels if not _ABBREVIATIONS.issuperset(_SUMMARY_WORDS & {*words_in(label)})}
    mentions = [_first_among(cells, labels) for cells in table.texts]
    if mentions[-1] is None or None not in mentions:
        return []
    first = len(mentions) - mentions[::-1].index(None)
    return [
        Doubt(
            f"{quoted(str(mentions[first]))} may sum up other rows; if so, delete it", int(table.rows[first])
        )
    ]


def _names_statistic(label: str) -> bool:
    """The label "Mean (n = 6)" does, and the sensor's name "MW3" does not."""
    outside_brackets = re.sub(r"[\[(][^\[\]()]*[\])]", "", label)
    if re.search(r"\d", outside_brackets):
        return False
    words = set(words_in(outside_brackets))
    return bool(words & _SUMMARY_WORDS) and words - _SUMMARY_WORDS <= _FILLER_WORDS


def _first_among(cells: Record, labels: set[str]) -> str | None:
    return next((cell for cell in cells if cell in labels), None)


def _check_mean_rows(table: Table, needed: Names) -> list[Doubt]:
    """Doubt one of the last rows if its place and value are the means of those above, whatever its label.

    The centre of a symmetric layout has the mean position too, and is left alone.
    """
    numbers = np.array([table.columns[name] for name in needed]).T  # by columns, along which it is summed
    for count in range(max(len(numbers) - _LAST_ROWS, ENOUGH_OTHERS), len(numbers)):
        above = numbers[:count]
        mean = above.mean(axis=0)
        tolerance = _MEAN_ROUNDING * np.ptp(above, axis=0)
        off_centre = abs(mean - (above.min(axis=0) + above.max(axis=0)) / 2) > tolerance
        is_mean = (abs(numbers[count:] - mean) <= tolerance).all(axis=1)
        if off_centre[:-1].any() and tolerance[-1] > 0 and is_mean.any():
            row = int(table.rows[count + is_mean.argmax()])
            names = f"{', '.join(needed[:-1])} and value"
            return [Doubt(f"{names} are the means of the rows above; if it is no sensor, delete it", row)]
    return []
