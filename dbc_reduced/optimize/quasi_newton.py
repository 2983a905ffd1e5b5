"""The quadratic model of the cost: the metric plus BFGS updates."""

import numpy as np

from .metric import Metric

MEMORY = 200


class Model:
    """B = P − Σ u uᵀ + Σ y yᵀ, from secant pairs (s, y) scaled to sᵀy = 1."""

    def __init__(self, metric: Metric, quadratic: bool) -> None:
        self.metric = metric
        self._quadratic = quadratic
        self._forget()

    def _forget(self) -> None:
        self._steps = self._changes = self._removed = np.empty((0, len(self.metric.diagonal)))

    def apply(self, step: np.ndarray) -> np.ndarray:
        return (
            self.metric.apply(step)
            - (self._removed @ step) @ self._removed
            + (self._changes @ step) @ self._changes
        )

    def approximate_inverse(self, gradient: np.ndarray) -> np.ndarray:
        """The two-loop recursion around the approximate inverse of P."""
        pairs = list(zip(self._steps, self._changes, strict=True))
        coefficients = []
        for s, y in reversed(pairs):
            coefficients.append(s @ gradient)
            gradient = gradient - coefficients[-1] * y
        step = self.metric.approximate_inverse(gradient)
        for (s, y), coefficient in zip(pairs, reversed(coefficients), strict=True):
            step += (coefficient - y @ step) * s
        return step

    def learn(self, s: np.ndarray, y: np.ndarray) -> bool:
        """Make B s = y. Returns False for a pair without usable curvature."""
        if len(self._steps) == MEMORY:
            self._forget()
        measured = s @ y
        if self._quadratic:
            # With conjugate steps B stays exact on all of them, which replaces the line search.
            overlap = self._changes @ s
            s, y = s - overlap @ self._steps, y - overlap @ self._changes
        curvature = s @ y
        if not curvature > 1e-8 * abs(measured):
            return False
        s, y = s / np.sqrt(curvature), y / np.sqrt(curvature)
        predicted = self.apply(s)
        if not s @ predicted > 1e-10:
            return False
        self._steps = np.vstack([self._steps, s])
        self._changes = np.vstack([self._changes, y])
        self._removed = np.vstack([self._removed, predicted / np.sqrt(s @ predicted)])
        return True
