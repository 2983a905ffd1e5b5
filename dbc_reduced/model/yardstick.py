"""How large an error of the state is, relative to the state."""

import math
from dataclasses import dataclass

FLOOR = 1e-3  # a state smaller than this fraction of the data counts as that large
CONSTANT_FLOOR = 1e-7  # the same for its mean, which a large λ need not make small
LEAST_VARIATION = 2e-5  # rounding hides the error of a gradient that is smaller, for the state's size


@dataclass(frozen=True)
class Yardstick:
    """Sizes are pairs ‖u‖, ‖∇u‖ in L2.

    `waves` and `constants` are the L2 norms of the states of each kind that the data would call for.
    """

    length: float
    state: tuple[float, float]
    waves: float = 0.0
    constants: float = 0.0

    def relative(self, error: tuple[float, float]) -> float:
        """In H1, both with the user's unit of length and with the domain's size as the unit. At most 1."""
        if not all(map(math.isfinite, error)):
            return 1.0
        return max(self._ratio(error, unit) for unit in (1.0, self.length))

    def size(self, unit: float = 1.0) -> float:
        """The H1 norm that errors are measured against, with `unit` as the unit of length."""
        own = math.hypot(self.state[0] / unit, self.state[1])
        wave = self.waves / min(unit, self.length)
        return max(
            own,
            LEAST_VARIATION * self.state[0] / self.length,
            FLOOR * wave,
            CONSTANT_FLOOR * self.constants / unit,
        )

    def _ratio(self, error: tuple[float, float], unit: float) -> float:
        own = math.hypot(error[0] / unit, error[1])
        return own and own / max(self.size(unit), own)
