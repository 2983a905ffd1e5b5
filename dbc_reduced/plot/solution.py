"""The pictures of one solution."""

import numpy as np
from matplotlib.figure import FigureBase
from matplotlib.ticker import MaxNLocator

from ..io.results.samples import Samples, sample
from ..solution import Solution, details_of
from .canvas import Part, Picture, finish, legend_below, positive
from .control import control_parts
from .domain import draw_state, state_views
from .readings import mark_sensors, sensors_part
from .state_bounds import mark_active_nodes, state_bounds_part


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
    parts = {"state": [_state_part(solution, samples)], "control": control_parts(samples)}
    if solution.pressure is not None:
        from .flow import flow_parts  # VTK is slow to import

        parts |= flow_parts(samples, uncontrolled)
    if solution.state_multiplier is not None:
        parts["state_bounds"] = [state_bounds_part(samples)]
    readings = details_of(solution).readings
    if readings is not None:
        parts["sensors"] = [sensors_part(samples, readings)]
    parts["history"] = [Part(lambda figure: _draw_history(figure, solution), height=3, width=5.5)]
    return parts


def _picture(solution: Solution, parts: list[Part]) -> Picture:
    heights = [part.height for part in parts]
    picture = Picture(max(part.width for part in parts), sum(heights))
    if not solution.converged:
        picture.suptitle(f"Not converged: {solution.message}", color="tab:red", parse_math=False, wrap=True)
    if len(parts) == 1:
        parts[0].draw(picture)
        return picture
    rows = picture.subfigures(len(parts), height_ratios=heights, squeeze=False)
    for part, row in zip(parts, rows.flat, strict=True):
        part.draw(row)
    return picture


def _state_part(solution: Solution, samples: Samples) -> Part:
    """In 2D it has marks at the active nodes and the sensors, which in 3D the surface would hide."""
    readings = details_of(solution).readings
    bounded = solution.state_multiplier is not None
    marked = samples.shape.dimension == 2 and (bounded or readings is not None)

    def draw(figure: FigureBase) -> None:
        axes = draw_state(figure, samples)[0]
        if marked and bounded:
            mark_active_nodes(axes, samples)
        if marked and readings is not None:
            mark_sensors(axes, readings)
        legend_below(figure, [axes])

    legend_height = 0.4 if marked else 0
    return Part(draw, state_views(samples).height + legend_height)


def _draw_history(figure: FigureBase, solution: Solution) -> None:
    axes = figure.add_subplot(yscale="log")
    residuals = positive([entry.residual for entry in solution.history])
    if np.isnan(residuals).all():
        axes.set_ylim(1e-16, 1)
        axes.text(0.5, 0.5, "the residual is zero", ha="center", transform=axes.transAxes)
    axes.plot(residuals, "o-", color="black", markersize=3)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    finish(axes, "iteration", "KKT residual")
