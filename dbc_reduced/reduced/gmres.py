"""GMRES that gives up early. It solves with a new matrix by the factors of an old one."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

MOST_STEPS = 20  # beyond these, new factors are cheaper than old ones

Operator = Callable[[np.ndarray], np.ndarray]


def quick_gmres(
    comm: MPI.Comm, matrix: Operator, inverse: Operator, load: np.ndarray, accuracy: float
) -> np.ndarray | None:
    """Preconditioned from the right. None as soon as its rate shows that it would take too long."""
    size = np.sqrt(comm.allreduce(load @ load))
    bases, steps = [load / size], []
    hessenberg = np.zeros((MOST_STEPS + 1, MOST_STEPS))
    for j in range(MOST_STEPS):
        steps.append(inverse(bases[-1]))
        image = matrix(steps[-1])
        for i, base in enumerate(bases):
            hessenberg[i, j] = comm.allreduce(base @ image)
            image -= hessenberg[i, j] * base
        hessenberg[j + 1, j] = np.sqrt(comm.allreduce(image @ image))
        if not np.isfinite(hessenberg).all():
            break
        small, first = hessenberg[: j + 2, : j + 1], np.eye(j + 2)[0]
        weights = np.linalg.lstsq(small, first)[0]
        if (left := np.linalg.norm(first - small @ weights)) <= accuracy:
            return size * (weights @ steps)
        if j >= 2 and left ** (MOST_STEPS / (j + 1)) > accuracy:
            break
        bases.append(image / hessenberg[j + 1, j])
    return None
