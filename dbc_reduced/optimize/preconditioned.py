"""A quasi-Newton method whose steps L-BFGS-B finds, under the bounds, without a PDE solve."""

import numpy as np

from .box import cost_change
from .task import Task

SUFFICIENT_DECREASE = 1e-4
MAX_TRIALS = 40


def minimise(task: Task) -> None:
    """Iterate until `task.accept` raises. Returns when no step lowers the cost any more."""
    retried = False
    while True:
        while take_step(task):
            retried = False
        if retried:
            return
        task.model.forget()
        retried = True


def take_step(task: Task) -> bool:
    x = task.propose()
    for _ in range(MAX_TRIALS):
        point = task.iterate
        step = x - point.x
        slope = point.gradient @ step
        if not slope < 0:
            return False
        trial = task.evaluate(x)
        change = cost_change(point, trial, task.quadratic)
        if change <= SUFFICIENT_DECREASE * slope:
            task.model.learn(step, trial.gradient - point.gradient)
            task.accept()
            return True
        if task.quadratic and trial.finite and task.model.learn(step, trial.gradient - point.gradient):
            x = task.propose()
        else:
            parabola_minimum = slope / (2 * (slope - change)) if trial.finite else 0.2
            x = task.box.clip(point.x + np.clip(parabola_minimum, 1e-3, 0.5) * step)
    return False
