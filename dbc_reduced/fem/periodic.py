"""Periodic seams: pairs of boundary sides whose nodes are tied, on a mesh that stays open.

The sides are strata of a DMPlex label, so they follow the mesh through distribution, refinement and
checkpoints. They are matched in the DMPlex's own coordinates, which stay those of the file if the mesh moves.
"""

from collections.abc import Iterable
from typing import TypedDict

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import make_mesh_from_mesh_topology
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..errors import InputError
from .cells import point_tree
from .parallel import global_count
from .spaces import facet_nodes, geometry_degree, node_coordinates

LABEL = "dbc_reduced_seam_sides"
MISFIT = 1e-3  # how far a node may lie from its place, for the distance to its nearest neighbour
_SEAMS = "dbc_reduced_seams"


class Seam(TypedDict):
    name: str
    sides: list[int]  # two values of LABEL
    map: list[list[float]]  # [x, 1] @ map takes the first side to the second


def seams_of(mesh: fd.MeshGeometry) -> list[Seam]:
    return list(mesh.topology_dm.getAttr(_SEAMS) or [])


def set_seams(mesh: fd.MeshGeometry, seams: Iterable[Seam]) -> None:
    mesh.topology_dm.setAttr(_SEAMS, list(seams))


def fitted_map(source: np.ndarray, image: np.ndarray) -> np.ndarray:
    """The affine map that best takes the points to their images, in the form of `Seam.map`."""
    start, end = source.mean(axis=0), image.mean(axis=0)
    linear = np.linalg.lstsq(source - start, image - end, rcond=1e-9)[0]
    return np.vstack([linear, end - start @ linear])


class Periodicity:
    """The seams that are joined: those without a facet in `named`, a mask of the boundary facets.

    `facets` masks their facets, and `rotated` says whether one of them is no pure translation.
    """

    def __init__(self, mesh: fd.MeshGeometry, named: np.ndarray) -> None:
        self._mesh = mesh
        self._seams: list[tuple[Seam, list[np.ndarray]]] = []
        self.facets = np.zeros(len(mesh.exterior_facets.facets), dtype=bool)
        for seam in seams_of(mesh):
            sides = [self._side(value) for value in seam["sides"]]
            if global_count(mesh.comm, named & (sides[0] | sides[1])) == 0:
                self._seams.append((seam, sides))
                self.facets |= sides[0] | sides[1]
        self.joined = bool(self._seams)
        self.rotated = False
        if self.joined:
            self._as_read = make_mesh_from_mesh_topology(mesh.topology, mesh.name)
            self._require_matching_facets()
            self.rotated = self._is_rotated()

    def masters(self, space: WithGeometry) -> np.ndarray:
        """For each owned node of a scalar Lagrange space, the lowest global number of those tied to it."""
        masters = space.dof_dset.lgmap.indices[: space.dof_dset.size].copy()
        if not self.joined:
            return masters
        pairs = np.concatenate([numbers for numbers, _ in self._pairs(space)], axis=1)
        tied, ends = np.unique(pairs, return_inverse=True)
        graph = sparse.coo_array((np.ones(pairs.shape[1]), ends.reshape(2, -1)), shape=(len(tied),) * 2)
        classes = connected_components(graph, directed=False)[1]
        lowest = tied[np.unique(classes, return_index=True)[1]]
        ours = np.isin(masters, tied)
        masters[ours] = lowest[classes[np.searchsorted(tied, masters[ours])]]
        return masters

    def _side(self, value: int) -> np.ndarray:
        plex = self._mesh.topology_dm
        present = plex.hasLabel(LABEL) and plex.getStratumSize(LABEL, value) > 0
        points = plex.getStratumIS(LABEL, value).indices if present else []
        return np.isin(self._mesh.exterior_facets.facets, points)

    def _gathered(self, rows: np.ndarray) -> np.ndarray:
        return np.concatenate(self._mesh.comm.allgather(rows))

    def _require_matching_facets(self) -> None:
        """Equal vertices are not enough: a square can be cut along either diagonal."""
        vertices = self._as_read.coordinates
        owned = self._mesh.exterior_facets.set.size
        centres = vertices.dat.data_ro_with_halos[facet_nodes(vertices.function_space())[:owned]].mean(axis=1)
        for seam, sides in self._seams:
            _partners(seam, *(self._gathered(centres[side[:owned]]) for side in sides))

    def _pairs(self, space: WithGeometry) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each seam, the global numbers and the present places of its nodes: side by side, in pairs."""
        as_read = node_coordinates(fd.FunctionSpace(self._as_read, space.ufl_element()))
        table = np.stack([as_read.dat.data_ro_with_halos, node_coordinates(space).dat.data_ro_with_halos], 1)
        on_facets, global_numbers = facet_nodes(space), space.dof_dset.lgmap.indices
        pairs = []
        for seam, sides in self._seams:
            numbers, places = [], []
            for side in sides:
                nodes = np.unique(on_facets[side])
                distinct, first = np.unique(self._gathered(global_numbers[nodes]), return_index=True)
                numbers.append(distinct)
                places.append(self._gathered(table[nodes])[first])
            order = _partners(seam, places[0][:, 0], places[1][:, 0])
            present = np.stack([places[0][:, 1], places[1][order, 1]])
            pairs.append((np.stack([numbers[0], numbers[1][order]]), present))
        return pairs

    def _is_rotated(self) -> bool:
        """Judged by the present coordinates, in which the sides must still be images of each other."""
        space = fd.FunctionSpace(self._mesh, "CG", geometry_degree(self._mesh))
        rotated = False
        for (seam, _), (_, (source, image)) in zip(self._seams, self._pairs(space), strict=True):
            slack, affine, shift = _slack(image), fitted_map(source, image), image - source
            _reject_strays(seam, image, source @ affine[:-1] + affine[-1] - image, slack)
            rotated |= bool((np.linalg.norm(shift - shift.mean(axis=0), axis=1) > slack).any())
        return rotated


def _slack(points: np.ndarray) -> np.ndarray:
    if len(points) == 1:
        return 1e-6 * np.linalg.norm(points, axis=1) + 1e-300
    return MISFIT * point_tree(points).query(points, k=2)[0][:, 1]


def _partners(seam: Seam, source: np.ndarray, image: np.ndarray) -> np.ndarray:
    """For each point of the first side, its row among those of the second."""
    if len(source) != len(image) or len(source) == 0:
        raise _mismatch(seam, f"in their number of facets or nodes, {len(source)} and {len(image)}")
    affine = np.array(seam["map"])
    moved = source @ affine[:-1] + affine[-1]
    order = point_tree(image).query(moved)[1]
    _reject_strays(seam, source, moved - image[order], _slack(image)[order])
    if len(np.unique(order)) < len(order):
        raise _mismatch(seam, "in that two nodes of one have the same partner")
    return order


def _reject_strays(seam: Seam, points: np.ndarray, gaps: np.ndarray, slack: np.ndarray) -> None:
    excess = np.linalg.norm(gaps, axis=1) - slack
    if excess.max() > 0:
        raise _mismatch(seam, f"at ({', '.join(f'{c:.6g}' for c in points[excess.argmax()])})")


def _mismatch(seam: Seam, where: str) -> InputError:
    return InputError(
        "mesh",
        f"the sides of the periodic seam {seam['name']} do not match {where}; mesh, move and refine both "
        "alike, or name one in control_on or fixed to keep the seam as boundary",
    )
