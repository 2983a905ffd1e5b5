"""A flow without and with control: streamlines over the speed, and the pressure. In 3D, on a section."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import FigureBase
from matplotlib.patches import FancyArrowPatch

from ..io.results.grids import section
from ..io.results.samples import Samples
from ..io.results.wall import wall_of
from .arrows import Arrows, controlled_part
from .canvas import Part
from .fields import Painter, limits_of
from .frames import Maps, colour_bar, seen_extent, stretch
from .streamlines import streamlines
from .tracer import AT_REST

SPEEDS = ListedColormap(colormaps["YlGnBu"](np.linspace(0, 0.68, 256)))  # light enough for black lines
LINES = 22  # across a square
WITHOUT, WITH, TARGET = "Without control", "With control", "Target"


def flow_parts(samples: Samples, uncontrolled: Samples | None) -> dict[str, list[Part]]:
    flows = {WITH: samples} if uncontrolled is None else {WITHOUT: uncontrolled, WITH: samples}
    velocities = {title: flow.values["state"] for title, flow in flows.items()}
    if "target" in samples.values:
        velocities[TARGET] = samples.values["target"]
    values = velocities | {f"{title} p": flow.values["pressure"] for title, flow in flows.items()}
    if samples.shape.dimension == 2:
        plane, where, arrows = replace(samples, values=values), "", _arrows(samples)
    else:
        (plane, where), arrows = _telling_section(samples, values), None
    speed, pressure = Maps(plane, len(velocities), long=1.9), Maps(plane, len(flows), long=1.9)

    def draw_speed(figure: FigureBase) -> None:
        speeds = {title: np.linalg.norm(plane.values[title], axis=1) for title in velocities}
        fastest = max(np.nanmax(np.append(field, 0)) for field in speeds.values()) or 1.0
        painter = Painter(plane, SPEEDS)
        for axes, title, has_bar in _panels(figure, speed, list(velocities), where):
            scale = painter.paint(axes, speeds[title], (0, fastest))
            _draw_streamlines(axes, plane, _in_plane(plane, title) / fastest)
            if (speeds[title] <= AT_REST * fastest).all():
                axes.text(0.5, 0.5, "at rest", ha="center", transform=axes.transAxes)
            if arrows is not None:
                axes.set(xlim=arrows.widened(plane.box)[:, 0], ylim=arrows.widened(plane.box)[:, 1])
                if title == WITH:
                    arrows.draw(axes)
            if has_bar:
                colour_bar(axes, scale, "speed $|u|$")

    def draw_pressure(figure: FigureBase) -> None:
        limits, painter = limits_of(np.array([plane.values[f"{title} p"] for title in flows])), Painter(plane)
        for axes, title, has_bar in _panels(figure, pressure, list(flows), where):
            scale = painter.paint(axes, plane.values[f"{title} p"], limits)
            if has_bar:
                colour_bar(axes, scale, "pressure $p$")

    return {"state": [Part(draw_speed, speed.height)], "pressure": [Part(draw_pressure, pressure.height)]}


def _panels(
    figure: FigureBase, maps: Maps, titles: list[str], where: str
) -> Iterator[tuple[Axes, str, bool]]:
    """Panels that stand side by side share the last one's colour bar."""
    for axes, title in zip(maps.axes(figure), titles, strict=True):
        axes.set_title(title + where)
        yield axes, title, maps.stacked or title == titles[-1]


def _arrows(samples: Samples) -> Arrows:
    wall = wall_of(samples)
    size, width = (controlled_part(samples, wall).extent * stretch(samples)).max(), seen_extent(samples).min()
    return Arrows.on(wall, np.clip(0.3 * size, 0.1 * width, 0.15 * width), stretch(samples))


def _in_plane(plane: Samples, name: str) -> np.ndarray:
    return plane.values[name][:, ["xyz".index(axis) for axis in plane.axes[:2]]]


def _telling_section(samples: Samples, values: dict[str, np.ndarray]) -> tuple[Samples, str]:
    """Of the three planes through the middle of the control, the one with the most energy along it."""
    middle, centre = controlled_part(samples, wall_of(samples)).box.mean(axis=0), samples.box.mean(axis=0)
    middle = np.where(abs(middle - centre) < 0.4 * samples.extent, middle, centre)  # and not along a wall
    in_a_cell = samples.points[samples.cells[0]].mean(axis=0)  # for separate bodies, which all three may miss
    for point in (middle, in_a_cell):
        cuts = [section(replace(samples, values=values), list(values), *plane) for plane in enumerate(point)]
        if any(cuts):
            break
    energies = np.array([-1 if cut is None else _energy(cut) for cut in cuts])
    axis = np.flatnonzero(energies >= (1 - 1e-4) * energies.max())[-1]
    chosen = cuts[axis]
    assert chosen is not None
    level = point[axis] if abs(point[axis]) > 1e-9 * samples.extent[axis] else 0
    return chosen, f", at ${samples.axes[axis]}$ = {level:.4g}"


def _energy(plane: Samples) -> float:
    corners = plane.points[plane.cells]
    areas = abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    return float(areas @ (_in_plane(plane, WITH) ** 2).sum(axis=1)[plane.cells].mean(axis=1))


def _draw_streamlines(axes: Axes, plane: Samples, velocity: np.ndarray) -> None:
    """Spaced evenly as they are seen."""
    width, length = np.sort(seen_extent(plane))
    spacing = width / np.clip(2.4 * LINES * width / length, 7, LINES) / stretch(plane)
    triangles = plane.triangles()
    triangles = triangles[np.isfinite(velocity).all(axis=1)[triangles].all(axis=1)]
    if len(triangles) == 0:
        return
    traced = streamlines(
        (plane.points - plane.box[0]) / spacing, triangles, velocity * spacing.min() / spacing
    )
    lines = [plane.box[0] + spacing * line for line in traced]
    axes.add_collection(
        LineCollection(lines, colors="0.1", linewidths=0.5, label="streamlines"), autolim=False
    )
    for line in lines:
        tail, head = map(tuple, line[len(line) // 2 - 1 :][:2])
        axes.add_artist(
            FancyArrowPatch(
                tail, head, arrowstyle="-|>", mutation_scale=7, color="0.1", linewidth=0, zorder=3
            )
        )
