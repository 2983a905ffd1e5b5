"""What a method may ask of a part of the cost. Arrays hold the owned values; all ranks take part."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import Enum

import numpy as np
from firedrake.petsc import PETSc


class Reach(Enum):
    """Where a term's Hessian acts. It steers the preconditioner."""

    POINTWISE = "∫ c δu², with a weight c that its action on 1 reveals"
    CELLS = "any integral over cells"
    FACETS = "any integral over facets"
    SCATTERED = "at single points"
    ANYWHERE = "not known"


class Term(ABC):
    quadratic = False
    convex = False  # known to be
    reach = Reach.ANYWHERE

    @abstractmethod
    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the gradient."""

    @abstractmethod
    def curvature(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The Hessian's action."""

    @abstractmethod
    def hessians(self, x: np.ndarray) -> list[tuple[float, PETSc.Mat]]:
        """The Hessian, as a weighted sum of matrices."""

    def diagonal(self, x: np.ndarray) -> np.ndarray:
        """Of the Hessian; an estimate will do."""
        return sum(
            (weight * matrix.getDiagonal().array for weight, matrix in self.hessians(x)), np.zeros(len(x))
        )

    def density(self, points: np.ndarray) -> np.ndarray | float:
        """Near these boundary points, a weight c for which ∫ c δu² resembles a scattered Hessian."""
        return 0.0


class Sum(Term):
    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms = terms
        self.quadratic = all(term.quadratic for term in terms)
        self.convex = all(term.convex for term in terms)

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        (value, gradient), *others = (term.evaluate(x) for term in self.terms)
        return sum((other[0] for other in others), value), sum((other[1] for other in others), gradient)

    def curvature(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return sum((term.curvature(x, direction) for term in self.terms), np.zeros(len(x)))

    def hessians(self, x: np.ndarray) -> list[tuple[float, PETSc.Mat]]:
        return [part for term in self.terms for part in term.hessians(x)]


class Shifted(Term):
    """term(x − offset)."""

    def __init__(self, term: Term, offset: np.ndarray) -> None:
        self._term, self._offset = term, offset
        self.quadratic, self.convex = term.quadratic, term.convex

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        return self._term.evaluate(x - self._offset)

    def curvature(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return self._term.curvature(x - self._offset, direction)

    def hessians(self, x: np.ndarray) -> list[tuple[float, PETSc.Mat]]:
        return self._term.hessians(x - self._offset)
