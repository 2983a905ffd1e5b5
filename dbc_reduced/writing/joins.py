"""Which seams of its mesh a solution has joined. One that is controlled or fixed stays boundary."""

import firedrake as fd
import numpy as np

from ..domain.seams import LABEL, Periodicity, Seam, seams_of
from ..domain.topology import nodes_on
from ..parallel import global_count


def joined_seams(distinct: fd.Function) -> Periodicity:
    """Of the nodes on a joined seam, at most half are distinct."""
    space, tied = distinct.function_space(), distinct.dat.data_ro == 0
    mesh = space.mesh()
    facets = [_facets(mesh, seam) for seam in seams_of(mesh)]
    nodes = np.array([nodes_on(space, seam) for seam in facets])
    apart = np.zeros(len(mesh.exterior_facets.facets), dtype=bool)
    for own_facets, own in zip(facets, nodes, strict=True):
        alone = own & (nodes.sum(axis=0) == 1)  # no other seam can have tied these
        if global_count(mesh.comm, alone):
            joined = global_count(mesh.comm, alone & tied) > 0
        else:
            joined = 2 * global_count(mesh.comm, own & tied) >= global_count(mesh.comm, own)
        apart |= own_facets & (not joined)
    return Periodicity(mesh, apart)


def _facets(mesh: fd.MeshGeometry, seam: Seam) -> np.ndarray:
    plex = mesh.topology_dm
    present = [side for side in seam["sides"] if plex.hasLabel(LABEL) and plex.getStratumSize(LABEL, side)]
    points = [point for side in present for point in plex.getStratumIS(LABEL, side).indices]
    return np.isin(mesh.exterior_facets.facets, points)
