"""The record of a solve, and the reasons for which it ends."""

from collections.abc import Callable
from dataclasses import dataclass
from threading import Event

from mpi4py import MPI

from .fem.parallel import failing_together

CONVERGED = "converged"
INTERRUPTED = "interrupted"
OUT_OF_ITERATIONS = "iteration limit reached"
STALLED = "no further progress"
UNDETERMINED = "rounding leaves the answer undetermined"


@dataclass(frozen=True)
class Iteration:
    iteration: int
    cost: float
    residual: float
    active: int  # control nodes at a bound
    pde_solves: int  # so far


class Monitor:
    """Records each iterate, shows it to the caller, and says whether the solve must end."""

    def __init__(
        self,
        comm: MPI.Comm,
        tol: float,
        max_iterations: int,
        callback: Callable[[Iteration], object] | None,
        interrupt: Event,
    ) -> None:
        self.history: list[Iteration] = []
        self.tol = tol
        self._comm, self._max_iterations = comm, max_iterations
        self._callback = callback
        self.interrupt = interrupt

    def restarted(self) -> "Monitor":
        """Return one with the same settings and no history."""
        return Monitor(self._comm, self.tol, self._max_iterations, self._callback, self.interrupt)

    def unwatched(self, tol: float) -> "Monitor":
        """Return one for a solve on the side, which the caller is not shown."""
        return Monitor(self._comm, tol, self._max_iterations, None, self.interrupt)

    def is_interrupted(self) -> bool:
        """Whether Ctrl-C has reached any rank."""
        return any(self._comm.allgather(self.interrupt.is_set()))

    def record(self, cost: float, residual: float, active: int, pde_solves: int) -> str | None:
        entry = Iteration(len(self.history), float(cost), float(residual), active, pde_solves)
        self.history.append(entry)
        if self._callback is not None:
            with failing_together(self._comm):
                try:
                    self._callback(entry)
                except KeyboardInterrupt:
                    self.interrupt.set()
        if self.is_interrupted():
            return INTERRUPTED
        if residual <= self.tol:
            return CONVERGED
        return OUT_OF_ITERATIONS if entry.iteration >= self._max_iterations else None
