"""The quadratic model of the cost: the metric plus BFGS updates."""

import numpy as np

from .metric import Metric

MOST_PAIRS, MOST_VALUES = 600, 4e7  # in each of three arrays


class Model:
    """B = P − Σ u uᵀ + Σ y yᵀ, from secant pairs (s, y) scaled to sᵀy = 1."""

    def __init__(self, metric: Metric, quadratic: bool) -> None:
        self.metric, self.quadratic = metric, quadratic
        self.forget()

    def forget(self) -> None:
        self._steps = self._changes = self._removed = np.empty((0, len(self.metric.diagonal)))
        self._unwinding = np.empty((0, 0))  # the inverse of the upper triangle of sᵢᵀyⱼ

    def apply(self, step: np.ndarray) -> np.ndarray:
        return (
            self.metric.apply(step)
            - (step @ self._removed.T) @ self._removed
            + (step @ self._changes.T) @ self._changes
        )

    def approximate_inverse(self, gradient: np.ndarray) -> np.ndarray:
        """The two-loop recursion around the approximate inverse of P, in its compact form."""
        known = gradient @ self._steps.T @ self._unwinding.T
        step = self.metric.approximate_inverse(gradient - known @ self._changes)
        return step + (known - step @ self._changes.T) @ self._unwinding @ self._steps

    def learn(self, s: np.ndarray, y: np.ndarray) -> bool:
        """Make B s = y. Returns False for a pair without usable curvature."""
        if len(self._steps) >= MOST_PAIRS or self._steps.size > MOST_VALUES:
            self.forget()
        measured = s @ y
        for _ in range(2 * self.quadratic):
            # With conjugate steps B stays exact on all of them, which replaces the line search.
            overlap = self._changes @ s
            s, y = s - overlap @ self._steps, y - overlap @ self._changes
        curvature = s @ y
        if not curvature > 1e-8 * abs(measured):
            return False
        s, y = s / np.sqrt(curvature), y / np.sqrt(curvature)
        predicted = self.apply(s)
        if not s @ predicted > 1e-15:
            return False
        column = -self._unwinding @ (self._steps @ y)
        self._unwinding = np.block([[self._unwinding, column[:, None]], [0 * column, 1]])
        self._steps = np.vstack([self._steps, s])
        self._changes = np.vstack([self._changes, y])
        self._removed = np.vstack([self._removed, predicted / np.sqrt(s @ predicted)])
        return True
