"""A flow without and with control: streamlines over the speed, and the pressure. In 3D, on a section."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import FigureBase
from matplotlib.patches import FancyArrowPatch
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonDataModel import vtkPlane
from vtkmodules.vtkFiltersCore import vtk3DLinearGridPlaneCutter

from ..fem.cells import TRIANGLE, facets_of
from ..io.results.samples import Samples, unshared
from ..io.results.series import Series
from ..io.results.wall import wall_of
from .canvas import Part, legend_below
from .control import Arrows, controlled_part
from .domain import (
    NEGLIGIBLE,
    Painter,
    Range,
    Views,
    colour_bar,
    range_of,
    seen_extent,
    stretch,
    target_note,
    varying_fields,
)
from .observed import Region, observed_region
from .snapshots import SNAPSHOTS, shown_target, snapshots_part
from .streamlines import AT_REST, BEFORE_VTK_9_7, streamlines, vtk_grid

_SPEEDS = ListedColormap(colormaps["YlGnBu"](np.linspace(0, 0.68, 256)))  # light enough for black lines
_MOST_LINES = 22  # across the domain; a long one gets fewer
_FEWEST_LINES = 7
_FEWER_IN_SNAPSHOTS = 0.7  # since they are smaller
_LONG = 1.9  # streamlines need room, so their views are stacked sooner than others
_WITHOUT = "Without control"
_WITH = "With control"
_TARGET = "Target"


@dataclass(frozen=True)
class _Plane:
    """The plane that is drawn, with the fields of all panels, and what the titles say of its place."""

    samples: Samples
    place: str = ""
    region: Region | None = None  # its observed part


def flow_parts(samples: Samples, uncontrolled: Samples | None) -> dict[str, list[Part]]:
    """The pictures of the state and of the pressure, by their names."""
    flows = {_WITH: samples} if uncontrolled is None else {_WITHOUT: uncontrolled, _WITH: samples}
    velocities = {title: flow.values["state"] for title, flow in flows.items()}
    if "target" in varying_fields(samples):
        velocities[_TARGET] = samples.values["target"]
    pressures = {_pressure_in(title): flow.values["pressure"] for title, flow in flows.items()}
    shown = replace(samples, values=velocities | pressures)
    if samples.shape.dimension == 2:
        plane = _Plane(shown, region=observed_region(samples))
        arrows = _arrows(samples)
    else:
        plane = _telling_section(shown, _middle_of_control(samples))
        arrows = None
    note = "" if samples.constant_target is None else target_note(samples.constant_target)
    return {
        "state": [_speed_part(plane, list(velocities), arrows, note)],
        "pressure": [_pressure_part(plane, list(flows))],
    }


def _middle_of_control(samples: Samples) -> np.ndarray:
    return controlled_part(samples, wall_of(samples)).box.mean(axis=0)


def _pressure_in(title: str) -> str:
    """The name of a panel's pressure. Its velocity has the title itself as its name."""
    return f"{title}, pressure"


def _speed_part(plane: _Plane, titles: list[str], arrows: Arrows | None, note: str) -> Part:
    """`note` ends the title of the controlled flow."""
    samples = plane.samples
    views = Views(samples, len(titles), long=_LONG)

    def draw(figure: FigureBase) -> None:
        speeds = {title: np.linalg.norm(samples.values[title], axis=1) for title in titles}
        fastest = max(np.nanmax(np.append(speed, 0)) for speed in speeds.values()) or 1.0
        painter = Painter(samples, _SPEEDS)
        panels = views.axes(figure)
        for axes, title in zip(panels, titles, strict=True):
            axes.set_title(title + plane.place + (note if title == _WITH else ""))
            scale = painter.paint(axes, speeds[title], Range(0, fastest))
            _draw_streamlines(axes, samples, _in_plane(samples, title) / fastest)
            if (speeds[title] <= AT_REST * fastest).all():
                axes.text(0.5, 0.5, "at rest", ha="center", transform=axes.transAxes)
            if plane.region is not None:
                plane.region.draw(axes)
            if arrows is not None:
                box = arrows.widened(samples.box)
                axes.set(xlim=box[:, 0], ylim=box[:, 1])
                if title == _WITH:
                    arrows.draw(axes)
            if views.stacked or title == titles[-1]:  # side by side, they share the last one's bar
                colour_bar(axes, scale, "speed $|u|$")
        if plane.region is not None:
            legend_below(figure, panels)

    return Part(draw, views.height + (0 if plane.region is None else 0.4))


def _pressure_part(plane: _Plane, titles: list[str]) -> Part:
    views = Views(plane.samples, len(titles), long=_LONG)
    pressures = {title: plane.samples.values[_pressure_in(title)] for title in titles}

    def draw(figure: FigureBase) -> None:
        shown = range_of(np.concatenate(list(pressures.values())))
        painter = Painter(plane.samples)
        for axes, title in zip(views.axes(figure), titles, strict=True):
            axes.set_title(title + plane.place)
            scale = painter.paint(axes, pressures[title], shown)
            if views.stacked or title == titles[-1]:
                colour_bar(axes, scale, "pressure $p$")

    return Part(draw, views.height)


def _arrows(samples: Samples) -> Arrows:
    wall = wall_of(samples)
    length = (controlled_part(samples, wall).extent * stretch(samples)).max()
    width = seen_extent(samples).min()
    return Arrows.on(wall, np.clip(0.3 * length, 0.1 * width, 0.15 * width), stretch(samples))


def _in_plane(plane: Samples, name: str) -> np.ndarray:
    """The two components of a velocity along the plane."""
    return plane.values[name][:, ["xyz".index(axis) for axis in plane.axes[:2]]]


def _draw_streamlines(axes: Axes, plane: Samples, velocity: np.ndarray, density: float = 1) -> None:
    """They are spaced evenly as they are seen, and each has an arrowhead at its middle."""
    width, length = np.sort(seen_extent(plane))
    count = np.clip(2.4 * _MOST_LINES * width / length, _FEWEST_LINES, _MOST_LINES)
    spacing = width / (density * count) / stretch(plane)
    triangles = plane.triangles()
    known = np.isfinite(velocity).all(axis=1)
    triangles = triangles[known[triangles].all(axis=1)]
    if len(triangles) == 0:
        return
    origin = plane.box[0]
    traced = streamlines((plane.points - origin) / spacing, triangles, velocity * spacing.min() / spacing)
    lines = [origin + spacing * line for line in traced]
    collection = LineCollection(lines, colors="0.1", linewidths=0.5, label="streamlines")
    axes.add_collection(collection, autolim=False)
    for line in lines:
        middle = len(line) // 2
        tail = tuple(line[middle - 1])
        tip = tuple(line[middle])
        axes.add_artist(
            FancyArrowPatch(tail, tip, arrowstyle="-|>", mutation_scale=7, color="0.1", linewidth=0, zorder=3)
        )


# In time


def flow_parts_in_time(
    samples: Samples, series: Series, uncontrolled: Series | None
) -> dict[str, list[Part]]:
    """Snapshots of the state and of the pressure, by the pictures' names. In 3D all have one section."""
    flows = {_WITH: series} if uncontrolled is None else {_WITHOUT: uncontrolled, _WITH: series}
    levels = series.spread_levels(SNAPSHOTS)
    steps = series.spread_levels(SNAPSHOTS, first=1)
    velocities = {title: flow.values("state", levels) for title, flow in flows.items()}
    target, note = shown_target(series, levels)
    if target is not None:
        velocities[_TARGET] = target
    pressures = {_pressure_in(title): flow.values("pressure", steps) for title, flow in flows.items()}
    values = {
        _snapshot(title, number): snapshot
        for title, snapshots in (velocities | pressures).items()
        for number, snapshot in enumerate(snapshots)
    }
    shown = replace(
        samples, values=values | {_WITH: np.linalg.norm(velocities[_WITH], axis=0)}, observed=None
    )
    plane = (
        _Plane(shown)
        if samples.shape.dimension == 2
        else _telling_section(shown, _middle_of_control(samples))
    )
    return {
        "state": _speed_snapshots(plane, list(velocities), series.times[levels], note),
        "pressure": _pressure_snapshots(plane, list(flows), series.step_times[steps - 1]),
    }


def _snapshot(title: str, number: int) -> str:
    """The name of a field at one of the times that are shown."""
    return f"{title}, {number}"


def _speed_snapshots(plane: _Plane, titles: list[str], times: np.ndarray, note: str) -> list[Part]:
    samples = plane.samples
    names = [_snapshot(title, number) for title in titles for number in range(len(times))]
    speeds = {name: np.linalg.norm(samples.values[name], axis=1) for name in names}
    fastest = np.nanmax(list(speeds.values())) or 1.0
    painter = Painter(samples, _SPEEDS)

    def paint(title: str, axes: Axes, number: int) -> ScalarMappable:
        name = _snapshot(title, number)
        _draw_streamlines(axes, samples, _in_plane(samples, name) / fastest, _FEWER_IN_SNAPSHOTS)
        return painter.paint(axes, speeds[name], Range(0, fastest))

    headings = {title: title + plane.place + (note if title == _WITH else "") for title in titles}
    return [
        snapshots_part(samples, heading, times, partial(paint, title), "speed $|u|$")
        for title, heading in headings.items()
    ]


def _pressure_snapshots(plane: _Plane, titles: list[str], times: np.ndarray) -> list[Part]:
    samples = plane.samples
    pressures = {
        title: [samples.values[_snapshot(_pressure_in(title), number)] for number in range(len(times))]
        for title in titles
    }
    shown = range_of(np.array(list(pressures.values())))
    painter = Painter(samples)

    def paint(title: str, axes: Axes, number: int) -> ScalarMappable:
        return painter.paint(axes, pressures[title][number], shown)

    return [
        snapshots_part(samples, title + plane.place, times, partial(paint, title), "pressure $p$")
        for title in titles
    ]


# Sections through a flow in 3D

_OFF_THE_WALLS = 0.4  # of the extent: how far from the domain's centre a section may lie
_SAME_ENERGY = 1e-4  # relative: closer energies are a tie, which the last axis wins


def _telling_section(samples: Samples, middle_of_control: np.ndarray) -> _Plane:
    """Of the three planes through the middle of the control, the one with the most energy along it."""
    centre = samples.box.mean(axis=0)
    is_inside = abs(middle_of_control - centre) < _OFF_THE_WALLS * samples.extent
    middle = np.where(is_inside, middle_of_control, centre)
    in_a_cell = samples.points[samples.cells[0]].mean(axis=0)  # for separate bodies, which all three may miss
    for point in (middle, in_a_cell):
        cuts = {axis: _section(samples, axis, level) for axis, level in enumerate(point)}
        sections = {axis: cut for axis, cut in cuts.items() if cut is not None}
        if sections:
            break
    energies = {axis: _energy(section) for axis, section in sections.items()}
    most = max(energies.values())
    axis = max(axis for axis, energy in energies.items() if energy >= (1 - _SAME_ENERGY) * most)
    level = point[axis] if abs(point[axis]) > NEGLIGIBLE * samples.extent[axis] else 0
    place = f", at ${samples.axes[axis]}$ = {level:.4g}"
    return _Plane(sections[axis], place, _observed_on_section(samples, axis, point[axis]))


def _observed_on_section(samples: Samples, axis: int, level: float) -> Region | None:
    region = observed_region(samples)
    if region is None:
        return None
    cut = _section(replace(samples, cells=region.cells, values={}), axis, level)
    return None if cut is None else Region(cut.cells, cut.points[cut.boundary], region.label)


def _energy(plane: Samples) -> float:
    """The integral of the square of the controlled velocity along the plane, up to a factor."""
    corners = plane.points[plane.cells]
    areas = abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    squares = (_in_plane(plane, _WITH) ** 2).sum(axis=1)
    return float(areas @ squares[plane.cells].mean(axis=1))


def _section(samples: Samples, axis: int, level: float) -> Samples | None:
    """The fields on the plane where one coordinate has that level. Vectors keep all three components."""
    heights = samples.points[:, axis][samples.cells]
    cells = samples.cells[(heights.min(axis=1) <= level) & (level <= heights.max(axis=1))]
    if len(cells) == 0:
        return None
    normal = np.eye(3)[axis]
    plane = vtkPlane()
    plane.SetOrigin(*level * normal)
    plane.SetNormal(*normal)
    cutter = vtk3DLinearGridPlaneCutter()
    cutter.SetInputData(vtk_grid(samples.shape, samples.points, cells, samples.values))
    cutter.SetPlane(plane)
    if BEFORE_VTK_9_7:  # later versions always merge
        cutter.SetMergePoints(True)
    cutter.Update()
    cut = cutter.GetOutput()
    if cut.GetNumberOfCells() == 0:
        return None
    points = np.delete(vtk_to_numpy(cut.GetPoints().GetData()), axis, axis=1)
    triangles = vtk_to_numpy(cut.GetPolys().GetConnectivityArray()).reshape(-1, 3).copy()
    edges = facets_of(TRIANGLE, triangles)
    return Samples(
        TRIANGLE,
        points,
        nodes=np.arange(len(points)),
        cells=triangles,
        boundary=edges[unshared(edges)],
        values={name: vtk_to_numpy(cut.GetPointData().GetArray(name)).copy() for name in samples.values},
        axes=samples.axes.replace(samples.axes[axis], ""),
    )
