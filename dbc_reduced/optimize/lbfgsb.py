"""SciPy's L-BFGS-B on the cost itself, restarted so that rounding cannot stall it."""

import numpy as np
from scipy.optimize import Bounds, minimize

from .task import Point, Task, cost_change

ROUND_REDUCTION = 1e-6


def minimise(task: Task, point: Point) -> None:
    """Iterate until `task.accept` raises. Returns when a round makes no step."""
    while (better := _round(task, point)) is not point:
        point = better


def _round(task: Task, start: Point) -> Point:
    """Minimise J − J(start), with steps and values scaled to order one."""
    root = np.sqrt(task.metric.diagonal)
    size = float(np.linalg.norm(task.box.projected_gradient(start, task.metric.diagonal) / root))
    if size == 0:
        return start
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
        return trial_value, trial.gradient / (size * root)

    def accept(_: np.ndarray) -> None:
        nonlocal iterate, iterate_value
        if trial.finite and trial_value < iterate_value:
            iterate, iterate_value = trial, trial_value
            task.accept(iterate)

    minimize(
        value_and_gradient,
        np.zeros_like(start.x),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(steps.lower, steps.upper),
        callback=accept,
        options={"gtol": ROUND_REDUCTION / np.sqrt(len(root)), "ftol": 0, "maxcor": 30},
    )
    return iterate
