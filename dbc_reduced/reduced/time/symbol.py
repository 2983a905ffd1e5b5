"""The preconditioner for a field of unknowns in time: the steady one, for each frequency.

A cosine transform of type IV over the reversed levels has modes that vanish at t = 0 and are free at the end.
Mode j has z = exp(−iφ) with φ = π(j + ½)/N. For it the θ scheme is a steady equation with the reaction

    s = (1 − z) / (τ (θ + (1 − θ) z)),

and `smoothing` adds λ smoothing² |1 − z|²/τ² to the symbol. Modes of like frequency share one operator.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import fft

from ...model.time.model import TimeModel
from ..preconditioner.control import DENSE_AFFORDABLE, DENSE_PAYS, Preconditioners
from ..preconditioner.curvature import Curvature
from ..preconditioner.symbol import Frequency

BAND_RATIO = 1.6  # of the frequencies that share an operator
PROBED_LEVELS = 3  # at which the objective's curvature is read


class PreconditionersInTime(Preconditioners):
    """Builds P for a stack of states. All ranks take part, and rank 0 gets it."""

    def __init__(self, model: TimeModel, diffusivity: float) -> None:
        super().__init__(model.last)
        self._in_time = model
        self._diffusivity = diffusivity
        self._places = model.control.layout.by_level()

    def _curvature_at(self, state: np.ndarray, with_sensors: bool) -> Curvature:
        """The mean over a few levels."""
        model = self._in_time
        levels = np.unique(np.ceil(model.grid.steps * (np.arange(PROBED_LEVELS) + 0.5) / PROBED_LEVELS))
        terms = model.terms_by_level()
        probed = []
        for level in levels.astype(int):
            with model.grid.at(level):
                probed.append(self._probe.at(model.rows(state)[level], with_sensors, terms[level]))
        return Curvature.mean_of(probed)

    def _built_for(self, curvature: Curvature) -> "SpaceTimePreconditioner":
        model = self._in_time
        bands = [
            (modes, self._for_frequency(curvature, frequency))
            for modes, frequency in frequency_bands(model, self._diffusivity)
        ]
        return SpaceTimePreconditioner(bands, self._places, model.grid.weights[1:])


def frequency_bands(model: TimeModel, diffusivity: float) -> Iterator[tuple[np.ndarray, Frequency]]:
    """Yield the numbers of the modes in time that share an operator, with their middle frequency."""
    grid = model.grid
    z = np.exp(-1j * np.pi * (np.arange(grid.steps) + 0.5) / grid.steps)
    reactions = (1 - z) / (grid.tau * (grid.theta + (1 - grid.theta) * z)) / diffusivity
    smoothings = model.smoothing_weight * abs(1 - z) ** 2 / grid.tau
    numbers = np.floor(np.log(abs(reactions / reactions[0])) / np.log(BAND_RATIO))
    for number in np.unique(numbers):
        modes = np.flatnonzero(numbers == number)
        middle = modes[len(modes) // 2]
        yield modes, Frequency(reactions[middle], smoothings[middle])


class LevelOperator(Protocol):
    """A preconditioner for the unknowns of one level, which takes a row for each of several."""

    diagonal: np.ndarray

    def apply(self, step: np.ndarray) -> np.ndarray: ...

    def approximate_inverse(self, gradient: np.ndarray) -> np.ndarray: ...

    def state_norms(self, step: np.ndarray) -> tuple[float, float]: ...


class SpaceTimePreconditioner:
    """An `optimize.interface.Preconditioner`.

    Args:
        bands: The numbers of some modes, each time with their operator.
        places: The numbers of the unknowns, with a row for each level.
        weights: Those of the levels in an integral over time.
    """

    def __init__(
        self, bands: Sequence[tuple[np.ndarray, LevelOperator]], places: np.ndarray, weights: np.ndarray
    ) -> None:
        self._bands = bands
        self._places = places
        self._roots = np.sqrt(weights)[:, None]
        mean = sum(len(modes) * operator.diagonal for modes, operator in bands) / len(weights)
        self.diagonal = np.empty(places.size)
        self.diagonal[places] = weights[:, None] * mean

    def apply(self, step: np.ndarray) -> np.ndarray:
        return self._by_mode([operator.apply for _, operator in self._bands], step, self._roots)

    def approximate_inverse(self, gradient: np.ndarray) -> np.ndarray:
        inverses = [operator.approximate_inverse for _, operator in self._bands]
        return self._by_mode(inverses, gradient, 1 / self._roots)

    def matrix(self, needed: bool) -> np.ndarray | None:
        return self._matrix if len(self.diagonal) <= (DENSE_AFFORDABLE if needed else DENSE_PAYS) else None

    def state_norms(self, step: np.ndarray) -> tuple[float, float]:
        return self._bands[0][1].state_norms(self._roots * step[self._places])

    @cached_property
    def _matrix(self) -> np.ndarray:
        matrix = self.apply(np.eye(len(self.diagonal)))
        return (matrix + matrix.T) / 2

    def _by_mode(
        self,
        actions: Sequence[Callable[[np.ndarray], np.ndarray]],
        x: np.ndarray,
        scale: np.ndarray,
    ) -> np.ndarray:
        spectrum = _cosine_transform((scale * x[..., self._places])[..., ::-1, :])
        for (modes, _), action in zip(self._bands, actions, strict=True):
            part = spectrum[..., modes, :]
            spectrum[..., modes, :] = action(part.reshape(-1, part.shape[-1])).reshape(part.shape)
        result = np.empty(x.shape)
        result[..., self._places] = scale * _cosine_transform(spectrum)[..., ::-1, :]
        return result


def _cosine_transform(levels: np.ndarray) -> np.ndarray:
    """It is orthogonal, and its own inverse."""
    return fft.dct(levels, type=4, axis=-2, norm="ortho")
