"""The terms of a cost, with their first and second derivatives.

A term is a function of a flat array: the nodal values that this rank owns. All ranks take part in each call.
"""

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
from mpi4py import MPI

from ..fem.algebra import dot, fill, flat, times
from ..fem.dofs import ConnectedComponents
from ..fem.forms import derivative_of, holds_under, is_affine_in


class Support(Enum):
    """Where a term's Hessian acts. It steers the preconditioner."""

    POINTWISE = "∫ c δu², with a weight c that its action on 1 reveals"
    CELLS = "any integral over cells"
    FACETS = "any integral over facets"
    ANYWHERE = "not known"


class Term(ABC):
    """A real function of nodal values x.

    Attributes:
        quadratic: Its Hessian does not depend on x.
        convex: It is known to be convex. False means only that nobody knows.
        support: Where its Hessian acts.
    """

    quadratic = False
    convex = False
    support = Support.ANYWHERE

    @abstractmethod
    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value and the gradient at x."""

    @abstractmethod
    def hessian_action(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Return the Hessian at x, applied to the direction."""

    @abstractmethod
    def hessians(self, x: np.ndarray) -> list[tuple[float, PETSc.Mat]]:
        """Return the Hessian at x as Σ wᵢ Hᵢ, in pairs of a weight wᵢ and a matrix Hᵢ."""

    def diagonal(self, x: np.ndarray) -> np.ndarray:
        """Return the Hessian's diagonal at x, or an estimate of it."""
        diagonal = np.zeros(len(x))
        for weight, matrix in self.hessians(x):
            diagonal += weight * matrix.getDiagonal().array
        return diagonal


class PointTerm(Term):
    """The function ½ Σ wᵢ (u(xᵢ) − dᵢ)², over `count` sensors."""

    quadratic = True
    convex = True
    count: int

    @abstractmethod
    def observed(self, x: np.ndarray) -> np.ndarray:
        """Return √wᵢ u(xᵢ) for all sensors, on every rank."""

    @abstractmethod
    def observation(self, sensor: int) -> np.ndarray:
        """Return the gradient of √wᵢ u(xᵢ). The Hessian is the sum of the outer products of these."""

    @abstractmethod
    def nearest_first(self, points: np.ndarray) -> np.ndarray:
        """Return the sensors' numbers, sorted by their distance from the nearest of the points."""

    @abstractmethod
    def density(self, points: np.ndarray) -> np.ndarray | float:
        """Return a weight c for which ∫ c δu² resembles the Hessian near these boundary points."""


class Sum(Term):
    """The sum of several terms."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms = terms
        self.quadratic = all(term.quadratic for term in terms)
        self.convex = all(term.convex for term in terms)

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value = 0.0
        gradient = np.zeros(len(x))
        for term in self.terms:
            term_value, term_gradient = term.evaluate(x)
            value += term_value
            gradient += term_gradient
        return value, gradient

    def hessian_action(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        action = np.zeros(len(x))
        for term in self.terms:
            action += term.hessian_action(x, direction)
        return action

    def hessians(self, x: np.ndarray) -> list[tuple[float, PETSc.Mat]]:
        return [part for term in self.terms for part in term.hessians(x)]


class Shifted(Term):
    """The function x ↦ term(x − offset)."""

    def __init__(self, term: Term, offset: np.ndarray) -> None:
        self._term = term
        self._offset = offset
        self.quadratic = term.quadratic
        self.convex = term.convex
        self.support = term.support

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        return self._term.evaluate(x - self._offset)

    def hessian_action(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return self._term.hessian_action(x - self._offset, direction)

    def hessians(self, x: np.ndarray) -> list[tuple[float, PETSc.Mat]]:
        return self._term.hessians(x - self._offset)

    def diagonal(self, x: np.ndarray) -> np.ndarray:
        return self._term.diagonal(x - self._offset)


class Linear(Term):
    """The function b·x."""

    quadratic = True
    convex = True

    def __init__(self, comm: MPI.Comm, slope: np.ndarray) -> None:
        self._comm = comm
        self._slope = slope

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        return dot(self._comm, self._slope, x), self._slope

    def hessian_action(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return np.zeros(len(x))

    def hessians(self, x: np.ndarray) -> list[tuple[float, PETSc.Mat]]:
        return []


class Gram:
    """The matrix G of a squared norm or seminorm, x·Gx. For several rows x, it sums their squares.

    Args:
        matrix: G, which is symmetric and positive semidefinite.
        components: If they are given, G vanishes on functions that are constant on each of these
            connected components. Such constants are then taken out of x first: on a small domain, the
            rounding error of a stiffness matrix times a constant would drown the mass term.
    """

    def __init__(self, matrix: PETSc.Mat, components: ConnectedComponents | None = None) -> None:
        self.comm = matrix.comm.tompi4py()
        self.matrix = matrix
        self._components = components

    def apply(self, x: np.ndarray) -> np.ndarray:
        """Return Gx."""
        return times(self.matrix, self._without_constants(x))

    def square(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Return x·Gx and Gx."""
        varying = self._without_constants(x)
        product = times(self.matrix, varying)
        return dot(self.comm, varying.ravel(), product.ravel()), product

    def _without_constants(self, x: np.ndarray) -> np.ndarray:
        if self._components is None:
            return x
        rows = np.atleast_2d(x)
        width = self.matrix.getBlockSize()
        by_node = rows.reshape(len(rows), rows.shape[1] // width, width).swapaxes(0, 1)
        columns = by_node.reshape(len(by_node), len(rows) * width)
        varying = columns - self._components.means(columns)
        return varying.reshape(by_node.shape).swapaxes(0, 1).reshape(x.shape)


@dataclass
class Quadratic(Term):
    """The function ½ Σ wᵢ z·Gᵢz − b·z + constant, of z = x − centre.

    Attributes:
        grams: The pairs of a weight wᵢ ≥ 0 and a matrix Gᵢ.
        centre: None stands for zero.
        linear: The vector b. None stands for zero.
    """

    grams: Sequence[tuple[float, Gram]]
    centre: np.ndarray | None = None
    linear: np.ndarray | None = None
    constant: float = 0.0
    support: Support = Support.CELLS
    quadratic = True
    convex = True

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        z = x if self.centre is None else x - self.centre
        value = self.constant
        gradient = np.zeros(len(x))
        for weight, gram in self.grams:
            square, product = gram.square(z)
            value += weight * square / 2
            gradient += weight * product
        if self.linear is not None:
            value -= dot(self.grams[0][1].comm, self.linear, z)
            gradient -= self.linear
        return value, gradient

    def hessian_action(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        action = np.zeros(len(x))
        for weight, gram in self.grams:
            action += weight * gram.apply(direction)
        return action

    def hessians(self, x: np.ndarray) -> list[tuple[float, PETSc.Mat]]:
        return [(weight, gram.matrix) for weight, gram in self.grams]


class Integral(Term):
    """A UFL functional, whose derivatives UFL derives.

    Args:
        form: The functional.
        state: The Function that stands for x in it.
        constant: A number that is added.
    """

    def __init__(self, form: ufl.Form, state: fd.Function, constant: float = 0.0) -> None:
        self._constant = constant
        self._x = fd.Function(state.function_space())
        self._direction = fd.Function(state.function_space())
        functional = ufl.replace(form, {state: self._x})
        self._derivative = derivative_of(functional, self._x)
        self._value_assembler = get_assembler(functional)
        self._gradient_assembler = _assembler_of(self._derivative)

        has_jumps = holds_under(functional, self._x, ufl.classes.Condition)
        has_affine_gradient = self._derivative is None or is_affine_in(self._derivative, self._x)
        self.quadratic = has_affine_gradient and not has_jumps
        self.convex = self.quadratic and self._second_derivative() is None
        self.support = _support_of(form, state)

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        fill(self._x, x)
        value = float(self._value_assembler.assemble()) + self._constant
        return value, _assembled(self._gradient_assembler, len(x))

    def hessian_action(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        fill(self._x, x)
        fill(self._direction, direction)
        return _assembled(self._action_assembler, len(x))

    def hessians(self, x: np.ndarray) -> list[tuple[float, PETSc.Mat]]:
        fill(self._x, x)
        form = self._second_derivative()
        return [] if form is None else [(1.0, fd.assemble(form, mat_type="aij").petscmat)]

    @cached_property
    def _action_assembler(self) -> FormAssembler | None:
        return _assembler_of(self._second_derivative(self._direction))

    def _second_derivative(self, direction: fd.Function | None = None) -> ufl.Form | None:
        return None if self._derivative is None else derivative_of(self._derivative, self._x, direction)


def _support_of(form: ufl.Form, state: fd.Function) -> Support:
    if any(integral.integral_type() != "cell" for integral in form.integrals()):
        return Support.FACETS
    if state.ufl_shape or holds_under(form, state, ufl.classes.Derivative):
        return Support.CELLS
    return Support.POINTWISE


def _assembler_of(form: ufl.Form | None) -> FormAssembler | None:
    """None stands for a form that vanishes."""
    return None if form is None else get_assembler(form)


def _assembled(assembler: FormAssembler | None, size: int) -> np.ndarray:
    return np.zeros(size) if assembler is None else flat(assembler.assemble())
