"""The derivative G of the state by a few unknowns at each level, from one sweep for each of them.

If the equation is linear with constant coefficients, an impulse at a later level has the same response,
only later (Duhamel's principle). G is then a convolution, and the Hessian is a band matrix as wide as the
response is long. For any other equation, that matrix still serves as a preconditioner.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import fft

from ...fem.clock import at_time
from ...model.regularisation import boundary_mass
from ...model.terms import Quadratic, Term
from ...model.time.model import TimeModel
from ...model.time.stacks import LevelTerm
from ..state import State, StateSolver
from .band import BandPreconditioner, lagged_sums
from .extension import ExtensionAtLevels

TAIL = 1e-16  # of a response's energy: what the band may leave out
MOST_BAND_VALUES = 3e7  # 240 MB
MOST_HESSIANS = 8  # of an objective that differs from level to level; each stands for its neighbours


class Responses:
    """It offers what `Sensitivities` does. Vectors of unknowns are whole, and the same on all ranks.

    A *band* holds the symmetric matrix H of N × N blocks as `band[j, d] = H[j, j − d]`.

    Attributes:
        columns: For each unknown of level 1, the change of what is observed at the levels 1 … N.
    """

    def __init__(
        self, model: TimeModel, solver: StateSolver, extension: ExtensionAtLevels, state: State
    ) -> None:
        self._model = model
        self._comm = comm = model.comm
        self._steps = model.grid.steps
        self._places = model.control.layout.by_level()
        self._width = self._places.shape[1]
        shapes = model.control.shapes(0)
        columns = []
        for shape in shapes:
            impulse = np.pad(shape, (0, len(state.g) - len(shape)))
            columns.append(model.rows(model.observed(solver.tangent(state, impulse)))[1:])
        self.columns = np.nan_to_num(np.array(columns), posinf=0, neginf=0)
        self._length = fft.next_fast_len(2 * self._steps, real=True)  # so that no convolution wraps around

        level = model.last
        measured = shapes
        if not model.norm.on_boundary:
            measured = np.array([extension.steady.forward(shape).w for shape in shapes])
        self._of_norm = self._gram(level.regularisation, np.zeros(measured.shape[1]), measured)
        self._of_change = np.zeros_like(self._of_norm)
        if model.smoothing is not None:
            mass = boundary_mass(level.matrices, level.equation.boundary)
            self._of_change = model.smoothing_weight * comm.allreduce(shapes @ mass.apply(shapes).T)

    def apply(self, step: np.ndarray) -> np.ndarray:
        """G step, in the space that the objective observes."""
        spectrum = fft.rfft(step[self._places], self._length, axis=0)
        product = (spectrum[:, None] @ self._spectra)[:, 0]
        change = np.zeros((self._steps + 1, self.columns.shape[2]))
        change[1:] = fft.irfft(product, self._length, axis=0)[: self._steps]
        return change.ravel()

    def transposed(self, dual: np.ndarray) -> np.ndarray:
        """Gᵀ dual. A dual of the state alone will do."""
        rows = self._model.rows(dual)[1:]
        spectrum = fft.rfft(rows, self._length, axis=0)
        product = (self._spectra[:, :, : rows.shape[1]] @ spectrum.conj()[:, :, None])[:, :, 0].conj()
        return self._whole(self._comm.allreduce(fft.irfft(product, self._length, axis=0)[: self._steps]))

    def of_last_level(self, dual: np.ndarray) -> np.ndarray:
        """Gᵀ dual for a dual of the last state alone, with a row for each level."""
        return self._comm.allreduce(self.columns[:, ::-1, : len(dual)] @ dual).T

    def hessian_action(self, observed: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Of the cost, but without the equation's second derivative (Gauss–Newton)."""
        of_objective = self._model.objective.hessian_action(observed, self.apply(direction))
        rows = direction[self._places]
        differences = np.diff(rows, axis=0, prepend=0)
        of_norm = self._model.grid.weights[1:, None] * (rows @ self._of_norm)
        of_changes = -np.diff(differences, axis=0, append=0) @ self._of_change
        return self.transposed(of_objective) + self._whole(of_norm + of_changes)

    def preconditioner(self, observed: np.ndarray, with_sensors: bool) -> BandPreconditioner:
        """The same Hessian as a band matrix, made positive definite."""
        band = self.objective_band(observed, with_sensors)
        of_regularisation = self.regularisation_band()
        band[:, : of_regularisation.shape[1]] += of_regularisation
        return BandPreconditioner(band, self._places, self._model.grid.weights[1:], *self._gains)

    def regularisation_band(self) -> np.ndarray:
        """The Hessian of the regularisation with its smoothing, which is block tridiagonal."""
        band = np.zeros((self._steps, 2, self._width, self._width))
        band[:, 0] = self._model.grid.weights[1:, None, None] * self._of_norm + 2 * self._of_change
        band[-1, 0] -= self._of_change
        band[1:, 1] = -self._of_change
        return band[:, : self._steps]

    def objective_band(self, observed: np.ndarray, with_sensors: bool) -> np.ndarray:
        """GᵀWG for the objective's Hessian W, from responses that are cut off where they have died away."""
        return self._band(list(self._parts(observed, with_sensors)))

    def sensor_band(self) -> np.ndarray:
        """The same for the sensors alone."""
        return self._band(sorted(self._parts_of_sensors(), key=lambda part: part[0].tobytes()))

    @staticmethod
    def has_exact_band(model: TimeModel) -> bool:
        """Whether `objective_band` has the objective's own Hessian at each level, and none from nearby."""
        return _have_few_hessians(model.running_terms)

    def _band(self, parts: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> np.ndarray:
        lags = self._lags(parts)
        band = np.zeros((self._steps, lags, self._width, self._width))
        products: dict[bytes, np.ndarray] = {}  # parts with the same weights are summed first
        for weights, left, right in parts:
            left, right = (side[:lags].reshape(lags * self._width, side.shape[2]) for side in (left, right))
            key = weights.tobytes()
            if key not in products and products:
                band += self._band_of(*products.popitem())
            products[key] = products.get(key, 0) + left @ right.T
        for key, product in products.items():
            band += self._band_of(key, product)
        return np.nan_to_num(band, posinf=0, neginf=0, copy=False)

    def _band_of(self, weights: bytes, product: np.ndarray) -> np.ndarray:
        return lagged_sums(np.frombuffer(weights), self._comm.allreduce(product), self._width)

    def _parts(
        self, observed: np.ndarray, with_sensors: bool
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield (ω, L, R), by lag and unknown. The objective's Hessian is the sum of all Σₙ ωₙ L Rᵀ."""
        model = self._model
        states = model.rows(observed)
        by_lag = self.columns.swapaxes(0, 1)
        for part, weights in [
            *_grouped(model.running_terms, self._steps),
            *_grouped(model.final_terms, self._steps),
        ]:
            columns = by_lag[:, :, : part.size]
            images = np.zeros(columns.shape)
            with at_time(model.grid.times[part.level]):
                for index in np.ndindex(columns.shape[:2]):
                    images[index] = part.term.hessian_action(states[part.level, : part.size], columns[index])
            yield weights, columns, images
        if with_sensors and model.measurements is not None:
            yield from sorted(self._parts_of_sensors(), key=lambda part: part[0].tobytes())

    def _parts_of_sensors(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """A reading is s times the value at the end of its step, plus 1 − s times the one at its start."""
        readings = self._model.measurements
        assert readings is not None
        size = self._model.equation.state_size
        at_end = np.stack([readings.at_positions(column[:, :size]) for column in self.columns], axis=1)
        at_start = np.concatenate([np.zeros_like(at_end[:1]), at_end[:-1]])
        own = slice(None if self._comm.rank == 0 else 0)  # the products are summed over the ranks
        for position in range(at_end.shape[2]):
            chosen = readings.position == position
            share = readings.share[chosen]
            end = at_end[:, :, [position]][:, :, own]
            start = at_start[:, :, [position]][:, :, own]
            both = np.concatenate([start, end], axis=2)
            for factor, left, right in [
                (share**2, end, end),
                ((1 - share) ** 2, start, start),
                (share * (1 - share), both, both[:, :, ::-1]),
            ]:
                weights = np.bincount(
                    readings.level[chosen], factor * readings.sensors.weights[chosen], self._steps
                )
                if weights.any():
                    yield weights, left, right

    def _lags(self, parts: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> int:
        """The band's width, in levels."""
        energies = np.zeros((self._steps, self._width))
        for weights, left, right in parts:
            energies += weights.max() * abs(self._comm.allreduce(np.einsum("akn,akn->ak", left, right)))
        tails = np.cumsum(energies[::-1], axis=0)[::-1]
        needed = int(np.count_nonzero((tails > TAIL * tails[0]).any(axis=1)))
        affordable = int(MOST_BAND_VALUES / (self._steps * self._width**2))
        return min(max(min(needed, affordable), 2), self._steps)

    @cached_property
    def _spectra(self) -> np.ndarray:
        """By frequency, unknown and value."""
        return fft.rfft(self.columns.swapaxes(0, 1), self._length, axis=0)

    @cached_property
    def _gains(self) -> list[np.ndarray]:
        """For each unknown, bounds on ‖δu‖ and on ‖∇δu‖ over ‖δx‖ in time: its response's L1 norms."""
        matrices = self._model.last.matrices
        gains = []
        for gram in (matrices.mass, matrices.stiffness):
            states = self.columns[:, :, : self._model.equation.state_size]
            squares = [np.einsum("an,an->a", column, gram.apply(column)) for column in states]
            gains.append(np.sqrt(abs(self._comm.allreduce(np.array(squares)))).sum(axis=1))
        return gains

    def _gram(self, term: Term, at: np.ndarray, columns: np.ndarray) -> np.ndarray:
        images = np.array([term.hessian_action(at, column) for column in columns])
        matrix = self._comm.allreduce(columns @ images.T)
        return (matrix + matrix.T) / 2

    def _whole(self, rows: np.ndarray) -> np.ndarray:
        whole = np.empty(rows.size)
        whole[self._places] = rows
        return whole


def _grouped(parts: list[LevelTerm], steps: int) -> list[tuple[LevelTerm, np.ndarray]]:
    """A few of the terms, each with its weights at the levels 1 … N that it stands for.

    Terms with the same Hessian stand for each other exactly. Others do so within a stretch of time.
    """
    parts = [part for part in parts if part.level > 0]
    hessians = [_hessian_key(part) for part in parts]
    is_exact = _have_few_hessians(parts)
    groups: dict[object, list[LevelTerm]] = {}
    for part, hessian in zip(parts, hessians, strict=True):
        stretch = (part.level - 1) * MOST_HESSIANS // steps
        groups.setdefault(hessian if is_exact else (stretch, type(part.term)), []).append(part)
    return [
        (group[len(group) // 2], np.bincount([p.level - 1 for p in group], [p.weight for p in group], steps))
        for group in groups.values()
    ]


def _have_few_hessians(parts: list[LevelTerm]) -> bool:
    hessians = {_hessian_key(part) for part in parts if part.level > 0}
    return None not in hessians and len(hessians) <= MOST_HESSIANS


def _hessian_key(part: LevelTerm) -> tuple[object, ...] | None:
    """It is the same for terms whose Hessians are known to be the same."""
    if isinstance(part.term, Quadratic):
        return tuple((weight, id(gram.matrix)) for weight, gram in part.term.grams)
    return None
