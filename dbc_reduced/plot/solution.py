"""The pictures of one solution."""

import numpy as np
from matplotlib.figure import FigureBase
from matplotlib.ticker import MaxNLocator

from ..io.results.samples import Samples, sample
from ..io.results.series import Series
from ..solution import Solution, details_of
from . import interval
from .amplitudes import Amplitude, amplitudes_part
from .canvas import Part, Picture, finish, legend_below, positive, titled
from .choice import choice_part
from .control import control_parts
from .domain import draw_state, state_views
from .forces import forces_part
from .readings import mark_sensors, sensors_part
from .records import records_part
from .schedules import Schedule, schedules_part
from .snapshots import state_snapshots, time_label
from .space_time import control_parts_in_time
from .state_bounds import least_distance_part, mark_active_nodes, state_bounds_part, tightest_level

_TITLE_HEIGHT = 0.3


def overview(solution: Solution) -> Picture | None:
    """All pictures in one figure. All ranks call this; only rank 0 gets the result."""
    samples = sample(solution)
    if samples is None:
        return None
    return _picture(solution, [part for parts in _parts(solution, samples).values() for part in parts])


def separate_pictures(
    solution: Solution, samples: Samples, uncontrolled: Samples | None = None
) -> dict[str, Picture]:
    """The pictures by their names. A flow is shown beside the `uncontrolled` one, if that is given."""
    return {
        name: _picture(solution, parts) for name, parts in _parts(solution, samples, uncontrolled).items()
    }


def _parts(
    solution: Solution, samples: Samples, uncontrolled: Samples | None = None
) -> dict[str, list[Part]]:
    """What each picture holds, from the top."""
    readings = details_of(solution).readings
    if samples.series is None:
        parts = _steady_parts(solution, samples, uncontrolled)
    else:
        without = None if uncontrolled is None else uncontrolled.series
        parts = _parts_in_time(solution, samples, samples.series, without)
    if readings is not None and solution.times is not None:
        parts["sensors"] = [records_part(solution.times, readings, solution.noise)]
    elif readings is not None:
        parts["sensors"] = [sensors_part(samples, readings)]
    if (choice := details_of(solution).choice) is not None:
        parts["choice"] = [choice_part(choice, solution.lam, solution.noise)]
    parts["history"] = [Part(lambda figure: _draw_history(figure, solution), height=3, width=5.5)]
    return parts


def _steady_parts(
    solution: Solution, samples: Samples, uncontrolled: Samples | None
) -> dict[str, list[Part]]:
    readings = details_of(solution).readings
    is_line = samples.shape.dimension == 1
    state = interval.state_part(samples, readings) if is_line else _state_part(solution, samples)
    parts = {"state": [state], "control": [*_actuator_parts(solution), *control_parts(samples)]}
    if solution.pressure is not None:
        from .flow import flow_parts  # VTK is slow to import

        parts |= flow_parts(samples, uncontrolled)
    if solution.state_multiplier is not None:
        parts["state_bounds"] = [_limits_part(samples)]
    return parts


def _parts_in_time(
    solution: Solution, samples: Samples, series: Series, uncontrolled: Series | None
) -> dict[str, list[Part]]:
    is_line = samples.shape.dimension == 1
    parts = {"state": [], "control": _actuator_parts(solution)}
    if not (is_line and parts["control"]):  # at the ends of a line, the amplitudes say it all
        parts["control"] += control_parts_in_time(samples, series)
    if solution.pressure is not None:
        from .flow import flow_parts_in_time  # VTK is slow to import

        parts |= flow_parts_in_time(samples, series, uncontrolled)
    elif is_line:
        parts["state"] = interval.state_parts_in_time(samples, series)
    else:
        parts["state"] = state_snapshots(samples, series, details_of(solution).readings)
    if series.forces:
        parts["forces"] = [forces_part(series, uncontrolled)]
    if solution.state_multiplier is not None:
        level = tightest_level(series)
        tightest = titled(_limits_part(samples.at(level)), f"At {time_label(series.times[level])}")
        parts["state_bounds"] = [least_distance_part(series), tightest]
    return parts


def _limits_part(samples: Samples) -> Part:
    return interval.state_bounds_part(samples) if samples.shape.dimension == 1 else state_bounds_part(samples)


def _actuator_parts(solution: Solution) -> list[Part]:
    actuators = details_of(solution).control.actuators
    if actuators is None or solution.amplitudes is None:
        return []
    errors = solution.amplitude_errors
    if errors is None:
        errors = np.full(solution.amplitudes.shape, np.nan)
    columns = solution.amplitudes.T, actuators.lower.T, actuators.upper.T, errors.T
    if solution.times is not None:
        names = [f"Actuator {name}" for name in actuators.names]
        schedules = list(map(Schedule, names, *columns))
        return [schedules_part(solution.times, schedules, "amplitude $a$")]
    rows = list(map(Amplitude, actuators.names, *columns))
    return [amplitudes_part(rows, "Actuators", "amplitude $a$")]


def _picture(solution: Solution, parts: list[Part]) -> Picture:
    heights = [part.height for part in parts]
    picture = Picture(max(part.width for part in parts), sum(heights) + _TITLE_HEIGHT)
    add_heading(picture, solution)
    if len(parts) == 1:
        parts[0].draw(picture)
        return picture
    rows = picture.subfigures(len(parts), height_ratios=heights, squeeze=False)
    for part, row in zip(parts, rows.flat, strict=True):
        part.draw(row)
    return picture


def add_heading(picture: Picture, solution: Solution) -> None:
    """It states λ, since a sweep has pictures of more than one solution."""
    title = f"λ = {solution.lam:.3g}"
    if solution.converged:
        picture.suptitle(title)
    else:
        title = f"Not converged: {solution.message} ({title})"
        picture.suptitle(title, color="tab:red", parse_math=False, wrap=True)


def _state_part(solution: Solution, samples: Samples) -> Part:
    """In 2D it has marks at the active nodes and the sensors, which in 3D the surface would hide."""
    readings = details_of(solution).readings
    bounded = solution.state_multiplier is not None
    marked = samples.shape.dimension == 2 and (bounded or readings is not None)

    def draw(figure: FigureBase) -> None:
        axes = draw_state(figure, samples)[0]
        if marked and bounded:
            mark_active_nodes(axes, samples, samples.points)
        if marked and readings is not None:
            mark_sensors(axes, readings)
        legend_below(figure, [axes])

    views = state_views(samples)
    legend_height = 0.4 if marked or samples.observed is not None else 0
    return Part(draw, views.height + legend_height, views.width)


def _draw_history(figure: FigureBase, solution: Solution) -> None:
    axes = figure.add_subplot(yscale="log")
    residuals = positive([entry.residual for entry in solution.history])
    if np.isnan(residuals).all():
        axes.set_ylim(1e-16, 1)
        axes.text(0.5, 0.5, "the residual is zero", ha="center", transform=axes.transAxes)
    axes.plot(residuals, "o-", color="black", markersize=3)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    finish(axes, "iteration", "KKT residual")
