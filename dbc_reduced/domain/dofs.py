"""The values of a space, of which periodic seams may tie some together."""

import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from .algebra import Embedding, first_index, owned_size
from .seams import Periodicity
from .topology import scalar_space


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

    def embedding(self, unknown: np.ndarray) -> Embedding:
        """One unknown for each distinct value in the mask."""
        own = unknown & self.distinct
        count, columns = int(own.sum()), np.full(self.size, -1)
        columns[own] = first_index(self.comm, count) + np.arange(count)
        return Embedding(self.comm, self.most(columns), count)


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
