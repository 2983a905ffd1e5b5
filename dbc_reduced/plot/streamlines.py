"""Evenly spaced streamlines, after Jobard and Lefer."""

import numpy as np

from ..fem.cells import point_tree
from .tracer import AT_REST, STEPS, Tracer

NEAREST = 0.3  # the least distance of two lines, for their spacing


def streamlines(points: np.ndarray, triangles: np.ndarray, velocity: np.ndarray) -> list[np.ndarray]:
    """Lines about 1 apart in the units of `points`, each in the direction of the flow. Speeds are up to 1."""
    tracer = Tracer(points, triangles, velocity)
    # Each vortex gets a line first, since a small one would fit between the others.
    rings = (_beside_vortices(points, triangles, velocity), NEAREST)
    lines, taken = [], np.empty((0, 2))
    for seeds, least_gap in (rings, (tracer.moving_places(), 1)):
        gaps = point_tree(taken).query(seeds, distance_upper_bound=2)[0]
        while (free := gaps >= least_gap).any():
            seeds, gaps = seeds[free], gaps[free]
            line = _line_through(seeds[nearest := gaps.argmin()], tracer, taken)
            gaps[nearest] = 0
            if len(line) > 1.5 * STEPS and np.ptp(line, axis=0).max() > NEAREST:
                lines.append(line)
                taken = np.concatenate([taken, line])
                gaps = np.minimum(gaps, point_tree(line).query(seeds, distance_upper_bound=2)[0])
    return lines


def _beside_vortices(points: np.ndarray, triangles: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """A place near each zero of the velocity that is no saddle and no corner of a wall."""
    u, v = velocity[triangles].transpose(2, 0, 1)
    weights = np.cross(u, v)  # those of the corners for which u and v vanish, times the determinant
    inside = abs(np.sign(weights).sum(axis=1)) >= 2  # in the cell, or on one of its edges
    inside &= np.hypot(u, v).max(axis=1) > AT_REST
    corners, weights = points[triangles[inside]], weights[inside]
    turning = weights.sum(axis=1) * np.linalg.det(corners[:, 1:] - corners[:, :1]) > 0
    centres = np.einsum("ck,ckx->cx", weights / weights.sum(axis=1, keepdims=True), corners)
    return centres[turning] + [0.4, 0]


def _line_through(seed: np.ndarray, tracer: Tracer, taken: np.ndarray) -> np.ndarray:
    ahead, closed = _until_it_returns(_clear_of(taken, tracer.trace(seed, forward=True)))
    if closed:
        return ahead
    behind, _ = _until_it_returns(_clear_of(taken, tracer.trace(seed, forward=False)))
    return np.concatenate([behind[:0:-1], ahead])


def _clear_of(taken: np.ndarray, line: np.ndarray) -> np.ndarray:
    """The line, up to where it comes near the others."""
    near = point_tree(taken).query(line, distance_upper_bound=NEAREST)[0] < NEAREST
    return line[: near.argmax()] if near.any() else line


def _until_it_returns(line: np.ndarray) -> tuple[np.ndarray, bool]:
    """The line, up to where it runs beside itself, and whether that closes it."""
    earlier, later = point_tree(line[:-1]).query_pairs(3 / STEPS, output_type="ndarray").T
    steps = np.diff(line, axis=0)
    beside = (later - earlier > STEPS) & ((steps[earlier] * steps[later]).sum(axis=1) > 0)
    if not beside.any():
        return line, False
    end = later[beside].min()
    misses = np.linalg.norm(line[end : end + STEPS] - line[0], axis=1)
    if misses.min() < 1.5 / STEPS:
        return np.concatenate([line[: end + misses.argmin()], line[:1]]), True
    return line[:end], False
