"""The picture of the control: two values in 1D, curves in 2D, colours in 3D, and arrows for a vector."""

from dataclasses import dataclass, replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import FigureBase

from ..fem.cells import point_tree
from ..io.results.samples import Samples
from ..io.results.wall import Loop, Wall, boundary_loops, by_position, wall_of
from .amplitudes import Amplitude, amplitudes_part
from .canvas import BOUND_COLOURS, FAR_BOUND, Part, legend_beside, without_offset
from .domain import (
    COLOURS,
    NEGLIGIBLE,
    Painter,
    Range,
    colour_bar,
    frame_3d,
    outline,
    paint_facets,
    range_of,
    seen_extent,
    stretch,
)


@dataclass(frozen=True)
class Unknown:
    """A scalar that the bounds refer to, at the corners of a `Wall`: g, a component, or the amplitude.

    In time the arrays have a second axis, for the levels 1 … N.

    Attributes:
        values: they are NaN where there is no control.
        bounds, active: by their side, "lower" or "upper".
        state: for a scalar problem, what is shown where there is no control.
    """

    symbol: str
    values: np.ndarray
    bounds: dict[str, np.ndarray]
    active: dict[str, np.ndarray]
    state: np.ndarray | None = None


def control_parts(samples: Samples) -> list[Part]:
    """The rows of the picture, from the top."""
    wall = wall_of(samples)
    unknowns = unknowns_of(samples, wall)
    if samples.shape.dimension == 1:
        return [_ends_part(wall, unknown) for unknown in unknowns]
    parts = [_arrows_part(samples, wall)] if samples.is_spatial(wall.values["control"]) else []
    if samples.shape.dimension == 2:
        return [*parts, _curves_part(samples, wall, unknowns)]
    return parts + [_surface_part(samples, wall, unknown) for unknown in unknowns]


def unknowns_of(samples: Samples, wall: Wall) -> list[Unknown]:
    """The scalars of which the control consists."""
    bounds = {side: wall.values[side] for side in BOUND_COLOURS}
    active = {side: wall.values[f"active_{side}"] > 0 for side in BOUND_COLOURS}
    if "amplitude" in wall.values:
        return [Unknown("amplitude $a$", wall.only_controlled("amplitude"), bounds, active)]
    control = wall.only_controlled("control")
    if samples.values["state"].ndim == 1:
        return [Unknown("$g$", control, bounds, active, wall.values["state"])]
    return [
        Unknown(
            f"$g_{{{component}}}$",
            control[:, column],
            {side: values[:, column] for side, values in bounds.items()},
            {side: values[:, column] for side, values in active.items()},
        )
        for column, component in enumerate(samples.components(samples.values["state"]))
    ]


def controlled_part(samples: Samples, wall: Wall) -> Samples:
    """The samples with only those facets as their boundary and their surface that have a control node."""
    facets = samples.boundary[wall.controlled.reshape(samples.boundary.shape).any(axis=1)]
    return replace(samples, boundary=facets, nodes=np.arange(len(samples.points)), vertices=None)


def _is_enclosed(part: Samples, whole: Samples) -> bool:
    """Whether it is an obstacle, which may reach from wall to wall. The outer walls would hide it."""
    touching = abs(part.box - whole.box) <= NEGLIGIBLE * whole.extent
    from_wall_to_wall = touching.sum() == 2 and touching.all(axis=0).any()
    return bool(not touching.any() or from_wall_to_wall)


# In 1D: the values at the ends


def end_label(wall: Wall, end: int) -> str:
    return f"x = {wall.places[end, 0] + 0.0:.6g}"


def _ends_part(wall: Wall, unknown: Unknown) -> Part:
    ends = [
        Amplitude(
            end_label(wall, end),
            unknown.values[end],
            unknown.bounds["lower"][end],
            unknown.bounds["upper"][end],
        )
        for end in by_position(wall.places)
        if wall.controlled[end]
    ]
    return amplitudes_part(ends, "Control", unknown.symbol)


# In 2D: curves against the arc length

_MOST_PANELS = 6


def _curves_part(samples: Samples, wall: Wall, unknowns: list[Unknown]) -> Part:
    """A panel for each loop and each unknown. The last panels take all further loops."""
    numbered = enumerate(boundary_loops(samples), 1)
    loops = {number: loop for number, loop in numbered if wall.controlled[loop.corners].any()}
    numbers = list(loops)
    alone = min(len(loops), max(_MOST_PANELS // len(unknowns), 1)) - 1
    groups = [*([number] for number in numbers[:alone]), numbers[alone:]]

    def draw(figure: FigureBase) -> None:
        panels = figure.subplots(len(groups) * len(unknowns), squeeze=False).reshape(len(groups), -1)
        for group, row in zip(groups, panels, strict=True):
            for unknown, axes in zip(unknowns, row, strict=True):
                for number in group:
                    _draw_loop(axes, loops[number], unknown, samples.stepwise)
                _label_loops(axes, samples, loops, group)
                axes.set_ylabel(unknown.symbol)
                axes.grid(alpha=0.3)
                without_offset(axes)
                legend_beside(axes)

    panel_height = 2.4 if len(unknowns) == 1 else 1.8
    return Part(draw, 0.6 + panel_height * (len(groups) * len(unknowns)))


def _label_loops(axes: Axes, samples: Samples, loops: dict[int, Loop], shown: list[int]) -> None:
    first = loops[shown[0]]
    if len(shown) > 1:
        title = f"Control on loops {shown[0]} to {shown[-1]}"
        start = "the lower left"
    else:
        title = "Control" if len(loops) == 1 else f"Control on loop {shown[0]}"
        start = loop_start(samples, first)
    sense = "" if first.crosses_seam else ", counter-clockwise"
    axes.set(title=title, xlabel=f"arc length{sense} from {start}")


def loop_start(samples: Samples, loop: Loop) -> str:
    x, y = samples.points[samples.boundary.flat[loop.corners[0]]] + 0.0  # the sum turns −0 into 0
    return f"({x:.4g}, {y:.4g})"


def _draw_loop(axes: Axes, loop: Loop, unknown: Unknown, stepwise: bool) -> None:
    length = loop.arc_length
    control = unknown.values[loop.corners]
    axes.plot(length, control, color="black", label="control", zorder=3)
    idle = np.isnan(control.reshape(-1, 2)).any(axis=1).repeat(2)  # edges with an end that is not controlled
    isolated = ~np.isnan(control) & idle & np.roll(idle, 1) & np.roll(idle, -1)
    if isolated.any():
        axes.plot(length[isolated], control[isolated], ".", color="black", zorder=3)
    if unknown.state is not None and idle.any():
        state = np.where(idle, unknown.state[loop.corners], np.nan)
        axes.plot(length, state, ":", color="0.5", label="state, not controlled")

    low, high = axes.get_ylim()
    reach = FAR_BOUND * (high - low)
    for side, colour in BOUND_COLOURS.items():
        bound = unknown.bounds[side][loop.corners]
        if ((low - reach < bound) & (bound < high + reach)).any():
            finite = np.where(np.isfinite(bound), bound, np.nan)
            axes.plot(length, finite, "--", color=colour, label=f"{side} bound")
        active = unknown.active[side][loop.corners]
        if active.any():
            places = loop.node_lengths(stepwise)[active]
            axes.plot(places, control[active], "o", color=colour, markersize=4, label=f"active, {side}")
    if unknown.state is not None:
        axes.set_xlim(0, max(length[-1], axes.dataLim.xmax))


# In 3D: colours on the surface

VIEWPOINTS = {"from above": {"elev": 30, "azim": -60}, "from below": {"elev": -30, "azim": 120}}


def seen_facets(samples: Samples, wall: Wall) -> tuple[np.ndarray | slice, np.ndarray]:
    """The facets to draw, and their box. Those without control are left out if they enclose the others."""
    controlled = controlled_part(samples, wall)
    if _is_enclosed(controlled, samples):
        return np.flatnonzero(wall.controlled.reshape(samples.boundary.shape).any(axis=1)), controlled.box
    return slice(None), samples.box


def _surface_part(samples: Samples, wall: Wall, unknown: Unknown) -> Part:
    """Facets with a node that is not controlled are grey."""
    seen, box = seen_facets(samples, wall)
    values = unknown.values.reshape(samples.boundary.shape)[seen]
    facets = samples.points[samples.boundary[seen]]

    def draw(figure: FigureBase) -> None:
        colours = COLOURS.with_extremes(bad="0.85")
        for place, (title, viewpoint) in enumerate(VIEWPOINTS.items(), 1):
            axes = figure.add_subplot(1, 2, place, projection="3d", **viewpoint)
            scale = paint_facets(axes, facets, values, range_of(unknown.values), colours)
            frame_3d(axes, box)
            colour_bar(axes, scale, unknown.symbol)
            axes.set_title(f"Control, {title}", pad=16)

    return Part(draw, 3.8)


# A vector: arrows on the wall

_ARROW_COLOUR = "#d1261c"
_DOMAIN_COLOUR = ListedColormap(["#e1ecf7"])
_ARROW_SPACING = {2: 0.21, 3: 0.55}  # by the dimension, relative to the longest arrow
_SHORTEST_ARROW = 0.01  # relative to the longest


@dataclass(frozen=True)
class Arrows:
    """Arrows that start at control nodes.

    Attributes:
        reach: the length of the longest, if it pointed along each axis.
        largest: the |g| that the longest stands for.
    """

    tails: np.ndarray
    vectors: np.ndarray
    reach: np.ndarray
    largest: float

    @classmethod
    def on(cls, wall: Wall, longest: float, stretch: np.ndarray) -> "Arrows":
        """As many as there is room for, the longer ones first. Their lengths are those that one sees."""
        corners = by_position(wall.places)
        corners = corners[wall.each_node_once(corners)]
        places = wall.places[corners] * stretch
        g = wall.values["control"][corners]
        sizes = np.linalg.norm(g, axis=1)
        unit = sizes.max() or 1.0
        spacing = longest * _ARROW_SPACING[g.shape[1]]
        tree = point_tree(places)
        free = sizes > _SHORTEST_ARROW * unit
        chosen = []
        for node in np.argsort(-(sizes / unit).round(6), kind="stable"):  # rounding errors decide no tie
            if free[node]:
                chosen.append(node)
                free[tree.query_ball_point(places[node], spacing)] = False
        vectors = g[chosen] * longest / unit
        return cls(places[chosen] / stretch, vectors / stretch, longest / stretch, sizes.max())

    def widened(self, box: np.ndarray) -> np.ndarray:
        """The box, with room for the arrows."""
        tips = self.tails + self.vectors
        margin = 0.15 * self.reach
        ends = np.concatenate([box, tips - margin, tips + margin])
        return np.array([ends.min(axis=0), ends.max(axis=0)])

    def draw(self, axes: Axes) -> None:
        if len(self.tails) == 0:
            return
        if self.tails.shape[1] == 3:
            axes.quiver(*self.tails.T, *self.vectors.T, color=_ARROW_COLOUR, linewidth=0.9)
            return
        axes.quiver(
            *self.tails.T,
            *self.vectors.T,
            color=_ARROW_COLOUR,
            zorder=4,
            angles="xy",
            scale_units="xy",
            scale=1,
            units="inches",
            width=0.012,
            headwidth=4,
        )


def _arrows_part(samples: Samples, wall: Wall) -> Part:
    """A close view of the controlled boundary."""
    controlled = controlled_part(samples, wall)
    scale = stretch(samples)
    length = (controlled.extent * scale).max()
    thickness = seen_extent(samples).min()
    if samples.shape.dimension == 2:
        arrows = Arrows.on(wall, min(0.25 * length, 0.3 * thickness), scale)
        return _arrows_in_2d(samples, arrows, controlled.box)
    arrows = Arrows.on(wall, min(0.25 * length, 0.35 * thickness), scale)
    return _arrows_in_3d(controlled if _is_enclosed(controlled, samples) else samples, arrows)


def _arrows_in_2d(samples: Samples, arrows: Arrows, box: np.ndarray) -> Part:
    margin = 0.3 * arrows.reach
    view = arrows.widened(box) + [-margin, margin]

    def draw(figure: FigureBase) -> None:
        axes = figure.add_subplot(title=_title_of(arrows))
        Painter(samples, _DOMAIN_COLOUR).paint(axes, np.zeros(len(samples.points)), Range(-1, 1.1))
        axes.set(xlim=view[:, 0], ylim=view[:, 1])
        arrows.draw(axes)

    width, height = np.ptp(view, axis=0) * stretch(samples)
    return Part(draw, float(np.clip(1 + 8 * height / width, 2.2, 4.4)))


def _arrows_in_3d(seen: Samples, arrows: Arrows) -> Part:
    def draw(figure: FigureBase) -> None:
        axes = figure.add_subplot(projection="3d")
        outline(axes, seen)
        frame_3d(axes, arrows.widened(seen.box))
        arrows.draw(axes)
        axes.set_title(_title_of(arrows))

    return Part(draw, 4.4)


def _title_of(arrows: Arrows) -> str:
    size = f"the longest arrow is $|g|$ = {arrows.largest:.3g}" if arrows.largest else "it is zero"
    return f"Control on the wall; {size}"
