"""Tikhonov regularisation: the norms that measure the control."""

from collections.abc import Callable
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl

from ..fem.boundary import Boundary
from . import slobodeckij
from .matrices import Matrices
from .terms import Gram, Quadratic


def _mass(matrices: Matrices, boundary: Boundary) -> Gram:
    return matrices.mass


def _stiffness(matrices: Matrices, boundary: Boundary) -> Gram:
    return matrices.stiffness


def boundary_mass(matrices: Matrices, boundary: Boundary) -> Gram:
    """Return the matrix of ‖g‖² in L2 of the controlled boundary."""
    u = fd.TrialFunction(boundary.space)
    v = fd.TestFunction(boundary.space)
    return Gram(matrices.of(boundary.controlled * ufl.inner(u, v) * matrices.rules.ds))


def _double_integral(matrices: Matrices, boundary: Boundary) -> Gram:
    return Gram(slobodeckij.slobodeckij_matrix(boundary))


@dataclass(frozen=True)
class ControlNorm:
    """A norm or seminorm of the control. A new one is an entry in `CONTROL_NORMS`.

    Attributes:
        parts: ‖g‖² is the sum of the squares whose matrices these functions return.
        on_boundary: The parts measure g itself, and include ‖g‖²_Γ. Otherwise they measure the extension Eg.
        mass: The parts include ‖Eg‖²_Ω.
        slope: For a short boundary wave of number k, ‖g‖² tends to slope·k·‖g‖²_Γ.
        check: It raises an `InputError` if the norm is not offered on a boundary.
    """

    parts: tuple[Callable[[Matrices, Boundary], Gram], ...]
    on_boundary: bool = False
    mass: bool = False
    slope: float = 0.0
    check: Callable[[Boundary], None] = lambda boundary: None

    def regularisation(self, lam: float, matrices: Matrices, boundary: Boundary) -> Quadratic:
        """Return the term λ/2 ‖g‖²."""
        return Quadratic([(lam, part(matrices, boundary)) for part in self.parts])

    def symbol(self, k: np.ndarray, depth: float) -> np.ndarray:
        """Return ‖g‖² / ‖g‖²_Γ for boundary waves of the numbers k, in a domain with |Ω|/|Γ| = depth.

        This is a model for the preconditioner, and no part of the problem.
        """
        if self.on_boundary:
            return 1 + self.slope * k
        of_gradient = self.slope * extension_stiffness(k, depth)
        return extension_mass(k, depth) + of_gradient if self.mass else of_gradient


def extension_mass(k: np.ndarray, depth: float) -> np.ndarray:
    """Return a model of ‖Eg‖²_Ω / ‖g‖²_Γ.

    A short wave decays like exp(−k·distance), which gives 1/(2k). A constant fills the domain, which gives
    its depth.
    """
    return 1 / (2 * k + 1 / depth)


def extension_stiffness(k: np.ndarray, depth: float) -> np.ndarray:
    """Return a model of ‖∇Eg‖²_Ω / ‖g‖²_Γ.

    It is k for a short wave. One that is longer than the domain is deep does not decay, and gives less.
    """
    return k * np.tanh(2 * k * depth)


# The values of the keyword `control_norm`. For a wave, ∫ |1 − exp(ikt)|² / t² dt = 2πk.
CONTROL_NORMS = {
    "h1": ControlNorm((_mass, _stiffness), mass=True, slope=1),
    "seminorm": ControlNorm((_stiffness,), slope=1),
    "l2": ControlNorm((boundary_mass,), on_boundary=True),
    "slobodeckij": ControlNorm(
        (boundary_mass, _double_integral), on_boundary=True, slope=2 * np.pi, check=slobodeckij.require_few
    ),
}
