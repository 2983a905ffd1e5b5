"""Points, and the bounds that they lie in."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Point:
    x: np.ndarray
    cost: float
    gradient: np.ndarray

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.cost) and np.isfinite(self.gradient).all())


@dataclass(frozen=True)
class Box:
    lower: np.ndarray
    upper: np.ndarray

    @property
    def unbounded(self) -> bool:
        return not (np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    def clip(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, self.lower, self.upper)

    def projected_gradient(self, point: Point, diagonal: np.ndarray) -> np.ndarray:
        """D (x − clip(x − D⁻¹∇J)), which vanishes exactly at a KKT point."""
        return np.clip(point.gradient, diagonal * (point.x - self.upper), diagonal * (point.x - self.lower))

    def steps_from(self, x: np.ndarray, unit: np.ndarray | float) -> "Box":
        """The feasible steps from x, in multiples of `unit`."""
        return Box((self.lower - x) / unit, (self.upper - x) / unit)

    def move(self, x: np.ndarray, step: np.ndarray, unit: np.ndarray | float) -> np.ndarray:
        """x + unit·step, landing exactly on each bound that the step reaches."""
        reach = self.steps_from(x, unit)
        moved = self.clip(x + unit * step)
        return np.where(step <= reach.lower, self.lower, np.where(step >= reach.upper, self.upper, moved))


def cost_change(old: Point, new: Point, quadratic: bool) -> float:
    """J(new) − J(old), free of the cancellation that stalls a line search near the optimum.

    The trapezoid rule ½(∇J(old) + ∇J(new))·d is exact for a quadratic J. For any other J it
    stands in only where the step is too small for the difference of the costs to tell.
    """
    if not new.finite:
        return np.inf
    step = new.x - old.x
    trapezoid = 0.5 * float((old.gradient + new.gradient) @ step)
    difference = new.cost - old.cost
    below_rounding = abs(trapezoid - difference) <= 1e-11 * abs(old.cost)
    tiny_step = np.abs(step).max() <= 1e-7 * np.abs(old.x).max()
    return trapezoid if quadratic or below_rounding or tiny_step else difference
