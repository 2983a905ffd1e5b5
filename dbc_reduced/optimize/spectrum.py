"""Functions f(k) of the wave number on the boundary, applied by a few sparse solves."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.optimize import nnls
from scipy.sparse.linalg import SuperLU, splu

Symbol = Callable[[np.ndarray], np.ndarray]
Operator = Callable[[np.ndarray], np.ndarray]

SHIFT_RATIO = 16.0


class Spectrum:
    """The eigenvalues k² of L v = k² B v, for a Laplace–Beltrami matrix L and a diagonal mass B.

    `lowest` is, per node, the smallest wave number that its piece of the boundary carries.
    `body` numbers the connected parts of the domain on which constants are harmonic; it is −1
    on those with fixed values. An operator takes one vector, or a row for each of several.
    """

    def __init__(
        self, laplacian: sparse.csr_array, mass: np.ndarray, lowest: np.ndarray, body: np.ndarray
    ) -> None:
        self.mass = mass
        laplacian = laplacian + sparse.diags_array(mass * lowest**2)
        self.local_wave_number = np.sqrt(laplacian.diagonal() / mass)
        self.lowest_wave_number = lowest.min()

        smallest, largest = lowest.min() ** 2, (abs(laplacian).sum(axis=1) / mass).max()
        count = max(1, round(np.log(largest / smallest) / np.log(SHIFT_RATIO)))
        self._shifts = smallest * (largest / smallest) ** ((np.arange(count) + 0.6) / count)
        self._samples = np.geomspace(smallest, largest, 16 * count)
        self._laplacian = laplacian
        self._factors = [self._factorised(shift) for shift in self._shifts]
        nodes = np.flatnonzero(body >= 0)
        self._floating = sparse.csr_array(
            (np.ones(len(nodes)), (body[nodes], nodes)), (body.max() + 2, len(body))
        )
        self._averaging = (
            self._floating * mass / np.maximum(self._floating @ mass, np.finfo(float).tiny)[:, None]
        )
        self._averaging, self._body = sparse.csr_array(self._averaging), body

    def operator(self, symbol: Symbol) -> Operator:
        """v ↦ f(k) v, self-adjoint and positive in the inner product of B.

        The low-pass filters s/(k² + s) differ by bands that sum to one. f is fitted by a
        non-negative combination of the bands.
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

    def low_pass(self, cut: float) -> Operator:
        """v ↦ cut²/(k² + cut²) v."""
        factor = self._factorised(cut**2)
        return lambda v: cut**2 * factor.solve((self.mass * v).T).T

    def _factorised(self, shift: float) -> SuperLU:
        matrix = sparse.csc_array(self._laplacian + sparse.diags_array(shift * self.mass))
        return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def operator_with_constants(self, symbol: Symbol, at_zero: float) -> Operator:
        """The same, but constants get their own value, which can be far below that of any wave."""
        on_waves = self.operator(symbol)

        def apply(v: np.ndarray) -> np.ndarray:
            constant = self._mean(v)
            waves = on_waves(v - constant)
            return waves - self._mean(waves) + at_zero * constant

        return apply

    def _mean(self, v: np.ndarray) -> np.ndarray:
        return (self._averaging @ v.T)[self._body].T  # the last row is empty, and serves the number −1
