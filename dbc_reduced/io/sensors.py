"""Sensors from a CSV file or from an array."""

import os
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..fem.sensors import Sensors
from .tables.arrays import array_table
from .tables.delimited import file_table
from .tables.table import Table, TableError


def read_sensors(source: str | os.PathLike[str] | ArrayLike | Sensors, dimension: int) -> Sensors:
    """From a path, from columns with names, or from rows (x, y, [z,] value, [weight])."""
    origin = ""
    try:
        if isinstance(source, Sensors):
            origin = source.origin
            columns = dict(zip("xyz", source.points.T, strict=False))
            table = Table(columns | {"value": source.values, "weight": source.weights}, source.rows)
        elif isinstance(source, str | os.PathLike):
            origin = os.fspath(source)
            table = file_table(Path(os.path.expanduser(origin)))
        else:
            table = array_table(source, dimension)
        return _checked(table, dimension, origin)
    except TableError as error:
        place = ", ".join(part for part in (origin, error.row and f"row {error.row}") if part)
        raise InputError("measurements", f"{place}: {error.cause}" if place else error.cause) from None


def _checked(table: Table, dimension: int, origin: str) -> Sensors:
    columns, rows = table.columns, table.rows

    def reject(name: str, faulty: np.ndarray, cause: str) -> None:
        if faulty.any():
            first, others = faulty.argmax(), np.count_nonzero(faulty) - 1
            also = f" ({others} more {'row is' if others == 1 else 'rows are'} like it)" if others else ""
            raise TableError(f"{name} {cause.format(columns[name][first])}{also}", int(rows[first]))

    if len(rows) == 0:
        raise TableError("there are no sensors in it")
    if dimension == 3 and "z" not in columns:
        raise TableError("there is no column z, and the mesh is 3D")
    for name, numbers in columns.items():
        reject(name, np.isnan(numbers), "is missing or NaN; fill it in, or delete the row")
        reject(name, np.isinf(numbers), "is infinite")
    points = np.column_stack([columns[name] for name in "xyz"[:dimension]])
    if dimension == 2 and "z" in columns:
        off_plane = abs(columns["z"]) > 1e-12 * abs(points).max()
        reject("z", off_plane, "is {:g}, but the mesh is 2D; delete the column if the sensors lie in it")
    weights = columns.get("weight", np.ones(len(rows)))
    reject("weight", weights < 0, "is {:g}, and must not be negative")
    if not weights.any():
        raise TableError("every weight is 0, so no sensor counts")
    return Sensors(points, columns["value"], weights, rows, origin)
