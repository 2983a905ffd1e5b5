"""The boundary's side of a solution: its values, and in 2D its closed curves."""

from dataclasses import dataclass

import numpy as np

from .samples import Samples


@dataclass(frozen=True)
class Loop:
    """The start and the end of each edge in turn, as places in `Samples.boundary.ravel()`."""

    corners: np.ndarray
    arc_length: np.ndarray
    crosses_seam: bool  # and ends a period away from its start, so that it encloses nothing

    def node_lengths(self, stepwise: bool) -> np.ndarray:
        """The arc length of each corner's control node. That of a stepwise control is the edge's middle."""
        return self.arc_length.reshape(-1, 2).mean(axis=1).repeat(2) if stepwise else self.arc_length


def boundary_loops(samples: Samples) -> list[Loop]:
    """Each from its lower left, counter-clockwise or else up the axes, and the longest first."""
    places, node_of = (
        samples.points[samples.boundary.ravel()],
        samples.nodes[samples.boundary.ravel()].tolist(),
    )
    unused: dict[int, list[int]] = {}  # the corners at each node
    for corner, node in enumerate(node_of):
        unused.setdefault(node, []).append(corner)
    x, y = places.T
    loops = []
    for start in (node_of[corner] for corner in np.lexsort([y, x + y])):
        while unused[start]:
            path: list[int] = []
            node = start
            while not path or node != start:
                corner = unused[node].pop()
                path += [corner, corner ^ 1]  # the two ends of edge k are 2k and 2k + 1
                node = node_of[path[-1]]
                unused[node].remove(path[-1])
            loops.append(_loop(places, np.array(path)))
    # Loops of equal length keep their order, whatever their rounding errors.
    return sorted(loops, key=lambda loop: -float(f"{loop.arc_length[-1]:.10g}"))


def _loop(places: np.ndarray, corners: np.ndarray) -> Loop:
    steps = places[corners[1::2]] - places[corners[::2]]
    lengths, (x, y) = np.linalg.norm(steps, axis=1), steps.cumsum(axis=0).T
    crosses_seam = bool(np.hypot(x[-1], y[-1]) > 1e-6 * lengths.sum())
    if not (x[-1] + y[-1] > 0 if crosses_seam else x[:-1] @ y[1:] > x[1:] @ y[:-1]):
        corners, lengths = corners[::-1], lengths[::-1]
    return Loop(corners, np.append(0, lengths.cumsum()).repeat(2)[1:-1], crosses_seam)


@dataclass(frozen=True)
class Wall:
    """Each array has a row for each corner of each facet, as `Samples.boundary.ravel()` has.

    Attributes:
        nodes: the control's node that gives the corner its values.
        places: where that node lies.
    """

    nodes: np.ndarray
    places: np.ndarray
    values: dict[str, np.ndarray]

    @property
    def controlled(self) -> np.ndarray:
        return self.values["controlled"] > 0

    def only_controlled(self, name: str) -> np.ndarray:
        """NaN at the other corners."""
        return np.where(self.controlled, self.values[name].T, np.nan).T

    def each_node_once(self, corners: np.ndarray) -> np.ndarray:
        """Where in the list of corners each control node comes first."""
        first = np.sort(np.unique(self.nodes[corners], return_index=True)[1])
        return first[self.controlled[corners[first]]]


def wall_of(samples: Samples) -> Wall:
    points, width = samples.boundary.ravel(), samples.boundary.shape[1]
    values = {name: nodal[points] for name, nodal in samples.values.items()}
    values |= {name: rows.ravel() for name, rows in samples.traces.items()}
    if samples.stepwise:
        middles = samples.points[samples.boundary].mean(axis=1)
        return Wall(np.arange(len(points)) // width, middles.repeat(width, axis=0), values)
    return Wall(
        np.arange(len(points)) if samples.traces else samples.nodes[points], samples.points[points], values
    )


def by_position(places: np.ndarray) -> np.ndarray:
    """The order by z, y and x. Rounding errors, which depend on the partition, do not change it."""
    return np.lexsort(np.rint((places - places.min(axis=0)) * 2**30 / (np.ptp(places) or 1)).T)
