"""The reduced functional: a model's cost as a function of the control alone, as the optimiser sees it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..fem.algebra import first_index, gathered
from ..fem.spaces import node_coordinates
from ..model.control import FieldControl
from ..model.model import Model
from ..model.terms import PointTerm
from ..model.time.model import AnyModel
from ..optimize.interface import (
    Constraint,
    ConstraintValues,
    ErrorNorm,
    LowerModel,
    Multipliers,
    Point,
    Preconditioner,
    RoundingSample,
    StateChange,
    Structure,
)
from ..optimize.iterate import FEW_SENSORS
from ..optimize.working_set import LEAST_BATCH
from ..optimum import Optimum
from .blocks import Vector
from .constraints import Constraints, StateBound
from .lower_model import LayerEnergies, LayerModel, tracking_weight
from .preconditioner.control import Preconditioners
from .sensitivities import DensePreconditioner, Sensitivities
from .solver_choice import Options
from .state import Adjoint, State
from .tape import TapedCost

if TYPE_CHECKING:
    from .time.band import BandPreconditioner
    from .time.responses import Responses

EPSILON = np.finfo(float).eps
ROWS_OF_STATE_BOUNDS = 40  # what their constraints may cost in solves, beside a few sensors
MOST_SENSITIVITIES = 2.5e7  # values, 200 MB
ZERO = 1e-12  # of the data's scale: a smaller state is zero to rounding


@dataclass(frozen=True)
class Evaluation:
    """One replay of the tape. The adjoint and the gradient are those of J + μ·c for the state's bounds."""

    x: np.ndarray  # whole, on every rank
    cost: float
    gradient: np.ndarray  # by the owned unknowns
    state: State
    adjoint: Adjoint
    multipliers: Multipliers
    extension: State | None  # if the tape solves for it


class ReducedCost:
    """An `optimize.interface.ReducedFunctional`, which says what each method does.

    All ranks take part in each call, with the same arguments. Only rank 0 gets the whole vectors back.
    `accuracy` is the relative error that is sought; it matters only for a state that is zero to rounding.
    """

    def __init__(self, model: AnyModel, options: Options, lent: tuple[object, ...], accuracy: float) -> None:
        self._model = model
        self._comm = model.comm
        self._accuracy = accuracy
        self._taped = TapedCost(model, options, lent)
        self._solver = self._taped.state.solver
        self.constraints = Constraints(model)
        first = first_index(model.comm, len(model.control.lower))
        self._owned = slice(first, first + len(model.control.lower))
        self._last: Evaluation | None = None
        self._accepted: Evaluation | None = None
        self._rows: dict[Constraint, np.ndarray] = {}  # at the last evaluation
        self._last_tangent: tuple[np.ndarray, np.ndarray] | None = None  # [x, step], and G step
        self._first_size: float | None = None
        self._sensors = next((term for term in model.objective.terms if isinstance(term, PointTerm)), None)
        linear = self._taped.is_linear
        self.structure = Structure(
            quadratic=linear and model.objective.quadratic,
            convex=linear and model.objective.convex,
            linear=linear,
            sensors=0 if self._sensors is None else self._sensors.count,
        )
        self._has_few_unknowns = self._prefers_sensitivities()
        self._sensitivities: Sensitivities | Responses | None = None  # of a linear equation with few unknowns
        self._dense: DensePreconditioner | BandPreconditioner | None = None

    @property
    def has_exact_model(self) -> bool:
        """Whether the cost is quadratic, and its preconditioner is its Hessian."""
        return self._has_few_unknowns and self.structure.quadratic

    @property
    def solves(self) -> int:
        """With the state's operator, so far."""
        return self._solver.solves

    def evaluate(self, x: np.ndarray, exact: bool) -> Point:
        model = self._model
        block = self._taped.state
        # Conjugate steps multiply the errors of inexact solves, unless the preconditioner is close to H.
        is_easy = model.equation.superposes and self._tracking_weight > 0
        may_stop = not exact and model.state_bounds is None and (is_easy or not self.structure.quadratic)
        block.exact_forward = not (may_stop and self.structure.quadratic)
        block.exact_adjoint = not may_stop
        if self._accepted is not None and np.array_equal(x, self._accepted.x):
            block.forward = self._accepted.state  # next to a fold, Newton's method may not find it again
        self._last = self._replayed(x)
        self._rows = {}
        is_exact = self._last.state.exact and self._last.adjoint.exact
        return Point(x, self._last.cost, gathered(self._comm, self._last.gradient), is_exact)

    def accept(self, x: np.ndarray) -> None:
        self._accepted = self._at(x)
        self._taped.state.start = self._accepted.state
        if self._taped.extension is not None:
            self._taped.extension.start = self._accepted.extension

    def hessian_action(self, x: np.ndarray, multipliers: Multipliers, direction: np.ndarray) -> np.ndarray:
        if self._sensitivities is not None:
            return self._sensitivities.hessian_action(self._observed_at(x), direction)
        self._at(x, None if self.structure.linear else multipliers)
        action = self._taped.functional.hessian(Vector(direction[self._owned]))
        return gathered(self._comm, action.values)

    def error_norm(self, x: np.ndarray) -> ErrorNorm:
        """It bounds the relative H1 error both in the user's unit of length and in the domain's size."""
        model = self._model
        values, slopes = model.matrices.norms(self._state_at(x))
        size = math.hypot(values, model.length * slopes)
        if self._first_size is None:
            self._first_size = size
        # Without data the optimum is zero, and only the start gives a scale.
        zero = ZERO * (model.data_scale * math.sqrt(model.matrices.volume) or self._first_size)
        if size <= zero:  # no relative error exists; the error must be zero to rounding too
            values = max(zero / self._accuracy, np.finfo(float).tiny ** 0.25)
            slopes = values / model.length
        in_h1 = math.hypot(values, slopes)
        size = math.hypot(values, model.length * slopes)
        return ErrorNorm(min(in_h1, size), min(in_h1, size / model.length))

    def state_change(
        self, x: np.ndarray, step: np.ndarray, norm: ErrorNorm, known: Sequence[Constraint]
    ) -> StateChange:
        if not step.any():
            return StateChange(0.0, self.violated(x, known, LEAST_BATCH))
        if self._last_tangent is None or not np.array_equal(self._last_tangent[0], [x, step]):
            self._last_tangent = np.array([x, step]), self._tangent(x, step)
        change = self._last_tangent[1]
        violated = self.constraints.violated(self._state_at(x) + change, known, max(LEAST_BATCH, len(known)))
        return StateChange(norm(*self._model.matrices.norms(change)), violated)

    def sensitivity_action(self, x: np.ndarray, direction: np.ndarray, norm: ErrorNorm) -> np.ndarray:
        matrices = self._model.matrices
        change = self._tangent(x, direction)
        dual = matrices.mass.apply(change / norm.values) / norm.values
        dual += matrices.stiffness.apply(change / norm.slopes) / norm.slopes
        return self._pulled_back(x, dual)

    def rounding_sample(
        self, x: np.ndarray, norm: ErrorNorm, constraints: Sequence[Constraint]
    ) -> RoundingSample:
        """x changes in its last digits, and no solve starts from an earlier one, so all roundings differ.

        The state is a float too, so the objective is also shown a change in the last digit of that.
        """
        block = self._taped.state
        first = self._at(x, {})
        state = self._state_at(x)
        control = self._model.control
        lower = np.concatenate(self._comm.allgather(control.lower))
        upper = np.concatenate(self._comm.allgather(control.upper))
        nearby = np.clip(
            x * (1 + EPSILON * np.random.default_rng(0).choice([-3, -2, 2, 3], len(x))), lower, upper
        )
        observed = self._observed_at(x)
        signs = np.random.default_rng(self._comm.rank).choice([-0.5, 0.5], len(observed))
        error = self._model.observed(self._solver.rounding_error(first.state))
        block.forward = block.adjoint = None
        if self.structure.linear:
            block.start = None
        second = self._replayed(
            nearby, self._model.objective.hessian_action(observed, error + EPSILON * signs * observed)
        )
        # To rounding the tape is still at x, and the second-order adjoint cannot tell the difference.
        block.start = first.state
        other = self._model.state_of(second.state.w) + self._model.state_of(error)
        before = self.constraints.values(x[self._owned], state, constraints)
        after = self.constraints.values(nearby[self._owned], other, constraints)
        return RoundingSample(
            gathered(self._comm, second.gradient - first.gradient),
            after.values - before.values,
            norm(*self._model.matrices.norms(other - state)),
        )

    def state_rounding(self, x: np.ndarray) -> float:
        """The relative error of the state that a resonance makes of rounding."""
        error = self._model.state_of(self._solver.rounding_error(self._at(x).state))
        return self.error_norm(x)(*self._model.matrices.norms(error))

    def violated(self, x: np.ndarray, known: Sequence[Constraint], most: int) -> list[Constraint]:
        return self.constraints.violated(self._state_at(x), known, most)

    def constraint_values(self, x: np.ndarray, constraints: Sequence[Constraint]) -> ConstraintValues:
        return self.constraints.values(x[self._owned], self._state_at(x), constraints)

    def constraint_gradients(self, x: np.ndarray, constraints: Sequence[Constraint]) -> np.ndarray:
        self._at(x)
        for constraint in constraints:
            if constraint in self._rows:
                continue
            if isinstance(constraint, StateBound):
                row = self._bound_row(x, constraint)
            else:
                row = gathered(self._comm, np.asarray(self.constraints.control_gradient({constraint: 1.0})))
            self._rows[constraint] = row
        return np.array([self._rows[constraint] for constraint in constraints])

    def sensor_rows(self, x: np.ndarray, start: int, stop: int) -> np.ndarray:
        assert self._sensors is not None
        sensors = self._sensor_order[start:stop]
        return np.array([self._pulled_back(x, self._sensors.observation(sensor)) for sensor in sensors])

    def sensor_values(self, x: np.ndarray, count: int) -> np.ndarray:
        assert self._sensors is not None
        return self._sensors.observed(self._state_at(x))[self._sensor_order[:count]]

    def preconditioner(self, x: np.ndarray, with_sensors: bool) -> Preconditioner | None:
        if not self._has_few_unknowns:
            return self._preconditioners.at(self._observed_at(x), with_sensors)
        sensitivities = self._sensitivities or self._sensitivities_at(x)
        if self.structure.linear:
            self._sensitivities = sensitivities
        return self._kept(sensitivities.preconditioner(self._observed_at(x), with_sensors))

    def prefer_exact_hessian(self) -> bool:
        if self._has_few_unknowns or not (self.structure.linear and self._exact_hessian_fits()):
            return False
        self._has_few_unknowns = True
        return True

    def lower_model(self) -> LowerModel:
        return self._lower_model

    def optimum(self, x: np.ndarray, multipliers: Multipliers, message: str) -> Optimum:
        """The fields at x. The adjoint and the multiplier of the bounds are those of the Lagrangian."""
        found = self._at(x)
        if not (found.state.exact and found.adjoint.exact):
            self.evaluate(x, exact=True)
        found = self._at(x, multipliers)
        taped = self._taped
        extension = taped.extension_of(found.state, found.extension)
        factorisations = (self._solver.factorisation, taped.extension_solver.factorisation)
        return Optimum(
            method="reduced",
            message=message,
            x=x[self._owned],
            unknowns=found.state.w,
            adjoint=found.adjoint.values,
            extension=extension,
            multiplier=found.gradient + self.constraints.control_gradient(multipliers),
            state_multiplier=self.constraints.state_gradient(multipliers),
            cost=found.cost,
            penalty=taped.penalty(found.state, extension),
            pde_solves=self._solver.solves,
            extension_solves=taped.extension_solver.solves,
            factorisations=tuple(filter(None, factorisations)),
        )

    def release(self) -> None:
        """Free the tape's memory at once. No further call may follow."""
        self._taped.release()

    # What is known of the Hessian. A problem in time has its own.

    def _prefers_sensitivities(self) -> bool:
        """Whether a tangent solve for each unknown is the cheaper way, or the boundary carries no waves."""
        model = self._model
        sensors = self.structure.sensors
        if not isinstance(model.control, FieldControl) or model.equation.mesh.geometric_dimension == 1:
            return True
        if not (self.structure.linear and 0 < sensors <= FEW_SENSORS):
            return False
        rows = sensors + (0 if model.state_bounds is None else ROWS_OF_STATE_BOUNDS)
        return self._comm.allreduce(len(model.control.lower)) <= rows and self._exact_hessian_fits()

    def _exact_hessian_fits(self) -> bool:
        unknowns = self._comm.allreduce(len(self._model.control.lower))
        return sensitivities_fit(unknowns, self._model.equation.space.dim())

    def _sensitivities_at(self, x: np.ndarray) -> "Sensitivities | Responses":
        return Sensitivities(self._model, self._solver, self._taped.extension_solver, self._at(x).state)

    def _kept(self, new: "DensePreconditioner | BandPreconditioner") -> Preconditioner:
        """The last one, unless the new one differs much."""
        if self._dense is None or new.differs_from(self._dense):
            self._dense = new
        return self._dense

    def _bound_row(self, x: np.ndarray, bound: StateBound) -> np.ndarray:
        return self._pulled_back(x, self.constraints.state_gradient({bound: 1.0}))

    @cached_property
    def _preconditioners(self) -> Preconditioners:
        assert isinstance(self._model, Model)
        return Preconditioners(self._model)

    @cached_property
    def _tracking_weight(self) -> float:
        assert isinstance(self._model, Model)
        return tracking_weight(self._model.objective.terms, self._model)

    @cached_property
    def _sensor_order(self) -> np.ndarray:
        assert self._sensors is not None
        boundary = self._model.equation.boundary
        points = node_coordinates(boundary.scalars).dat.data_ro[boundary.distinct_control_nodes]
        points = np.concatenate(self._comm.allgather(points.reshape(-1, boundary.mesh.geometric_dimension)))
        return self._sensors.nearest_first(points)

    @cached_property
    def _lower_model(self) -> LowerModel:
        assert isinstance(self._model, Model)
        return LayerModel(LayerEnergies(self._model, self._tracking_weight))

    # Replays of the tape

    def _replayed(self, x: np.ndarray, load: np.ndarray | None = None) -> Evaluation:
        cost = float(self._taped.functional(Vector(x[self._owned])))
        gradient, adjoint = self._derivative(load)
        assert self._taped.state.forward is not None
        extension = None if self._taped.extension is None else self._taped.extension.forward
        return Evaluation(x, cost, gradient, self._taped.state.forward, adjoint, {}, extension)

    def _derivative(self, load: np.ndarray | None) -> tuple[np.ndarray, Adjoint]:
        block = self._taped.state
        block.load = load
        gradient = self._taped.functional.derivative().values
        block.exact_forward = block.exact_adjoint = True
        assert block.adjoint is not None
        return gradient, block.adjoint

    def _at(self, x: np.ndarray, multipliers: Multipliers | None = None) -> Evaluation:
        """The evaluation at x and, if they are given, for these multipliers. Mostly it is the last one."""
        if self._last is None or not np.array_equal(x, self._last.x):
            self.evaluate(x, exact=True)
        assert self._last is not None
        if multipliers is not None:
            of_state: Multipliers = {
                bound: mu for bound, mu in multipliers.items() if isinstance(bound, StateBound)
            }
            if of_state != self._last.multipliers:
                gradient, adjoint = self._derivative(self.constraints.state_gradient(of_state))
                self._last = replace(self._last, gradient=gradient, adjoint=adjoint, multipliers=of_state)
        return self._last

    def _state_at(self, x: np.ndarray) -> np.ndarray:
        return self._model.state_of(self._at(x).state.w)

    def _observed_at(self, x: np.ndarray) -> np.ndarray:
        return self._model.observed(self._at(x).state.w)

    def _tangent(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """G step."""
        if self._sensitivities is not None:
            return self._model.state_of(self._sensitivities.apply(step))
        direction = self._model.control.prolongation.apply(step[self._owned])
        return self._model.state_of(self._solver.tangent(self._at(x).state, direction))

    def _pulled_back(self, x: np.ndarray, dual: np.ndarray) -> np.ndarray:
        """Gᵀ dual."""
        if self._sensitivities is not None:
            return self._sensitivities.transposed(dual)
        state = self._at(x).state
        derivative = self._solver.adjoint(state, self._model.padded(dual)).derivative
        return gathered(self._comm, self._model.control.prolongation.transposed(derivative))


def sensitivities_fit(unknowns: int, values: int) -> bool:
    """Whether G can be held, and the Hessian as a dense matrix."""
    return unknowns * max(values, unknowns) <= MOST_SENSITIVITIES
