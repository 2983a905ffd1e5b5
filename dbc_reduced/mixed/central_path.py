"""A barrier's central path, which shows the active sets where the active set rule wanders."""

import numpy as np
from mpi4py import MPI

from ..fem.parallel import global_max
from .active_set import FREE, LOWER, UPPER

SIGNS = np.array([[1.0], [-1.0]])  # slack = sign·(y − bound), for the lower and the upper bound
TO_THE_EDGE = 0.995
END = 1e-15


class CentralPath:
    """Slacks s and multipliers z with sz = μ → 0. A Newton step on that is a solve with the springs z/s."""

    def __init__(self, comm: MPI.Comm, bounds: np.ndarray, size: float, force: float) -> None:
        """`bounds` has a row of lower and a row of upper ones, infinite where there is none."""
        self._comm, self._has = comm, np.isfinite(bounds)
        self._bounds, self._count = np.where(self._has, bounds, 0), comm.allreduce(int(self._has.sum()))
        self._slack, self._force = np.full(bounds.shape, size), self._has * force
        self._first = self._goal = size * force
        self.sides = np.full(bounds.shape[1], FREE)

    @property
    def gap(self) -> float:
        """μ, relative to its first value."""
        return self._mean_product() / self._first

    def springs(self) -> tuple[np.ndarray, np.ndarray]:
        """Their stiffness, and the values that they pull to."""
        stiffness = self._force / self._slack
        pull = stiffness * self._bounds + SIGNS * self._has * (self._force + self._goal / self._slack)
        total = stiffness.sum(axis=0)
        return total, pull.sum(axis=0) / np.where(total > 0, total, 1)

    def advance(self, y: np.ndarray) -> None:
        """Towards the solution `y` with those springs, as far as s and z stay positive."""
        slack, force = self._slack, self._force
        slack_step = self._has * (SIGNS * (y - self._bounds) - slack)
        force_step = self._has * (self._goal / slack - force - force / slack * slack_step)
        shrinking = -np.concatenate(
            [slack_step[self._has] / slack[self._has], force_step[self._has] / force[self._has]]
        )
        length = TO_THE_EDGE / max(global_max(self._comm, shrinking), TO_THE_EDGE)
        self._slack, self._force = slack + length * slack_step, force + length * force_step
        self._goal = self._mean_product() * (0.05 if length > 0.7 else 0.3)
        # At an active bound the slack falls faster than the multiplier.
        active = self._has & (self._slack * force < self._force * slack)
        self.sides = np.select(list(active), [LOWER, UPPER], FREE)

    def _mean_product(self) -> float:
        return self._comm.allreduce(float((self._slack * self._force).sum())) / self._count
