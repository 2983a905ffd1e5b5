"""Refuses cells that overlap, and reports parts that touch without sharing their nodes.

Once no cell is folded over its neighbour, the number of cells that cover a point is the winding number of
the boundary around it. That number changes along the boundary only where the boundary meets itself.
"""

import numpy as np

from ....fem.cells import point_tree
from ..contents import MeshFault, place
from ..facets import Facets
from .surface import Surface, dot

CURE = "in Gmsh with BooleanFragments or Coherence, in Abaqus with Merge/Cut Instances"
MOST_PROBES = 20_000
_ASKEW = np.sqrt([2.0, 3.0, 7.0])  # weights that keep a probe's ray off the edges of a regular grid


def check_geometry(
    facets: Facets, points: np.ndarray, cells: np.ndarray, right_handed: np.ndarray
) -> list[str]:
    """Returns notices."""
    facets.reject_overlaps(points, right_handed)
    if len(facets.boundary) == 0:
        raise MeshFault("has cells that close up without a boundary; mesh again")
    surface = Surface(facets, points, cells)
    meets = np.zeros(len(surface.cells), dtype=bool)
    slack = surface.rounding + surface.bulge
    hanging = [np.zeros((0, points.shape[1]))]
    for ours, theirs in surface.boxes_meeting(surface.low, surface.high):
        distinct = surface.cells[ours] != surface.cells[theirs]
        ours, theirs = ours[distinct], theirs[distinct]
        np.maximum.at(slack, ours, surface.rounding[theirs] + surface.bulge[theirs])
        # Neighbours that face the same way can neither cross nor touch, and nearly all pairs are such.
        shared = surface.vertices[theirs][:, :, None] == surface.vertices[ours][:, None]
        facing = dot(surface.normals[ours], surface.normals[theirs])
        suspect = ~shared.any(axis=(1, 2)) | (facing < 0.7)
        ours, theirs, shared = ours[suspect], theirs[suspect], shared[suspect].any(axis=2)
        touch, places = _touching(surface, ours, theirs, shared, facing[suspect] < -0.99)
        hanging.append(places)
        meeting = touch | _crossing(surface, ours, theirs, shared)
        meets[ours[meeting]] = meets[theirs[meeting]] = True
    _reject_covered(surface, meets, slack)
    return _notices(surface, points, np.concatenate(hanging))


def _overlap(where: np.ndarray) -> MeshFault:
    return MeshFault(f"has overlapping cells at {place(where)}; make the parts one conforming mesh, {CURE}")


def _touching(
    surface: Surface, ours: np.ndarray, theirs: np.ndarray, shared: np.ndarray, opposed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which of their patches have a vertex or the centre on ours, and such places off our vertices."""
    corners = surface.corners[theirs]
    places = np.concatenate([corners, corners.mean(axis=1, keepdims=True)], axis=1)
    reach = np.minimum(surface.rounding[ours], surface.rounding[theirs])
    # Two patches that leave a common vertex face to face are a crack even if rounding has opened it a little.
    crack = opposed & shared.any(axis=1)
    reach[crack] = np.maximum(reach, 1e-4 * np.minimum(surface.size[ours], surface.size[theirs]))[crack]
    near = (abs(surface.above(ours, places)) <= reach[:, None]) & np.column_stack([~shared, opposed])
    pairs, which = np.nonzero(near)
    on = surface.within(ours[pairs], places[pairs, which]) >= -reach[pairs]
    pairs, which = pairs[on], which[on]
    found = places[pairs, which]
    to_vertex = np.linalg.norm(surface.corners[ours[pairs]] - found[:, None], axis=-1).min(axis=1)
    to_centre = np.linalg.norm(surface.corners[ours[pairs]].mean(axis=1) - found, axis=-1)
    twins = (which == corners.shape[1]) & (to_centre <= 2 * reach[pairs])
    hanging = (to_vertex > 2 * surface.rounding[ours[pairs]]) & ~twins
    order = np.argsort(which[hanging] == corners.shape[1], kind="stable")  # vertices before centres
    return np.bincount(pairs, minlength=len(ours)) > 0, found[hanging][order]


def _crossing(surface: Surface, ours: np.ndarray, theirs: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """Which of their patches have an edge through ours. If it passes through by a margin, cells overlap."""
    corners = surface.corners[theirs]
    start = np.where(shared, 0, surface.above(ours, corners))
    end = np.roll(start, -1, axis=1)
    clear = np.minimum(abs(start), abs(end))
    pairs, edge = np.nonzero((start * end < 0) & (clear > surface.rounding[ours, None]))
    fraction = (start[pairs, edge] / (start - end)[pairs, edge])[:, None]
    hits = (1 - fraction) * corners[pairs, edge] + fraction * corners[pairs, (edge + 1) % corners.shape[1]]
    within = surface.within(ours[pairs], hits)
    slack = sum(surface.rounding[side[pairs]] + surface.bulge[side[pairs]] for side in (ours, theirs))
    through = (within > slack) & (clear[pairs, edge] > slack)
    if through.any():
        raise _overlap(hits[through][0])
    return np.bincount(pairs[within >= -surface.rounding[ours[pairs]]], minlength=len(ours)) > 0


def _reject_covered(surface: Surface, meets: np.ndarray, slack: np.ndarray) -> None:
    """Counts the cells over a point just inside each sheet, and near the corners of patches that meet."""
    sheets = np.unique(surface.sheets(meets), return_index=True)[1]
    if len(sheets) == 1:
        return
    width = surface.corners.shape[1]
    weights = np.vstack([_ASKEW[:width], _ASKEW[:width] + 200 * np.eye(width)])
    weights /= weights.sum(axis=1, keepdims=True)
    met = np.flatnonzero(meets)
    met = met[:: 1 + len(met) * (width + 1) // MOST_PROBES]
    sheets = np.concatenate([sheets[~meets[sheets]], met])
    patches = np.concatenate([sheets, np.repeat(met, width)])
    rows = np.concatenate([np.zeros(len(sheets), dtype=int), np.tile(np.arange(1, width + 1), len(met))])
    probes = np.einsum("pk,pki->pi", weights[rows], surface.corners[patches])
    # Deeper than rounding, a hanging node's crack and the chords of curved facets can account for.
    depth = np.maximum(3 * slack[patches], 2e-4 * surface.size[patches]) / surface.depth[patches]
    probes += np.minimum(depth, 0.9)[:, None] * (surface.inside[patches] - probes)

    ends = probes.copy()
    ends[:, 0] = surface.high[:, 0].max()
    covers = np.zeros(len(probes))
    for rays, hit in surface.boxes_meeting(probes, ends):
        aslant = abs(surface.normals[hit, 0]) > 1e-14
        rays, hit = rays[aslant], hit[aslant]
        places, along = probes[rays], surface.normals[hit, 0]
        ahead = -surface.above(hit, places[:, None])[:, 0] / along
        places[:, 0] += ahead
        np.add.at(covers, rays, np.sign(along) * ((ahead > 0) & (surface.within(hit, places) > 0)))
    if (covers > 1).any():
        raise _overlap(probes[covers.argmax()])


def _notices(surface: Surface, points: np.ndarray, hanging: np.ndarray) -> list[str]:
    vertices, reach = np.unique(surface.vertices), np.zeros(len(points))
    reach[surface.vertices] = 2 * surface.rounding[:, None]
    tree = point_tree(points[vertices])
    doubled = points[vertices[tree.query(points[vertices], k=2)[0][:, 1] <= reach[vertices]]]
    gaps, nearest = tree.query(points[surface.middles])
    hanging = np.concatenate([hanging, points[surface.middles[gaps <= reach[vertices[nearest]]]]])
    notices = []
    if len(doubled):
        notices.append(
            f"has {len(doubled)} distinct points that share their places, such as {place(doubled[0])}, "
            f"so it is cut there and the cut is boundary; unless a slit is meant, merge them, {CURE}"
        )
    if len(hanging):
        notices.append(
            f"has hanging nodes, or parts that touch without sharing nodes, such as at {place(hanging[0])}, "
            "so it is cut there and the cut is boundary; unless a slit is meant, merge the parts into one "
            f"conforming mesh, {CURE}"
        )
    return notices
