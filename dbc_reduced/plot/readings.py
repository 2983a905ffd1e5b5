"""The measured values beside the fitted ones."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.figure import FigureBase
from matplotlib.ticker import MaxNLocator

from ..fem.sensors import Readings
from ..io.results.samples import Samples
from .canvas import Part, counted, finish
from .domain import Views, colour_bar, discs, outline

# Numbers of sensors
_LABELLED = 15  # that can each carry a label
_MARKED = 200  # that do not yet hide the state
_DISTINCT = 2000  # that can be told apart
_WORST = 500  # that are shown of more than those, in 3D
_PER_HEXAGON = 10  # on average, when there are more than those in 2D
_MOST_HEXAGONS = 1600

_FIT_HEIGHT = 3.2


def mark_sensors(axes: Axes, readings: Readings) -> None:
    """Mark the sensors on a 2D state, unless they would hide it."""
    places = np.unique(readings.sensors.points, axis=0)  # in time, a sensor has many readings
    if len(places) <= _MARKED:
        x, y = places.T
        axes.scatter(
            x, y, 14, "white", edgecolors="black", linewidths=0.6, clip_on=False, zorder=4, label="sensor"
        )


def sensors_part(samples: Samples, readings: Readings) -> Part:
    """The differences by place, the fitted against the measured values, and the differences by row."""
    if samples.shape.dimension == 1:
        return Part(lambda figure: _draw_along_line(figure, samples, readings), _FIT_HEIGHT)
    view = Views(samples, 1)

    def draw(figure: FigureBase) -> None:
        if view.stacked:
            where, fit = figure.subfigures(2, height_ratios=[view.height, _FIT_HEIGHT], squeeze=False).flat
        else:
            where, fit = figure.subfigures(1, 2, squeeze=False).flat
        _draw_places(view.axes(where)[0], samples, readings)
        values, differences = fit.subplots(ncols=2) if view.stacked else fit.subplots(nrows=2)
        _draw_values(values, readings)
        _draw_differences(differences, readings)

    return Part(draw, view.height + _FIT_HEIGHT if view.stacked else 4.8)


def _draw_along_line(figure: FigureBase, samples: Samples, readings: Readings) -> None:
    by_place, values, by_row = figure.subplots(ncols=3, squeeze=False).flat
    size = _dot_size(len(readings.fitted))
    by_place.plot(
        readings.sensors.points, readings.differences, ".", color="black", markersize=size, clip_on=False
    )
    by_place.axhline(0, color="tab:red", linewidth=0.8)
    by_place.set_xlim(*samples.box[:, 0])
    finish(by_place, "$x$", "fitted − measured")
    _draw_values(values, readings)
    _draw_differences(by_row, readings)


def _draw_places(axes: Axes, samples: Samples, readings: Readings) -> None:
    points = readings.sensors.points
    differences = readings.differences
    title = "Fitted − measured"
    outline(axes, samples)
    if len(points) <= _DISTINCT:
        marks = _discs(axes, points, differences)
    elif samples.shape.dimension == 2:
        marks = _hexagons(axes, samples, points, differences)
        title += ", mean in each hexagon"
    else:
        worst = np.argsort(abs(differences))[-_WORST:]
        marks = _discs(axes, points[worst], differences[worst])
        title += f", the {_WORST} largest"
    largest = abs(np.asarray(marks.get_array())).max(initial=0) or 1.0
    marks.set(cmap="coolwarm", clim=(-largest, largest))
    if len(points) <= _LABELLED and samples.shape.dimension == 2:
        for row, point in zip(readings.sensors.rows, points, strict=True):
            axes.annotate(str(row), point, (5, 5), textcoords="offset points", fontsize="small")
    colour_bar(axes, marks)
    axes.set_title(title)


def _discs(axes: Axes, points: np.ndarray, values: np.ndarray) -> Collection:
    area = np.clip(6000 / len(points), 8, 90)
    return discs(axes, points, area, values)


def _hexagons(axes: Axes, samples: Samples, points: np.ndarray, values: np.ndarray) -> Collection:
    total = min(len(points) / _PER_HEXAGON, _MOST_HEXAGONS)
    along_axes = np.sqrt(total * samples.extent / samples.extent[::-1]).clip(10, 160)
    columns, rows = np.ceil(along_axes / [1, np.sqrt(3)]).astype(int)  # so that the hexagons are regular
    x, y = points.T
    extent = tuple(samples.box.T.ravel())
    return axes.hexbin(x, y, values, gridsize=(columns, rows), extent=extent, linewidths=0.1, zorder=0)


def _draw_values(axes: Axes, readings: Readings) -> None:
    measured = readings.sensors.values
    count = len(measured)
    axes.set_title(f"{counted(count, 'sensor')}\nroot mean square misfit {readings.misfit:.3g}")
    if count <= _LABELLED:
        axes.plot(measured, "o", color="black", fillstyle="none", markersize=8, label="measured")
        axes.plot(readings.fitted, "x", color="tab:red", label="fitted")
        axes.set_xticks(range(count), map(str, readings.sensors.rows))
        finish(axes, "row", "value")
    else:
        axes.plot(
            measured, readings.fitted, ".", color="black", markersize=_dot_size(count), markeredgewidth=0
        )
        axes.axline((measured.mean(), measured.mean()), slope=1, color="tab:red", linewidth=0.8)
        finish(axes, "measured", "fitted")


def _draw_differences(axes: Axes, readings: Readings) -> None:
    rows = readings.sensors.rows
    differences = readings.differences
    if len(rows) <= _LABELLED:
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
