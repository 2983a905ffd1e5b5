"""Zero net flux through a closed boundary: one linear equality on the control."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ..domain.algebra import Embedding, dot
from ..equations.equation import Equation, Gauge
from ..errors import InputError
from ..parallel import global_count, global_max

ROUNDING = 1e-13


@dataclass(frozen=True)
class Balance:
    """row·x + offset = 0, over the owned unknowns of all ranks."""

    comm: MPI.Comm
    row: np.ndarray
    offset: float

    def flux(self, x: np.ndarray) -> float:
        return dot(self.comm, self.row, x) + self.offset

    def restored(self, x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """x moved against the flux. Each pass either ends it or takes more values to their bounds."""
        for _ in range(self.comm.allreduce(len(x)) + 1):
            flux = self.flux(x)
            movable = np.where(flux * self.row > 0, x > lower, x < upper) * self.row
            reach = dot(self.comm, movable, movable)
            if reach == 0 or abs(flux) <= 1e-15 * (dot(self.comm, abs(self.row), abs(x)) + abs(self.offset)):
                break
            x = np.clip(moved := x - flux / reach * movable, lower, upper)
            if global_count(self.comm, x != moved) == 0:
                break
        return x


def balance_of(
    gauge: Gauge, embedding: Embedding, lower: np.ndarray, upper: np.ndarray, equation: Equation
) -> Balance | None:
    """None if no control can change the flux, which then must vanish by itself."""
    comm, row = equation.comm, embedding.transposed(gauge.row)
    row[
        abs(row)
        <= ROUNDING * global_max(comm, abs(gauge.row)) * global_max(comm, abs(np.r_[embedding.weights]))
    ] = 0
    used = row != 0
    ends = np.sort([row[used] * lower[used], row[used] * upper[used]], axis=0)
    least, most = comm.allreduce(ends.sum(axis=1)) + gauge.offset
    given = np.concatenate([equation.boundary.fixed_values, embedding.apply(np.clip(0, lower, upper))])
    rounding = 10 * ROUNDING * comm.allreduce(abs(gauge.row).sum()) * global_max(comm, abs(given))
    if least > rounding or most < -rounding:
        at_lower = global_count(comm, row * (least if least > 0 else most) > 0)
        blamed = "fixed" if global_count(comm, used) == 0 else "lower" if at_lower else "upper"
        bound = "" if least == most else "at least " if least > 0 else "at most "
        raise InputError(
            blamed,
            "the domain is closed, so its net flux must be zero, but the fixed values and the bounds "
            f"make the net outward flux {bound}{least if least > 0 else most:.6g}; "
            "balance them as they are interpolated on this mesh, or leave an outflow free",
        )
    return Balance(comm, row, gauge.offset) if least < most else None
