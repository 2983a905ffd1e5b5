"""For many unknowns and few readings: a small subspace that holds the optima for all λ.

Without another objective, the optimum has λ S d = −Aᵀ(r + Ad) − λs − Cᵀμ. So S d lies in the span of the
rows B of A, s and the gradients C of the bounds that the state is on,
whatever λ is (the representer theorem). Block conjugate gradients on (S + βBᵀB) X = Bᵀ find these d.
The second term keeps their span, and makes a seminorm definite.
"""

import numpy as np
from mpi4py import MPI
from scipy import linalg

from ..fem.parallel import on_root
from .derivatives import Operator

UNSEEN = 1e-6  # a singular value of B below this share of the largest is left out
ACCURACY = 1e-3  # of the residuals; the misfit and γ have its square
MOST_BLOCKS = 50


def subspace(
    comm: MPI.Comm,
    rows: np.ndarray,
    free: np.ndarray,
    regularisation: Operator,
    approximate_inverse: Operator,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows Q of an orthonormal basis, which vanish where an unknown is not `free`, and QS.

    Args:
        rows: B, each part of it scaled to a norm of about 1.
        regularisation: S. All ranks take part in it.
        approximate_inverse: Of S. Only rank 0 calls it.
    """
    basis = images = np.empty((0, len(free)))
    loads = on_root(comm, lambda: _leading(rows * free, UNSEEN))

    noise = np.random.default_rng(0).normal(size=len(free))
    weight = regularisation(noise[None])[0] @ noise / (noise @ noise)  # β, a typical eigenvalue of S

    def further() -> np.ndarray:
        residuals = _leading(_residuals(loads, basis, images * free, weight), ACCURACY)
        if len(residuals) == 0:
            return residuals
        directions = approximate_inverse(residuals) * free
        directions -= (directions @ basis.T) @ basis
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        for _ in range(2):  # Gram–Schmidt, twice
            directions = _leading(directions - (directions @ basis.T) @ basis, UNSEEN)
        return directions

    for _ in range(MOST_BLOCKS):
        added = on_root(comm, further)
        if len(added) == 0:
            break
        basis = np.vstack([basis, added])
        images = np.vstack([images, regularisation(added)])
    return basis, images


def _residuals(loads: np.ndarray, basis: np.ndarray, images: np.ndarray, weight: float) -> np.ndarray:
    """Those of Galerkin's solution in the subspace."""
    seen = loads @ basis.T
    energies = basis @ images.T
    coefficients = np.linalg.solve(energies + weight * seen.T @ seen, seen.T).T
    return loads - coefficients @ images - weight * (coefficients @ seen.T) @ loads


def _leading(rows: np.ndarray, least: float) -> np.ndarray:
    """Orthonormal rows that span the singular vectors whose singular values exceed `least`."""
    squares, vectors = linalg.eigh(rows @ rows.T)
    kept = squares > least**2
    return (vectors[:, kept] / np.sqrt(squares[kept])).T @ rows
