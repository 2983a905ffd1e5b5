"""The derivatives of a cost in time, for which one sweep serves many unknowns or many readings."""

from functools import cached_property

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import LinearOperator

from ..fem.clock import at_time
from ..fem.sensors import Sensors
from ..model.regularisation import boundary_mass
from ..model.time.model import TimeModel
from ..model.time.readings import MeasurementsInTime
from ..reduced.state import State
from ..reduced.time.band import packed
from ..reduced.time.extension import ExtensionAtLevels
from ..reduced.time.responses import Responses
from ..reduced.time.stepping import TimeStepping
from .banded import Band, Cholesky
from .derivatives import Derivatives, Operator, norm_action

SHIFT = 1e-10  # of its diagonal, which makes the matrix of a seminorm definite


class DerivativesInTime(Derivatives):
    """With constant coefficients A is a convolution (Duhamel's principle), and AᵀA a band matrix.

    Attributes:
        width: The number of unknowns at each level.
        is_convolution: Whether an impulse has the same response at all levels.
    """

    model: TimeModel
    _solver: TimeStepping
    _extender: ExtensionAtLevels
    _readings: MeasurementsInTime

    def __init__(
        self,
        model: TimeModel,
        sensors: Sensors,
        solver: TimeStepping,
        extender: ExtensionAtLevels,
        state: State,
    ) -> None:
        super().__init__(model, sensors, solver, extender, state)
        places = model.control.layout.by_level()
        self.order = places.ravel()
        self._steps, self.width = places.shape
        self.is_convolution = solver.is_time_invariant and model.control.has_one_map
        self._positions = int(self._readings.position.max()) + 1

    @cached_property
    def responses(self) -> Responses:
        """Of a convolution, by one sweep for each unknown of a level."""
        return Responses(self.model, self._solver, self._extender, self._state)

    def pulled_back(self, dual: np.ndarray) -> np.ndarray:
        if "responses" in vars(self):  # they are known, and spare the sweep
            return self.responses.transposed(dual)[self.order]
        return super().pulled_back(dual)

    # Of a convolution

    def convolution(self) -> LinearOperator:
        """Return A, as an operator that takes fast Fourier transforms."""
        steps = self._steps
        length = fft.next_fast_len(2 * steps, real=True)
        spectra = fft.rfft(self._kernel, length, axis=0)
        sampling = self._sampling

        def apply(step: np.ndarray) -> np.ndarray:
            spectrum = fft.rfft(step.reshape(steps, self.width), length, axis=0)
            values = fft.irfft(np.einsum("fpk,fk->fp", spectra, spectrum), length, axis=0)
            return sampling @ values[:steps].ravel()

        def transposed(weights: np.ndarray) -> np.ndarray:
            spectrum = fft.rfft((weights @ sampling).reshape(steps, self._positions), length, axis=0)
            return fft.irfft(np.einsum("fpk,fp->fk", spectra.conj(), spectrum), length, axis=0)[
                :steps
            ].ravel()

        return LinearOperator((self._readings.count, self.size), apply, transposed, dtype=float)

    def gram(self) -> Band:
        """Return AᵀA, up to the lag at which the responses have died away."""
        return Band(packed(self.responses.sensor_band()))

    def cut_tail(self, gram: Band) -> float:
        """Return the largest share of an impulse's energy at the sensors that lies beyond this band."""
        energies = (self._kernel**2).sum(axis=1)
        beyond = energies[(gram.width + 1) // self.width :].sum(axis=0)
        return float(np.max(beyond / np.maximum(energies.sum(axis=0), np.finfo(float).tiny)))

    @cached_property
    def _kernel(self) -> np.ndarray:
        """The response at each sensor's place to each unknown's impulse, by lag, place and unknown."""
        readings = self._readings
        size = self.model.equation.state_size
        if self.width <= self._positions or "responses" in vars(self):
            return np.stack([readings.at_positions(column[:, :size]) for column in self.responses.columns], 2)
        duals = (
            np.pad(readings.of_position(place), (self._steps * size, 0)) for place in range(self._positions)
        )
        return np.stack([self.pulled_back(dual).reshape(self._steps, -1)[::-1] for dual in duals], axis=1)

    @cached_property
    def _sampling(self) -> sparse.csr_array:
        """From changes at the sensors' places, at the levels 1 … N, to those of the readings times √wᵢ."""
        readings = self._readings
        roots = np.sqrt(self._sensors.weights)
        values = np.concatenate([roots * (1 - readings.share), roots * readings.share])
        before = readings.level * self._positions + readings.position
        places = np.tile(np.arange(readings.count), 2), np.concatenate([before, before + self._positions])
        shape = readings.count, (self._steps + 1) * self._positions
        return sparse.csr_array((values, places), shape)[:, self._positions :]

    # Matrices

    def sensitivity(self) -> np.ndarray:
        if not self.is_convolution:
            return super().sensitivity()
        rows = np.empty((self._readings.count, self._steps, self.width))
        kernel = self._kernel.reshape(-1, self.width)
        for level in range(self._steps):
            later = self._sampling[:, level * self._positions :]
            rows[:, level] = later @ kernel[: later.shape[1]]
        return rows.reshape(len(rows), -1)

    @property
    def has_band(self) -> bool:
        """Whether `gram` and `objective_hessian` follow from the responses."""
        return self.is_convolution and Responses.has_exact_band(self.model)

    def objective_hessian(self) -> Band:
        if not self.has_band:
            return super().objective_hessian()
        return Band(packed(self.responses.objective_band(self.model.observed(self._state.w), False)))

    def regularisation_hessian(self) -> Band:
        return Band(packed(self._regularisation_blocks[:, : self._steps]))

    def regularisation_operators(self) -> tuple[Operator, Operator]:
        within, before = self._regularisation_blocks.swapaxes(0, 1)

        def apply(rows: np.ndarray) -> np.ndarray:
            steps = rows.reshape(len(rows), self._steps, self.width).transpose(1, 2, 0)
            images = within @ steps
            images[1:] += before[1:] @ steps[:-1]
            images[:-1] += before[1:].swapaxes(1, 2) @ steps[1:]
            return images.transpose(2, 0, 1).reshape(rows.shape)

        shifted = self.regularisation_hessian()
        shifted.diagonal[:] += SHIFT * shifted.diagonal.max()
        factors = Cholesky(shifted)
        return apply, lambda rows: factors.solve(rows.T).T

    @cached_property
    def _regularisation_blocks(self) -> np.ndarray:
        """S is block tridiagonal. For each level, its block on the diagonal and the one to the left of it."""
        model = self.model
        blocks = np.zeros((self._steps, 2, self.width, self.width))
        count = (
            min(2, self._steps) if model.control.has_one_map else self._steps
        )  # the last stands for the rest
        before = None
        for number in range(count):
            shapes = model.control.shapes(number)
            if number == 0 or not model.control.has_one_map:
                images = np.array([norm_action(model.last, self._extender.steady, shape) for shape in shapes])
                of_norm = self._comm.allreduce(shapes @ images.T)
            blocks[number:, 0] = model.grid.weights[number + 1 :, None, None] * (of_norm + of_norm.T) / 2
            if model.smoothing is not None:
                mass = boundary_mass(model.last.matrices, model.equation.boundary)
                images = model.smoothing_weight * mass.apply(shapes)
                of_change = self._comm.allreduce(images @ shapes.T)
                blocks[number:, 0] += 2 * of_change
                blocks[-1, 0] -= of_change
                if before is not None:
                    blocks[number:, 1] = -self._comm.allreduce(images @ before.T)
            before = shapes
        return blocks

    @cached_property
    def _by_tangents(self) -> tuple[np.ndarray, np.ndarray]:
        """One sweep carries the responses to all the impulses, so that each level is linearised once."""
        model = self.model
        size = model.equation.state_size
        observed = model.rows(model.observed(self._state.w))
        sensitivity = np.zeros((self._readings.count, self.size))
        hessian = np.zeros((self.size, self.size) if self.objective.terms else (0, 0))
        parts = [*model.running_terms, *model.final_terms]
        sampling = self._sampling.tocsc()
        for level, changes in self._solver.impulse_responses(self._state, model.control.shapes):
            count = len(changes)
            of_level = sampling[:, (level - 1) * self._positions : level * self._positions].tocsr()
            touched = np.flatnonzero(np.diff(of_level.indptr))
            sensitivity[touched, :count] += (
                of_level[touched] @ self._readings.at_positions(changes[:, :size]).T
            )
            for part in (part for part in parts if part.level == level):
                columns = changes[:, : part.size]
                with at_time(model.grid.times[level]):
                    images = [
                        part.term.hessian_action(observed[level, : part.size], each) for each in columns
                    ]
                hessian[:count, :count] += part.weight * columns @ np.array(images).T
        return sensitivity, self._comm.allreduce(hessian)
