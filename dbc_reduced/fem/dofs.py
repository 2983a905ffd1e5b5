"""Degrees of freedom: those that periodic seams tie together, and the domain's connected components."""

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .algebra import Prolongation, first_index, owned_size
from .parallel import global_count
from .periodic import Periodicity
from .spaces import scalar_space, share_maximum


class Dofs:
    """Arrays are flat. Of the values that are tied together, one is `distinct`."""

    def __init__(self, space: WithGeometry, periodicity: Periodicity) -> None:
        self.comm, self.size = space[0].mesh().comm, owned_size(space)
        self.distinct = np.ones(self.size, dtype=bool)
        self.tied = periodicity.joined
        if self.tied:
            own, keys = _keys(space, periodicity)
            self.distinct = own == keys
            classes = np.unique(np.concatenate(self.comm.allgather(keys[~self.distinct])))
            self._members = np.flatnonzero(np.isin(keys, classes))
            self._class, self._classes = np.searchsorted(classes, keys[self._members]), len(classes)

    def most(self, values: np.ndarray) -> np.ndarray:
        """Each value, raised to the largest that it is tied to."""
        if not self.tied:
            return values
        largest, result = np.full(self._classes, -np.inf), values.copy()
        np.maximum.at(largest, self._class, values[self._members])
        result[self._members] = np.max(self.comm.allgather(largest), axis=0)[self._class]
        return result

    def prolongation(self, unknown: np.ndarray) -> Prolongation:
        """One unknown for each distinct value in the mask."""
        own = unknown & self.distinct
        count, columns = int(own.sum()), np.full(self.size, -1)
        columns[own] = first_index(self.comm, count) + np.arange(count)
        return Prolongation(self.comm, self.most(columns), count)


def _keys(space: WithGeometry, periodicity: Periodicity) -> tuple[np.ndarray, np.ndarray]:
    """A number for each value that is unique on all ranks, and the number of its master."""
    keys, offset = [], 0
    for part in space:
        scalars, width = scalar_space(part), part.block_size
        nodes = np.stack(
            [scalars.dof_dset.lgmap.indices[: scalars.dof_dset.size], periodicity.masters(scalars)]
        )
        keys.append(offset + (nodes[:, :, None].astype(int) * width + np.arange(width)).reshape(2, -1))
        offset += part.dim()
    own, masters = np.concatenate(keys, axis=1)
    return own, masters


class ConnectedComponents:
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
