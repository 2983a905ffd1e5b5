"""The terms of a cost, as functions of the owned nodal values. All ranks take part in each call."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import FormAssembler, get_assembler
from firedrake.petsc import PETSc

from ..fem.algebra import dot, fill, flat, times
from ..fem.dofs import ConnectedComponents
from ..fem.forms import derivative_of, holds_under, is_affine_in


class Support(Enum):
    """Where a term's Hessian acts. It steers the preconditioner."""

    POINTWISE = "∫ c δu², with a weight c that its action on 1 reveals"
    CELLS = "any integral over cells"
    FACETS = "any integral over facets"
    SCATTERED = "at single points"
    ANYWHERE = "not known"


class Term(ABC):
    quadratic = False
    convex = False  # known to be
    support = Support.ANYWHERE

    @abstractmethod
    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the gradient."""

    @abstractmethod
    def hessian_action(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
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

    def hessian_action(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return sum((term.hessian_action(x, direction) for term in self.terms), np.zeros(len(x)))

    def hessians(self, x: np.ndarray) -> list[tuple[float, PETSc.Mat]]:
        return [part for term in self.terms for part in term.hessians(x)]


class Shifted(Term):
    """term(x − offset)."""

    def __init__(self, term: Term, offset: np.ndarray) -> None:
        self._term, self._offset = term, offset
        self.quadratic, self.convex = term.quadratic, term.convex

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        return self._term.evaluate(x - self._offset)

    def hessian_action(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return self._term.hessian_action(x - self._offset, direction)

    def hessians(self, x: np.ndarray) -> list[tuple[float, PETSc.Mat]]:
        return self._term.hessians(x - self._offset)


@dataclass(frozen=True)
class Gram:
    """A positive semidefinite matrix. If it is given `components`, it vanishes on their constants."""

    matrix: PETSc.Mat
    components: ConnectedComponents | None = None

    def apply(self, x: np.ndarray) -> np.ndarray:
        return times(self.matrix, self._varying(x))

    def square(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """x·Gx and Gx."""
        product = times(self.matrix, varying := self._varying(x))
        return dot(self.matrix.comm.tompi4py(), varying, product), product

    def _varying(self, x: np.ndarray) -> np.ndarray:
        """On a small domain the rounding of G·constant would drown the mass term."""
        if self.components is None:
            return x
        columns = x.reshape(-1, self.matrix.getBlockSize())
        return (columns - self.components.means(columns)).ravel()


@dataclass
class Quadratic(Term):
    """½ Σ wᵢ z·Gᵢz − load·z + constant, with z = x − centre."""

    grams: Sequence[tuple[float, Gram]]
    centre: np.ndarray | None = None
    load: np.ndarray | None = None
    constant: float = 0.0
    support: Support = Support.CELLS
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

    def hessian_action(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return sum((weight * gram.apply(direction) for weight, gram in self.grams), np.zeros(len(x)))

    def hessians(self, x: np.ndarray) -> list[tuple[float, PETSc.Mat]]:
        return [(weight, gram.matrix) for weight, gram in self.grams]


class Integral(Term):
    def __init__(self, form: ufl.Form, state: fd.Function) -> None:
        """`state` is the Function that stands for the argument in `form`."""
        self._x, self._direction = (fd.Function(state.function_space()) for _ in range(2))
        self._form = ufl.replace(form, {state: self._x})
        self._slope = derivative_of(self._form, self._x)
        self._value = get_assembler(self._form)
        self._gradient = self._slope and get_assembler(self._slope)

        steps = holds_under(self._form, self._x, ufl.classes.Condition)
        self.quadratic = not steps and (self._slope is None or is_affine_in(self._slope, self._x))
        in_cells = all(integral.integral_type() == "cell" for integral in form.integrals())
        plain = not state.ufl_shape and not holds_under(form, state, ufl.classes.Derivative)
        self.support = (Support.POINTWISE if plain else Support.CELLS) if in_cells else Support.FACETS

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        fill(self._x, x)
        return float(self._value.assemble()), _assembled(self._gradient, len(x))

    def hessian_action(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        fill(self._x, x)
        fill(self._direction, direction)
        return _assembled(self._action, len(x))

    @cached_property
    def _action(self) -> FormAssembler | None:
        form = self._slope and derivative_of(self._slope, self._x, self._direction)
        return form and get_assembler(form)

    def hessians(self, x: np.ndarray) -> list[tuple[float, PETSc.Mat]]:
        fill(self._x, x)
        form = self._slope and derivative_of(self._slope, self._x)
        return [] if form is None else [(1.0, fd.assemble(form, mat_type="aij").petscmat)]


def _assembled(assembler: FormAssembler | None, size: int) -> np.ndarray:
    return np.zeros(size) if assembler is None else flat(assembler.assemble())
