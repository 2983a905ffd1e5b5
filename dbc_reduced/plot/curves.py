"""The control of a 2D problem against the arc length, with its bounds and active sets."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from ..io.results.samples import Samples
from ..io.results.wall import Wall, boundary_loops
from .canvas import BOUND_COLOURS, Part, legend_beside

MOST_PANELS = 6


def curves_part(samples: Samples, wall: Wall, unknowns: dict[str, dict[str, np.ndarray]]) -> Part:
    """A panel for each loop and each of the `unknowns`. The last panels take all further loops."""
    numbered = enumerate(boundary_loops(samples), 1)
    loops = [(number, loop) for number, loop in numbered if wall.controlled[loop.corners].any()]
    count = min(len(loops), max(MOST_PANELS // len(unknowns), 1))
    groups = [[entry] for entry in loops[: count - 1]] + [loops[count - 1 :]]
    panels = [(group, symbol) for group in groups for symbol in unknowns]

    def draw(figure: FigureBase) -> None:
        for axes, (group, symbol) in zip(
            figure.subplots(len(panels), squeeze=False)[:, 0], panels, strict=True
        ):
            for _, loop in group:
                along = {name: values[loop.corners] for name, values in unknowns[symbol].items()}
                _draw_loop(axes, loop.arc_length, loop.node_lengths(samples.stepwise), along)
            (first, loop), last = group[0], group[-1][0]
            title = "Control" if len(loops) == 1 else f"Control on loop {first}"
            start = "({:.4g}, {:.4g})".format(*samples.points[samples.boundary.flat[loop.corners[0]]] + 0.0)
            if len(group) > 1:
                title, start = f"Control on loops {first} to {last}", "the lower left"
            sense = "" if loop.crosses_seam else ", counter-clockwise"
            axes.set(title=title, xlabel=f"arc length{sense} from {start}", ylabel=symbol)
            axes.grid(alpha=0.3)
            legend_beside(axes)

    return Part(draw, 0.6 + (2.4 if len(unknowns) == 1 else 1.8) * len(panels))


def _draw_loop(axes: Axes, length: np.ndarray, at_nodes: np.ndarray, values: dict[str, np.ndarray]) -> None:
    control = values["control"]
    axes.plot(length, control, color="black", label="control", zorder=3)
    idle = np.isnan(control.reshape(-1, 2)).any(axis=1).repeat(2)  # edges with an end that is not controlled
    if (alone := ~np.isnan(control) & idle & np.roll(idle, 1) & np.roll(idle, -1)).any():
        axes.plot(length[alone], control[alone], ".", color="black", zorder=3)
    if "state" in values and idle.any():
        axes.plot(
            length, np.where(idle, values["state"], np.nan), ":", color="0.5", label="state, not controlled"
        )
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
                at_nodes[active], control[active], "o", color=colour, markersize=4, label=f"active, {side}"
            )
    if "state" in values:
        axes.set_xlim(0, max(length[-1], axes.dataLim.xmax))
