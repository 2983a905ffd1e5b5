"""Linear inequalities beside the bounds, and the subspaces in which a model is minimised under them."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.optimize import nnls

from .quasi_newton import Model


@dataclass(frozen=True)
class Limits:
    """values + rows·step ≤ 0, with estimates of the multipliers. Each row has unit length for P⁻¹."""

    rows: np.ndarray
    values: np.ndarray
    multipliers: np.ndarray

    def __len__(self) -> int:
        return len(self.values)

    def penalty(self, step: np.ndarray, stiffness: float) -> tuple[float, np.ndarray]:
        """The change of the augmented Lagrangian's term ‖(μ + σc)₊‖²/2σ along the step, and its gradient."""
        change, level = stiffness * (self.rows @ step), self.multipliers + stiffness * self.values
        before, after = np.maximum(level, 0), np.maximum(level + change, 0)
        change = np.where((before > 0) & (after > 0), change, after - before)
        return change @ (before + after) / (2 * stiffness), after @ self.rows


class Face:
    """A subspace of the free nodes in which each limit can move. Its basis is orthonormal for B."""

    def __init__(self, model: Model, rows: np.ndarray, free: np.ndarray) -> None:
        self.free, self._model = free, model
        self._basis = self._images = np.empty((0, len(free)))
        if len(rows) == 0:
            return
        root = np.sqrt(model.metric.diagonal)
        spanning = (
            linalg.orth((root * free * model.metric.approximate_inverse(free * rows)).T, 1e-13).T
            * free
            / root
        )
        if len(spanning):
            images = model.apply(spanning)
            energies, vectors = linalg.eigh(spanning @ images.T)
            kept = energies > 1e-14 * energies[-1]
            scaling = (vectors[:, kept] / np.sqrt(energies[kept])).T
            self._basis, self._images = scaling @ spanning, scaling @ images

    def extend(self, direction: np.ndarray) -> bool:
        """Returns False if the subspace holds it already."""
        size = abs(direction).max()
        if size == 0:
            return False
        for _ in range(2):
            direction = direction - (self._images @ direction) @ self._basis
        if abs(direction).max() <= 1e-9 * size:
            return False
        image = self._model.apply(direction := direction / abs(direction).max())
        if not (energy := direction @ image) > 0:
            return False
        self._basis = np.vstack([self._basis, direction / np.sqrt(energy)])
        self._images = np.vstack([self._images, image / np.sqrt(energy)])
        return True

    def minimum(
        self, gradient: np.ndarray, limits: Limits, stiffness: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The dual problem is min ½‖h + Eμ‖² − c·μ + ‖μ − μ₀‖²/2σ over μ ≥ 0: least squares."""
        effects, slope, root = self._basis @ limits.rows.T, self._basis @ gradient, np.sqrt(stiffness)
        matrix = np.vstack([effects, np.eye(len(limits)) / root])
        wanted = np.concatenate([-slope, limits.multipliers / root + root * limits.values])
        if len(limits) == 0:
            return -slope @ self._basis, limits.multipliers
        size = abs(wanted).max() or 1.0
        multipliers = size * nnls(matrix, wanted / size, maxiter=100 * len(limits) + 100)[0]
        return -(slope + effects @ multipliers) @ self._basis, multipliers
