"""The norms that measure the control. Each is one entry of CONTROL_NORMS."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from ufl import grad, inner

from . import slobodeckij


@dataclass(frozen=True)
class ControlNorm:
    """‖g‖² = mass ‖Eg‖²_Ω + stiffness ‖∇Eg‖²_Ω + boundary ‖g‖²_Γ + a dense term.

    The dense term acts on a boundary wave of number k like `dense_slope`·k.
    """

    mass: bool = False
    stiffness: bool = False
    boundary: bool = False
    dense: Callable[[slobodeckij.Edges, int], np.ndarray] | None = None
    dense_slope: float = 0.0

    @property
    def on_boundary(self) -> bool:
        return not (self.mass or self.stiffness)

    def form(self, u: Any, v: Any, dx: Any, controlled: Callable[[Any], Any]) -> Any:
        """The local part of the inner product. `controlled` integrates over the controlled facets."""
        terms = [u * v * dx] * self.mass + [inner(grad(u), grad(v)) * dx] * self.stiffness
        return sum(terms + [controlled(u * v)] if self.boundary else terms)

    def symbol(self, k: np.ndarray, depth: float) -> np.ndarray:
        """‖g‖² / ‖g‖²_Γ for a boundary wave of number k, in a domain with |Ω|/|Γ| = depth."""
        return self.mass * extension_mass(k, depth) + (self.stiffness + self.dense_slope) * k + self.boundary


def extension_mass(k: np.ndarray, depth: float) -> np.ndarray:
    """‖Eg‖²_Ω / ‖g‖²_Γ: a wave decays like exp(−k·distance), and a constant fills the domain."""
    return 1 / (2 * k + 1 / depth)


CONTROL_NORMS = {
    "h1": ControlNorm(mass=True, stiffness=True),
    "seminorm": ControlNorm(stiffness=True),
    "l2": ControlNorm(boundary=True),
    "slobodeckij": ControlNorm(boundary=True, dense=slobodeckij.matrix, dense_slope=2 * np.pi),
}
