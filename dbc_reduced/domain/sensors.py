"""Measured values at points."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Sensors:
    """It holds read-only copies of the arrays that it is given.

    Attributes:
        points: one row of coordinates for each sensor.
        rows: each sensor's line of the file, or row of the array, counted from 1.
        origin: the path of the file, or "".
    """

    points: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    rows: np.ndarray
    origin: str = ""

    def __post_init__(self) -> None:
        for name in ("points", "values", "weights", "rows"):
            array = np.array(getattr(self, name), dtype=int if name == "rows" else float, order="C")
            array.flags.writeable = False
            object.__setattr__(self, name, array)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """So that a copy, or one sent to another rank, is read-only too."""
        return Sensors, (self.points, self.values, self.weights, self.rows, self.origin)
