"""A vector control as arrows on the wall."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import FigureBase

from ...domain.cells import point_tree
from ..samples import Samples
from ..wall import Wall, by_position
from .canvas import Part
from .fields import Painter
from .frames import frame_3d, is_to_scale, outline

COLOUR, DOMAIN = "#d1261c", ListedColormap(["#e1ecf7"])


@dataclass(frozen=True)
class Arrows:
    """Each starts at a control node."""

    tails: np.ndarray
    vectors: np.ndarray
    largest: float  # of |g|

    @classmethod
    def on(cls, wall: Wall, longest: float) -> "Arrows":
        """As many as there is room for, the longer ones first."""
        corners = by_position(wall.places)
        corners = corners[wall.each_node_once(corners)]
        places, g = wall.places[corners], wall.values["control"][corners]
        sizes = np.linalg.norm(g, axis=1)
        largest = sizes.max() or 1.0
        tree, free, chosen = point_tree(places), sizes > 0.01 * largest, []
        for node in np.argsort(-(sizes / largest).round(6), kind="stable"):
            if free[node]:
                chosen.append(node)
                free[tree.query_ball_point(places[node], longest * (0.21 if g.shape[1] == 2 else 0.55))] = (
                    False
                )
        return cls(places[chosen], g[chosen] * longest / largest, sizes.max())

    def widened(self, box: np.ndarray) -> np.ndarray:
        """The box, with room for the arrows."""
        ends = np.concatenate([box, self.tails + 1.1 * self.vectors])
        return np.array([ends.min(axis=0), ends.max(axis=0)])

    def draw(self, axes: Axes) -> None:
        if len(self.tails) == 0:
            return
        if self.tails.shape[1] == 3:
            axes.quiver(*self.tails.T, *self.vectors.T, color=COLOUR, linewidth=0.9)
            return
        (x, y), (u, v) = self.tails.T, self.vectors.T
        axes.quiver(
            x,
            y,
            u,
            v,
            color=COLOUR,
            zorder=4,
            angles="xy",
            scale_units="xy",
            scale=1,
            units="inches",
            width=0.012,
            headwidth=4,
        )


def controlled_box(samples: Samples, wall: Wall) -> np.ndarray:
    """Around the facets that have a control node."""
    touched = wall.controlled.reshape(samples.boundary.shape).any(axis=1)
    corners = samples.points[samples.boundary[touched].ravel()]
    return np.array([corners.min(axis=0), corners.max(axis=0)])


def arrows_part(samples: Samples, wall: Wall) -> Part:
    """A close view of the controlled boundary."""
    box, flat = controlled_box(samples, wall), samples.shape.dimension == 2
    size = np.ptp(box, axis=0).max()
    arrows = Arrows.on(wall, min(0.25 * size, (0.2 if flat else 0.35) * samples.extent.min()))
    view = arrows.widened(box if flat else samples.box) + np.array([[-1], [1]]) * 0.08 * size * flat

    def draw(figure: FigureBase) -> None:
        axes = figure.add_subplot(projection=None if flat else "3d")
        if flat:
            Painter(samples, DOMAIN).paint(axes, np.zeros(len(samples.points)), (-1, 1.1))
            axes.set(xlim=view[:, 0], ylim=view[:, 1])
        else:
            outline(axes, samples)
            frame_3d(axes, view)
        arrows.draw(axes)
        longest = f"the longest arrow is $|g|$ = {arrows.largest:.3g}" if arrows.largest else "it is zero"
        axes.set_title(f"Control on the wall; {longest}")

    width, height = np.ptp(view, axis=0)[:2]
    return Part(
        draw, float(np.clip(1 + 8 * height / width, 2.2, 4.4)) if flat and is_to_scale(samples) else 4.4
    )
