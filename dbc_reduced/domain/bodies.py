"""The connected parts of the domain."""

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..parallel import global_count
from .dofs import Dofs
from .topology import share_maximum


class Bodies:
    """`number` gives the body of each owned node of a scalar space, from 0 to `count` − 1 on all ranks."""

    def __init__(self, space: WithGeometry, dofs: Dofs) -> None:
        self._comm, names = space.mesh().comm, _labels(space)
        while global_count(self._comm, (joined := dofs.most(names)) != names):
            pairs = np.concatenate(self._comm.allgather(np.unique([names, joined], axis=1)), axis=1)
            renamed = np.arange(pairs.max() + 1)
            np.maximum.at(renamed, *pairs)
            names = renamed[names]
        known = np.unique(np.concatenate(self._comm.allgather(np.flatnonzero(np.bincount(names)))))
        self.count, self.number = len(known), np.searchsorted(known, names)
        self._sizes = self.sums(np.ones(len(names)))

    def sums(self, nodal: np.ndarray) -> np.ndarray:
        return self._comm.allreduce(np.bincount(self.number, nodal, self.count).astype(float))

    def touching(self, nodes: np.ndarray) -> np.ndarray:
        """A mask of the owned nodes whose body holds one of the masked nodes."""
        return self.sums(nodes)[self.number] > 0

    def means(self, columns: np.ndarray) -> np.ndarray:
        """Of each column over each node's body, in a shape that broadcasts against the columns."""
        if self.count == 1:
            return self._comm.allreduce(np.ones(len(columns)) @ columns) / self._sizes
        return np.column_stack([self.sums(column) / self._sizes for column in columns.T])[self.number]


def _labels(space: WithGeometry) -> np.ndarray:
    """For each owned node, a number that names its connected part of the domain on all ranks."""
    comm, cells = space.mesh().comm, space.cell_node_map().values_with_halo
    labels = fd.Function(space)
    size, (count, width) = len(labels.dat.data_ro_with_halos), cells.shape
    # Rows after the nodes stand for the cells and point at their nodes.
    starts = np.concatenate([np.zeros(size, cells.dtype), np.arange(count + 1, dtype=cells.dtype) * width])
    graph = sparse.csr_array((np.ones(cells.size), cells.ravel(), starts), shape=(size + count,) * 2)
    pieces, piece = connected_components(graph, directed=False)
    piece = piece[:size]
    if comm.size == 1:
        return piece

    names = np.arange(pieces, dtype=float) + (comm.exscan(pieces) or 0)
    while True:
        labels.dat.data_with_halos[:] = names[piece]
        share_maximum(labels)
        previous = names.copy()
        np.maximum.at(names, piece, labels.dat.data_ro_with_halos)
        if global_count(comm, names != previous) == 0:
            return labels.dat.data_ro.astype(int)
