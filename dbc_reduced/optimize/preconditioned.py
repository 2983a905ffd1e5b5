"""A quasi-Newton method whose steps L-BFGS-B finds, under the bounds, without a PDE solve."""

import numpy as np

from .box import cost_change
from .task import Task

SUFFICIENT_DECREASE = 1e-4
MAX_TRIALS = 40


def minimise(task: Task) -> None:
    """Iterate until `task.accept` raises. Returns when no step lowers the cost any more."""
    retried, reach = False, np.inf
    while True:
        while reach := _take_step(task, reach):
            retried = False
        if retried:
            return
        task.model.forget()
        retried, reach = True, np.inf


def _take_step(task: Task, reach: float) -> float:
    """Returns how far the next step may go, or 0 without a step."""
    x = task.propose()
    if (length := abs(x - task.iterate.x).max()) > reach:
        x = task.box.clip(task.iterate.x + reach / length * (x - task.iterate.x))
    for _ in range(MAX_TRIALS):
        point = task.iterate
        step = x - point.x
        slope = point.gradient @ step
        if not slope < 0:
            return 0.0
        trial = task.evaluate(x)
        change = cost_change(point, trial, task.quadratic)
        if change <= SUFFICIENT_DECREASE * slope:
            task.model.learn(step, trial.gradient - point.gradient)
            task.accept()
            # Where the curvature varies, the model may see none at some nodes, and throw them far out.
            return 2 * min(reach, np.inf if task.quadratic else max(abs(x).max(), abs(step).max()))
        if task.quadratic and trial.finite and task.model.learn(step, trial.gradient - point.gradient):
            x = task.propose()
        elif trial.finite:
            parabola_minimum = slope / (2 * (slope - change))
            x = task.box.clip(point.x + np.clip(parabola_minimum, 1e-3, 0.5) * step)
        else:
            x, reach = task.box.clip(point.x + step / 4), abs(step).max() / 4
    return 0.0
