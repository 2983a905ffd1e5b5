"""Sensors in time: each reading has a place and a time, and is linear between two levels."""

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy import sparse

from ...errors import InputError
from ...fem.algebra import owned_rows, times
from ...fem.clock import TIME_ROUNDING
from ...fem.parallel import warn_together
from ...fem.sensors import Sensors, point_evaluation
from ..equations.equation import Equation
from ..objectives.measurements import Measurements
from .grid import Grid
from .stacks import Layout


class MeasurementsInTime(Measurements):
    """½ Σ wᵢ (u(tᵢ, xᵢ) − dᵢ)², as a function of a stack of states.

    Attributes:
        position: For each reading, the number of its place among the distinct ones.
        level, share: A reading is (1 − share) u at `level`, plus share·u at the next level.
    """

    def __init__(self, sensors: Sensors, equation: Equation, grid: Grid) -> None:
        self._comm = equation.comm
        sensors = _until_the_end(sensors, grid.end, equation.comm)
        steps = np.clip(np.asarray(sensors.times), 0, grid.end) / grid.tau
        self.level = np.minimum(steps.astype(int), grid.steps - 1)
        self.share = np.minimum(steps - self.level, 1)

        points, first, position = np.unique(sensors.points, axis=0, return_index=True, return_inverse=True)
        self.position = position.ravel()
        self._at_positions, self._our_positions = point_evaluation(
            equation.state_space, sensors.chosen(first)
        )
        self._position_count = len(points)
        layout = Layout(equation.comm, grid.steps + 1, equation.state_size)
        self._read_by(sensors, *self._evaluation_on(layout))

    def at_positions(self, states: np.ndarray) -> np.ndarray:
        """Return the values at the distinct places on all ranks, with a row for each row of `states`."""
        values = np.zeros((len(states), self._position_count))
        values[:, self._our_positions] = times(self._at_positions, states)
        return self._comm.allreduce(values)

    def of_position(self, position: int) -> np.ndarray:
        """Return the gradient of the value at one of those places, by the state of one level."""
        return times(self._at_positions, self._our_positions == position, transposed=True)

    def density(self, points: np.ndarray) -> float:
        return 0.0

    def _evaluation_on(self, layout: Layout) -> tuple[PETSc.Mat, np.ndarray]:
        """The matrix from a stack to the readings, and the reading of each of its owned rows."""
        own_row = np.full(self._position_count, -1)
        own_row[self._our_positions] = np.arange(len(self._our_positions))
        ours = np.flatnonzero(own_row[self.position] >= 0)
        entries = owned_rows(self._at_positions)[own_row[self.position[ours]]].tocoo()
        level = self.level[ours][entries.row]
        share = self.share[ours][entries.row]
        values = np.concatenate([(1 - share) * entries.data, share * entries.data])
        columns = [layout.columns(self._at_positions, entries.col, level + later) for later in (0, 1)]
        places = np.tile(entries.row, 2), np.concatenate(columns)
        return layout.matrix(sparse.coo_array((values, places), (len(ours), layout.total))), ours


def _until_the_end(sensors: Sensors, end: float, comm: MPI.Comm) -> Sensors:
    """Return the readings up to the end time, and warn of how many are left out."""
    assert sensors.times is not None
    origin = f"{sensors.origin}: " if sensors.origin else ""
    rounding = TIME_ROUNDING * end
    first = sensors.times.argmin()
    if sensors.times[first] < -rounding:
        cause = f"the reading in row {sensors.rows[first]} is at t = {sensors.times[first]:g}"
        raise InputError("measurements", f"{origin}{cause}, and the problem starts at t = 0")
    is_late = sensors.times > end + rounding
    if not sensors.weights[~is_late].any():
        raise InputError("measurements", f"{origin}all readings that count come after the end time, {end:g}")
    if is_late.any():
        cause = f"{is_late.sum()} reading(s) after the end time, {end:g}, are left out"
        warn_together(comm, f"measurements: {origin}{cause}", UserWarning)
    return sensors.chosen(~is_late)
