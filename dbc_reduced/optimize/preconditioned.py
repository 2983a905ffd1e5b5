"""A quasi-Newton method whose steps L-BFGS-B finds, under the bounds, without a PDE solve."""

import numpy as np
from scipy.optimize import Bounds, minimize
from scipy.sparse.linalg import LinearOperator, cg

from .quasi_newton import Model
from .task import Box, Point, Task, cost_change

INNER_REDUCTION = 0.02
SUFFICIENT_DECREASE = 1e-4
MAX_TRIALS = 40


def minimise(task: Task, point: Point) -> None:
    """Iterate until `task.accept` raises. Returns when no step lowers the cost any more."""
    while True:
        model, start = Model(task.metric, task.quadratic), point
        while model.metric is task.metric and (better := _next_iterate(task, model, point)) is not None:
            point = better
            task.accept(point)
        if point is start:
            return


def _next_iterate(task: Task, model: Model, point: Point) -> Point | None:
    x = _minimise_model(model, task.box, point)
    for _ in range(MAX_TRIALS):
        step = x - point.x
        slope = point.gradient @ step
        if not slope < 0:
            return None
        trial = task.evaluate(x)
        change = cost_change(point, trial, task.quadratic)
        if change <= SUFFICIENT_DECREASE * slope:
            model.learn(step, trial.gradient - point.gradient)
            return trial
        if task.quadratic and trial.finite and model.learn(step, trial.gradient - point.gradient):
            x = _minimise_model(model, task.box, point)
        else:
            parabola_minimum = slope / (2 * (slope - change))
            x = task.box.clip(point.x + np.clip(parabola_minimum, 0.1, 0.5) * step)
    return None


def _minimise_model(model: Model, box: Box, point: Point) -> np.ndarray:
    """Minimise ∇J·d + ½ d·B d over the box, in variables that make both terms of order one."""
    root = np.sqrt(model.metric.diagonal)
    residual = box.projected_gradient(point, model.metric.diagonal)
    size = np.abs(residual / root).max()
    if size == 0:
        return point.x
    unit = size / root
    gradient = point.gradient / (size * root)
    steps = box.steps_from(point.x, unit)

    def value_and_gradient(z: np.ndarray) -> tuple[float, np.ndarray]:
        curved = model.apply(z / root) / root
        return z @ (gradient + 0.5 * curved), gradient + curved

    free = residual == point.gradient
    newton = steps.clip(root * _newton_step(model, point.gradient / size, free))
    for guess in (newton, np.zeros_like(newton)):
        result = minimize(
            value_and_gradient,
            guess,
            jac=True,
            method="L-BFGS-B",
            bounds=None if box.unbounded else Bounds(steps.lower, steps.upper),
            options={"gtol": INNER_REDUCTION, "ftol": 0, "maxiter": 500, "maxcor": 5},
        )
        if result.fun < 0:
            break
    return box.move(point.x, result.x, unit)


def _newton_step(model: Model, gradient: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Solve B d = −∇J on the free nodes: a guess with the smooth modes that L-BFGS-B finds last."""
    shape = (len(gradient),) * 2
    hessian = LinearOperator(shape, lambda v: free * model.apply(v), dtype=float)
    inverse = LinearOperator(shape, lambda v: free * model.approximate_inverse(v), dtype=float)
    return cg(hessian, -gradient * free, M=inverse, rtol=INNER_REDUCTION / 2, maxiter=30)[0]
