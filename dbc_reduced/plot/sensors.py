"""The measured values beside the fitted ones."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.figure import FigureBase
from matplotlib.ticker import MaxNLocator

from ..fem.sensors import Readings
from ..io.results.samples import Samples
from .canvas import Part, finish
from .frames import Maps, colour_bar, discs, outline

FEW, MANY = 15, 2000  # sensors that can carry labels, and that can be told apart


def mark_sensors(axes: Axes, readings: Readings) -> None:
    """Unless they would hide the state."""
    if len(readings.fitted) <= MANY / 10:
        x, y = readings.sensors.points.T
        axes.scatter(
            x, y, 14, "white", edgecolors="black", linewidths=0.6, clip_on=False, zorder=4, label="sensor"
        )


def sensors_part(samples: Samples, readings: Readings) -> Part:
    maps = Maps(samples, 1)

    def draw(figure: FigureBase) -> None:
        if maps.stacked:
            where, fit = figure.subfigures(2, height_ratios=[maps.height, 3.2], squeeze=False).flat
        else:
            where, fit = figure.subfigures(1, 2, squeeze=False).flat
        _draw_places(maps.axes(where)[0], samples, readings)
        values, differences = fit.subplots(*((1, 2) if maps.stacked else (2, 1)), squeeze=False).flat
        _draw_values(values, readings)
        _draw_differences(differences, readings)

    return Part(draw, maps.height + 3.2 if maps.stacked else 4.8)


def _draw_places(axes: Axes, samples: Samples, readings: Readings) -> None:
    points, differences, title = readings.sensors.points, readings.differences, "Fitted − measured"
    outline(axes, samples)
    marks: Collection
    if len(points) > MANY and samples.shape.dimension == 2:
        count = np.sqrt(min(len(points) / 10, 1600) * samples.extent / samples.extent[::-1]).clip(10, 160)
        columns, rows = np.ceil(count / [1, np.sqrt(3)]).astype(int)
        x, y = points.T
        extent = tuple(samples.box.T.ravel())
        marks = axes.hexbin(
            x, y, differences, gridsize=(columns, rows), extent=extent, linewidths=0.1, zorder=0
        )
        differences, title = np.asarray(marks.get_array()), f"{title}, mean in each hexagon"
    else:
        if len(points) > MANY:
            worst = np.argsort(abs(differences))[-MANY // 4 :]
            points, differences, title = (
                points[worst],
                differences[worst],
                f"{title}, the {len(worst)} largest",
            )
        area = np.clip(6000 / len(points), 8, 90)
        marks = discs(axes, points, area, differences)
    largest = abs(differences).max(initial=0) or 1.0
    marks.set(cmap="coolwarm", clim=(-largest, largest))
    if len(points) <= FEW and samples.shape.dimension == 2:
        for row, point in zip(readings.sensors.rows, points, strict=True):
            axes.annotate(str(row), point, (5, 5), textcoords="offset points", fontsize="small")
    colour_bar(axes, marks)
    axes.set_title(title)


def _draw_values(axes: Axes, readings: Readings) -> None:
    measured, count = readings.sensors.values, len(readings.fitted)
    axes.set_title(f"{count:,} sensor{'s' * (count > 1)}\nroot mean square misfit {readings.misfit:.3g}")
    if count <= FEW:
        axes.plot(measured, "o", color="black", fillstyle="none", markersize=8, label="measured")
        axes.plot(readings.fitted, "x", color="tab:red", label="fitted")
        axes.set_xticks(range(count), map(str, readings.sensors.rows))
        finish(axes, "row", "value")
    else:
        axes.plot(
            measured, readings.fitted, ".", color="black", markersize=_dot_size(count), markeredgewidth=0
        )
        axes.axline((measured.mean(),) * 2, slope=1, color="tab:red", linewidth=0.8)
        finish(axes, "measured", "fitted")


def _draw_differences(axes: Axes, readings: Readings) -> None:
    rows, differences = readings.sensors.rows, readings.differences
    if len(rows) <= FEW:
        axes.bar(range(len(rows)), differences, 0.5, color="0.35", tick_label=list(map(str, rows)))
    else:
        axes.plot(rows, differences, ".", color="black", markersize=_dot_size(len(rows)), markeredgewidth=0)
        worst = abs(differences).argmax()  # one faulty sensor is easy to miss among many
        axes.plot(
            rows[worst],
            differences[worst],
            "o",
            color="tab:red",
            fillstyle="none",
            label=f"row {rows[worst]}",
        )
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.axhline(0, color="tab:red", linewidth=0.8)
    finish(axes, "row", "fitted − measured")


def _dot_size(count: int) -> float:
    return float(np.clip(100 / np.sqrt(count), 1.2, 7))
