"""Where the state reaches its bounds."""

from collections.abc import Mapping

import numpy as np

SIGNS = {"lower": -1, "upper": 1}  # of the multiplier at each bound
# For the state's size: the violation that a converged solution may have, and its error.
TOUCHING, PRESSING = 1e-8, 1e-6


def room_left(values: Mapping[str, np.ndarray], side: str) -> np.ndarray:
    """Negative beyond the bound, and infinite where there is none."""
    return SIGNS[side] * (values[f"state_{side}"] - values["state"])


def limits_reached(values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The two active sets. The multiplier alone would miss the nodes that touch a bound without force."""
    if "state_multiplier" not in values:
        return {}
    size, reached = abs(values["state"]).max(), {}
    for side, sign in SIGNS.items():
        slack = size * np.where(sign * values["state_multiplier"] > 0, PRESSING, TOUCHING)
        reached[f"state_active_{side}"] = 1.0 * (room_left(values, side) <= slack)
    return reached
