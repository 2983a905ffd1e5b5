"""The matrices of one solve. Each is assembled once, whoever asks for it."""

import math
from collections.abc import Hashable
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc

from ..fem.boundary import Boundary
from ..fem.forms import derivative_of
from ..fem.progress import announce
from ..fem.quadrature import Quadrature
from ..fem.spaces import is_continuous
from .terms import Gram


class Matrices:
    """`mass` and `stiffness` are those of the state's space."""

    def __init__(self, space: WithGeometry, rules: Quadrature, boundary: Boundary) -> None:
        self.space, self.rules, self._boundary = space, rules, boundary
        self._known: dict[Hashable, PETSc.Mat] = {}

    def of(self, form: ufl.Form) -> PETSc.Mat:
        """For a form whose data stay as they are. The caller must not change the result."""
        key = form.signature(), *(datum.count() for datum in (*form.coefficients(), *_constants(form)))
        if key not in self._known:
            announce("assembling")
            self._known[key] = fd.assemble(form, mat_type="aij").petscmat
        return self._known[key]

    @cached_property
    def mass(self) -> Gram:
        return Gram(
            self.of(ufl.inner(fd.TrialFunction(self.space), fd.TestFunction(self.space)) * self.rules.dx)
        )

    @cached_property
    def stiffness(self) -> Gram:
        """Derived like the Jacobian of the Poisson equation, so that they are one matrix."""
        u, v = fd.Function(self.space), fd.TestFunction(self.space)
        if self.space.ufl_element().degree() == 0:
            return Gram(self.mass.matrix.duplicate())
        form = derivative_of(ufl.inner(ufl.grad(u), ufl.grad(v)) * self.rules.for_stiffness(), u)
        return Gram(self.of(form), self._boundary.components if is_continuous(self.space) else None)

    @cached_property
    def volume(self) -> float:
        ones = np.ones(self.mass.matrix.getLocalSize()[0])
        return self.mass.square(ones)[0] / self.space.block_size

    def norms(self, x: np.ndarray) -> tuple[float, float]:
        """‖u‖ and ‖∇u‖ in L2."""
        mass, stiffness = (math.sqrt(max(gram.square(x)[0], 0)) for gram in (self.mass, self.stiffness))
        return mass, stiffness


def _constants(form: ufl.Form) -> list[fd.Constant]:
    return sorted(
        ufl.algorithms.analysis.extract_type(form, fd.Constant), key=lambda constant: constant.count()
    )
