"""Symmetric band matrices in LAPACK's upper storage. A dense matrix is one whose band is all of it."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy.linalg import blas, lapack

PANEL = 96  # rows of the inverse that are found at once


class Band:
    """The matrix M with M[i, j] = packed[width + i − j, j] for j − width ≤ i ≤ j."""

    def __init__(self, packed: np.ndarray) -> None:
        self.packed = np.asfortranarray(packed)
        self.width = len(packed) - 1
        self.size = packed.shape[1]

    @classmethod
    def of_dense(cls, matrix: np.ndarray) -> "Band":
        """Return the symmetric part of a square matrix."""
        size = len(matrix)
        packed = np.zeros((max(size, 1), size), order="F")
        for j in range(size):
            packed[size - 1 - j :, j] = (matrix[j, : j + 1] + matrix[: j + 1, j]) / 2
        return cls(packed)

    @classmethod
    def of_sum(cls, terms: Sequence[tuple[float, "Band"]]) -> "Band":
        """Return Σ weight·matrix."""
        packed = np.zeros((max(band.width for _, band in terms) + 1, terms[0][1].size), order="F")
        for weight, band in terms:
            packed[-band.width - 1 :] += band.packed if weight == 1 else weight * band.packed
        return cls(packed)

    @property
    def diagonal(self) -> np.ndarray:
        return self.packed[-1]

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        return blas.dsbmv(self.width, 1.0, self.packed, vector) if self.size else vector

    def decouple(self, numbers: np.ndarray) -> None:
        """Replace these rows and columns by those of the identity."""
        for j in numbers:
            self._upper[max(j - self.width, 0) : j, j] = 0
            self._upper[j, j : j + self.width + 1] = 0
        self.diagonal[numbers] = 1

    def panel(self, start: int, stop: int, end: int) -> np.ndarray:
        """Return the rows start … stop − 1 of the upper triangle, in the columns start … end − 1."""
        return np.tril(np.triu(self._upper[start:stop, start:end]), self.width)

    @property
    def _upper(self) -> np.ndarray:
        """A square view, which is M within the upper band and meaningless outside it."""
        values = self.packed.ravel(order="F")[self.width :]
        return as_strided(values, (self.size, self.size), (values.itemsize, values.itemsize * self.width))


class Cholesky:
    """M = UᵀU. It overwrites M, and raises `np.linalg.LinAlgError` unless that is positive definite."""

    def __init__(self, matrix: Band) -> None:
        factor, failed = lapack.dpbtrf(matrix.packed, overwrite_ab=True)
        if failed or not np.isfinite(factor[-1]).all():
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        self._factor = Band(factor)

    def solve(self, load: np.ndarray) -> np.ndarray:
        """Return M⁻¹ load, for a vector or for each column."""
        return lapack.dpbtrs(self._factor.packed, load)[0] if load.size else load

    def inverse_diagonal(self) -> np.ndarray:
        """Return the diagonal of M⁻¹."""
        diagonal = np.empty(self._factor.size)
        for start, rows in self._inverse_panels():
            diagonal[start : start + len(rows)] = rows.diagonal()
        return diagonal

    def trace_with(self, other: Band, counted: np.ndarray) -> float:
        """Return the sum of (M⁻¹ other)ₖₖ over the `counted` k. The other's band must lie within M's."""
        trace = 0.0
        for start, rows in self._inverse_panels():
            stop = start + len(rows)
            products = rows * other.panel(start, stop, start + rows.shape[1])
            trace += counted[start:stop] @ (2 * products.sum(axis=1) - products.diagonal())
        return float(trace)

    def _inverse_panels(self) -> Iterator[tuple[int, np.ndarray]]:
        """Yield rows of Z = M⁻¹ from their diagonal to the band's edge, with the number of the first.

        This is the recurrence of Takahashi, Fagan and Chen (1973), in blocks. For the rows I and the
        columns J that follow them within the band, and with W = U_II⁻¹ U_IJ,

            Z_IJ = −W Z_JJ,      Z_II = (U_IIᵀ U_II)⁻¹ − Z_IJ Wᵀ.
        """
        factor = self._factor
        known = np.empty((0, 0))  # Z_JJ
        for stop in range(factor.size, 0, -PANEL):
            start = max(stop - PANEL, 0)
            triangle, coupling = np.hsplit(factor.panel(start, stop, stop + len(known)), [stop - start])
            inverse = lapack.dtrtri(triangle)[0]
            coupling = inverse @ coupling
            beside = -coupling @ known
            within = inverse @ inverse.T - beside @ coupling.T
            within = (within + within.T) / 2
            yield start, np.hstack([within, beside])
            known = np.block([[within, beside], [beside.T, known]])[: factor.width, : factor.width]
