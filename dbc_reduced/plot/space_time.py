"""The control over position and time: curves in 1D, a map for each loop in 2D, and snapshots in 3D."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import FigureBase
from matplotlib.patches import Patch

from ..io.results.samples import Samples
from ..io.results.series import Series
from ..io.results.wall import Loop, Wall, boundary_loops, by_position, wall_in_time
from .canvas import Part, legend_beside, without_offset
from .control import VIEWPOINTS, Unknown, end_label, loop_start, seen_facets, unknowns_of
from .domain import COLOURS, frame_3d, paint_facets, range_of
from .schedules import Schedule, against_time, line_style, schedules_part
from .snapshots import SNAPSHOTS, snapshots_part

_COLOURS = COLOURS.with_extremes(bad="0.85")  # grey is not controlled
_MOST_MAPS = 6
_MAP_HEIGHT = 2.7
_PIXELS = (400, 1500)  # of a map, along the loop and in time
_HATCHES = {"lower": "\\\\\\", "upper": "///"}
_HATCH_COLOURS = {"lower": "white", "upper": "black"}  # the colour scale runs from dark to light


def control_parts_in_time(samples: Samples, series: Series) -> list[Part]:
    """The rows of the picture, from the top."""
    wall = wall_in_time(samples, series)
    unknowns = unknowns_of(samples, wall)
    if samples.shape.dimension == 1:
        return [_ends_part(series, wall, unknown) for unknown in unknowns]
    if samples.shape.dimension == 3:
        return [part for unknown in unknowns for part in _surface_parts(samples, series, wall, unknown)]
    numbered = enumerate(boundary_loops(samples), 1)
    loops = {number: loop for number, loop in numbered if wall.controlled[loop.corners].any()}
    if len(loops) * len(unknowns) > _MOST_MAPS:
        return [_range_part(series, wall, unknown) for unknown in unknowns]
    titles = {number: "Control" if len(loops) == 1 else f"Control on loop {number}" for number in loops}
    return [
        _map_part(samples, series, loop, unknown, titles[number])
        for number, loop in loops.items()
        for unknown in unknowns
    ]


def _ends_part(series: Series, wall: Wall, unknown: Unknown) -> Part:
    schedules = [
        Schedule(
            f"Control at {end_label(wall, end)}",
            unknown.values[end],
            unknown.bounds["lower"][end],
            unknown.bounds["upper"][end],
        )
        for end in by_position(wall.places)
        if wall.controlled[end]
    ]
    return schedules_part(series.times, schedules, unknown.symbol)


def _map_part(samples: Samples, series: Series, loop: Loop, unknown: Unknown, title: str) -> Part:
    """Each pixel shows the nearest node at the nearest level. Where a bound is active, it is hatched."""
    edge_middles = loop.arc_length.reshape(-1, 2).mean(axis=1).repeat(2)
    starts = np.minimum(loop.arc_length, edge_middles)  # of the half of an edge that each corner stands for
    ends = np.maximum(loop.arc_length, edge_middles)
    controlled = np.isfinite(unknown.values[loop.corners]).any(axis=1)
    first = starts[controlled].min()
    last = ends[controlled].max()
    half_step = series.times[1] / 2
    lengths = _middles(first, last, _PIXELS[0])
    times = _middles(half_step, series.times[-1], _PIXELS[1])
    pixels = np.ix_(
        loop.corners[ends.searchsorted(lengths)], (series.times[1:] + half_step).searchsorted(times)
    )

    def draw(figure: FigureBase) -> None:
        axes = figure.add_subplot(
            title=title, xlabel="$t$", ylabel=f"arc length from {loop_start(samples, loop)}"
        )
        image = axes.imshow(
            unknown.values[pixels],
            _COLOURS,
            clim=range_of(unknown.values[loop.corners]),
            aspect="auto",
            interpolation="nearest",
            origin="lower",
            extent=(half_step, series.times[-1], first, last),
        )
        without_offset(figure.colorbar(image, ax=axes, label=unknown.symbol, pad=0.02).ax)
        active = {side: mask[pixels] for side, mask in unknown.active.items()}
        keys = [_hatch(axes, times, lengths, mask, side) for side, mask in active.items() if mask.any()]
        if keys:
            figure.legend(handles=keys, loc="outside lower center", ncols=2, frameon=False)
        axes.set(xlim=(0, series.times[-1]), ylim=(first, last))

    has_legend = any(mask.any() for mask in unknown.active.values())
    return Part(draw, _MAP_HEIGHT + (0.7 if has_legend else 0.3))


def _middles(start: float, end: float, count: int) -> np.ndarray:
    return start + (end - start) * (np.arange(count) + 0.5) / count


def _hatch(axes: Axes, times: np.ndarray, lengths: np.ndarray, mask: np.ndarray, side: str) -> Patch:
    """Return its key for the legend."""
    style: dict[str, Any] = {"edgecolor": _HATCH_COLOURS[side], "linewidth": 0.6}
    region = axes.contourf(times, lengths, mask, levels=[0.5, 1.5], colors="none", hatches=[_HATCHES[side]])
    region.set(**style)
    return Patch(facecolor="0.65", hatch=_HATCHES[side], label=f"at the {side} bound", **style)


def _range_part(series: Series, wall: Wall, unknown: Unknown) -> Part:
    """The least, the mean and the largest value of the control nodes, against time."""
    values = unknown.values[wall.each_node_once(np.arange(len(wall.nodes)))]
    times = series.times[1:]

    def draw(figure: FigureBase) -> None:
        axes = figure.add_subplot(title="Control")
        axes.fill_between(times, values.min(axis=0), values.max(axis=0), color="0.8", label="range")
        axes.plot(times, values.mean(axis=0), line_style(times), color="black", label="mean of the nodes")
        against_time(axes, series.times, unknown.symbol)
        legend_beside(axes)

    return Part(draw, 2.4)


def _surface_parts(samples: Samples, series: Series, wall: Wall, unknown: Unknown) -> list[Part]:
    levels = series.spread_levels(SNAPSHOTS, first=1)
    seen, box = seen_facets(samples, wall)
    facets = samples.points[samples.boundary[seen]]
    values = unknown.values[:, levels - 1].reshape(*samples.boundary.shape, -1)[seen]

    def paint(axes: Axes, number: int) -> ScalarMappable:
        frame_3d(axes, box)
        return paint_facets(axes, facets, values[..., number], range_of(values), _COLOURS)

    views = [
        snapshots_part(samples, f"Control, {title}", series.times[levels], paint, unknown.symbol, viewpoint)
        for title, viewpoint in VIEWPOINTS.items()
    ]
    return [_range_part(series, wall, unknown), *views]
