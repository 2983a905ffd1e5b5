"""The matrices of one solve. Each is assembled once, whoever asks for it."""

import math
from collections.abc import Hashable
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from ufl.algorithms.analysis import extract_type

from ..fem.algebra import without_stored_zeros
from ..fem.boundary import Boundary
from ..fem.clock import holds_time, now
from ..fem.forms import derivative_of
from ..fem.progress import announce
from ..fem.quadrature import Quadrature
from ..fem.spaces import is_continuous
from .terms import Gram


class Norms:
    """How a state is measured: by the matrices of ‖u‖² and ‖∇u‖², on a domain of some volume."""

    mass: Gram
    stiffness: Gram
    volume: float

    def norms(self, state: np.ndarray) -> tuple[float, float]:
        """Return ‖u‖ and ‖∇u‖ in L2."""
        square = self.mass.square(state)[0]
        gradient_square = self.stiffness.square(state)[0]
        return math.sqrt(max(square, 0)), math.sqrt(max(gradient_square, 0))


class Matrices(Norms):
    """A store of assembled matrices, with the mass and the stiffness matrix of the state's space.

    Args:
        space: That of the state.
        compact: Whether memory is so short that the matrices of a vector state drop their zeros.
    """

    def __init__(self, space: WithGeometry, rules: Quadrature, boundary: Boundary, compact: bool) -> None:
        self.space = space
        self.rules = rules
        self._boundary = boundary
        self._compact = compact and space.block_size > 1
        self._known: dict[Hashable, PETSc.Mat] = {}

    def of(self, form: ufl.Form) -> PETSc.Mat:
        """Return the matrix of a bilinear form in which only `t` changes. The caller must not change it."""
        functions = [function.count() for function in form.coefficients()]
        constants = sorted(constant.count() for constant in extract_type(form, fd.Constant))
        key = (form.signature(), *functions, *constants, now() if holds_time(form) else None)
        if key not in self._known:
            announce("assembling")
            matrix = fd.assemble(form, mat_type="aij").petscmat
            self._known[key] = without_stored_zeros(matrix) if self._compact else matrix
        return self._known[key]

    @cached_property
    def mass(self) -> Gram:  # type: ignore[override]
        """The matrix of ‖u‖²."""
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        return Gram(self.of(ufl.inner(u, v) * self.rules.dx))

    @cached_property
    def stiffness(self) -> Gram:  # type: ignore[override]
        """The matrix of ‖∇u‖². It is derived like the Jacobian of Poisson's equation, so the two are one."""
        if self.space.ufl_element().degree() == 0:
            return Gram(self.mass.matrix.duplicate())  # of the same pattern, with zeros
        u = fd.Function(self.space)
        v = fd.TestFunction(self.space)
        form = derivative_of(ufl.inner(ufl.grad(u), ufl.grad(v)) * self.rules.for_stiffness(), u)
        return Gram(self.of(form), self._boundary.components if is_continuous(self.space) else None)

    @cached_property
    def volume(self) -> float:  # type: ignore[override]
        """That of the domain."""
        ones = np.ones(self.mass.matrix.getLocalSize()[0])
        return self.mass.square(ones)[0] / self.space.block_size
