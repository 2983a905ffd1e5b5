"""A model P of the reduced Hessian that needs no PDE solve."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .spectrum import Operator, Spectrum, Symbol


@dataclass(frozen=True)
class Curvature:
    """The weight c in the second derivative ∫ c δu² of the objective."""

    nodal: np.ndarray  # at the control nodes
    integral: float  # over the domain


@dataclass(frozen=True)
class LocalPart:
    """What the cells change: P = S (p(k) − replaces) S + matrix, with S = diag(scale)."""

    matrix: sparse.csr_array
    scale: np.ndarray
    replaces: float


class Metric:
    """P has the symbol p(k) = penalty(k) + c·tracking(k); `norm` is that of the H1 norm."""

    def __init__(
        self,
        spectrum: Spectrum,
        penalty: Symbol,
        tracking: Symbol,
        norm: Symbol,
        curvature: Curvature,
        local: LocalPart,
    ) -> None:
        self.curvature, self._local, self._scale = curvature, local.matrix, local.scale
        self._mass = spectrum.mass
        weight, zero = curvature.nodal, np.zeros(1)
        least, most = weight.min(), weight.max()

        on_constants = penalty(zero)[0] + curvature.integral / self._mass.sum()
        if on_constants <= 0:  # constants are free; any small value keeps P definite
            on_constants = 1e-4 * penalty(spectrum.local_wave_number).min() / len(weight)

        def inverse_for(c: float) -> Operator:
            return spectrum.operator_with_constants(
                lambda k: 1 / (penalty(k) + c * tracking(k)), 1 / on_constants
            )

        self._uniform = spectrum.operator_with_constants(
            lambda k: penalty(k) + least * tracking(k) - local.replaces, on_constants - local.replaces
        )
        self._inverse_where_flattest = inverse_for(least)
        self._norm = spectrum.operator_with_constants(norm, norm(zero)[0])

        self._varies = most > 1.5 * least
        if self._varies:
            self._excess = np.sqrt(weight - least)
            self._tracking = spectrum.operator(tracking)
            self._steep = weight > max(1.5 * least, 0.05 * most)
            self._inverse_where_steep = inverse_for(weight[self._steep].mean())

        k = spectrum.local_wave_number
        self.diagonal = self._mass * (penalty(k) + weight * tracking(k) - local.replaces)
        self.diagonal = self._scale**2 * self.diagonal + self._local.diagonal()

    def apply(self, step: np.ndarray) -> np.ndarray:
        scaled = self._scale * step
        result = self._uniform(scaled)
        if self._varies:
            result += self._excess * self._tracking(self._excess * scaled)
        return self._scale * self._mass * result + self._local @ step

    def approximate_inverse(self, gradient: np.ndarray) -> np.ndarray:
        density = gradient / self._scale / self._mass
        if not self._varies:
            return self._inverse_where_flattest(density) / self._scale
        on_steep = self._inverse_where_steep(self._steep * density)
        on_flat = self._inverse_where_flattest(~self._steep * density)
        return np.where(self._steep, on_steep, on_flat) / self._scale

    def error(self, residual: np.ndarray) -> float:
        """‖P⁻¹ r‖_H1: the error that a KKT residual r stands for.

        P takes the smallest curvature everywhere, so that a weakly observed part cannot hide an error.
        """
        size = np.abs(residual).max()
        if size == 0:
            return 0.0
        step = self._inverse_where_flattest(residual / size / self._scale / self._mass) / self._scale
        return float(size * np.sqrt(step @ (self._mass * self._norm(step))))
