"""Periodic seams: pairs of boundary sides whose nodes are tied, on a mesh that stays open.

The sides are strata of a DMPlex label, so they follow the mesh through distribution, refinement and
checkpoints. They are matched in the DMPlex's own coordinates, which stay those of the file if the mesh moves.
"""

from collections.abc import Iterable
from typing import NamedTuple, TypedDict

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import make_mesh_from_mesh_topology
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..errors import InputError
from .cells import point_tree
from .nodal import place
from .parallel import global_count
from .spaces import facet_nodes, geometry_degree, labelled, node_coordinates

LABEL = "dbc_reduced_seam_sides"
MISFIT = 1e-3  # how far a node may lie from its place, for the distance to its nearest neighbour
LONE_MISFIT = 1e-6  # the same for a side of one facet, for its distance from the origin
_SEAMS = "dbc_reduced_seams"


class Seam(TypedDict):
    """A pair of periodic sides. It is a dictionary because saved solutions hold it as JSON."""

    name: str
    sides: list[int]  # two values of LABEL
    map: list[list[float]]  # [x, 1] @ map takes the first side to the second


class _Side(NamedTuple):
    """The nodes on one side of a seam, from all ranks."""

    numbers: np.ndarray  # global
    as_read: np.ndarray  # their places in the file
    present: np.ndarray  # their places now


def seams_of(mesh: fd.MeshGeometry) -> list[Seam]:
    """Return the seams that the mesh file declares."""
    return list(mesh.topology_dm.getAttr(_SEAMS) or [])


def set_seams(mesh: fd.MeshGeometry, seams: Iterable[Seam]) -> None:
    """Attach the seams to the mesh. Its DMPlex must have their sides in `LABEL`."""
    mesh.topology_dm.setAttr(_SEAMS, list(seams))


def fitted_map(source: np.ndarray, image: np.ndarray) -> np.ndarray:
    """Return the affine map that best takes the points to their images, in the form of `Seam.map`."""
    start = source.mean(axis=0)
    end = image.mean(axis=0)
    linear = np.linalg.lstsq(source - start, image - end, rcond=1e-9)[0]
    return np.vstack([linear, end - start @ linear])


class Periodicity:
    """The seams of a mesh that a problem joins.

    Args:
        named: A mask of the boundary facets that the problem names. A seam with one of them stays open.

    Attributes:
        joined: Whether any seam is joined.
        facets: A mask of the boundary facets on such seams.
        rotated: Whether one of them is no pure translation.
    """

    def __init__(self, mesh: fd.MeshGeometry, named: np.ndarray) -> None:
        self._mesh = mesh
        self._seams: list[Seam] = []
        self.facets = np.zeros(len(mesh.exterior_facets.facets), dtype=bool)
        for seam in seams_of(mesh):
            first, second = self._facets_of(seam)
            if global_count(mesh.comm, named & (first | second)) == 0:
                self._seams.append(seam)
                self.facets |= first | second
        self.joined = bool(self._seams)
        self.rotated = False
        if self.joined:
            self._as_read = make_mesh_from_mesh_topology(mesh.topology, mesh.name)
            self._require_matching_facets()
            self.rotated = self._is_rotated()

    def masters(self, space: WithGeometry) -> np.ndarray:
        """Return for each owned node of a scalar Lagrange space the lowest global number tied to it.

        A node where two seams meet is tied to several, so the pairs are read as the edges of a graph.
        """
        masters = space.dof_dset.lgmap.indices[: space.dof_dset.size].copy()
        if not self.joined:
            return masters
        pairs = np.hstack([[first.numbers, second.numbers] for first, second in self._matched_sides(space)])
        tied, ends = np.unique(pairs, return_inverse=True)
        graph = sparse.coo_array((np.ones(pairs.shape[1]), ends.reshape(2, -1)), shape=(len(tied), len(tied)))
        sets = connected_components(graph, directed=False)[1]
        lowest = tied[np.unique(sets, return_index=True)[1]]
        ours = np.isin(masters, tied)
        masters[ours] = lowest[sets[np.searchsorted(tied, masters[ours])]]
        return masters

    def _facets_of(self, seam: Seam) -> list[np.ndarray]:
        """Return a mask of the boundary facets for each of the two sides."""
        facets = self._mesh.exterior_facets.facets
        return [labelled(self._mesh, LABEL, value, facets) for value in seam["sides"]]

    def _gathered(self, rows: np.ndarray) -> np.ndarray:
        return np.concatenate(self._mesh.comm.allgather(rows))

    def _require_matching_facets(self) -> None:
        """Equal vertices are not enough: a square can be cut along either diagonal."""
        vertices = self._as_read.coordinates
        owned = self._mesh.exterior_facets.set.size
        centres = vertices.dat.data_ro_with_halos[facet_nodes(vertices.function_space())[:owned]].mean(axis=1)
        for seam in self._seams:
            first, second = self._facets_of(seam)
            _partners(seam, self._gathered(centres[first[:owned]]), self._gathered(centres[second[:owned]]))

    def _matched_sides(self, space: WithGeometry) -> list[tuple[_Side, _Side]]:
        """Return the two sides of each seam, with nodes that are tied in the same row."""
        as_read = node_coordinates(fd.FunctionSpace(self._as_read, space.ufl_element()))
        present = node_coordinates(space)
        on_facets = facet_nodes(space)

        def side(facets: np.ndarray) -> _Side:
            nodes = np.unique(on_facets[facets])
            numbers, rows = np.unique(self._gathered(space.dof_dset.lgmap.indices[nodes]), return_index=True)
            return _Side(
                numbers,
                self._gathered(as_read.dat.data_ro_with_halos[nodes])[rows],
                self._gathered(present.dat.data_ro_with_halos[nodes])[rows],
            )

        matched = []
        for seam in self._seams:
            first, second = map(side, self._facets_of(seam))
            order = _partners(seam, first.as_read, second.as_read)
            matched.append((first, _Side(*(column[order] for column in second))))
        return matched

    def _is_rotated(self) -> bool:
        """Judge by the present coordinates, in which the sides must still be images of each other."""
        space = fd.FunctionSpace(self._mesh, "CG", geometry_degree(self._mesh))
        rotated = False
        for seam, (first, second) in zip(self._seams, self._matched_sides(space), strict=True):
            slack = _slack(second.present)
            image = _mapped(first.present, fitted_map(first.present, second.present))
            _reject_strays(seam, second.present, image - second.present, slack)
            shifts = second.present - first.present
            if (np.linalg.norm(shifts - shifts.mean(axis=0), axis=1) > slack).any():
                rotated = True
        return rotated


def _mapped(points: np.ndarray, affine: np.ndarray) -> np.ndarray:
    return points @ affine[:-1] + affine[-1]


def _slack(points: np.ndarray) -> np.ndarray:
    """Return how far each point may lie from its place. A lone one has only its coordinates to go by."""
    if len(points) == 1:
        return LONE_MISFIT * np.linalg.norm(points, axis=1) + np.finfo(float).tiny
    return MISFIT * point_tree(points).query(points, k=2)[0][:, 1]


def _partners(seam: Seam, source: np.ndarray, image: np.ndarray) -> np.ndarray:
    """Return for each point of the first side its row among those of the second."""
    if len(source) != len(image) or len(source) == 0:
        raise _mismatch(seam, f"in their number of facets or nodes, {len(source)} and {len(image)}")
    moved = _mapped(source, np.array(seam["map"]))
    order = point_tree(image).query(moved)[1]
    _reject_strays(seam, source, moved - image[order], _slack(image)[order])
    if len(np.unique(order)) < len(order):
        raise _mismatch(seam, "in that two nodes of one have the same partner")
    return order


def _reject_strays(seam: Seam, points: np.ndarray, gaps: np.ndarray, slack: np.ndarray) -> None:
    excess = np.linalg.norm(gaps, axis=1) - slack
    if excess.max() > 0:
        raise _mismatch(seam, f"at {place(points[excess.argmax()])}")


def _mismatch(seam: Seam, where: str) -> InputError:
    return InputError(
        "mesh",
        f"the sides of the periodic seam {seam['name']} do not match {where}; mesh, move and refine both "
        "alike, or name one in control_on or fixed to keep the seam as boundary",
    )
