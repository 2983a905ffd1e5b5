"""The CSV files."""

import csv
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from ...fem.sensors import Readings
from .samples import Samples
from .wall import boundary_loops, by_position, wall_of

Columns = dict[str, np.ndarray]
_AT_CONTROL = ("control", "amplitude", "lower", "upper", "multiplier", "active_lower", "active_upper")


def write_rows(path: Path, rows: Iterable[Mapping[str, object]]) -> None:
    listed = list(rows)
    _write(path, listed[0], ([row[name] for name in listed[0]] for row in listed))


def write_columns(path: Path, columns: Columns) -> None:
    _write(path, columns, zip(*(column.tolist() for column in columns.values()), strict=True))


def _write(path: Path, header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)


def control_columns(samples: Samples) -> Columns:
    """One row per control node; in 2D, in their order along the boundary."""
    wall, along = wall_of(samples), {}
    if samples.shape.dimension == 2:
        loops = boundary_loops(samples)
        corners = np.concatenate([loop.corners for loop in loops])
        along = {
            "loop": np.repeat(np.arange(len(loops)) + 1, [len(loop.corners) for loop in loops]),
            "arc_length": np.concatenate([loop.node_lengths(samples.stepwise) for loop in loops]),
        }
    else:
        corners = by_position(wall.places)
    first = wall.each_node_once(corners)
    columns = samples.components(wall.places[corners[first]])
    for name in filter(wall.values.__contains__, _AT_CONTROL):
        values = wall.values[name][corners[first]].astype(int if name.startswith("active") else float)
        for component, column in samples.components(values).items():
            columns[f"{name}_{component}" if component else name] = column
    return columns | {name: column[first] for name, column in along.items()}


def sensor_columns(readings: Readings) -> Columns:
    sensors = readings.sensors
    return {
        "row": sensors.rows,
        **dict(zip("xyz", sensors.points.T, strict=False)),
        "measured": sensors.values,
        "fitted": readings.fitted,
        "difference": readings.differences,
        "weight": sensors.weights,
    }
