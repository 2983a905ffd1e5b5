"""SciPy's L-BFGS-B on the cost itself, restarted so that rounding cannot stall it."""

import numpy as np
from scipy.optimize import Bounds, minimize

from .box import cost_change
from .limits import Limits
from .task import Task

ROUND_REDUCTION, LIMITED_REDUCTION = 1e-6, 1e-3
STIFFNESS = 30.0


def minimise(task: Task) -> None:
    """Iterate until `task.accept` raises. Returns when a round makes no step."""
    while _round(task):
        pass


def _round(task: Task) -> bool:
    """Minimise J − J(start), with steps and values scaled to order one.

    Further limits join in an augmented Lagrangian, and a step of the model then brings the point onto them.
    """
    start, limits, diagonal = task.iterate, task.limits, task.model.metric.diagonal
    root = np.sqrt(diagonal)
    size = float(np.linalg.norm(task.box.projected_gradient(start, diagonal) / root))
    size = max(size, limits.values.max(initial=0))
    if size == 0:
        return False
    unit = size / root
    steps = task.box.steps_from(start.x, unit)
    iterate = trial = start
    iterate_value = trial_value = 0.0

    def value_and_gradient(z: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal trial, trial_value
        trial = task.evaluate(task.box.move(start.x, z, unit)) if z.any() else start
        if not trial.finite:  # a high wall makes the line search step back
            return iterate_value + 1, np.zeros_like(z)
        trial_value = iterate_value + cost_change(iterate, trial, task.quadratic) / size / size
        extra, push = _augmentation(limits, unit * z)
        return trial_value + extra / size / size, (trial.gradient + push) / (size * root)

    def accept(_: np.ndarray) -> None:
        nonlocal iterate, iterate_value
        if trial.finite and (trial_value < iterate_value or len(limits)):
            iterate, iterate_value = trial, trial_value
            if not len(limits):
                task.accept()
                if len(task.limits):
                    raise StopIteration

    reduction = LIMITED_REDUCTION if len(limits) else ROUND_REDUCTION
    minimize(
        value_and_gradient,
        np.zeros_like(start.x),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(steps.lower, steps.upper),
        callback=accept,
        options={"gtol": reduction / np.sqrt(len(root)), "ftol": 0, "maxcor": 30},
    )
    if len(limits):
        task.evaluate(iterate.x)
        if not task.evaluate(task.correction()).finite:
            return False
        task.accept()
    return iterate is not start or len(limits) > 0


def _augmentation(limits: Limits, step: np.ndarray) -> tuple[float, np.ndarray]:
    """What the augmented Lagrangian adds to the Lagrangian."""
    penalty, push = limits.penalty(step, STIFFNESS)
    pull = limits.multipliers @ limits.rows
    return penalty - pull @ step, push - pull
