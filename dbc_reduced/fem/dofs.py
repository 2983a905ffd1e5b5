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
    """The degrees of freedom that this rank owns in a space, and their periodic ties. Arrays are flat.

    Attributes:
        size: Their number.
        tied: Whether the mesh has a seam that is joined.
        distinct: A mask that holds one of each set that is tied together, and all that are not tied.
    """

    def __init__(self, space: WithGeometry, periodicity: Periodicity) -> None:
        self.comm = space[0].mesh().comm
        self.size = owned_size(space)
        self.tied = periodicity.joined
        self.distinct = np.ones(self.size, dtype=bool)
        if self.tied:
            numbers, masters = _global_numbers(space, periodicity)
            self.distinct = numbers == masters
            # Each set of tied values is named by its master. All ranks know all sets.
            sets = np.unique(np.concatenate(self.comm.allgather(masters[~self.distinct])))
            self._set_count = len(sets)
            self._members = np.flatnonzero(np.isin(masters, sets))
            self._set_of_member = np.searchsorted(sets, masters[self._members])

    def most(self, values: np.ndarray) -> np.ndarray:
        """Return each value, raised to the largest that it is tied to. For a mask that means "any"."""
        if not self.tied:
            return values
        largest_here = np.full(self._set_count, -np.inf)
        np.maximum.at(largest_here, self._set_of_member, values[self._members])
        largest = np.max(self.comm.allgather(largest_here), axis=0)
        result = values.copy()
        result[self._members] = largest[self._set_of_member]
        return result

    def least(self, values: np.ndarray) -> np.ndarray:
        """Return each number, lowered to the least that it is tied to."""
        return -self.most(-values)

    def prolongation(self, mask: np.ndarray) -> Prolongation:
        """Return the map to all values from one unknown for each distinct value in the mask."""
        own = mask & self.distinct
        count = int(own.sum())
        columns = np.full(self.size, -1)
        columns[own] = first_index(self.comm, count) + np.arange(count)
        return Prolongation(self.comm, self.most(columns), count)


def _global_numbers(space: WithGeometry, periodicity: Periodicity) -> tuple[np.ndarray, np.ndarray]:
    """Return a number for each value that no other has on any rank, and the number of its master."""
    numbers = []
    masters = []
    offset = 0
    for part in space:
        scalars = scalar_space(part)
        nodes = scalars.dof_dset.lgmap.indices[: scalars.dof_dset.size]
        numbers.append(offset + _values_at(nodes, part.block_size))
        masters.append(offset + _values_at(periodicity.masters(scalars), part.block_size))
        offset += part.dim()
    return np.concatenate(numbers), np.concatenate(masters)


def _values_at(nodes: np.ndarray, components: int) -> np.ndarray:
    """Return the numbers of the values at these nodes, in a space with so many components."""
    return (nodes[:, None].astype(int) * components + np.arange(components)).ravel()


class ConnectedComponents:
    """The separate pieces of the domain. Pieces that a periodic seam joins are one.

    Args:
        space: A scalar space, over whose owned nodes the arrays run.
        dofs: Its periodic ties.

    Attributes:
        count: The number of components, on all ranks together.
        number: That of each node's component, from 0 to `count` − 1.
    """

    def __init__(self, space: WithGeometry, dofs: Dofs) -> None:
        self._comm = space.mesh().comm
        labels = _joined_at_seams(_labels(space), dofs)
        used_here = np.flatnonzero(np.bincount(labels))
        used = np.unique(np.concatenate(self._comm.allgather(used_here)))
        self.count = len(used)
        self.number = np.searchsorted(used, labels)
        self._sizes = self.sums(np.ones(len(labels)))

    def sums(self, nodal: np.ndarray) -> np.ndarray:
        """Return the sum of the nodal values in each component."""
        return self._comm.allreduce(np.bincount(self.number, nodal, self.count).astype(float))

    def touching(self, nodes: np.ndarray) -> np.ndarray:
        """Return a mask of the nodes whose component holds one of the masked nodes."""
        return self.sums(nodes)[self.number] > 0

    def means(self, columns: np.ndarray) -> np.ndarray:
        """Return each column's mean over each node's component, in a shape that broadcasts against them."""
        if self.count == 1:
            return self._comm.allreduce(np.ones(len(columns)) @ columns) / self._sizes
        return np.column_stack([self.sums(column) / self._sizes for column in columns.T])[self.number]


def _labels(space: WithGeometry) -> np.ndarray:
    """Return for each owned node a number that names its piece of the mesh, the same on all ranks."""
    comm = space.mesh().comm
    labels = fd.Function(space)
    node_count = len(labels.dat.data_ro_with_halos)
    cells = space.cell_node_map().values_with_halo
    cell_count, nodes_per_cell = cells.shape
    # The graph's first rows stand for the nodes and are empty. Those of the cells point at their nodes.
    cell_starts = np.arange(cell_count + 1, dtype=cells.dtype) * nodes_per_cell
    starts = np.concatenate([np.zeros(node_count, cells.dtype), cell_starts])
    size = node_count + cell_count
    graph = sparse.csr_array((np.ones(cells.size), cells.ravel(), starts), shape=(size, size))
    piece_count, pieces = connected_components(graph, directed=False)
    piece_of_node = pieces[:node_count]
    if comm.size == 1:
        return piece_of_node

    # Pieces that share a node across ranks take the larger name, until no name changes.
    names = np.arange(piece_count, dtype=float) + first_index(comm, piece_count)
    while True:
        labels.dat.data_with_halos[:] = names[piece_of_node]
        share_maximum(labels)
        previous = names.copy()
        np.maximum.at(names, piece_of_node, labels.dat.data_ro_with_halos)
        if global_count(comm, names != previous) == 0:
            return labels.dat.data_ro.astype(int)


def _joined_at_seams(labels: np.ndarray, dofs: Dofs) -> np.ndarray:
    """Give each piece the largest label of those that it is tied to, until no label changes."""
    while True:
        across_seam = dofs.most(labels)
        if global_count(dofs.comm, across_seam != labels) == 0:
            return labels
        renamings_here = np.unique([labels, across_seam], axis=1)
        old, new = np.concatenate(dofs.comm.allgather(renamings_here), axis=1)
        renamed = np.arange(new.max() + 1)
        np.maximum.at(renamed, old, new)
        labels = renamed[labels]
