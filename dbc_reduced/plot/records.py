"""Readings against time: for each sensor the measured and the fitted values, and their differences."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from ..fem.sensors import Readings, Sensors
from .canvas import BAND_LABEL, STANDARD_ERRORS, Part, counted, legend_below
from .schedules import against_time

_MOST_ROWS = 8
_ROW_HEIGHT = 1.7


def records_part(times: np.ndarray, readings: Readings, noise: float | None) -> Part:
    """A row for each sensor. Of very many, those that fit best share the last one."""
    sensors = readings.sensors
    _, first, place = np.unique(sensors.points, axis=0, return_index=True, return_inverse=True)
    place = place.ravel()
    order = np.argsort(first)
    if len(order) > _MOST_ROWS:
        order = np.argsort(-np.bincount(place, readings.differences**2) / np.bincount(place))[
            : _MOST_ROWS - 1
        ]
    rows = [(_name(sensors, first[number]), place == number) for number in order]
    if len(order) < len(first):
        rows.append((counted(len(first) - len(order), "other sensor"), ~np.isin(place, order)))

    def draw(figure: FigureBase) -> None:
        panels = figure.subplots(len(rows), 2, squeeze=False, width_ratios=[3, 2])
        for (values, differences), (name, chosen) in zip(panels, rows, strict=True):
            _draw_record(values, differences, readings, chosen, noise)
            values.set_title(name, parse_math=False)
            against_time(values, times, "value")
            against_time(differences, times, "fitted − measured")
        for axes in panels[:-1].flat:
            axes.set_xlabel("")
        legend_below(figure, list(panels.flat))

    return Part(draw, 1.2 + _ROW_HEIGHT * len(rows))


def _name(sensors: Sensors, reading: int) -> str:
    position = ", ".join(f"{coordinate:g}" for coordinate in sensors.points[reading])
    name = "Sensor" if sensors.names is None else sensors.names[reading]
    return f"{name} at x = {position}" if sensors.points.shape[1] == 1 else f"{name} at ({position})"


def _draw_record(
    values: Axes, differences: Axes, readings: Readings, chosen: np.ndarray, noise: float | None
) -> None:
    """A reading of weight 0 is left out, since it may have any value."""
    sensors = readings.sensors
    assert sensors.times is not None
    numbers = np.flatnonzero(chosen & (sensors.weights > 0))
    numbers = numbers[np.argsort(sensors.times[numbers], kind="stable")]
    if len(numbers) == 0:
        return
    times = sensors.times[numbers]
    residuals = readings.differences[numbers]
    size = float(np.clip(60 / np.sqrt(len(numbers)), 1.5, 7))
    dots: dict[str, Any] = {"linestyle": "", "marker": ".", "markersize": size, "markeredgewidth": 0}
    is_curve = len(numbers) > 1 and not np.ptp(sensors.points[numbers], axis=0).any()
    values.plot(times, sensors.values[numbers], color="black", label="measured", **dots)
    values.plot(
        times,
        readings.fitted[numbers],
        color="tab:red",
        label="fitted",
        **({"linewidth": 0.8} if is_curve else dots),
    )
    differences.plot(times, residuals, color="black", **dots)
    differences.axhline(0, color="tab:red", linewidth=0.8)
    differences.set_title(f"root mean square {np.sqrt(np.mean(residuals**2)):.3g}")
    if noise is not None:
        reach = STANDARD_ERRORS * noise / np.sqrt(sensors.weights[numbers])
        differences.fill_between(
            times, -reach, reach, color="0.85", zorder=0, label=f"{BAND_LABEL} of the noise"
        )
