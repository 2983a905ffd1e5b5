"""How the mixed method measures an error of the state."""

import math

import numpy as np

from ..fem.parallel import global_max
from ..model.time.model import AnyModel

# Sums of some thousand terms, each rounded to 1e-16, leave this much of data that cancel.
ZERO_TO_ROUNDING = 1e-12


class ErrorMeasure:
    """The relative error of a state in H1, with no floor. In time the norm is (Σ wₙ ‖uⁿ‖²)^½.

    Args:
        model: gives the norms, and the size of the data.
        start: the amplitude of the starting point. It stands in for the data where there are none.

    Attributes:
        scale: the amplitude of the data, or else of the start.
    """

    def __init__(self, model: AnyModel, start: float) -> None:
        self._model = model
        self.scale = model.data_scale or start

    def relative(self, error: np.ndarray, state: np.ndarray) -> float:
        """‖error‖ / ‖state‖ in H1, or 1 if that is larger or undefined.

        The norm (‖u‖²/ℓ² + ‖∇u‖²)^½ depends on the unit of length ℓ. The user's unit and the domain's size
        are both tried, and the larger ratio counts. Where the state and the error are both zero to
        rounding, the ratio means nothing, and the result is 0.
        """
        if self.is_zero(state) and self.is_zero(error):
            return 0.0
        error_l2, error_gradient = self._model.matrices.norms(error)
        state_l2, state_gradient = self._model.matrices.norms(state)
        ratios = []
        for unit in (1.0, self._model.length):
            error_h1 = math.hypot(error_l2 / unit, error_gradient)
            state_h1 = math.hypot(state_l2 / unit, state_gradient)
            ratios.append(error_h1 / state_h1 if error_h1 < state_h1 < math.inf else 1.0)
        return max(ratios)

    def is_zero(self, state: np.ndarray) -> bool:
        """Whether the values are no more than what rounding leaves of the data."""
        return self.amplitude(state) <= ZERO_TO_ROUNDING * self.scale

    def amplitude(self, values: np.ndarray) -> float:
        """The largest magnitude on any rank. It is infinite if a value is NaN."""
        magnitudes = np.where(np.isnan(values), np.inf, abs(values))
        return max(global_max(self._model.comm, magnitudes), 0.0)
