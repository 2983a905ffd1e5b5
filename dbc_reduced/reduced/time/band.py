"""Symmetric band matrices of N × N blocks, each K × K. A *band* holds H as `band[j, d] = H[j, j − d]`."""

from functools import cached_property

import numpy as np
from scipy import fft
from scipy.linalg import blas, lapack

from ..preconditioner.control import DENSE_AFFORDABLE
from ..sensitivities import FLOOR, RENEWAL

CHUNK = 2**21  # values that are transformed at once


def lagged_sums(weights: np.ndarray, products: np.ndarray, width: int) -> np.ndarray:
    """Return the band of H[j, i] = Σₙ ωₙ C[n − j, n − i], which is the Gram matrix of a convolution.

    Args:
        weights: ω, for the N levels.
        products: C, a matrix of blocks for the lags that count.
        width: K.
    """
    steps = len(weights)
    lags = len(products) // width
    blocks = products.reshape(lags, width, lags, width)
    length = fft.next_fast_len(steps + lags, real=True)
    spectrum = fft.rfft(weights, length)
    band = np.empty((steps, lags, width, width))
    count = max(CHUNK // (length * width**2), 1)
    for first in range(0, lags, count):
        offsets = range(first, min(first + count, lags))
        diagonals = np.zeros((len(offsets), width, width, lags))
        for diagonal, offset in zip(diagonals, offsets, strict=True):
            diagonal[:, :, : lags - offset] = blocks.diagonal(offset, 0, 2)
        # Along each diagonal the sum is a correlation with ω.
        sums = fft.irfft(spectrum * fft.rfft(diagonals, length).conj(), length)[..., :steps]
        band[:, offsets] = np.moveaxis(sums, -1, 0)
    return band


def packed(band: np.ndarray) -> np.ndarray:
    """Return the upper triangle in LAPACK's band storage, with the unknowns level after level."""
    steps, lags, width, _ = band.shape
    above = lags * width - 1
    columns = np.zeros((steps, width, above + 1))
    for k in range(width):
        row = band[:, ::-1, k].reshape(steps, lags * width)  # it ends with the diagonal block's row
        columns[:, k, width - 1 - k :] = row[:, : above + 2 - width + k]
    return columns.reshape(steps * width, above + 1).T


class BandPreconditioner:
    """An `optimize.interface.Preconditioner` from a band, whose diagonal is raised until it is definite.

    Args:
        places: The numbers of the unknowns, with a row for each level.
        weights: Those of the levels in an integral over time.
        value_gain, slope_gain: How much each of a level's unknowns moves the state and its gradient.
    """

    def __init__(
        self,
        band: np.ndarray,
        places: np.ndarray,
        weights: np.ndarray,
        value_gain: np.ndarray,
        slope_gain: np.ndarray,
    ) -> None:
        self._places = places
        self._order = places.ravel()
        self._weights = weights
        self._gains = value_gain, slope_gain
        self._packed = packed(band)
        self._factor = _raised_until_definite(self._packed)
        self.diagonal = self._in_their_order(self._packed[-1])

    def apply(self, step: np.ndarray) -> np.ndarray:
        if step.ndim == 2:
            return np.array([self.apply(row) for row in step]).reshape(step.shape)
        return self._in_their_order(blas.dsbmv(len(self._packed) - 1, 1.0, self._packed, step[self._order]))

    def approximate_inverse(self, gradient: np.ndarray) -> np.ndarray:
        return self._in_their_order(lapack.dpbtrs(self._factor, gradient[..., self._order].T)[0].T)

    def matrix(self, needed: bool) -> np.ndarray | None:
        return self._matrix if len(self.diagonal) <= DENSE_AFFORDABLE else None

    def state_norms(self, step: np.ndarray) -> tuple[float, float]:
        sizes = np.sqrt(self._weights @ step[self._places] ** 2)
        values, slopes = (float(np.linalg.norm(gain * sizes)) for gain in self._gains)
        return values, slopes

    def differs_from(self, other: object) -> bool:
        if not isinstance(other, BandPreconditioner):
            return True
        ratios = self.diagonal / other.diagonal
        return bool(ratios.max() > RENEWAL or ratios.min() < 1 / RENEWAL)

    @cached_property
    def _matrix(self) -> np.ndarray:
        matrix = np.zeros((len(self._order), len(self._order)))
        for offset, diagonal in enumerate(self._packed[::-1]):
            rows = self._order[: len(self._order) - offset]
            columns = self._order[offset:]
            matrix[rows, columns] = matrix[columns, rows] = diagonal[offset:]
        return matrix

    def _in_their_order(self, by_level: np.ndarray) -> np.ndarray:
        result = np.empty(by_level.shape)
        result[..., self._order] = by_level
        return result


def _raised_until_definite(matrix: np.ndarray) -> np.ndarray:
    """Change the packed matrix so, and return its Cholesky factor."""
    diagonal = matrix[-1].copy()
    sizes = np.maximum(abs(diagonal), FLOOR * abs(diagonal).max() or 1.0)
    shift = FLOOR
    while True:
        matrix[-1] = diagonal + shift * sizes
        factor, failed = lapack.dpbtrf(matrix)
        if not failed:
            return factor
        shift *= 30
