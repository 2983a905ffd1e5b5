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
    u, v = fd.TrialFunction(boundary.space), fd.TestFunction(boundary.space)
    return Gram(matrices.of(boundary.controlled * ufl.inner(u, v) * matrices.rules.ds))


def _double_integral(matrices: Matrices, boundary: Boundary) -> Gram:
    return Gram(slobodeckij.slobodeckij_matrix(boundary))


@dataclass(frozen=True)
class ControlNorm:
    """‖g‖² is the sum of the `parts`, taken of the extension Eg or, `on_boundary`, of g itself.

    On a boundary wave of number k it acts like mass·‖Eg‖²_Ω + (slope·k + on_boundary)·‖g‖²_Γ.
    """

    parts: tuple[Callable[[Matrices, Boundary], Gram], ...]
    on_boundary: bool = False
    mass: bool = False
    slope: float = 0.0
    check: Callable[[Boundary], None] = lambda boundary: None

    def regularisation(self, lam: float, matrices: Matrices, boundary: Boundary) -> Quadratic:
        """λ/2 ‖g‖²."""
        return Quadratic([(lam, part(matrices, boundary)) for part in self.parts])

    def symbol(self, k: np.ndarray, depth: float) -> np.ndarray:
        """‖g‖² / ‖g‖²_Γ for a boundary wave of number k, in a domain with |Ω|/|Γ| = depth."""
        slope = k if self.on_boundary else extension_stiffness(k, depth)
        return self.mass * extension_mass(k, depth) + self.slope * slope + self.on_boundary


def extension_mass(k: np.ndarray, depth: float) -> np.ndarray:
    """‖Eg‖²_Ω / ‖g‖²_Γ: a wave decays like exp(−k·distance), and a constant fills the domain."""
    return 1 / (2 * k + 1 / depth)


def extension_stiffness(k: np.ndarray, depth: float) -> np.ndarray:
    """‖∇Eg‖²_Ω / ‖g‖²_Γ: a wave that is longer than the domain is deep does not decay."""
    return k * np.tanh(2 * k * depth)


CONTROL_NORMS = {
    "h1": ControlNorm((_mass, _stiffness), mass=True, slope=1),
    "seminorm": ControlNorm((_stiffness,), slope=1),
    "l2": ControlNorm((boundary_mass,), on_boundary=True),
    "slobodeckij": ControlNorm(
        (boundary_mass, _double_integral), on_boundary=True, slope=2 * np.pi, check=slobodeckij.require_few
    ),
}
