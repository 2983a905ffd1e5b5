"""A vector control as arrows on the wall."""

from dataclasses import dataclass, replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import FigureBase

from ..fem.cells import point_tree
from ..io.results.samples import Samples
from ..io.results.wall import Wall, by_position
from .canvas import Part
from .fields import Painter
from .frames import frame_3d, outline, seen_extent, stretch

COLOUR, DOMAIN = "#d1261c", ListedColormap(["#e1ecf7"])


@dataclass(frozen=True)
class Arrows:
    """Each starts at a control node."""

    tails: np.ndarray
    vectors: np.ndarray
    reach: np.ndarray  # of the longest, if it pointed along each axis
    largest: float  # of |g|

    @classmethod
    def on(cls, wall: Wall, longest: float, stretch: np.ndarray) -> "Arrows":
        """As many as there is room for, the longer ones first. Their lengths are those that one sees."""
        corners = by_position(wall.places)
        corners = corners[wall.each_node_once(corners)]
        places, g = wall.places[corners] * stretch, wall.values["control"][corners]
        sizes = np.linalg.norm(g, axis=1)
        largest, spacing = sizes.max() or 1.0, longest * (0.21 if g.shape[1] == 2 else 0.55)
        tree, free, chosen = point_tree(places), sizes > 0.01 * largest, []
        for node in np.argsort(-(sizes / largest).round(6), kind="stable"):
            if free[node]:
                chosen.append(node)
                free[tree.query_ball_point(places[node], spacing)] = False
        return cls(
            places[chosen] / stretch, g[chosen] * longest / largest / stretch, longest / stretch, sizes.max()
        )

    def widened(self, box: np.ndarray) -> np.ndarray:
        """The box, with room for the arrows."""
        tips, margin = self.tails + self.vectors, 0.15 * self.reach
        ends = np.concatenate([box, tips - margin, tips + margin])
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


def controlled_part(samples: Samples, wall: Wall) -> Samples:
    """With only those facets as its boundary and its surface that have a control node."""
    facets = samples.boundary[wall.controlled.reshape(samples.boundary.shape).any(axis=1)]
    return replace(samples, boundary=facets, nodes=np.arange(len(samples.points)), vertices=None)


def is_enclosed(part: Samples, whole: Samples) -> bool:
    """Whether it is an obstacle, which may reach from wall to wall. The outer walls would hide it."""
    touching = abs(part.box - whole.box) <= 1e-9 * whole.extent
    return bool(touching.sum() == 0 or (touching.sum() == 2 and touching.all(axis=0).any()))


def arrows_part(samples: Samples, wall: Wall) -> Part:
    """A close view of the controlled boundary."""
    part, flat, scale = controlled_part(samples, wall), samples.shape.dimension == 2, stretch(samples)
    size = (part.extent * scale).max()
    arrows = Arrows.on(wall, min(0.25 * size, (0.3 if flat else 0.35) * seen_extent(samples).min()), scale)
    seen = part if flat or is_enclosed(part, samples) else samples
    view = arrows.widened(seen.box) + [[-0.3], [0.3]] * arrows.reach * flat

    def draw(figure: FigureBase) -> None:
        axes = figure.add_subplot(projection=None if flat else "3d")
        if flat:
            Painter(samples, DOMAIN).paint(axes, np.zeros(len(samples.points)), (-1, 1.1))
            axes.set(xlim=view[:, 0], ylim=view[:, 1])
        else:
            outline(axes, seen)
            frame_3d(axes, view)
        arrows.draw(axes)
        longest = f"the longest arrow is $|g|$ = {arrows.largest:.3g}" if arrows.largest else "it is zero"
        axes.set_title(f"Control on the wall; {longest}")

    width, height = (np.ptp(view, axis=0) * scale)[:2]
    return Part(draw, float(np.clip(1 + 8 * height / width, 2.2, 4.4)) if flat else 4.4)
