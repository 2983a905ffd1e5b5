"""The boundary of a 2D domain as closed curves."""

from dataclasses import dataclass

import numpy as np

from .sampling import Samples


@dataclass(frozen=True)
class Loop:
    """Its last point is its first node again."""

    points: np.ndarray
    arc_length: np.ndarray
    crosses_seam: bool  # and ends a period away from its start, so that it encloses nothing


def boundary_loops(samples: Samples) -> list[Loop]:
    """Each from its lower left, counter-clockwise or else up the axes, and the longest first."""
    edges, node_of = samples.boundary.tolist(), samples.nodes
    unused: dict[int, list[int]] = {}  # the edges at each node
    for number, ends in enumerate(node_of[samples.boundary].tolist()):
        for node in ends:
            unused.setdefault(node, []).append(number)
    corners = np.unique(samples.boundary)
    x, y = samples.points[corners].T
    loops = []
    for start in node_of[corners[np.lexsort([y, x + y])]].tolist():
        while unused[start]:
            path: list[list[int]] = []
            node = start
            while not path or node != start:
                number = unused[node].pop()
                path.append(edges[number] if node_of[edges[number][0]] == node else edges[number][::-1])
                node = node_of[path[-1][1]]
                unused[node].remove(number)
            loops.append(_loop(samples.points, np.array(path)))
    # Loops of equal length keep their order, whatever their rounding errors.
    return sorted(loops, key=lambda loop: -float(f"{loop.arc_length[-1]:.10g}"))


def _loop(points: np.ndarray, edges: np.ndarray) -> Loop:
    steps = points[edges[:, 1]] - points[edges[:, 0]]
    lengths, (x, y) = np.linalg.norm(steps, axis=1), steps.cumsum(axis=0).T
    crosses_seam = bool(np.hypot(x[-1], y[-1]) > 1e-6 * lengths.sum())
    if not (x[-1] + y[-1] > 0 if crosses_seam else x[:-1] @ y[1:] > x[1:] @ y[:-1]):
        edges, lengths = edges[::-1, ::-1], lengths[::-1]
    return Loop(np.append(edges[:, 0], edges[-1, 1]), np.append(0, lengths.cumsum()), crosses_seam)
