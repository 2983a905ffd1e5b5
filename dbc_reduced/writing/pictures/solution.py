"""The pictures of one solution."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from ...solution import Solution
from ..loops import Loop, boundary_loops
from ..sampling import Samples, sample
from .canvas import Picture, finish, positive
from .fields import aspect_ratio, draw_state, draw_surface

MOST_LOOPS = 6
BOUND_COLOURS = {"lower": "tab:blue", "upper": "tab:red"}


def overview(solution: Solution) -> Picture | None:
    if (samples := sample(solution)) is None:
        return None
    heights = [_state_height(samples), _control_height(samples), 2.2]
    picture = _picture(solution, 9, sum(heights))
    state, control, history = picture.subfigures(3, height_ratios=heights, squeeze=False).flat
    draw_state(state, samples)
    _draw_control(control, samples)
    _draw_history(history, solution)
    return picture


def separate_pictures(solution: Solution, samples: Samples) -> dict[str, Picture]:
    pictures = {
        "state": _picture(solution, 9, _state_height(samples)),
        "control": _picture(solution, 9, _control_height(samples)),
        "history": _picture(solution, 5.5, 3.6),
    }
    draw_state(pictures["state"], samples)
    _draw_control(pictures["control"], samples)
    _draw_history(pictures["history"], solution)
    return pictures


def _picture(solution: Solution, width: float, height: float) -> Picture:
    picture = Picture(width, height)
    if not solution.converged:
        picture.suptitle(f"Not converged: {solution.message}", color="tab:red", parse_math=False)
    return picture


def _state_height(samples: Samples) -> float:
    ratio = aspect_ratio(samples) if samples.shape.dimension == 2 else 1
    return float(np.clip(1.8 + 14 / ratio if ratio > 3 else 0.8 + 3 / ratio, 2.2, 6))


def _controlled_loops(samples: Samples) -> list[tuple[int, Loop]]:
    numbered = enumerate(boundary_loops(samples), 1)
    return [(number, loop) for number, loop in numbered if samples.values["controlled"][loop.points].any()]


def _control_height(samples: Samples) -> float:
    return (
        3.8 if samples.shape.dimension == 3 else 0.6 + 2.4 * min(len(_controlled_loops(samples)), MOST_LOOPS)
    )


def _draw_control(figure: Any, samples: Samples) -> None:
    control = np.where(samples.values["controlled"] > 0, samples.values["control"], np.nan)
    if samples.shape.dimension == 3:
        for place, (title, view) in enumerate({"from above": (30, -60), "from below": (-30, 120)}.items(), 1):
            axes = figure.add_subplot(1, 2, place, projection="3d", elev=view[0], azim=view[1])
            draw_surface(axes, samples, control)
            axes.set_title(f"Control, {title}")
        return
    loops = _controlled_loops(samples)
    panels = figure.subplots(min(len(loops), MOST_LOOPS), squeeze=False)[:, 0]
    for place, (number, loop) in enumerate(loops):
        axes = panels[min(place, MOST_LOOPS - 1)]
        _draw_loop(axes, samples, loop, control[loop.points])
        title = "Control" if len(loops) == 1 else f"Control on loop {number}"
        start = "({:.4g}, {:.4g})".format(*samples.points[loop.points[0]] + 0.0)
        sense = "" if loop.crosses_seam else ", counter-clockwise"
        if place >= MOST_LOOPS:  # the last panel takes all further loops
            title, start = f"Control on loops {loops[MOST_LOOPS - 1][0]} to {number}", "the lower left"
        axes.set(title=title, xlabel=f"arc length{sense} from {start}", ylabel="$g$")
    for axes in panels:
        axes.grid(alpha=0.3)
        entries = dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
        if len(entries) > 1:
            axes.legend(
                entries.values(), entries, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5)
            )


def _draw_loop(axes: Any, samples: Samples, loop: Loop, control: np.ndarray) -> None:
    length = loop.arc_length
    values = {name: nodal[loop.points] for name, nodal in samples.values.items()}
    axes.plot(length, control, color="black", label="control", zorder=3)
    if (elsewhere := np.isnan(control)).any():
        state = np.where(np.convolve(elsewhere, [1, 1, 1], "same"), values["state"], np.nan)
        axes.plot(length, state, ":", color="0.5", label="state, not controlled")
    low, high = axes.get_ylim()
    for side, colour in BOUND_COLOURS.items():
        bound, active = values[side], values[f"active_{side}"] > 0
        # A bound far from the control would flatten its curve.
        if ((bound > low - 3 * (high - low)) & (bound < high + 3 * (high - low))).any():
            axes.plot(
                length, np.where(np.isfinite(bound), bound, np.nan), "--", color=colour, label=f"{side} bound"
            )
        if active.any():
            axes.plot(
                length[active], control[active], "o", color=colour, markersize=4, label=f"active, {side}"
            )
    axes.set_xlim(0, max(length[-1], axes.dataLim.xmax))


def _draw_history(figure: Any, solution: Solution) -> None:
    axes = figure.add_subplot(yscale="log")
    residuals = positive([entry.residual for entry in solution.history])
    if np.isnan(residuals).all():
        axes.set_ylim(1e-16, 1)
        axes.text(0.5, 0.5, "the residual is zero", ha="center", transform=axes.transAxes)
    axes.plot(residuals, "o-", color="black", markersize=3)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    finish(axes, "iteration", "KKT residual")
