"""What a method may ask of an objective."""

from abc import ABC, abstractmethod

import numpy as np

from ...errors import InputError
from ...fem.sensors import Readings
from ..matrices import Matrices
from ..terms import Term


class Objective(ABC):
    @abstractmethod
    def terms(self, matrices: Matrices) -> list[Term]:
        """Functions of the state, whose sum it is."""

    def confirm(self, state: np.ndarray) -> None:  # noqa: B027
        """Raise if the terms are not what the user wrote, at this state."""

    def require_matrices(self) -> None:  # noqa: B027
        """Raise if its terms cannot give their Hessians as matrices, which the mixed method needs."""

    def overflow(self) -> InputError:
        """The error to raise if the cost is not finite at the start."""
        return InputError("problem", "its data are so large that the cost overflows")

    def readings(self, state: np.ndarray) -> Readings | None:
        """What its sensors read at this state."""
        return None
