"""The reduced functional in time. It differs from the steady one only in what it knows of the Hessian."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ...fem.algebra import gathered
from ...model.control import FieldControl
from ...model.time.model import TimeModel
from ...optimize.interface import LowerModel, Point, Preconditioner
from ..constraints import StateBound
from ..functional import MOST_SENSITIVITIES, Evaluation, ReducedCost, sensitivities_fit
from ..preconditioner.control import Preconditioners
from ..sensitivities import Sensitivities
from ..solver_choice import Options
from ..state import State
from .extension import ExtensionAtLevels
from .lower_model import LowerModelInTime
from .modes import has_modes, preconditioner_of_modes
from .responses import MOST_BAND_VALUES, Responses
from .stepping import TimeStepping
from .symbol import PreconditionersInTime

MOST_IMPULSES = 200  # sweeps that are spent at once, where sensors or bounds on the state would cost more


class ReducedCostInTime(ReducedCost):
    """With few unknowns at each level it uses their `Responses`, and otherwise a symbol in space and time."""

    _model: TimeModel
    _solver: TimeStepping

    def __init__(self, model: TimeModel, options: Options, lent: tuple[object, ...], accuracy: float) -> None:
        super().__init__(model, options, lent, accuracy)
        self._places = model.control.layout.by_level()
        self._is_convolution = self._solver.is_time_invariant and model.control.has_one_map
        self._approximate: Responses | None = None  # of any other equation
        self._exact: Evaluation | None = None  # the last one that was not predicted
        self._last_level_rows: dict[object, np.ndarray] = {}
        steps, width = self._places.shape
        if self._is_convolution:
            is_rough = model.measurements is not None or model.state_bounds is not None
            self._has_few_unknowns = self._is_small or (
                is_rough and width <= MOST_IMPULSES and self._exact_hessian_fits()
            )
        else:
            self._has_few_unknowns = False
        sensors = 0 if self._has_few_unknowns else self.structure.sensors  # the band holds them all
        price = width if self._is_convolution else steps * width
        self.structure = replace(self.structure, sensors=sensors, solves_for_hessian=price)

    def evaluate(self, x: np.ndarray, exact: bool) -> Point:
        """Unless it must be `exact`, a quadratic cost is predicted from its responses, without a sweep."""
        known = self._exact
        if exact or known is None or self._sensitivities is None or not self.structure.quadratic:
            point = super().evaluate(x, exact)
            self._exact = self._last
            return point
        step = x - known.x
        image = self._sensitivities.hessian_action(self._model.observed(known.state.w), step)[self._owned]
        gain = self._comm.allreduce(step[self._owned] @ (known.gradient + image / 2))
        w = known.state.w + self._model.padded(self._sensitivities.apply(step))
        state = State(self._model.control.apply(x[self._owned]), w, exact=False)
        self._last = replace(known, x=x, cost=known.cost + gain, gradient=known.gradient + image, state=state)
        return Point(x, self._last.cost, gathered(self._comm, self._last.gradient), exact=False)

    def preconditioner(self, x: np.ndarray, with_sensors: bool) -> Preconditioner | None:
        if not (self._has_few_unknowns or self._is_small) and has_modes(self._model, self._extension):
            return self._of_modes
        if self._has_few_unknowns or not self._is_small:
            return super().preconditioner(x, with_sensors)
        self._approximate = self._approximate or self._responses_at(x)
        return self._kept(self._approximate.preconditioner(self._observed_at(x), with_sensors))

    def sensor_rows(self, x: np.ndarray, start: int, stop: int) -> np.ndarray:
        readings = self._model.measurements
        if readings is None or not self._is_convolution:
            return super().sensor_rows(x, start, stop)
        rows = []
        for number in self._sensor_order[start:stop]:
            position = int(readings.position[number])
            if position not in self._last_level_rows:
                self._last_level_rows[position] = self._last_level_row(x, readings.of_position(position))
            before, after = (self._shifted(position, readings.level[number] + later) for later in (0, 1))
            share = readings.share[number]
            rows.append(np.sqrt(readings.sensors.weights[number]) * ((1 - share) * before + share * after))
        return np.array(rows)

    def _bound_row(self, x: np.ndarray, bound: StateBound) -> np.ndarray:
        """One adjoint sweep serves a node at all levels."""
        if not self._is_convolution:
            return super()._bound_row(x, bound)
        size = self._model.equation.state_size
        local = self.constraints.local_node(bound)
        place = None if local is None else (self._comm.rank, *divmod(local, size))
        rank, level, node = next(filter(None, self._comm.allgather(place)))
        if (rank, node) not in self._last_level_rows:
            dual = (np.arange(size) == node) & (rank == self._comm.rank)
            self._last_level_rows[rank, node] = self._last_level_row(x, dual.astype(float))
        return bound.sign * self._shifted((rank, node), level)

    def _last_level_row(self, x: np.ndarray, dual: np.ndarray) -> np.ndarray:
        """The gradient of dual·uᴺ on all ranks, with a row for each level."""
        if isinstance(self._sensitivities, Responses):
            return self._sensitivities.of_last_level(dual)
        stack = np.pad(dual, (self._model.grid.steps * len(dual), 0))
        return self._comm.bcast(self._pulled_back(x, stack))[self._places]

    def _shifted(self, key: object, level: int) -> np.ndarray:
        """The gradient of the same functional at an earlier level."""
        row = np.zeros(self._places.size)
        row[self._places[:level]] = self._last_level_rows[key][len(self._places) - level :]
        return row

    @property
    def _is_small(self) -> bool:
        """Whether a level has just a few unknowns, which are not those of a boundary that carries waves."""
        level = self._model.last
        return not isinstance(level.control, FieldControl) or level.equation.mesh.geometric_dimension == 1

    def _exact_hessian_fits(self) -> bool:
        if not self._is_convolution:
            return sensitivities_fit(
                self._places.size, len(self._model.levels) * self._model.equation.space.dim()
            )
        values = self._places.size * self._model.equation.space.dim()
        return values <= MOST_SENSITIVITIES and self._places.size**2 <= MOST_BAND_VALUES

    def _sensitivities_at(self, x: np.ndarray) -> Sensitivities | Responses:
        return self._responses_at(x) if self._is_convolution else super()._sensitivities_at(x)

    def _responses_at(self, x: np.ndarray) -> Responses:
        return Responses(self._model, self._solver, self._extension, self._at(x).state)

    @property
    def _extension(self) -> ExtensionAtLevels:
        extension = self._taped.extension_solver
        assert isinstance(extension, ExtensionAtLevels)
        return extension

    def _prefers_sensitivities(self) -> bool:
        return False  # it is decided once the solver is known

    @cached_property
    def _preconditioners(self) -> Preconditioners:
        assert self._last is not None
        return PreconditionersInTime(self._model, self._solver.diffusivity(self._last.state))

    @cached_property
    def _of_modes(self) -> Preconditioner | None:
        assert self._last is not None
        return preconditioner_of_modes(
            self._model, self._extension, self._solver.diffusivity(self._last.state)
        )

    @cached_property
    def _lower_model(self) -> LowerModel:
        return LowerModelInTime(self._model)
