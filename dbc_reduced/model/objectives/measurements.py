"""½ Σ wᵢ (u(xᵢ) − dᵢ)² over sensors."""

import numpy as np
from firedrake.petsc import PETSc

from ...fem.algebra import dot, times, vector
from ...fem.cells import point_tree
from ...fem.sensors import Readings, Sensors, point_evaluation
from ..equations.equation import Equation
from ..matrices import Matrices
from ..terms import Support, Term
from .objective import Objective

FEW, NEIGHBOURS = 100, 24


class Measurements(Objective, Term):
    """It is its own term."""

    quadratic = convex = True
    support = Support.SCATTERED

    def __init__(self, sensors: Sensors, equation: Equation) -> None:
        self._sensors, self._comm = sensors, equation.comm
        self._evaluation, self._ours = point_evaluation(equation.state_space, sensors)
        self._values, self._weights = sensors.values[self._ours], sensors.weights[self._ours]

    def terms(self, matrices: Matrices) -> list[Term]:
        return [self]

    def density(self, points: np.ndarray) -> np.ndarray | float:
        """The optimiser learns a few sensors sooner one by one."""
        sensors = self._sensors
        if len(sensors.points) <= FEW or len(points) == 0:
            return 0.0
        distances, nearest = point_tree(sensors.points).query(points, NEIGHBOURS)
        radius = np.maximum(distances[:, -1], 1e-3 * distances[:, -1].mean())
        half_ball = np.pi / 2 * radius**2 if points.shape[1] == 2 else 2 * np.pi / 3 * radius**3
        return sensors.weights[nearest].sum(axis=1) / half_ball

    def readings(self, state: np.ndarray) -> Readings:
        fitted = np.zeros(len(self._sensors.values))
        fitted[self._ours] = times(self._evaluation, state)
        return Readings(self._sensors, self._comm.allreduce(fitted))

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
