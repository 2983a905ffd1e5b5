"""The primal-dual active set rule, with a guard against cycling."""

import hashlib

import numpy as np
from mpi4py import MPI

LOWER, FREE, UPPER = -1, 0, 1


class ActiveSets:
    """`side` says for each node at which bound it is held, if any.

    The plain rule moves every node that violates its KKT condition. The reduced Hessian is no
    M-matrix, so that can cycle. Once a set recurs, only the first violator moves (Murty's rule,
    finite for a positive definite Hessian), until there are fewer violators than ever before.
    """

    def __init__(self, comm: MPI.Comm, side: np.ndarray) -> None:
        self.side = side
        self._comm = comm
        self._seen = {self._fingerprint(side)}
        self._fewest = np.inf
        self._cautious = False

    def update(self, below: np.ndarray, above: np.ndarray, released: np.ndarray) -> None:
        """Hold the free nodes that are `below` or `above` their bounds, and free the `released` ones."""
        proposal = np.select([below, above, released], [LOWER, UPPER, FREE], self.side)
        violators = np.flatnonzero(proposal != self.side)
        counts = self._comm.allgather(len(violators))
        if sum(counts) < self._fewest:
            self._fewest, self._cautious = sum(counts), False
        self._cautious |= self._fingerprint(proposal) in self._seen
        if self._cautious:
            waiting = violators if any(counts[: self._comm.rank]) else violators[1:]
            proposal[waiting] = self.side[waiting]
        self.side = proposal
        self._seen.add(self._fingerprint(proposal))

    def _fingerprint(self, side: np.ndarray) -> tuple[bytes, ...]:
        return tuple(self._comm.allgather(hashlib.sha256(side.astype(np.int8).tobytes()).digest()))
