"""The quadratic model of the cost: the metric plus BFGS updates."""

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from .metric import Metric

MOST_PAIRS, MOST_VALUES = 2000, 4e7  # in each of three arrays


class Model:
    """B = γP − Σ u uᵀ + Σ y yᵀ, from secant pairs (s, y) scaled to sᵀy = 1.

    γ ≤ 1 follows the curvature that new directions show. Steps that are always too short would each
    extrapolate the last pair, and so multiply its rounding error.
    """

    def __init__(self, metric: Metric, quadratic: bool) -> None:
        self.metric, self.quadratic = metric, quadratic
        self.forget()

    def forget(self) -> None:
        self._steps = self._changes = self._removed = np.empty((0, len(self.metric.diagonal)))
        self._scale = 1.0
        self._face: tuple[np.ndarray, tuple[np.ndarray, bool]] | None = None
        self._unwinding = np.empty((0, 0))  # the inverse of the upper triangle of sᵢᵀyⱼ

    def apply(self, step: np.ndarray) -> np.ndarray:
        return (
            self._scale * self.metric.apply(step)
            - (step @ self._removed.T) @ self._removed
            + (step @ self._changes.T) @ self._changes
        )

    def solve_on(self, free: np.ndarray, gradient: np.ndarray) -> np.ndarray | None:
        """B⁻¹ on the free nodes, if P is at hand as a matrix."""
        if self.metric.dense is None:
            return None
        if free.all() and self.metric.exact_inverse is not None:
            return self.approximate_inverse(gradient)
        if self._face is None or (self._face[0] != free).any():
            removed, changes = self._removed[:, free], self._changes[:, free]
            matrix = (
                self._scale * self.metric.dense[free][:, free] - removed.T @ removed + changes.T @ changes
            )
            try:
                self._face = free, cho_factor(matrix, overwrite_a=True, check_finite=False)
            except LinAlgError:
                return None
        step = np.zeros(len(free))
        step[free] = cho_solve(self._face[1], gradient[free], check_finite=False)
        return step

    def approximate_inverse(self, gradient: np.ndarray) -> np.ndarray:
        """The two-loop recursion around the approximate inverse of P, in its compact form."""
        known = gradient @ self._steps.T @ self._unwinding.T
        step = self.metric.approximate_inverse(gradient - known @ self._changes) / self._scale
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
        self._face = None
        column = -self._unwinding @ (self._steps @ y)
        self._unwinding = np.block([[self._unwinding, column[:, None]], [0 * column, 1]])
        self._steps = np.vstack([self._steps, s])
        self._changes = np.vstack([self._changes, y])
        self._removed = np.vstack([self._removed, predicted / np.sqrt(s @ predicted)])
        self._rescale(min(self._scale * np.clip(1 / (s @ predicted), 0.1, 4) ** 0.7, 1))
        return True

    def _rescale(self, scale: float) -> None:
        if self.quadratic:  # the pairs are conjugate, so the u come from P alone
            self._removed, self._scale = self._removed * np.sqrt(scale / self._scale), scale
        elif not 0.7 < scale / self._scale < 1.4:
            removed = scale * self.metric.apply(self._steps)
            for k, s in enumerate(self._steps):
                removed[k] += (self._changes[:k] @ s) @ self._changes[:k] - (removed[:k] @ s) @ removed[:k]
                if not (square := removed[k] @ s) > 0:
                    return
                removed[k] /= np.sqrt(square)
            self._removed, self._scale = removed, scale
