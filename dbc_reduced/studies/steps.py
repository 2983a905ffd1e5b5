"""A series of solves: what `sweep` and `adapt` have in common."""

import warnings
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from typing import overload

from ..io.report import shown, table
from ..solution import Solution


def already_warned() -> AbstractContextManager[object]:
    """Return a block in which to pose a problem anew. Its user has had the warnings of the original."""
    return warnings.catch_warnings(action="ignore", category=UserWarning)


class Steps(Sequence[Solution]):
    """A sequence of solutions, in the order in which they were made. It prints as a table.

    Attributes:
        steps: The same solutions, as a tuple.
    """

    _columns: tuple[str, ...] = ()  # the figures that the table shows first

    def __init__(self, solutions: Iterable[Solution]) -> None:
        self.steps = tuple(solutions)
        self._rows = [solution.summary() for solution in self.steps]  # kept, so that one rank alone can print

    def __len__(self) -> int:
        return len(self.steps)

    @overload
    def __getitem__(self, index: int) -> Solution: ...

    @overload
    def __getitem__(self, index: slice) -> tuple[Solution, ...]: ...

    def __getitem__(self, index: int | slice) -> Solution | tuple[Solution, ...]:
        return self.steps[index]

    @property
    def converged(self) -> bool:
        """Whether every solve converged."""
        return all(solution.converged for solution in self.steps)

    def summary(self) -> dict[str, object]:
        """Return the figures that `--json` prints: "converged", and each solution's summary in "steps"."""
        return {"converged": self.converged, "steps": self._rows}

    def __repr__(self) -> str:
        own = [name for name in self._columns if name in self._rows[0]]
        columns = [*own, "cost", "state_h1", "converged", "pde_solves", "seconds"]
        return table([[shown(name, row[name]) for name in columns] for row in self._rows], columns)
