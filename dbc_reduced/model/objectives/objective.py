"""What a method may ask of an objective.

To add one, subclass `Objective`, and return its `terms`. A quadratic one is a `Quadratic`, and any UFL
functional an `Integral`. If it is to have a name, list it in `flow.OBJECTIVES`.
"""

from abc import ABC, abstractmethod

import firedrake as fd
import numpy as np

from ...errors import InputError
from ...fem.sensors import Readings
from ..matrices import Matrices
from ..terms import Term


class Objective(ABC):
    """A part of the cost that depends on the state. It checks its data once, and serves many solves.

    Attributes:
        sees_pressure: Its terms are functions of all the equation's unknowns, and not of the state alone.
    """

    sees_pressure = False

    @abstractmethod
    def terms(self, matrices: Matrices) -> list[Term]:
        """Return the functions of the state whose sum it is, for one solve with these matrices."""

    def confirm(self, state: np.ndarray) -> None:  # noqa: B027
        """Raise if the terms are not what the user wrote, at this state."""

    def require_matrices(self) -> None:  # noqa: B027
        """Raise if its terms cannot give their Hessians as matrices, which the mixed method needs."""

    def overflow(self) -> InputError:
        """Return the error to raise if the cost is not finite at the start."""
        return InputError("problem", "its data are so large that the cost overflows")

    def momentum(self) -> np.ndarray | None:
        """If it is a force, return b: in time, the inertia of the fluid adds −d(b·w)/dt to it."""
        return None

    def observed_cells(self) -> fd.Function | None:
        """Return the mean weight of the target in each cell, if it is not observed everywhere alike."""
        return None

    def readings(self, state: np.ndarray) -> Readings | None:
        """Return what its sensors read at this state, if it has any."""
        return None


class NoObjective(Objective):
    """Zero. The optimum is then the least control that keeps the bounds on the state."""

    def terms(self, matrices: Matrices) -> list[Term]:
        return []
