"""The derivatives of the cost's three parts at one control: the readings, an objective, the regularisation.

All ranks take part in each call, and all get the whole results. Unknowns are numbered level after level.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..fem.algebra import dot, first_index
from ..fem.sensors import Sensors
from ..model.model import Model
from ..model.terms import PointTerm, Sum
from ..model.time.model import AnyModel
from ..reduced.preconditioner.control import Preconditioners
from ..reduced.state import State, StateSolver
from .banded import Band

UNMEASURED = 1e-10  # of ‖Eg‖²/length²: a smaller seminorm is that of a constant, with its rounding


class Derivatives:
    """Those of a steady model whose λ is 1, by tangent and adjoint solves. The letters are `LeastSquares`'.

    Args:
        solver, extender: That of the state, and that of the extension Eg.

    Attributes:
        order: For each unknown, its place in the ranks' owned arrays, end to end.
        objective: What the cost holds of the state beside the readings. It may have no terms.
    """

    def __init__(
        self, model: AnyModel, sensors: Sensors, solver: StateSolver, extender: StateSolver, state: State
    ) -> None:
        self.model = model
        self._comm = model.comm
        self._sensors = sensors
        self._solver = solver
        self._extender = extender
        self._state = state
        terms = model.objective.terms
        self._readings = next(term for term in terms if isinstance(term, PointTerm))
        self.objective = Sum([term for term in terms if term is not self._readings])
        owned = len(model.control.lower)
        first = first_index(model.comm, owned)
        self._owned = slice(first, first + owned)
        self.size: int = model.comm.allreduce(owned)
        self.order = np.arange(self.size)

    def whole(self, owned: np.ndarray) -> np.ndarray:
        """Return all the unknowns, from those of each rank."""
        return np.concatenate(self._comm.allgather(owned))[self.order]

    def owned(self, whole: np.ndarray) -> np.ndarray:
        """Return this rank's unknowns."""
        by_rank = np.empty(self.size)
        by_rank[self.order] = whole
        return by_rank[self._owned]

    # Vectors

    def misfits(self) -> np.ndarray:
        """Return r."""
        measured = np.sqrt(self._sensors.weights) * self._sensors.values
        return self._readings.observed(self.model.state_of(self._state.w)) - measured

    def objective_slope(self) -> np.ndarray:
        """Return t."""
        return self.pulled_back(self.objective.evaluate(self.model.observed(self._state.w))[1])

    def regularisation_slope(self) -> np.ndarray:
        """Return s."""
        model = self.model
        g = self._state.g
        slope = norm_action(model, self._extender, g if model.reference is None else g - model.reference)
        if model.smoothing is not None:
            slope = slope + model.smoothing.evaluate(g)[1]
        return self.whole(model.control.prolongation.transposed(slope))

    def regularisation_action(self, step: np.ndarray) -> np.ndarray:
        """Return S step."""
        model = self.model
        g = model.control.prolongation.apply(self.owned(step))
        action = norm_action(model, self._extender, g)
        if model.smoothing is not None:
            action = action + model.smoothing.hessian_action(self._state.g, g)
        return self.whole(model.control.prolongation.transposed(action))

    def pulled_back(self, dual: np.ndarray) -> np.ndarray:
        """Return the gradient by the unknowns of dual·u."""
        derivative = self._solver.adjoint(self._state, self.model.padded(dual)).derivative
        return self.whole(self.model.control.prolongation.transposed(derivative))

    def balance(self) -> tuple[float, float]:
        """Return ‖Ad‖² and d·Sd for a step d that the readings see well."""
        state = self.model.state_of(self._state.w)
        step = self.pulled_back(self._readings.evaluate(state)[1])
        step /= abs(step).max() or 1.0
        change = self._readings.observed(self.model.state_of(self._tangent(step)))
        return float(change @ change), float(step @ self.regularisation_action(step))

    # Matrices

    def sensitivity(self) -> np.ndarray:
        """Return A, by a solve for each unknown or for each reading, whichever are fewer."""
        if self.objective.terms or self.size <= self._readings.count:
            return self._by_tangents[0]
        return np.array(
            [self.pulled_back(self._readings.observation(i)) for i in range(self._readings.count)]
        )

    def objective_hessian(self) -> Band:
        """Return T, without the equation's second derivative."""
        return Band.of_dense(self._by_tangents[1])

    def regularisation_hessian(self) -> Band:
        """Return S."""
        return Band.of_dense(np.array([self.regularisation_action(unit) for unit in np.eye(self.size)]))

    def regularisation_operators(self) -> tuple["Operator", "Operator"]:
        """Return S and an approximate inverse, for a field. They take rows. The second is rank 0's."""
        assert isinstance(self.model, Model)
        near = Preconditioners(self.model).at(self.model.observed(self._state.w), with_sensors=False)

        def inverse(rows: np.ndarray) -> np.ndarray:
            assert near is not None
            return near.approximate_inverse(rows)

        return lambda rows: np.array([self.regularisation_action(row) for row in rows]), inverse

    @cached_property
    def _by_tangents(self) -> tuple[np.ndarray, np.ndarray]:
        """A, and T if there is an objective."""
        model = self.model
        observed = model.observed(self._state.w)
        columns = []
        images = []
        for unit in np.eye(self.size):
            change = self._tangent(unit)
            columns.append(self._readings.observed(model.state_of(change)))
            if self.objective.terms:
                images.append(
                    self.pulled_back(self.objective.hessian_action(observed, model.observed(change)))
                )
        return np.array(columns).T, np.array(images)

    def _tangent(self, step: np.ndarray) -> np.ndarray:
        return self._solver.tangent(self._state, self.model.control.prolongation.apply(self.owned(step)))


Operator = Callable[[np.ndarray], np.ndarray]


def norm_action(model: AnyModel, extender: StateSolver, g: np.ndarray) -> np.ndarray:
    """Return the gradient of ½ ‖g‖² in the control norm."""
    zero = np.zeros(len(g))
    if model.norm.on_boundary:
        return model.regularisation.hessian_action(zero, g)
    origin = State(zero, zero)
    extension = extender.tangent(origin, g)
    dual = model.regularisation.hessian_action(zero, extension)
    if isinstance(model, Model) and not model.norm.mass:
        size = dot(model.comm, extension, model.matrices.mass.apply(extension)) / model.length**2
        if dot(model.comm, extension, dual) <= UNMEASURED * size:
            return zero
    return extender.adjoint(origin, dual).derivative
