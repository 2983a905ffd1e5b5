"""The facets of a mesh, and whether its cells form one conforming mesh.

Once no cell is folded over its neighbour, the number of cells that cover a point is the winding number of
the boundary around it. That number changes along the boundary only where the boundary meets itself. So the
check needs the boundary alone: it finds those places, and counts the cells over a few points near them.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from rtree import index
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...fem.cells import Shape, distinct_rows, facets_of, point_tree
from .contents import MeshFault, place

SINGLE_PRECISION = 3e-7  # a few units in the last place, for the size of the coordinates
CHUNK = 20_000  # boxes in one search, to bound the memory
MOST_PROBES = 20_000  # to bound the time where a great part of the boundary meets itself
SAME_WAY = 0.7  # the cosine between the normals of neighbours that can neither cross nor touch
FACE_TO_FACE = -0.99  # and that between the two sides of a crack
CRACK = 1e-4  # the widest gap that counts as a crack, for the size of the facet
MOST_ROUNDING = 1e-3  # the farthest that rounding is taken to move a point, for the size of the facet
EDGE_ON = 1e-14  # a patch whose normal has less along a ray is parallel to it
BULGE_MARGIN = 1.5  # a curved facet may lie this much farther from its chord than its nodes do
_ASKEW = np.sqrt([2.0, 3.0, 7.0])  # weights that keep a probe's ray off the edges of a regular grid
_NEAR_CORNER = 200  # the added weight that takes a probe near one corner


class Facets:
    """The facets of the cells. A slot is one facet of one cell: cell × facets per cell + local number.

    Attributes:
        rows: The vertices of each slot.
        first, count: For each distinct facet, its first slot and its number of slots.
        group: The distinct facet of each slot.
        boundary: The slots of the facets that have only one.
    """

    def __init__(self, shape: Shape, cells: np.ndarray, point_count: int) -> None:
        self.shape = shape
        self.cells = cells
        self.point_count = point_count
        self.rows = facets_of(shape, cells[:, : shape.vertices])
        self.first, self.count, self.group = distinct_rows(self.rows)
        self.boundary = self.first[self.count == 1]

    def find(self, wanted: np.ndarray) -> np.ndarray:
        """Return the first slot of the facet that has each row's vertices, or −1 if there is none."""
        return matching_rows(self.rows, wanted, self.point_count)

    def between(self, points: np.ndarray) -> np.ndarray:
        """Return the slots of the boundary facets whose vertices are all among the points."""
        candidates = np.sort(self.boundary[self._by_first_vertex[np.unique(points)].indices])
        return candidates[np.isin(self.rows[candidates], points).all(axis=1)]

    @cached_property
    def _by_first_vertex(self) -> sparse.csr_array:
        """Points by boundary facets. With it, the search for a small set does not pass over all facets."""
        count = len(self.boundary)
        entries = (self.rows[self.boundary, 0], np.arange(count))
        return sparse.csr_array((np.ones(count, dtype=bool), entries), shape=(self.point_count, count))

    def local_middles(self, slots: np.ndarray) -> np.ndarray:
        """Return for each slot the columns of `cells` that hold its second-order nodes."""
        shape = self.shape
        middles = list(enumerate(shape.middles, shape.vertices))[: self.cells.shape[1] - shape.vertices]
        table = [[k for k, ends in middles if set(ends) <= set(facet)] for facet in shape.facets]
        return np.array(table, dtype=int)[slots % len(shape.facets)]

    def middles(self, slots: np.ndarray) -> np.ndarray:
        """Return the second-order nodes of each slot."""
        return np.take_along_axis(
            self.cells[slots // len(self.shape.facets)], self.local_middles(slots), axis=1
        )


def matching_rows(rows: np.ndarray, wanted: np.ndarray, point_count: int) -> np.ndarray:
    """Return for each wanted row the first of `rows` with the same points, or −1. Wanted points may be −1."""
    is_named = np.zeros(point_count + 1, dtype=bool)
    is_named[wanted] = True
    candidates = np.flatnonzero(is_named[rows[:, 0]])
    candidates = candidates[is_named[rows[candidates]].all(axis=1)]
    first, _, group = distinct_rows(np.concatenate([rows[candidates], wanted]))
    origins = np.concatenate([candidates, np.full(len(wanted), -1)])
    return origins[first[group[len(candidates) :]]]


def check_geometry(
    facets: Facets, points: np.ndarray, right_handed: np.ndarray, how_to_merge: str
) -> list[str]:
    """Refuse cells that overlap, and return notices of parts that touch without sharing their nodes.

    Args:
        facets: Those of the cells.
        points: The coordinates.
        right_handed: A mask of the cells with a positive Jacobian determinant.
        how_to_merge: The advice for the program that made the mesh.
    """
    _reject_folded_neighbours(facets, points, right_handed)
    if len(facets.boundary) == 0:
        raise MeshFault("has cells that close up without a boundary; mesh again")
    surface = _Surface(facets, points)
    contacts = _contacts(surface)
    overlap = contacts.overlap if contacts.overlap is not None else _covered_twice(surface, contacts)
    if overlap is not None:
        raise MeshFault(
            f"has overlapping cells at {place(overlap)}; make the parts one conforming mesh, {how_to_merge}"
        )
    return _notices(surface, points, contacts.hanging, how_to_merge)


def _reject_folded_neighbours(facets: Facets, points: np.ndarray, right_handed: np.ndarray) -> None:
    """A facet has one cell on each side at most. Then the two run through it in opposite senses."""

    def where(facet: np.intp) -> str:
        return place(points[facets.rows[facets.first[facet]]].mean(axis=0))

    if facets.count.max() > 2:
        raise MeshFault(
            f"has overlapping cells: {facets.count.max()} share the facet at {where(facets.count.argmax())}; "
            "mesh again"
        )
    forward = _runs_forward(facets.rows) == np.repeat(right_handed, len(facets.shape.facets))
    folded = (facets.count == 2) & (np.bincount(facets.group, weights=forward) != 1)
    if folded.any():
        raise MeshFault(
            f"has overlapping cells: the two at the facet {where(folded.argmax())} lie on the same side "
            "of it; mesh again"
        )


def _runs_forward(rows: np.ndarray) -> np.ndarray:
    """Return a mark that stays if a facet's vertices are rotated, and changes if they are reversed."""
    columns = rows.T
    if len(columns) == 2:
        return columns[0] < columns[1]
    if len(columns) == 3:
        return (columns[0] < columns[1]) ^ (columns[1] < columns[2]) ^ (columns[0] < columns[2])
    lowest = rows.argmin(axis=1)
    every = np.arange(len(rows))
    return rows[every, (lowest + 1) % 4] < rows[every, lowest - 1]


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i", left, right)


class _Boxes:
    """Boxes along the axes, by their lowest and highest corners, in a search tree."""

    def __init__(self, low: np.ndarray, high: np.ndarray) -> None:
        self.low = low
        self.high = high
        settings = index.Property(dimension=low.shape[1], leaf_capacity=16, index_capacity=16)
        settings.near_minimum_overlap_factor = 8
        self._tree = index.Index((np.arange(len(low)), low, high), properties=settings)

    def meeting(self, low: np.ndarray, high: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield, in chunks, the pairs of one of the given boxes and one of these that it meets."""
        for start in range(0, len(low), CHUNK):
            chunk = slice(start, start + CHUNK)
            found, counts = self._tree.intersection_v(low[chunk], high[chunk])
            yield start + np.repeat(np.arange(len(counts)), counts.astype(int)), found

    def around(self, groups: np.ndarray) -> "_Boxes":
        """Return the bounding box of each group of these. The groups are numbered from 0."""
        low = np.full((groups.max() + 1, self.low.shape[1]), np.inf)
        high = -low
        np.minimum.at(low, groups, self.low)
        np.maximum.at(high, groups, self.high)
        return _Boxes(low, high)


class _Surface:
    """The boundary as flat patches: segments in 2D and triangles in 3D. Each array has a row for each.

    Attributes:
        vertices, corners: The numbers and the coordinates of a patch's vertices.
        cells, inside, depth: Its cell, the centre of that, and the distance from the centre to the patch.
        normals: Its unit normal, which points outwards.
        size: Its least height.
        bulge, rounding: How far the true facet may lie from it, by curvature and by rounding.
        boxes: Its bounding box.
        middles: All second-order nodes on the boundary.
    """

    def __init__(self, facets: Facets, points: np.ndarray) -> None:
        shape = facets.shape
        self.vertices = facets.rows[facets.boundary]
        self.cells = facets.boundary // len(shape.facets)
        self.middles = np.unique(facets.middles(facets.boundary))
        self.bulge = _bulge(facets, points)
        if self.vertices.shape[1] == 4:
            self._halve_quadrilaterals(points)
        self.corners = points[self.vertices]

        edges = self.corners[:, 1:] - self.corners[:, :1]
        normals = edges[:, 0, ::-1] * [1, -1] if shape.dimension == 2 else np.cross(edges[:, 0], edges[:, 1])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        self.inside = points[facets.cells[self.cells, : shape.vertices]].mean(axis=1)
        depth = _dot(self.corners[:, 0] - self.inside, normals)
        self.normals = np.where(depth[:, None] < 0, -normals, normals)
        self.depth = abs(depth)

        # The gradients of the barycentric coordinates, as unit vectors and the heights they belong to.
        gradients = np.linalg.inv(np.concatenate([edges, normals[:, None]], axis=1)).swapaxes(1, 2)[:, :-1]
        gradients = np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)
        self._heights = 1 / np.sqrt(_dot(gradients, gradients))
        self._inwards = gradients * self._heights[..., None]
        self.size = self._heights.min(axis=1)
        self.rounding = np.minimum(_rounding(points[np.unique(self.vertices)]), MOST_ROUNDING * self.size)

        margin = np.maximum(self.rounding, CRACK * self.size)[:, None]
        self.boxes = _Boxes(self.corners.min(axis=1) - margin, self.corners.max(axis=1) + margin)

    def _halve_quadrilaterals(self, points: np.ndarray) -> None:
        """A warped quadrilateral lies up to a quarter of its twist from its two triangles."""
        a, b, c, d = points[self.vertices.T]
        normals = np.cross(c - a, d - b)
        twist = abs(_dot(a - b + c - d, normals)) / np.linalg.norm(normals, axis=1)
        self.bulge = np.tile(self.bulge + twist / 4, 2)
        self.vertices = np.concatenate([self.vertices[:, [0, 1, 2]], self.vertices[:, [0, 2, 3]]])
        self.cells = np.tile(self.cells, 2)

    def above(self, patches: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Return how far each of a row of places lies outside the plane of its patch."""
        return _dot(places - self.corners[patches, :1], self.normals[patches, None])

    def within(self, patches: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Return how far each place lies within the rim of its patch, seen along the normal."""
        distances = _dot((places - self.corners[patches, 0])[:, None], self._inwards[patches])
        distances[:, 0] += self._heights[patches, 0]
        return distances.min(axis=1)

    def shells(self) -> np.ndarray:
        """Number the parts of the boundary that share no vertex. Each of them is closed."""
        count = self.vertices.max() + 1
        ends = (self.vertices[:, :-1].ravel(), self.vertices[:, 1:].ravel())
        graph = sparse.coo_array((np.ones(len(ends[0])), ends), shape=(count, count))
        of_vertices = connected_components(graph, directed=False)[1]
        return np.unique(of_vertices[self.vertices[:, 0]], return_inverse=True)[1]

    def sheets(self, apart: np.ndarray) -> np.ndarray:
        """Number the connected sheets. Patches that are masked as `apart` are sheets of their own."""
        count, width = self.vertices.shape
        rims = np.concatenate([np.delete(self.vertices, k, axis=1) for k in range(width)])
        first, sizes, group = distinct_rows(rims)
        ours = np.arange(len(rims)) % count
        theirs = first[group] % count
        joined = (sizes[group] == 2) & ~apart[ours] & ~apart[theirs]
        graph = sparse.coo_array(
            (np.ones(joined.sum()), (ours[joined], theirs[joined])), shape=(count, count)
        )
        return connected_components(graph, directed=False)[1]


def _bulge(facets: Facets, points: np.ndarray) -> np.ndarray:
    """Return how far each boundary facet may lie from its straight shape."""
    shape = facets.shape
    if facets.cells.shape[1] == shape.vertices:
        return np.zeros(len(facets.boundary))
    corners = points[facets.cells[facets.boundary // len(shape.facets), : shape.vertices]]
    straight = shape.straight_nodes(facets.cells.shape[1])[facets.local_middles(facets.boundary)] @ corners
    return BULGE_MARGIN * np.linalg.norm(points[facets.middles(facets.boundary)] - straight, axis=-1).max(
        axis=1
    )


def _rounding(coordinates: np.ndarray) -> float:
    """Return how far rounding may have moved a point: by single precision, or by text with 5 to 7 digits."""
    values = abs(coordinates[coordinates != 0])
    units = 10 ** np.floor(np.log10(values))

    def share_with(digits: int) -> float:
        scaled = values / units * 10 ** (digits - 1)
        return float(np.mean(abs(scaled - np.round(scaled)) < 1e-6))

    single = SINGLE_PRECISION * values.max()
    if (values * 2**12 % 1 == 0).all():  # numbers such as 1/64 have few digits, and are exact
        return single
    for digits in (5, 6, 7):
        # Of rounded numbers one in ten has a digit less. Of typed ones, most have.
        if share_with(digits) == 1 and share_with(digits - 1) < 0.7:
            return max(2 * units.max() * 10.0 ** (1 - digits), single)
    return single


class _Contacts(NamedTuple):
    """Where the boundary meets itself."""

    meets: np.ndarray  # a mask of the patches that touch or cross another
    slack: np.ndarray  # for each patch, the most rounding and bulge of itself and those near it
    hanging: np.ndarray  # places where a vertex or a centre lies on another patch, off its vertices
    overlap: np.ndarray | None = None  # a place where cells clearly overlap, which ends the search


def _contacts(surface: _Surface) -> _Contacts:
    meets = np.zeros(len(surface.cells), dtype=bool)
    slack = surface.rounding + surface.bulge
    hanging = [np.zeros((0, surface.corners.shape[2]))]
    # Only the two sides of a slit share a place. Among a pile of copies, the search would be quadratic.
    centres, copies = np.unique(surface.corners.mean(axis=1), axis=0, return_counts=True)
    if copies.max() > 2:
        return _Contacts(meets, slack, hanging[0], centres[copies.argmax()])

    for ours, theirs in surface.boxes.meeting(surface.boxes.low, surface.boxes.high):
        distinct = surface.cells[ours] != surface.cells[theirs]
        ours = ours[distinct]
        theirs = theirs[distinct]
        np.maximum.at(slack, ours, surface.rounding[theirs] + surface.bulge[theirs])
        pairs = _suspect_pairs(surface, ours, theirs)
        touches, places = _touching(surface, pairs)
        hanging.append(places)
        crosses, overlaps = _crossing(surface, pairs)
        if len(overlaps):
            return _Contacts(meets, slack, hanging[0], overlaps[0])
        meets[pairs.ours[touches | crosses]] = True
        meets[pairs.theirs[touches | crosses]] = True
    return _Contacts(meets, slack, np.concatenate(hanging))


class _Pairs(NamedTuple):
    """Pairs of patches that may touch or cross."""

    ours: np.ndarray
    theirs: np.ndarray
    shared: np.ndarray  # a mask of their vertices that are ours too
    opposed: np.ndarray  # a mask of the pairs that lie face to face


def _suspect_pairs(surface: _Surface, ours: np.ndarray, theirs: np.ndarray) -> _Pairs:
    """Neighbours that face the same way can neither cross nor touch, and nearly all pairs are such."""
    equal = surface.vertices[theirs][:, :, None] == surface.vertices[ours][:, None]
    facing = _dot(surface.normals[ours], surface.normals[theirs])
    suspect = ~equal.any(axis=(1, 2)) | (facing < SAME_WAY)
    return _Pairs(ours[suspect], theirs[suspect], equal[suspect].any(axis=2), facing[suspect] < FACE_TO_FACE)


def _touching(surface: _Surface, pairs: _Pairs) -> tuple[np.ndarray, np.ndarray]:
    """Return a mask of the pairs where theirs has a vertex or the centre on ours, and the hanging places."""
    ours, theirs, shared, opposed = pairs
    corners = surface.corners[theirs]
    centre = corners.shape[1]  # its index among the places
    places = np.concatenate([corners, corners.mean(axis=1, keepdims=True)], axis=1)
    reach = np.minimum(surface.rounding[ours], surface.rounding[theirs])
    # Two patches that leave a common vertex face to face are a crack even if rounding has opened it a little.
    crack = opposed & shared.any(axis=1)
    reach[crack] = np.maximum(reach, CRACK * np.minimum(surface.size[ours], surface.size[theirs]))[crack]

    near = (abs(surface.above(ours, places)) <= reach[:, None]) & np.column_stack([~shared, opposed])
    pair, which = np.nonzero(near)
    on = surface.within(ours[pair], places[pair, which]) >= -reach[pair]
    pair = pair[on]
    which = which[on]
    found = places[pair, which]

    our_corners = surface.corners[ours[pair]]
    to_vertex = np.linalg.norm(our_corners - found[:, None], axis=-1).min(axis=1)
    to_centre = np.linalg.norm(our_corners.mean(axis=1) - found, axis=-1)
    twins = (which == centre) & (to_centre <= 2 * reach[pair])
    hanging = (to_vertex > 2 * surface.rounding[ours[pair]]) & ~twins
    vertices_first = np.argsort(which[hanging] == centre, kind="stable")
    return np.bincount(pair, minlength=len(ours)) > 0, found[hanging][vertices_first]


def _crossing(surface: _Surface, pairs: _Pairs) -> tuple[np.ndarray, np.ndarray]:
    """Return a mask of the pairs where theirs has an edge through ours, and where one passes by a margin."""
    ours, theirs, shared, _ = pairs
    corners = surface.corners[theirs]
    start = np.where(shared, 0, surface.above(ours, corners))  # the height of each edge's start and end
    end = np.roll(start, -1, axis=1)
    clearance = np.minimum(abs(start), abs(end))
    pair, edge = np.nonzero((start * end < 0) & (clearance > surface.rounding[ours, None]))
    fraction = (start[pair, edge] / (start - end)[pair, edge])[:, None]
    hits = (1 - fraction) * corners[pair, edge] + fraction * corners[pair, (edge + 1) % corners.shape[1]]
    within = surface.within(ours[pair], hits)
    slack = sum(surface.rounding[side[pair]] + surface.bulge[side[pair]] for side in (ours, theirs))
    by_a_margin = (within > slack) & (clearance[pair, edge] > slack)
    crosses = np.bincount(pair[within >= -surface.rounding[ours[pair]]], minlength=len(ours)) > 0
    return crosses, hits[by_a_margin]


def _covered_twice(surface: _Surface, contacts: _Contacts) -> np.ndarray | None:
    """Return a point under more than one cell, if a probe finds one.

    A ray from the probe along x counts +1 for each patch that it leaves through, and −1 for each it enters.
    A shell adds up to 0 outside its bounding box, so the ray needs only the shells around the probe.
    """
    first_of_sheets = np.unique(surface.sheets(contacts.meets), return_index=True)[1]
    if len(first_of_sheets) == 1:
        return None
    probes = _probes(surface, contacts, first_of_sheets)
    shells = surface.shells()
    hulls = surface.boxes.around(shells)
    ends = probes.copy()
    for rays, around in hulls.meeting(probes, probes):
        np.maximum.at(ends[:, 0], rays, hulls.high[around, 0])
    covers = np.zeros(len(probes))
    for rays, patches in surface.boxes.meeting(probes, ends):
        own = shells[patches]
        in_hull = ((hulls.low[own] <= probes[rays]) & (probes[rays] <= hulls.high[own])).all(axis=1)
        counts = in_hull & (abs(surface.normals[patches, 0]) > EDGE_ON)
        rays = rays[counts]
        patches = patches[counts]
        along = surface.normals[patches, 0]
        hits = probes[rays]
        ahead = -surface.above(patches, hits[:, None])[:, 0] / along
        hits[:, 0] += ahead
        passes = (ahead > 0) & (surface.within(patches, hits) > 0)
        np.add.at(covers, rays[passes], np.sign(along[passes]))
    return probes[covers.argmax()] if (covers > 1).any() else None


def _probes(surface: _Surface, contacts: _Contacts, first_of_sheets: np.ndarray) -> np.ndarray:
    """Return a point just inside each sheet, and points near the corners of the patches that meet."""
    width = surface.corners.shape[1]
    weights = np.vstack([_ASKEW[:width], _ASKEW[:width] + _NEAR_CORNER * np.eye(width)])
    weights /= weights.sum(axis=1, keepdims=True)
    met = np.flatnonzero(contacts.meets)
    met = met[:: 1 + len(met) * (width + 1) // MOST_PROBES]
    central = np.concatenate([first_of_sheets[~contacts.meets[first_of_sheets]], met])
    patches = np.concatenate([central, np.repeat(met, width)])
    rows = np.concatenate([np.zeros(len(central), dtype=int), np.tile(np.arange(1, width + 1), len(met))])
    probes = np.einsum("pk,pki->pi", weights[rows], surface.corners[patches])
    # Deeper than rounding, a crack and the chords of curved facets can account for, but short of the centre.
    depth = np.maximum(3 * contacts.slack[patches], 2 * CRACK * surface.size[patches])
    share = np.minimum(depth / surface.depth[patches], 0.9)
    return probes + share[:, None] * (surface.inside[patches] - probes)


def _notices(surface: _Surface, points: np.ndarray, hanging: np.ndarray, how_to_merge: str) -> list[str]:
    vertices = np.unique(surface.vertices)
    reach = np.zeros(len(points))
    reach[surface.vertices] = 2 * surface.rounding[:, None]
    tree = point_tree(points[vertices])
    to_neighbour = tree.query(points[vertices], k=2)[0][:, 1]
    doubled = points[vertices[to_neighbour <= reach[vertices]]]
    to_vertex, nearest = tree.query(points[surface.middles])
    hanging = np.concatenate([hanging, points[surface.middles[to_vertex <= reach[vertices[nearest]]]]])
    notices = []
    if len(doubled):
        notices.append(
            f"has {len(doubled)} distinct points that share their places, such as {place(doubled[0])}, "
            f"so it is cut there and the cut is boundary; unless a slit is meant, merge them, {how_to_merge}"
        )
    if len(hanging):
        notices.append(
            f"has hanging nodes, or parts that touch without sharing nodes, such as at {place(hanging[0])}, "
            "so it is cut there and the cut is boundary; unless a slit is meant, merge the parts into one "
            f"conforming mesh, {how_to_merge}"
        )
    return notices
