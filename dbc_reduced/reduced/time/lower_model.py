"""A matrix M that lies below the reduced Hessian in time, for the error bound.

Each level has the steady model M₁, with the level's weight wₙ. `smoothing` adds β DᵀD ⊗ M_Γ, where D takes
differences in time. Let W = diag(1, …, 1, ½), for which τW ⪯ diag(wₙ) in both schemes. The sines
sin(nφ) with φ = π(j + ½)/N solve DᵀD v = 4 sin²(φ/2) W v. So a sine transform splits

    τ W ⊗ M₁ + β DᵀD ⊗ M_Γ

into one steady matrix for each mode. Modes of like frequency share the least of theirs.
"""

from dataclasses import replace

import numpy as np
from scipy import fft

from ...model.time.model import TimeModel
from ...optimize.interface import ErrorNorm
from ..lower_model import LayerEnergies, LayerModel, tracking_weight

BAND_RATIO = 4.0  # of the eigenvalues of DᵀD that share a matrix


class LowerModelInTime:
    """A `LowerModel`. All ranks construct it, and rank 0 uses it.

    An unknown whose bounds coincide at some levels counts as free at all. That only adds directions.
    """

    def __init__(self, model: TimeModel) -> None:
        grid = model.grid
        schedule = model.control
        self._places = schedule.layout.by_level()
        tracking = min(tracking_weight(terms, model.last) for terms in model.terms_by_level()[1:])
        weights = grid.weights[1:].copy()
        self._has_modes = model.smoothing is not None and schedule.has_one_map
        # Each entry holds the numbers of some levels or modes, and their matrix.
        self._bands: list[tuple[np.ndarray, LayerModel]] = []
        if not schedule.has_one_map:
            for number, control in enumerate(schedule.controls):
                energies = LayerEnergies(replace(model.last, control=control), tracking)
                self._bands.append((np.array([number]), LayerModel(energies)))
        else:
            movable = np.logical_or.reduce(schedule.rows(schedule.lower < schedule.upper))
            energies = LayerEnergies(model.last, tracking, movable, self._has_modes)
            added = np.zeros(grid.steps)
            if self._has_modes:
                weights[-1] = grid.tau / 2
                eigenvalues = 4 * np.sin(np.pi * (np.arange(grid.steps) + 0.5) / (2 * grid.steps)) ** 2
                ranks = np.floor(np.log(eigenvalues / eigenvalues[0]) / np.log(BAND_RATIO))
                least = eigenvalues[np.searchsorted(ranks, ranks)]
                added = model.smoothing_weight * least / grid.tau
            self._bands = [(np.flatnonzero(added == a), LayerModel(energies, a)) for a in np.unique(added)]
        self._roots = np.sqrt(weights)[:, None]
        if model.comm.rank == 0:
            self.nullspace = self._null_modes()

    def solve(self, residual: np.ndarray) -> np.ndarray:
        modes = residual[..., self._places] / self._roots
        if self._has_modes:
            modes = fft.dst(modes, type=3, axis=-2, norm="ortho")
        for numbers, matrix in self._bands:
            part = modes[..., numbers, :]
            modes[..., numbers, :] = matrix.solve(part.reshape(-1, part.shape[-1])).reshape(part.shape)
        return self._unknowns_of(modes)

    def sensitivity(self, norm: ErrorNorm) -> float:
        """No term of the cost bounds the gradient of a state that evolves in time."""
        return np.inf

    def _null_modes(self) -> np.ndarray:
        null = [(n, mode) for numbers, matrix in self._bands for mode in matrix.nullspace for n in numbers]
        modes = np.zeros((len(null), *self._places.shape))
        for rows, (number, mode) in zip(modes, null, strict=True):
            rows[number] = mode
        return self._unknowns_of(modes) if null else np.empty((0, self._places.size))

    def _unknowns_of(self, modes: np.ndarray) -> np.ndarray:
        if self._has_modes:
            modes = fft.idst(modes, type=3, axis=-2, norm="ortho")
        x = np.empty((*modes.shape[:-2], self._places.size))
        x[..., self._places] = modes / self._roots
        return x
