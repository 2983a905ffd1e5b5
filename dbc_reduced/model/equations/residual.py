"""An equation's residual and all its derivatives, which UFL derives. Nothing here solves."""

from collections.abc import Iterator
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import FormAssembler, get_assembler
from firedrake.petsc import PETSc

from ...errors import InputError
from ...fem.algebra import fill, flat, owned_rows, times
from ...fem.forms import derivative_of, is_affine_in
from ...fem.parallel import global_count
from ..matrices import Matrices
from .equation import Equation

RESONANCE = 1e12  # a condition number that leaves the state fewer than four digits
RIPPLE = 0.1  # the relative size of the noise in a guess, which keeps its gradient from vanishing


def noise_for(jacobian: PETSc.Mat) -> np.ndarray:
    """Return a random right-hand side of the rows' own size.

    The solution for it is about as large as the condition number.
    """
    rows = owned_rows(jacobian)
    return np.random.default_rng(jacobian.comm.rank).normal(size=rows.shape[0]) * abs(rows).sum(axis=1)


class Residual:
    """F(w, g) and its derivatives, on flat arrays. The rows of the Dirichlet unknowns are left in.

    Args:
        equation: It defines F.
        matrices: The store for those matrices that do not depend on w.

    Attributes:
        linear: Whether F is affine in w.
    """

    def __init__(self, equation: Equation, matrices: Matrices) -> None:
        self.equation = equation
        self._matrices = matrices
        self._w = fd.Function(equation.space)
        self._g = fd.Function(equation.boundary.space)
        self._test = fd.TestFunction(equation.space)
        self._form = equation.residual(self._w, self._test, self._g)
        if equation.step_inertia:
            self._form += equation.inertia(self._w, self._test)
        self._jacobian_form = derivative_of(self._form, self._w)
        if self._jacobian_form is None:
            raise InputError(equation.subject, "the state operator is singular: its derivative vanishes")
        self.linear = is_affine_in(self._form, self._w)
        self._jacobian: fd.Matrix | None = None

    def value(self, w: np.ndarray, g: np.ndarray) -> np.ndarray:
        """Return F(w, g). For a linear equation, products with matrices replace the assembly."""
        if not self.linear:
            return self._assembled(w, g)
        value = times(self.jacobian(w), w) + self._value_at_zero()
        return value if self.coupling is None else value + times(self.coupling, g)

    def jacobian(self, w: np.ndarray) -> PETSc.Mat:
        """Return ∂F/∂w. The next call overwrites it."""
        if self.linear:
            return self._constant_jacobian
        fill(self._w, w)
        self._jacobian = self._jacobian_assembler.assemble(tensor=self._jacobian)
        return self._jacobian.petscmat

    @cached_property
    def coupling(self) -> PETSc.Mat | None:
        """∂F/∂g, or None if the residual does not hold g."""
        form = derivative_of(self._form, self._g)
        return None if form is None else self._matrices.of(form)

    def hessian(self, w: np.ndarray, adjoint: np.ndarray) -> PETSc.Mat | None:
        """Return ∂²(adjoint·F)/∂w², or None if it vanishes."""
        if self._hessian_form is None:
            return None
        fill(self._w, w)
        fill(self._adjoint, adjoint)
        return fd.assemble(self._hessian_form, mat_type="aij").petscmat

    def hessian_action(self, w: np.ndarray, adjoint: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Return ∂²(adjoint·F)/∂w², applied to the direction."""
        if self._hessian_form is None:
            return np.zeros(len(w))
        fill(self._w, w)
        fill(self._adjoint, adjoint)
        fill(self._direction, direction)
        return flat(self._hessian_action_assembler.assemble())

    def guesses(self, boundary_values: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the starts for Newton's method, in the order in which to try them.

        The first step from zero solves the linear part, such as Stokes's equation. A residual that is
        singular or undefined at zero may do better near the mean of its boundary values.
        """
        equation = self.equation
        size = len(boundary_values)
        yield np.zeros(size)
        if len(equation.space) == 1:
            count = global_count(equation.comm, equation.dirichlet)
            mean = equation.comm.allreduce(boundary_values.sum()) / max(count, 1)
            inside = (mean or 1.0) * np.random.default_rng(0).uniform(1 - RIPPLE, 1 + RIPPLE, size)
            yield equation.dofs.most(np.where(equation.dirichlet, boundary_values, inside))

    def _assembled(self, w: np.ndarray, g: np.ndarray) -> np.ndarray:
        fill(self._w, w)
        fill(self._g, g)
        value = flat(self._assembler.assemble())
        return value if self.equation.load is None else value - self.equation.load

    def _value_at_zero(self) -> np.ndarray | float:
        return 0.0 if self.equation.homogeneous else self._at_zero

    @cached_property
    def _at_zero(self) -> np.ndarray:
        return self._assembled_at_zero()

    def _assembled_at_zero(self) -> np.ndarray:
        return self._assembled(np.zeros(self.equation.dofs.size), np.zeros(self.equation.boundary.dofs.size))

    @cached_property
    def _constant_jacobian(self) -> PETSc.Mat:
        return self._matrices.of(self._jacobian_form)

    @cached_property
    def _assembler(self) -> FormAssembler:
        return get_assembler(self._form)

    @cached_property
    def _jacobian_assembler(self) -> FormAssembler:
        return get_assembler(self._jacobian_form, mat_type="aij")

    @cached_property
    def _adjoint(self) -> fd.Function:
        return fd.Function(self.equation.space)

    @cached_property
    def _direction(self) -> fd.Function:
        return fd.Function(self.equation.space)

    @cached_property
    def _hessian_form(self) -> ufl.Form | None:
        if self.linear:
            return None
        gradient = derivative_of(ufl.replace(self._form, {self._test: self._adjoint}), self._w)
        return None if gradient is None else derivative_of(gradient, self._w)

    @cached_property
    def _hessian_action_assembler(self) -> FormAssembler:
        return get_assembler(fd.action(self._hessian_form, self._direction))
