"""A table from an array, a data frame or a mapping of columns."""

from collections.abc import Iterable, Mapping, Sized
from decimal import Decimal
from numbers import Integral, Real

import numpy as np

from .names import find_columns
from .numbers import normalised, numbers_in
from .table import Table, TableError


def array_table(source: object, dimension: int) -> Table:
    labels = _labels(source)
    if labels is None or all(isinstance(label, Integral) for label in labels) and hasattr(source, "columns"):
        columns = _by_position(source, dimension)
    else:
        places = find_columns([str(label) for label in labels])
        columns = {name: _as_array(source[labels[place]]) for name, place in places.items()}  # type: ignore[index]
    if len({column.shape for column in columns.values()}) > 1 or columns["x"].ndim != 1:
        shapes = ", ".join(f"{name} {column.shape}" for name, column in columns.items())
        raise TableError(f"the columns must hold one number for each sensor, but have the shapes {shapes}")
    rows = np.arange(1, len(columns["x"]) + 1)
    return Table({name: _numbers(name, column, rows) for name, column in columns.items()}, rows)


def _labels(source: object) -> list[object] | None:
    if isinstance(source, Mapping):
        return list(source)
    if isinstance(source, np.ndarray):
        return None if source.dtype.names is None else list(source.dtype.names)
    return list(source.columns) if hasattr(source, "columns") else None


def _as_array(values: object) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        return np.atleast_1d(np.where(np.ma.getmaskarray(values), None, values.data))  # type: ignore[call-overload]
    try:
        return np.atleast_1d(np.asarray(values))
    except ValueError:  # entries of different lengths
        return np.asarray(values, dtype=object)


def _by_position(source: object, dimension: int) -> dict[str, np.ndarray]:
    expected = f"({', '.join('xyz'[:dimension])}, value) or ({', '.join('xyz'[:dimension])}, value, weight)"
    if isinstance(source, bytes) or not (isinstance(source, Iterable) or hasattr(source, "__array__")):
        raise TableError(f"expected a path, or rows {expected}, got {type(source).__name__}")
    listed = source if hasattr(source, "__array__") else list(source)  # type: ignore[call-overload]
    array = _as_array(listed)
    if array.size == 0:
        raise TableError("there are no sensors in it")
    if array.ndim == 1 and any(isinstance(entry, Sized) for entry in array):
        if all(isinstance(entry, Mapping) and entry.keys() == array[0].keys() for entry in array):
            places, keys = find_columns([str(key) for key in array[0]]), list(array[0])
            return {
                name: _as_array([entry[keys[place]] for entry in array]) for name, place in places.items()
            }
        sizes = [len(entry) if isinstance(entry, Sized) else 1 for entry in array]
        odd = next((k for k, size in enumerate(sizes) if size != sizes[0]), 0)
        raise TableError(f"all rows must be alike, and {expected}", odd + 1)
    array = np.atleast_2d(array)
    axes = 3 if array.shape[1] == 5 else dimension
    if array.ndim != 2 or array.shape[1] - axes not in (1, 2):
        raise TableError(f"expected rows {expected} on a {dimension}D mesh, got the shape {array.shape}")
    return dict(zip([*"xyz"[:axes], "value", "weight"], array.T, strict=False))


def _numbers(name: str, column: np.ndarray, rows: np.ndarray) -> np.ndarray:
    if column.dtype.kind in "biuf":
        return column.astype(float)
    entries = column.tolist() if column.dtype.kind in "OU" else list(column)
    spelled = np.array([not isinstance(entry, Real | Decimal) for entry in entries], dtype=bool)
    numbers = np.empty(len(rows))
    numbers[~spelled] = column[~spelled].astype(object)
    texts = [normalised(str(entries[place])) for place in np.flatnonzero(spelled)]
    numbers[spelled] = numbers_in({name: texts}, rows[spelled], usual=".")[name]
    return numbers
