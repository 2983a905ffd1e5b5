"""What an optimiser sees of the problem, and what the search sees of the PDE."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ..model.yardstick import Yardstick
from .box import Box, Point
from .limits import Limits
from .nodal_metric import Curvature
from .quasi_newton import Model


class Task(Protocol):
    """With further limits than the box, its points are those of the Lagrangian for the latest multipliers."""

    box: Box
    quadratic: bool
    model: Model

    @property
    def iterate(self) -> Point: ...

    @property
    def limits(self) -> Limits:
        """Linearised at the iterate."""

    def propose(self) -> np.ndarray:
        """The minimum of the model, under the bounds and the limits. It renews the multipliers."""

    def correction(self) -> np.ndarray:
        """The same from the last evaluated point."""

    def evaluate(self, x: np.ndarray) -> Point: ...

    def accept(self) -> None:
        """Take the last evaluated point as the next iterate. Raises to end the optimisation."""


class Oracle(Protocol):
    """Each answer is about the last evaluated point. Limits c(x) ≤ 0 go by number."""

    def evaluate(self, x: np.ndarray) -> Point: ...

    def settle(self) -> tuple[Yardstick, tuple[float, float] | None]:
        """Make it the iterate. Returns its yardstick, and the state's change unless g tells that."""

    def missed_limits(self, known: Sequence[int], most: int) -> list[int]:
        """Further limits to watch."""

    def limit_values(self, keys: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """c(x), and the size that each is measured against."""

    def limit_rows(self, keys: Sequence[int]) -> np.ndarray:
        """∇c(x)."""


class FullOracle(Oracle, Protocol):
    """What the search asks beyond that."""

    def curvature(self) -> Curvature: ...

    def roughen(self, state: bool) -> None:
        """Let the adjoint's solves stop early, and those of the `state` too."""

    def sharpen(self) -> bool:
        """Evaluate exactly from now on. Returns whether the last evaluation was rough."""

    def hessian(self, direction: np.ndarray) -> np.ndarray:
        """Its action, for the Lagrangian that `weigh` has set."""

    def record(self, cost: float, residual: float, active: int) -> str | None:
        """Returns a reason to stop, if there is one."""

    def weigh(self, keys: Sequence[int], multipliers: np.ndarray) -> None:
        """Add Σ μ c(x) to the cost behind the adjoint and the Hessian, until the next evaluation."""
