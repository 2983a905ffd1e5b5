"""The model B of the Hessian, from which the search takes its steps."""

import numpy as np

from .interface import Preconditioner

MOST_PAIRS = 2000
MOST_VALUES = 4e7  # in each of the three arrays of pairs: 1 GB in all
LEAST_CURVATURE = 1e-8  # of the measured s·y; a smaller remainder of it holds mostly rounding
DAMPED = 0.2  # Powell's (1978) share of the model's curvature, for a pair that shows none
NOISE = 0.1  # the relative error at which a pair does more harm than good


class QuasiNewton:
    """B = A + RᵀR, where R holds rows of the Hessian's square root that are known, those of sensors.

    A starts as the preconditioner P, and learns the rest of the Hessian from secant pairs (s, y) by the
    structured BFGS update (Dennis, Martínez and Tapia 1989). With pairs scaled to s·y = 1,

        A = γP − Σ u uᵀ + Σ y yᵀ,      u = A s / √(s·A s)  for the A before that pair.

    RᵀR may exceed A by twenty orders of magnitude, so the two are never added. The methods of
    `Preconditioner` are those of A, which lets one model start from another.
    """

    def __init__(self, preconditioner: Preconditioner, rows: np.ndarray, quadratic: bool) -> None:
        self.preconditioner = preconditioner
        self.rows = rows
        self.diagonal = preconditioner.diagonal
        self._quadratic = quadratic
        self.forget()

    def forget(self) -> None:
        """Go back to A = P."""
        self._steps = np.empty((0, len(self.diagonal)))  # s
        self._changes = self._steps  # y
        self._removed = self._steps  # u
        self._scale = 1.0  # γ
        self._unwinding = np.empty((0, 0))  # the inverse of the upper triangle of sᵢ·yⱼ
        self._matrix: np.ndarray | None = None

    def damped(self, factor: float) -> "QuasiNewton":
        """The model factor·A + RᵀR, whose steps are shorter only where the sensors do not guide them."""
        damped = QuasiNewton(self, self.rows, self._quadratic)
        damped._scale = factor
        return damped

    def hessian_action(self, step: np.ndarray) -> np.ndarray:
        """B step."""
        return self.apply(step) + (self.rows @ step) @ self.rows

    def apply(self, step: np.ndarray) -> np.ndarray:
        removed = (step @ self._removed.T) @ self._removed
        added = (step @ self._changes.T) @ self._changes
        return self._scale * self.preconditioner.apply(step) - removed + added

    def approximate_inverse(self, gradient: np.ndarray) -> np.ndarray:
        """The two-loop recursion, in the compact form of Byrd, Nocedal and Schnabel (1994)."""
        known = gradient @ self._steps.T @ self._unwinding.T
        step = self.preconditioner.approximate_inverse(gradient - known @ self._changes) / self._scale
        return step + (known - step @ self._changes.T) @ self._unwinding @ self._steps

    def matrix(self, needed: bool) -> np.ndarray | None:
        if self._matrix is None:
            start = self.preconditioner.matrix(needed)
            if start is None:
                return None
            learned = self._changes.T @ self._changes - self._removed.T @ self._removed
            self._matrix = self._scale * start + learned
        return self._matrix

    def state_norms(self, step: np.ndarray) -> tuple[float, float]:
        return self.preconditioner.state_norms(step)

    def is_noisy(self, s: np.ndarray, y: np.ndarray) -> bool:
        """Whether a pair of a quadratic cost contradicts the others. As H is symmetric, s·yᵢ = sᵢ·y."""
        if not self._quadratic or len(self._steps) == 0:
            return False
        asymmetry = self._changes @ s - self._steps @ (y - (self.rows @ s) @ self.rows)
        return not asymmetry @ asymmetry <= NOISE**2 * (s @ y)

    def learn(self, s: np.ndarray, y: np.ndarray, seen: np.ndarray | None = None) -> bool:
        """Make B s = y. Returns False for a pair that shows no positive curvature beyond RᵀR.

        `seen` is the true change of what R measures, if that is not R s.
        """
        if len(self._steps) >= MOST_PAIRS or self._steps.size > MOST_VALUES:
            self.forget()
        measured = abs(s @ y)
        seen = self.rows @ s if seen is None else seen
        y = y - seen @ self.rows
        if self._quadratic:
            s, y = self._conjugated(s, y)
        curvature = s @ y
        predicted = self.apply(s)
        drowned = 1e-4 * (seen @ seen)  # a step that R dominates tells only that A is below this
        modelled = s @ predicted
        if abs(curvature) < drowned < modelled / 4:
            y = predicted * (drowned / modelled)
            curvature = drowned
        elif curvature <= 0 < modelled and not self._quadratic:  # Powell's damping softens the model there
            y = y + (DAMPED * modelled - curvature) / (modelled - curvature) * (predicted - y)
            curvature = DAMPED * modelled
        if not curvature > LEAST_CURVATURE * measured or curvature < drowned:
            return False
        s = s / np.sqrt(curvature)
        y = y / np.sqrt(curvature)
        predicted = predicted / np.sqrt(curvature)
        ratio = s @ predicted  # of the model's curvature to the true one
        if not ratio > 0:
            return False
        column = -self._unwinding @ (self._steps @ y)
        self._unwinding = np.block([[self._unwinding, column[:, None]], [np.zeros_like(column), 1]])
        self._steps = np.vstack([self._steps, s])
        self._changes = np.vstack([self._changes, y])
        self._removed = np.vstack([self._removed, predicted / np.sqrt(ratio)])
        self._matrix = None
        self._rescale(ratio)
        return True

    def _conjugated(self, s: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With conjugate steps B stays exact on all of them, as exact line searches would make it."""
        for _ in range(2):  # Gram–Schmidt, twice
            overlap = self._changes @ s
            s = s - overlap @ self._steps
            y = y - overlap @ self._changes
        return s, y

    def _rescale(self, ratio: float) -> None:
        """Let γ ≤ 1 follow the curvature that new directions show (Oren and Luenberger 1974).

        BFGS soon corrects a model that is too soft. One that is too stiff makes steps too short, and each
        would extrapolate the last pair, and multiply its rounding error. One pair may be an outlier, so γ
        follows it only in part.
        """
        scale = min(self._scale * np.clip(1 / ratio, 0.1, 4) ** 0.7, 1)
        if self._quadratic:  # the pairs are conjugate, so each u comes from γP alone
            self._removed = self._removed * np.sqrt(scale / self._scale)
            self._scale = scale
        elif not 0.7 < scale / self._scale < 1.4:  # a smaller change does not repay the work
            removed = scale * self.preconditioner.apply(self._steps)
            for k, s in enumerate(self._steps):
                removed[k] += (self._changes[:k] @ s) @ self._changes[:k] - (removed[:k] @ s) @ removed[:k]
                square = removed[k] @ s
                if not square > 0:
                    return
                removed[k] /= np.sqrt(square)
            self._removed = removed
            self._scale = scale
