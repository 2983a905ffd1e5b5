"""A term that is a UFL functional. UFL derives its gradient and its Hessian."""

from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import FormAssembler, get_assembler
from firedrake.petsc import PETSc

from ..domain.algebra import fill, flat
from ..domain.forms import holds_under, is_affine_in, slope
from .term import Reach, Term


class Integral(Term):
    def __init__(self, form: ufl.Form, state: fd.Function) -> None:
        """`state` is the Function that stands for the argument in `form`."""
        self._x, self._direction = (fd.Function(state.function_space()) for _ in range(2))
        self._form = ufl.replace(form, {state: self._x})
        self._slope = slope(self._form, self._x)
        self._value = get_assembler(self._form)
        self._gradient = self._slope and get_assembler(self._slope)

        steps = holds_under(self._form, self._x, ufl.classes.Condition)
        self.quadratic = not steps and (self._slope is None or is_affine_in(self._slope, self._x))
        in_cells = all(integral.integral_type() == "cell" for integral in form.integrals())
        plain = not state.ufl_shape and not holds_under(form, state, ufl.classes.Derivative)
        self.reach = (Reach.POINTWISE if plain else Reach.CELLS) if in_cells else Reach.FACETS

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        fill(self._x, x)
        return float(self._value.assemble()), _assembled(self._gradient, len(x))

    def curvature(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        fill(self._x, x)
        fill(self._direction, direction)
        return _assembled(self._action, len(x))

    @cached_property
    def _action(self) -> FormAssembler | None:
        form = self._slope and slope(self._slope, self._x, self._direction)
        return form and get_assembler(form)

    def hessians(self, x: np.ndarray) -> list[tuple[float, PETSc.Mat]]:
        fill(self._x, x)
        form = self._slope and slope(self._slope, self._x)
        return [] if form is None else [(1.0, fd.assemble(form, mat_type="aij").petscmat)]


def _assembled(assembler: FormAssembler | None, size: int) -> np.ndarray:
    return np.zeros(size) if assembler is None else flat(assembler.assemble())
