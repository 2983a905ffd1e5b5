"""The CSV files of a result directory. In time a table gains the column t, and has its rows for each time."""

import csv
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...fem.sensors import Readings
from ...solution import Solution, details_of
from ..report import shown, with_named_amplitudes
from .samples import Samples
from .series import Series
from .wall import OF_THE_CONTROL, boundary_loops, by_position, wall_of

Columns = dict[str, np.ndarray]

_ROWS_AT_ONCE = 10_000  # that are turned into Python's numbers, which take four times the memory
_TIME_DIGITS = 12  # so that the level 3 × 0.1 is written as 0.3


def control_columns(samples: Samples) -> Columns:
    """One row for each control node, at the levels 1 … N. In 2D they are in order along the boundary."""
    wall = wall_of(samples)
    along_loops = {}
    if samples.shape.dimension == 2:
        loops = boundary_loops(samples)
        corners = np.concatenate([loop.corners for loop in loops])
        along_loops = {
            "loop": np.repeat(np.arange(len(loops)) + 1, [len(loop.corners) for loop in loops]),
            "arc_length": np.concatenate([loop.node_lengths(samples.stepwise) for loop in loops]),
        }
    else:
        corners = by_position(wall.places)
    first = wall.each_node_once(corners)
    nodes = corners[first]
    series = samples.series
    times = None if series is None else series.times[1:]
    columns = _at_each_time(times, samples.components(wall.places[nodes]))
    for name in OF_THE_CONTROL:
        if name not in wall.values:
            continue
        values = wall.values[name][nodes]
        if series is not None:
            by_level = series.values(name, slice(1, None), samples.boundary.ravel()[nodes])
            values = by_level.reshape(-1, *values.shape[1:])
        values = values.astype(int if name.startswith("active") else float)
        for component, column in samples.components(values).items():
            columns[f"{name}_{component}" if component else name] = column
    if along_loops:
        columns |= _at_each_time(times, {name: column[first] for name, column in along_loops.items()})
    return columns


def amplitude_columns(solution: Solution) -> Columns | None:
    """One row for each actuator, if there are any, at the levels 1 … N. They are in the given order."""
    actuators = details_of(solution).control.actuators
    if actuators is None or solution.amplitudes is None:
        return None
    times = None if solution.times is None else solution.times[1:]
    numbers = {"amplitude": solution.amplitudes, "lower": actuators.lower, "upper": actuators.upper}
    if solution.amplitude_errors is not None:
        numbers["standard_error"] = solution.amplitude_errors
    labels = _at_each_time(times, {"actuator": np.array(actuators.names)})
    return labels | {name: values.ravel() for name, values in numbers.items()}


def force_columns(series: Series) -> Columns:
    """One row for each part of a flow's boundary, at the time of each step."""
    columns = _at_each_time(series.step_times, {"part": np.array(list(series.forces))})
    kinds = {
        "force": [forces.plain for forces in series.forces.values()],
        "total_force": [forces.total for forces in series.forces.values()],
    }
    for name, by_part in kinds.items():
        components = np.stack(by_part, axis=1).reshape(len(columns["t"]), -1).T + 0.0  # −0 becomes 0
        columns |= {f"{name}_{axis}": column for axis, column in zip("xyz", components, strict=False)}
    return columns


def sensor_columns(readings: Readings) -> Columns:
    """One row for each reading."""
    sensors = readings.sensors
    labels = {"row": sensors.rows, "t": sensors.times, "sensor": sensors.names}
    return {
        **{name: column for name, column in labels.items() if column is not None},
        **dict(zip("xyz", sensors.points.T, strict=False)),
        "measured": sensors.values,
        "fitted": readings.fitted,
        "difference": readings.differences,
        "weight": sensors.weights,
    }


def _at_each_time(times: np.ndarray | None, columns: Columns) -> Columns:
    """The same rows for each of the times, after a column t. Without times they stay as they are."""
    if times is None:
        return columns
    rounded = np.array([float(f"{time:.{_TIME_DIGITS}g}") for time in times])
    rows = len(next(iter(columns.values())))
    return {"t": rounded.repeat(rows)} | {
        name: np.tile(column, len(times)) for name, column in columns.items()
    }


def row_of_step(figures: Mapping[str, Any]) -> dict[str, object]:
    """A solve of a study. A cell holds one number, or text such as the list of the controlled parts."""
    row = with_named_amplitudes(figures)
    return {name: shown(name, value) if isinstance(value, list) else value for name, value in row.items()}


def write_rows(path: Path, rows: list[dict[str, object]]) -> None:
    header = list(rows[0])
    _write_csv(path, header, ([row[name] for name in header] for row in rows))


def write_columns(path: Path, columns: Columns) -> None:
    _write_csv(path, columns, _rows_of(list(columns.values())))


def _rows_of(columns: list[np.ndarray]) -> Iterator[tuple[object, ...]]:
    for start in range(0, len(columns[0]), _ROWS_AT_ONCE):
        yield from zip(*(column[start : start + _ROWS_AT_ONCE].tolist() for column in columns), strict=True)


def _write_csv(path: Path, header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)
