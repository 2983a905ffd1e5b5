"""Measured values beside those that a state gives."""

from dataclasses import dataclass

import numpy as np

from .sensors import Sensors


@dataclass(frozen=True)
class Readings:
    """All ranks hold all sensors, in the order of their rows."""

    sensors: Sensors
    fitted: np.ndarray

    @property
    def differences(self) -> np.ndarray:
        return self.fitted - self.sensors.values

    @property
    def misfit(self) -> float:
        """The root mean square, without the weights."""
        return float(np.sqrt(np.mean(self.differences**2)))
