"""Checks on an iterate by actions of the true Hessian, which unlike differences do not cancel."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
from scipy import linalg

from ..model.yardstick import Yardstick
from . import preconditioned
from .box import Box, Point
from .descent import Descent
from .limits import Limits
from .quasi_newton import Model
from .subproblem import minimise_model
from .task import FullOracle

MOST_ACTIONS = 60
PROBES = 4


class _Done(Exception):
    pass


def newton_step(descent: Descent, oracle: FullOracle, model: Model, tol: float) -> tuple[np.ndarray, float]:
    """The step to the minimum of the cost's second-order expansion, and a bound on that step's own error."""
    watched, point = descent.working_set, descent.point
    oracle.weigh(watched.keys, watched.multipliers)
    expansion = _Expansion(descent, oracle.hessian)
    best = np.zeros(len(point.x)), 1.0

    def judge(inner: Descent) -> None:
        nonlocal best
        if (error := max(inner.errors(1.0))) < best[1]:
            best = inner.point.x, error
        if error <= tol / 2 or expansion.actions >= MOST_ACTIONS:
            raise _Done

    inner = Descent(expansion, descent.box.steps_from(point.x, 1.0), model, True, judge)
    with suppress(_Done):
        inner.start(expansion.evaluate(best[0]))
        preconditioned.minimise(inner)
    return best


def downhill_direction(descent: Descent, oracle: FullOracle) -> np.ndarray | None:
    """One of negative curvature that keeps the active bounds and limits, if a few Lanczos steps find one."""
    watched, x, metric = descent.working_set, descent.point.x, descent.model.metric
    free = (x > descent.box.lower) & (x < descent.box.upper)
    face = Box(np.where(free, -np.inf, 0), np.where(free, np.inf, 0))
    rows = descent.limits.rows[(watched.multipliers > 0) | (np.array(watched.keys) < 0)]
    level = Limits(np.vstack([rows, -rows]), np.zeros(2 * len(rows)), np.zeros(2 * len(rows)))
    oracle.weigh(watched.keys, watched.multipliers)
    load = np.random.default_rng(0).normal(size=len(x)) * np.sqrt(metric.diagonal)
    steps = images = modelled = np.empty((0, len(x)))
    for _ in range(min(PROBES, free.sum() - len(rows))):
        step = minimise_model(descent.model, face, Point(0 * x, 0.0, load), level)[0]
        size = abs(step).max()
        step = step - (modelled @ step) @ steps
        if not abs(step).max() > 1e-6 * size:
            break
        step /= np.sqrt(step @ descent.model.apply(step))
        load = oracle.hessian(step)
        steps, images, modelled = (
            np.vstack([steps, step]),
            np.vstack([images, load]),
            np.vstack([modelled, descent.model.apply(step)]),
        )
        load = load - (steps @ load) @ modelled
    if len(steps) == 0 or not np.isfinite(images).all():
        return None
    curvatures, vectors = linalg.eigh((steps @ images.T + images @ steps.T) / 2)
    return vectors[:, 0] @ steps if curvatures[0] < -1e-6 * abs(curvatures).max() else None


class _Expansion:
    """An `Oracle` for ∇J·d + ½ d·Hd, with the watched limits linearised."""

    def __init__(self, descent: Descent, hessian: Callable[[np.ndarray], np.ndarray]) -> None:
        self._descent, self._watched, self.hessian, self.actions = descent, descent.working_set, hessian, 0
        self._last = self._settled = Point(np.zeros(len(descent.point.x)), 0.0, descent.point.gradient)

    def evaluate(self, x: np.ndarray) -> Point:
        base, step = self._settled, x - self._settled.x
        curved = self.hessian(step) if step.any() else step
        self.actions += 1
        self._last = Point(x, base.cost + step @ (base.gradient + curved / 2), base.gradient + curved)
        return self._last

    def settle(self) -> tuple[Yardstick, None]:
        self._settled = self._last
        return self._descent.yardstick, None

    def missed_limits(self, known: Sequence[int], most: int) -> list[int]:
        return self._watched.keys[len(known) :]

    def limit_values(self, keys: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        watched, chosen = self._watched, self._places(keys)
        return watched.values[chosen] + watched.rows[chosen] @ self._last.x, watched.sizes[chosen]

    def limit_rows(self, keys: Sequence[int]) -> np.ndarray:
        return self._watched.rows[self._places(keys)]

    def _places(self, keys: Sequence[int]) -> list[int]:
        return [self._watched.keys.index(key) for key in keys]
