"""The boundary's side of a solution: its values, and in 2D its closed curves."""

from dataclasses import dataclass, replace

import numpy as np

from .samples import Samples
from .series import Series

OF_THE_CONTROL = ("control", "amplitude", "lower", "upper", "multiplier", "active_lower", "active_upper")
_POSITION_STEPS = 2**30  # across the domain, when points are ordered
_LENGTH_DIGITS = 10  # when loops are ordered
_CLOSED = 1e-6  # a gap between a loop's ends, for its length, that is only rounding


@dataclass(frozen=True)
class Wall:
    """The fields on the boundary.

    Each array has a row for each corner of each facet, as `Samples.boundary.ravel()` has.

    Attributes:
        nodes: the control's node that gives the corner its values.
        places: where that node lies.
    """

    nodes: np.ndarray
    places: np.ndarray
    values: dict[str, np.ndarray]

    @property
    def controlled(self) -> np.ndarray:
        """Whether each corner is a control node."""
        return self.values["controlled"] > 0

    def only_controlled(self, name: str) -> np.ndarray:
        """The field at the control nodes, and NaN at the other corners."""
        return np.where(self.controlled, self.values[name].T, np.nan).T

    def each_node_once(self, corners: np.ndarray) -> np.ndarray:
        """Where in the list of corners each control node comes first."""
        first = np.sort(np.unique(self.nodes[corners], return_index=True)[1])
        return first[self.controlled[corners[first]]]


def wall_of(samples: Samples) -> Wall:
    """The values of all fields at the corners of the boundary's facets."""
    points = samples.boundary.ravel()
    corners = np.arange(len(points))
    values = {name: nodal[points] for name, nodal in samples.values.items()}
    values |= {name: rows.ravel() for name, rows in samples.traces.items()}
    if samples.stepwise:
        width = samples.boundary.shape[1]
        middles = samples.points[samples.boundary].mean(axis=1)
        return Wall(corners // width, middles.repeat(width, axis=0), values)
    nodes = corners if samples.traces else samples.nodes[points]
    return Wall(nodes, samples.points[points], values)


def wall_in_time(samples: Samples, series: Series) -> Wall:
    """The same, in which the fields of the control have a last axis for the levels 1 … N."""
    wall = wall_of(samples)
    names = [name for name in OF_THE_CONTROL if name in series.fields]
    by_level = {name: series.values(name, slice(1, None), samples.boundary.ravel()) for name in names}
    return replace(wall, values=wall.values | {name: np.moveaxis(by_level[name], 0, -1) for name in names})


def by_position(places: np.ndarray) -> np.ndarray:
    """The order by z, y and x. Rounding errors, which depend on the partition, do not change it."""
    steps = (places - places.min(axis=0)) * _POSITION_STEPS / (np.ptp(places) or 1)
    return np.lexsort(np.rint(steps).T)


@dataclass(frozen=True)
class Loop:
    """A closed curve of the boundary in 2D.

    Attributes:
        corners: the start and the end of each edge in turn, as places in `Samples.boundary.ravel()`.
        arc_length: at each of them.
        crosses_seam: it ends a period away from its start, so that it encloses nothing.
    """

    corners: np.ndarray
    arc_length: np.ndarray
    crosses_seam: bool

    def node_lengths(self, stepwise: bool) -> np.ndarray:
        """The arc length of each corner's control node. That of a stepwise control is the edge's middle."""
        return self.arc_length.reshape(-1, 2).mean(axis=1).repeat(2) if stepwise else self.arc_length


def boundary_loops(samples: Samples) -> list[Loop]:
    """The longest comes first. Each starts at its lower left, and runs counter-clockwise or up the axes."""
    places = samples.points[samples.boundary.ravel()]
    node_of = samples.nodes[samples.boundary.ravel()].tolist()
    unused: dict[int, list[int]] = {}  # the corners at each node
    for corner, node in enumerate(node_of):
        unused.setdefault(node, []).append(corner)
    x, y = places.T
    loops = []
    for corner in np.lexsort([y, x + y]):
        while unused[node_of[corner]]:
            loops.append(_oriented(places, _walk_around(node_of[corner], node_of, unused)))
    # Loops of equal length keep their order, whatever their rounding errors.
    return sorted(loops, key=lambda loop: -float(f"{loop.arc_length[-1]:.{_LENGTH_DIGITS}g}"))


def _walk_around(start: int, node_of: list[int], unused: dict[int, list[int]]) -> np.ndarray:
    """The corners along unused edges from a node back to it. They are taken out of `unused`."""
    path: list[int] = []
    node = start
    while not path or node != start:
        near_end = unused[node].pop()
        far_end = near_end ^ 1  # the two ends of edge k are 2k and 2k + 1
        node = node_of[far_end]
        unused[node].remove(far_end)
        path += [near_end, far_end]
    return np.array(path)


def _oriented(places: np.ndarray, corners: np.ndarray) -> Loop:
    steps = places[corners[1::2]] - places[corners[::2]]
    lengths = np.linalg.norm(steps, axis=1)
    x, y = steps.cumsum(axis=0).T
    crosses_seam = bool(np.hypot(x[-1], y[-1]) > _CLOSED * lengths.sum())
    runs_up_the_axes = x[-1] + y[-1] > 0
    has_positive_area = x[:-1] @ y[1:] > x[1:] @ y[:-1]  # by the shoelace formula
    if not (runs_up_the_axes if crosses_seam else has_positive_area):
        corners = corners[::-1]
        lengths = lengths[::-1]
    return Loop(corners, np.append(0, lengths.cumsum()).repeat(2)[1:-1], crosses_seam)
