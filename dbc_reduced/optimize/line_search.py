"""The rules of the backtracking line search (Nocedal and Wright 2006, §3.5)."""

import numpy as np

from .interface import Point

ARMIJO = 1e-4  # a step must gain this share of what its slope promises
MOST_TRIALS = 40


def cost_change(old: Point, new: Point, quadratic: bool) -> float:
    """J(new) − J(old), free of the cancellation that stalls a line search near the optimum.

    The trapezoid rule ½(∇J(old) + ∇J(new))·d is exact for a quadratic J. For any other J it stands in only
    where the step is too small for the difference of the costs to tell (Hager and Zhang 2005).
    """
    if not new.finite:
        return np.inf
    step = new.x - old.x
    trapezoid = 0.5 * float((old.gradient + new.gradient) @ step)
    difference = new.cost - old.cost
    below_rounding = abs(trapezoid - difference) <= 1e-11 * abs(old.cost)
    tiny_step = np.abs(step).max() <= 1e-7 * np.abs(old.x).max()
    has_risen = difference > 1e-3 * abs(old.cost) and not tiny_step  # whatever the gradients say
    return trapezoid if (quadratic or below_rounding or tiny_step) and not has_risen else difference


def shortened(slope: float, change: float) -> float:
    """The fraction of a rejected step to try next: the minimum of the parabola, within reason."""
    if not np.isfinite(change):
        return 0.25
    return float(np.clip(slope / (2 * (slope - change)), 1e-3, 0.5))
