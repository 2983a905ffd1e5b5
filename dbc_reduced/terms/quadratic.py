"""Sums of squares, which a product with a matrix evaluates much sooner than a form."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from ..domain.algebra import dot, times
from ..domain.bodies import Bodies
from .term import Reach, Term


@dataclass(frozen=True)
class Gram:
    """A positive semidefinite matrix. If it is given `bodies`, it vanishes on their constants."""

    matrix: PETSc.Mat
    bodies: Bodies | None = None

    def apply(self, x: np.ndarray) -> np.ndarray:
        return times(self.matrix, self._varying(x))

    def square(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """x·Gx and Gx."""
        product = times(self.matrix, varying := self._varying(x))
        return dot(self.matrix.comm.tompi4py(), varying, product), product

    def _varying(self, x: np.ndarray) -> np.ndarray:
        """On a small domain the rounding of G·constant would drown the mass term."""
        if self.bodies is None:
            return x
        columns = x.reshape(-1, self.matrix.getBlockSize())
        return (columns - self.bodies.means(columns)).ravel()


@dataclass
class Quadratic(Term):
    """½ Σ wᵢ z·Gᵢz − load·z + constant, with z = x − centre."""

    grams: Sequence[tuple[float, Gram]]
    centre: np.ndarray | None = None
    load: np.ndarray | None = None
    constant: float = 0.0
    reach: Reach = Reach.CELLS
    quadratic = convex = True

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        z = x if self.centre is None else x - self.centre
        value, gradient = self.constant, np.zeros(len(x))
        for weight, gram in self.grams:
            square, product = gram.square(z)
            value += weight * square / 2
            gradient += weight * product
        if self.load is not None:
            value -= dot(self.grams[0][1].matrix.comm.tompi4py(), self.load, z)
            gradient -= self.load
        return value, gradient

    def curvature(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return sum((weight * gram.apply(direction) for weight, gram in self.grams), np.zeros(len(x)))

    def hessians(self, x: np.ndarray) -> list[tuple[float, PETSc.Mat]]:
        return [(weight, gram.matrix) for weight, gram in self.grams]
