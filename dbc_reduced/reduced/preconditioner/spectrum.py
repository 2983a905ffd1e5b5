"""Functions f(k) of the wave number on the boundary, applied by a few sparse solves."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.optimize import nnls
from scipy.sparse.linalg import SuperLU

from ..layer import factorised

Symbol = Callable[[np.ndarray], np.ndarray]
Operator = Callable[[np.ndarray], np.ndarray]

SHIFT_RATIO = 16.0  # one filter for each factor of 4 in k, which fits k and 1/k within a factor of 2
SAMPLES_PER_FILTER = 16


class Spectrum:
    """The eigenvalues k² of L v = k² B v, for a Laplace–Beltrami matrix L and a diagonal mass B.

    An operator takes one vector, or a row for each of several.

    Args:
        lowest: For each node, the smallest wave number that its piece of the boundary carries.
        component: Numbers the connected parts of the domain on which constants are harmonic. It is −1 on
            those with fixed values.
    """

    def __init__(
        self, laplacian: sparse.csr_array, mass: np.ndarray, lowest: np.ndarray, component: np.ndarray
    ) -> None:
        self.mass = mass
        self._laplacian = laplacian + sparse.diags_array(mass * lowest**2)
        self.local_wave_number = np.sqrt(self._laplacian.diagonal() / mass)
        self.lowest_wave_number = lowest.min()

        smallest = lowest.min() ** 2
        largest = (abs(self._laplacian).sum(axis=1) / mass).max()  # Gershgorin
        count = max(1, round(np.log(largest / smallest) / np.log(SHIFT_RATIO)))
        self._shifts = smallest * (largest / smallest) ** ((np.arange(count) + 0.6) / count)
        self._samples = np.geomspace(smallest, largest, SAMPLES_PER_FILTER * count)
        self._factors = [self._factorised(shift) for shift in self._shifts]

        # A row for each component, and an empty last one that serves the number −1.
        nodes = np.flatnonzero(component >= 0)
        areas = np.bincount(component[nodes], mass[nodes])
        entries = mass[nodes] / areas[component[nodes]], (component[nodes], nodes)
        self._averaging = sparse.csr_array(entries, (component.max() + 2, len(component)))
        self._component = component

    def operator(self, symbol: Symbol) -> Operator:
        """v ↦ f(k) v, self-adjoint and positive in the inner product of B.

        The low-pass filters s/(k² + s) differ by bands that sum to one. f is fitted by a non-negative
        combination of the bands, in the relative least squares sense.
        """
        low_pass = self._shifts / (self._samples[:, None] + self._shifts)
        bands = np.diff(low_pass, axis=1, prepend=0, append=1) / symbol(np.sqrt(self._samples))[:, None]
        sizes = np.linalg.norm(bands, axis=0)
        heights = nnls(bands / sizes, np.ones(len(bands)))[0] / sizes
        weights = -np.diff(heights) * self._shifts

        def apply(v: np.ndarray) -> np.ndarray:
            load = (self.mass * v).T
            filtered = (w * factor.solve(load).T for w, factor in zip(weights, self._factors, strict=True))
            return sum(filtered, heights[-1] * v)

        return apply

    def operator_with_constants(self, symbol: Symbol, at_zero: float) -> Operator:
        """The same, but constants get their own value, which can be far below that of any wave."""
        on_waves = self.operator(symbol)

        def apply(v: np.ndarray) -> np.ndarray:
            constant = self.mean(v)
            waves = on_waves(v - constant)
            return waves - self.mean(waves) + at_zero * constant

        return apply

    def low_pass(self, cut: float) -> Operator:
        """v ↦ cut²/(k² + cut²) v."""
        factor = self._factorised(cut**2)
        return lambda v: cut**2 * factor.solve((self.mass * v).T).T

    def mean(self, v: np.ndarray) -> np.ndarray:
        """At each node, the mean of v over its component; zero where that has fixed values."""
        return (self._averaging @ v.T)[self._component].T

    def squared_slope(self, v: np.ndarray) -> float:
        """Σ k ‖v_k‖²_B over the waves in the rows of v, bounded by the Cauchy–Schwarz inequality."""
        waves = v - self.mean(v)
        return float(
            np.sqrt(np.sum(self.mass * waves**2))
            * np.sqrt(abs(np.sum(waves.T * (self._laplacian @ waves.T))))
        )

    def _factorised(self, shift: float) -> SuperLU:
        return factorised(self._laplacian + sparse.diags_array(shift * self.mass))
