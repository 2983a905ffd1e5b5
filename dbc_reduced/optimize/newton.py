"""The step control of Newton's method for a state: damping, and continuation through easier equations."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Protocol

import numpy as np

MOST_STEPS = 60
SMALLEST_SHARE = 2.0**-14
SHORTEST = 2.0**-30
ROUNDING, ROUGH = 1e-13, 1e-3


class System(Protocol):
    def step(self, w: np.ndarray, accuracy: float) -> np.ndarray:
        """The Newton step, to a relative accuracy. It also takes the held unknowns to their values."""

    def defect(self, w: np.ndarray) -> float:
        """A norm of the residual."""

    @property
    def change(self) -> Callable[[np.ndarray, np.ndarray], float]:
        """The relative size of a step from w."""


class NewtonFailure(Exception):
    """`share` is how far a continuation got."""

    def __init__(self, share: float = 0.0) -> None:
        self.share = share


def newton(
    system: System, w: np.ndarray, most_steps: int = MOST_STEPS, shortest: float = SHORTEST
) -> np.ndarray:
    """The first step carries the new boundary values inwards, and is taken in full."""
    previous, defect, accuracy = 1.0, np.inf, ROUGH
    for count in range(most_steps):
        step = system.step(w, accuracy)
        if not np.isfinite(change := system.change(w, step)):
            break
        error = change * max(accuracy, (change / previous) ** 2)  # that the step leaves
        at_rounding = 1e-10 > change > previous / 2
        if change <= ROUNDING or (count and change < 1e-5 and (error <= ROUNDING or at_rounding)):
            return w + step
        # The next step is solved as far as its own square, or as far as it takes to finish.
        expected = change * max(change, accuracy)
        accuracy = float(np.clip(1e-10 if expected < 1e-6 else expected, 1e-2 * ROUNDING / expected, ROUGH))
        length = 1.0
        while not (trial := system.defect(w + length * step)) < defect * (1 - 1e-4 * length):
            if change < 1e-6 and np.isfinite(trial):
                break
            if count == 0 or (length := length / 2) < shortest:
                raise NewtonFailure
        w, defect, previous = w + length * step, trial, change if length == 1 else 1.0
    raise NewtonFailure


def continued(
    system: System, w: np.ndarray, continuation: Callable[[float], AbstractContextManager[bool]]
) -> np.ndarray:
    """Newton's method, by way of easier equations where it needs them."""
    reached, share = 0.0, 1.0
    while reached < 1:
        with continuation(share) as possible:
            try:
                w = newton(system, w, 12, 0.2) if possible else newton(system, w)
            except NewtonFailure:
                share = np.sqrt(reached * share) if reached else share / 4
                if not possible or share < max(1.02 * reached, SMALLEST_SHARE):
                    raise NewtonFailure(reached) from None
                continue
        reached, share = share, min(1.0, share * (min((share / reached) ** 1.5, 3) if reached else 2))
    return w
