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


def noise_for(jacobian: PETSc.Mat) -> np.ndarray:
    """A random load of the rows' own size. The solution is about as large as the condition number."""
    rows = owned_rows(jacobian)
    return np.random.default_rng(jacobian.comm.rank).normal(size=rows.shape[0]) * abs(rows).sum(axis=1)


class Residual:
    """F(w, g) on flat arrays."""

    def __init__(self, equation: Equation, matrices: Matrices) -> None:
        self.equation, self._matrices = equation, matrices
        self._w, self._g = fd.Function(equation.space), fd.Function(equation.boundary.space)
        self._test = fd.TestFunction(equation.space)
        self._form = equation.residual(self._w, self._test, self._g)
        self._jacobian_form = derivative_of(self._form, self._w)
        if self._jacobian_form is None:
            raise InputError(equation.subject, "the state operator is singular: its derivative vanishes")
        self.linear = is_affine_in(self._form, self._w)
        self._jacobian: fd.Matrix | None = None

    def value(self, w: np.ndarray, g: np.ndarray) -> np.ndarray:
        if not self.linear:
            return self._assembled(w, g)
        value = times(self.jacobian(w), w) + self._at_zero
        return value if self.coupling is None else value + times(self.coupling, g)

    def jacobian(self, w: np.ndarray) -> PETSc.Mat:
        """∂F/∂w. The next call overwrites it."""
        if self.linear:
            return self._constant_jacobian
        fill(self._w, w)
        self._jacobian = self._jacobian_assembler.assemble(tensor=self._jacobian)
        return self._jacobian.petscmat

    @cached_property
    def coupling(self) -> PETSc.Mat | None:
        """∂F/∂g, if the residual holds g."""
        form = derivative_of(self._form, self._g)
        return form and self._matrices.of(form)

    def hessian(self, w: np.ndarray, adjoint: np.ndarray) -> PETSc.Mat | None:
        """∂²(adjoint·F)/∂w², unless it vanishes."""
        if self._curvature_form is None:
            return None
        fill(self._w, w)
        fill(self._adjoint, adjoint)
        return fd.assemble(self._curvature_form, mat_type="aij").petscmat

    def hessian_action(self, w: np.ndarray, adjoint: np.ndarray, direction: np.ndarray) -> np.ndarray:
        if self._curvature_form is None:
            return np.zeros(len(w))
        for function, values in ((self._w, w), (self._adjoint, adjoint), (self._direction, direction)):
            fill(function, values)
        return flat(self._curvature_assembler.assemble())

    def guesses(self, boundary_values: np.ndarray) -> Iterator[np.ndarray]:
        """Starts for Newton's method. The first step from zero solves the linear part, such as Stokes's.

        A residual that is singular or undefined at zero may do better among its boundary values.
        """
        equation, size = self.equation, len(boundary_values)
        yield np.zeros(size)
        if len(equation.space) == 1:
            mean = equation.comm.allreduce(boundary_values.sum()) / (
                global_count(equation.comm, equation.dirichlet) or 1
            )
            ripple = np.random.default_rng(0).uniform(0.9, 1.1, size)
            yield equation.dofs.most(np.where(equation.dirichlet, boundary_values, (mean or 1.0) * ripple))

    def _assembled(self, w: np.ndarray, g: np.ndarray) -> np.ndarray:
        fill(self._w, w)
        fill(self._g, g)
        return flat(self._assembler.assemble())

    @cached_property
    def _at_zero(self) -> np.ndarray | float:
        if self.equation.homogeneous:
            return 0.0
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
    def _curvature_form(self) -> ufl.Form | None:
        pulled_back = (
            None
            if self.linear
            else derivative_of(ufl.replace(self._form, {self._test: self._adjoint}), self._w)
        )
        return pulled_back and derivative_of(pulled_back, self._w)

    @cached_property
    def _curvature_assembler(self) -> FormAssembler:
        return get_assembler(fd.action(self._curvature_form, self._direction))
