"""A field on a domain in 2D or 3D at a few times, side by side on one colour scale."""

from collections.abc import Callable, Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import FigureBase

from ..fem.sensors import Readings
from ..io.results.samples import Samples
from ..io.results.series import Series
from .canvas import Part, legend_below, titled, without_offset
from .domain import Painter, Range, range_of, seen_extent, target_note
from .readings import mark_sensors

SNAPSHOTS = 4
_WIDTH = 11
_IN_ONE_ROW = 1.4  # the ratio of a domain's width to its height up to which all views stand in one row
_TALLEST = 4.5  # a view, in inches


def time_label(time: float) -> str:
    return f"$t$ = {time:.4g}"


def snapshots_part(
    samples: Samples,
    title: str,
    times: np.ndarray,
    paint: Callable[[Axes, int], ScalarMappable],
    symbol: str,
    viewpoint: Mapping[str, float] | None = None,
) -> Part:
    """A view for each of the times.

    Args:
        paint: draws the view of that number. All must have the same colour scale.
        symbol: what the colours stand for.
        viewpoint: in 3D, the elevation and the azimuth.
    """
    is_flat = samples.shape.dimension == 2
    extent = seen_extent(samples)
    ratio = extent[0] / extent[1] if is_flat else 1.0
    columns = SNAPSHOTS if ratio <= _IN_ONE_ROW else 2
    rows = -(-len(times) // columns)
    projection = {} if is_flat else {"projection": "3d", **(viewpoint or {})}

    def draw(figure: FigureBase) -> None:
        panels = [figure.add_subplot(rows, columns, place + 1, **projection) for place in range(len(times))]
        for number, (axes, time) in enumerate(zip(panels, times, strict=True)):
            scale = paint(axes, number)
            axes.set_title(time_label(time), pad=None if is_flat else 20)
            if is_flat:
                axes.locator_params(axis="x", nbins=12 // columns)
                axes.label_outer()
        bar = figure.colorbar(scale, ax=panels, label=symbol, shrink=0.85, pad=0.02 if is_flat else 0.05)
        without_offset(bar.ax)
        if any(label == "sensor" for label in panels[0].get_legend_handles_labels()[1]):
            legend_below(figure, panels)

    view_height = min(0.75 * _WIDTH / columns / ratio, _TALLEST)
    return titled(Part(draw, 0.6 + rows * (view_height + (0.4 if is_flat else 0.7)), _WIDTH), title)


def shown_target(series: Series, levels: np.ndarray) -> tuple[np.ndarray | None, str]:
    """The target at these levels, if it needs views of its own, or else a note for the state's title."""
    if "target" not in series.fields:
        return None, ""
    target = series.values("target", levels)
    is_constant = len(series.fields["target"].table.values) == 1 and (target == target[0, 0]).all()
    return (None, target_note(target[0, 0])) if is_constant else (target, "")


def state_snapshots(samples: Samples, series: Series, readings: Readings | None) -> list[Part]:
    """Each component of the state, above that of a target which is not constant."""
    levels = series.spread_levels(SNAPSHOTS)
    target, note = shown_target(series, levels)
    fields = {"State": series.values("state", levels)} | ({} if target is None else {"Target": target})
    is_flat = samples.shape.dimension == 2
    visible = slice(None) if is_flat else samples.surface.ravel()
    painter = Painter(samples)

    def part(title: str, values: np.ndarray, shown: Range) -> Part:
        def paint(axes: Axes, number: int) -> ScalarMappable:
            if readings is not None and is_flat and title.startswith("State"):
                mark_sensors(axes, readings)
            return painter.paint(axes, values[number], shown)

        return snapshots_part(samples, title, series.times[levels], paint, "$u$")

    parts = []
    for column, component in enumerate(samples.components(samples.values["state"])):
        scalars = {name: np.atleast_3d(values)[..., column] for name, values in fields.items()}
        shown = range_of(np.concatenate([values[:, visible] for values in scalars.values()]))
        which = f", component {component}" if component else ""
        parts += [part(name + which + note, values, shown) for name, values in scalars.items()]
    return parts
