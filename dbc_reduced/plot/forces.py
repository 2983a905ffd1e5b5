"""The total force of a flow on each part of the boundary, against time."""

from matplotlib.figure import FigureBase

from ..io.results.series import Series
from .canvas import Part, legend_below, titled
from .schedules import against_time, line_style

_ROW_HEIGHT = 1.8
_MOST_PARTS = 12


def forces_part(series: Series, uncontrolled: Series | None) -> Part:
    """A row for each part, and a column for each component."""
    parts = list(series.forces)[:_MOST_PARTS]
    axis_names = "xyz"[: series.forces[parts[0]].total.shape[1]]
    times = series.step_times

    def draw(figure: FigureBase) -> None:
        panels = figure.subplots(len(parts), len(axis_names), squeeze=False)
        for part, row in zip(parts, panels, strict=True):
            for column, axes in enumerate(row):
                if uncontrolled is not None:
                    without = uncontrolled.forces[part].total[:, column]
                    axes.plot(times, without, "--", color="0.5", label="without control")
                force = series.forces[part].total[:, column]
                axes.plot(times, force, line_style(times), color="black", label="with control")
                axes.set_title(part, parse_math=False)
                against_time(axes, series.times, f"$F_{axis_names[column]}$")
        legend_below(figure, list(panels.flat))

    which = f", on the first {_MOST_PARTS} parts" if len(series.forces) > _MOST_PARTS else ""
    return titled(Part(draw, 0.5 + _ROW_HEIGHT * len(parts)), f"Total force{which}")
