"""What the optimiser asks of Firedrake. Every rank takes part in each call."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np

from ..fem.algebra import first_index, flat, function_of, gathered
from ..history import Monitor
from ..model.model import Model
from ..model.yardstick import Yardstick
from ..optimize.box import Point
from ..optimize.nodal_metric import Curvature
from .curvature import CurvatureProbe
from .functional import TapedCost
from .limits import LimitOracle

RESIZED = 1e-6  # a smaller change of the state leaves its norms as they were


class PDEOracle:
    """Vectors are whole on rank 0. `multiplier` is the Lagrangian's gradient at the owned unknowns."""

    def __init__(self, model: Model, taped: TapedCost, monitor: Monitor, probe: CurvatureProbe) -> None:
        self._model, self._taped, self._monitor = model, taped, monitor
        self._comm, self._control, self._equation = model.comm, model.control, model.equation
        first = first_index(self._comm, len(self._control.lower))
        self._owned = slice(first, first + len(self._control.lower))
        self.limits, self._probe = LimitOracle(model, taped), probe
        self._settled: np.ndarray | None = None
        self._measured: tuple[np.ndarray, Yardstick] | None = None

    def evaluate(self, x: np.ndarray) -> Point:
        self.x, self._taped.load.values = x[self._owned], None
        self.value = self._replay()
        self.state = self._taped.state_block.unknowns[: self._equation.state_size]
        self.limits.move_to(self.x, self.state)
        return Point(x, self.value, gathered(self._comm, self._gradient))

    def _replay(self) -> float:
        value = float(self._taped.functional(self._as_function(self.x)))
        self._gradient = flat(self._taped.functional.derivative())[self._control.owned]
        self._adjoint_is_the_costs = True
        return value

    def _as_function(self, owned: np.ndarray) -> fd.Function:
        values = np.zeros(len(self._control.owned))
        values[self._control.owned] = owned
        return function_of(self._control.space, values)

    def roughen(self, state: bool) -> None:
        if self._model.state_bounds is None and (self._equation.superposes or not state):
            roles = {"adjoint", "state"} if state else {"adjoint"}
            self._taped.state_solver.linearisation.rough_roles = roles

    def sharpen(self) -> bool:
        return self._taped.state_solver.sharpen()

    def curvature(self) -> Curvature:
        return self._probe.at(self.state)

    def hessian(self, direction: np.ndarray) -> np.ndarray:
        action = self._taped.functional.hessian(self._as_function(direction[self._owned]))
        return gathered(self._comm, flat(action)[self._control.owned])

    def settle(self) -> tuple[Yardstick, tuple[float, float] | None]:
        self._taped.state_solver.start_from(self._taped.state_block.unknowns)
        before, self._settled = self._settled, self.state
        told = before is None or self._equation.superposes
        if (
            self._measured is None
            or self._equation.change(self.state, self.state - self._measured[0]) > RESIZED
        ):
            self._measured = self.state, self._model.yardstick(self.state)
        return self._measured[1], None if told else self._model.matrices.norms(self.state - before)

    def record(self, cost: float, residual: float, active: int) -> str | None:
        return self._monitor.record(cost, residual, active, self._taped.state_solver.linearisation.solves)

    def missed_limits(self, known: Sequence[int], most: int) -> list[int]:
        return self.limits.missed(known, most)

    def limit_values(self, keys: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        return self.limits.values(keys)

    def limit_rows(self, keys: Sequence[int]) -> np.ndarray:
        self._adjoint_is_the_costs &= all(key < 0 for key in keys)
        return self.limits.rows(keys)

    def weigh(self, keys: Sequence[int], multipliers: np.ndarray) -> None:
        self.state_multiplier = self.limits.load(keys, multipliers)
        loaded = any(key >= 0 and weight for key, weight in zip(keys, multipliers, strict=True))
        if loaded or self._taped.load.values is not None or not self._adjoint_is_the_costs:
            self._taped.load.values = self.state_multiplier
            self._replay()
        self.multiplier = self._gradient + self.limits.flux_pull(keys, multipliers)
