"""The misfit at sensors, ½ Σ wᵢ (u(xᵢ) − dᵢ)²."""

import numpy as np
from firedrake.petsc import PETSc

from ...fem.algebra import dot, times, vector
from ...fem.cells import point_tree
from ...fem.sensors import Readings, Sensors, point_evaluation
from ..equations.equation import Equation
from ..matrices import Matrices
from ..terms import PointTerm, Term
from .objective import Objective

FEW = 100  # sensors, which have no density to speak of
NEIGHBOURS = 24  # a count of this many estimates a density to 20 %


class Measurements(Objective, PointTerm):
    """The objective of measured values. It needs no matrix of the model, and so serves as its own term."""

    def __init__(self, sensors: Sensors, equation: Equation) -> None:
        self._comm = equation.comm
        self._read_by(sensors, *point_evaluation(equation.state_space, sensors))

    def _read_by(self, sensors: Sensors, evaluation: PETSc.Mat, ours: np.ndarray) -> None:
        """`evaluation` takes the state to the readings. `ours` has the reading of each of its owned rows."""
        self.count = len(sensors.values)
        self.sensors = sensors
        self._evaluation = evaluation
        self._ours = ours
        self._values = sensors.values[self._ours]
        self._weights = sensors.weights[self._ours]

    def terms(self, matrices: Matrices) -> list[Term]:
        return [self]

    def readings(self, state: np.ndarray) -> Readings:
        fitted = np.zeros(self.count)
        fitted[self._ours] = times(self._evaluation, state)
        return Readings(self.sensors, self._comm.allreduce(fitted))

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        misfit = times(self._evaluation, x) - self._values
        weighted = self._weights * misfit
        return dot(self._comm, misfit, weighted) / 2, times(self._evaluation, weighted, transposed=True)

    def hessian_action(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return times(self._evaluation, self._weights * times(self._evaluation, direction), transposed=True)

    def hessians(self, x: np.ndarray) -> list[tuple[float, PETSc.Mat]]:
        weighted = self._evaluation.copy()
        weighted.diagonalScale(vector(self._comm, self._weights))
        return [(1.0, self._evaluation.transposeMatMult(weighted))]

    def observed(self, x: np.ndarray) -> np.ndarray:
        return np.sqrt(self.sensors.weights) * self.readings(x).fitted

    def observation(self, sensor: int) -> np.ndarray:
        chosen = np.zeros(self.count)
        chosen[sensor] = np.sqrt(self.sensors.weights[sensor])
        return times(self._evaluation, chosen[self._ours], transposed=True)

    def nearest_first(self, points: np.ndarray) -> np.ndarray:
        return np.argsort(point_tree(points).query(self.sensors.points)[0], kind="stable")

    def density(self, points: np.ndarray) -> np.ndarray | float:
        if self.count <= FEW or len(points) == 0:
            return 0.0
        distances, nearest = point_tree(self.sensors.points).query(points, NEIGHBOURS)
        radius = np.maximum(distances[:, -1], 1e-3 * distances[:, -1].mean())
        half_ball = np.pi / 2 * radius**2 if points.shape[1] == 2 else 2 * np.pi / 3 * radius**3
        return self.sensors.weights[nearest].sum(axis=1) / half_ball
