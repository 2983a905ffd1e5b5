"""The picture of the control."""

import numpy as np
from matplotlib.figure import FigureBase

from ..io.results.samples import Samples
from ..io.results.wall import Wall, wall_of
from .arrows import arrows_part, controlled_part, is_enclosed
from .canvas import Part
from .curves import curves_part
from .fields import COLOURS, limits_of, paint_facets
from .frames import colour_bar, frame_3d

VIEWS = {"from above": (30, -60), "from below": (-30, 120)}


def control_parts(samples: Samples) -> list[Part]:
    wall = wall_of(samples)
    parts = [arrows_part(samples, wall)] if samples.is_spatial(wall.values["control"]) else []
    unknowns = _unknowns(samples, wall)
    if samples.shape.dimension == 2:
        return [*parts, curves_part(samples, wall, unknowns)]
    return parts + [_surface_part(samples, wall, symbol, own["control"]) for symbol, own in unknowns.items()]


def _unknowns(samples: Samples, wall: Wall) -> dict[str, dict[str, np.ndarray]]:
    """For each scalar that the bounds refer to, by its symbol: its values, bounds and active sets."""
    bounds = {name: wall.values[name] for name in ("lower", "upper", "active_lower", "active_upper")}
    if "amplitude" in wall.values:
        return {"amplitude $a$": bounds | {"control": wall.only_controlled("amplitude")}}
    fields = bounds | {"control": wall.only_controlled("control")}
    if fields["control"].ndim == 1:
        return {"$g$": fields | {"state": wall.values["state"]}}
    return {
        f"$g_{{{component}}}$": {name: values[:, number] for name, values in fields.items()}
        for number, component in enumerate(samples.components(fields["control"]))
    }


def _surface_part(samples: Samples, wall: Wall, symbol: str, control: np.ndarray) -> Part:
    """Facets with a node that is not controlled are grey. They are left out if they enclose the others."""
    values, facets = control.reshape(samples.boundary.shape), samples.points[samples.boundary]
    if is_enclosed(part := controlled_part(samples, wall), samples):
        touched = np.isfinite(values).any(axis=1)
        values, facets, box = values[touched], facets[touched], part.box
    else:
        box = samples.box

    def draw(figure: FigureBase) -> None:
        for place, (title, (elevation, azimuth)) in enumerate(VIEWS.items(), 1):
            axes = figure.add_subplot(1, 2, place, projection="3d", elev=elevation, azim=azimuth)
            scale = paint_facets(axes, facets, values, limits_of(control), COLOURS.with_extremes(bad="0.85"))
            frame_3d(axes, box)
            colour_bar(axes, scale, symbol)
            axes.set_title(f"Control, {title}", pad=16)

    return Part(draw, 3.8)
