"""The `LeastSquares` of a model at one control, in the form that is cheapest for its size."""

from dataclasses import dataclass
from enum import Enum
from functools import cached_property

import numpy as np

from ..fem.algebra import first_index
from ..fem.sensors import Sensors
from ..model.control import FieldControl
from ..model.time.model import AnyModel, TimeModel
from ..optimize.interface import Box
from ..optimum import Optimum
from ..reduced.functional import MOST_SENSITIVITIES
from ..reduced.solver_choice import Options
from ..reduced.state import State
from ..reduced.tape import solvers_of
from ..reduced.time.extension import ExtensionAtLevels
from ..reduced.time.responses import MOST_BAND_VALUES
from ..reduced.time.stepping import TimeStepping
from .banded import Band
from .derivatives import Derivatives
from .in_time import DerivativesInTime
from .least_squares import Face, LeastSquares, Quadratic
from .subspace import subspace

MOST_DENSE = 5000  # unknowns
MOST_ENTRIES = 5e7  # of A, 400 MB
FEW = 128  # unknowns, for which no subspace pays
FEW_WITH_BOUNDS = 1000  # a subspace knows nothing of them
# A subspace takes about so many vectors for each reading. In time the inverse of S is exact.
STEADY_BLOCKS = 4
BLOCKS_IN_TIME = 2


class Form(Enum):
    BAND = "A is a convolution, and the Hessian a band matrix"
    DENSE = "A and the Hessian are dense matrices"
    SUBSPACE = "the same, in a subspace of about as many dimensions as there are readings"


@dataclass(frozen=True)
class Linearisation:
    """The problem at the unknowns x. Its steps are those of x, or coefficients of the rows of `basis`."""

    x: np.ndarray
    problem: LeastSquares
    basis: np.ndarray | None = None

    def moved(self, step: np.ndarray, bounds: Box) -> np.ndarray:
        """Return the unknowns after a step."""
        return bounds.move(self.x, step if self.basis is None else step @ self.basis)

    def step_to(self, x: np.ndarray) -> np.ndarray:
        """Return the step to other unknowns."""
        return x - self.x if self.basis is None else self.basis @ (x - self.x)


class Linearisations:
    """Those of one model, at a first control and at any optimum. All ranks take part in each call.

    Args:
        x: The owned unknowns of the first control.
        unknowns: Those of the equation there, if they are known.

    Attributes:
        solver, extender: That of the state, and that of the extension. They count their solves.
        derivatives: At the first control.
        bounds: On all the unknowns, in the order of the derivatives.
        has_bounds: Whether an unknown that can move has one.
        form: None if no form fits into memory.
    """

    def __init__(
        self,
        model: AnyModel,
        sensors: Sensors,
        options: Options,
        lent: tuple[object, ...],
        x: np.ndarray,
        unknowns: np.ndarray | None,
    ) -> None:
        self._model = model = model.with_lam(1.0)
        self._sensors = sensors
        self.solver, self.extender = solvers_of(model, options, lent)
        self.is_quadratic = self.solver.linear and model.objective.quadratic
        self.derivatives = self._derivatives_at(x, unknowns)
        self._x = self.derivatives.whole(x)
        lower = self.derivatives.whole(model.control.lower)
        upper = self.derivatives.whole(model.control.upper)
        self.bounds = Box(lower, upper)
        self.has_bounds = bool((np.isfinite([lower, upper]) & (lower < upper)).any())
        self.form = _form_for(self.derivatives, len(sensors.values), self.has_bounds)

    @cached_property
    def first(self) -> Linearisation:
        """At the first control. It knows nothing of bounds on the state."""
        assert self.form is not None
        return _linearise(self.derivatives, self.form, self._x, self.bounds, np.empty((0, len(self._x))))

    def face_at(self, optimum: Optimum, lam: float) -> Face | None:
        """Return the Hessian at an optimum, over what is free there. None if too large or indefinite."""
        if self.form is None:
            return None
        x = self.derivatives.whole(optimum.x)
        free = self.bounds.inside(x)
        is_on_bounds = (~free & (self.bounds.lower < self.bounds.upper)).any()
        here = self.derivatives if self.is_quadratic else self._derivatives_at(optimum.x, optimum.unknowns)
        held = _state_gradients(here, optimum.state_multiplier != 0)
        if self.is_quadratic and not (self.form is Form.SUBSPACE and (is_on_bounds or len(held))):
            found = self.first
        else:
            at = self._x if self.is_quadratic else x
            bounds = Box(np.where(free, -np.inf, at), np.where(free, np.inf, at))
            found = _linearise(here, self.form, at, bounds, held)
        if found.basis is not None:
            free = np.full(len(found.basis), True)
            held = held @ found.basis.T
        try:
            return Face(found.problem, lam, free, held)
        except np.linalg.LinAlgError:
            return None

    @property
    def cut_tail(self) -> float:
        """The share of a response's energy that the Hessian leaves out."""
        if self.form is not Form.BAND:
            return 0.0
        assert isinstance(self.derivatives, DerivativesInTime)
        return self.derivatives.cut_tail(self.first.problem.gram)

    def _derivatives_at(self, x: np.ndarray, unknowns: np.ndarray | None) -> Derivatives:
        model = self._model
        g = model.control.prolongation.apply(x)
        state = self.solver.forward(g) if unknowns is None else State(g, unknowns)
        if isinstance(model, TimeModel):
            assert isinstance(self.solver, TimeStepping) and isinstance(self.extender, ExtensionAtLevels)
            return DerivativesInTime(model, self._sensors, self.solver, self.extender, state)
        extender = self.solver if model.equation.superposes else self.extender  # it spares a factorisation
        return Derivatives(model, self._sensors, self.solver, extender, state)


def _form_for(derivatives: Derivatives, readings: int, has_bounds: bool) -> Form | None:
    """The form to use, or None if none fits into memory."""
    model = derivatives.model
    size = derivatives.size
    is_field = isinstance((model.last if isinstance(model, TimeModel) else model).control, FieldControl)
    blocks = STEADY_BLOCKS
    band_fits = False
    if isinstance(derivatives, DerivativesInTime):
        blocks = BLOCKS_IN_TIME
        is_narrow = not is_field or model.equation.mesh.geometric_dimension == 1
        if derivatives.has_band and is_narrow:
            return Form.BAND
        values = size * model.equation.space.dim()
        band_fits = derivatives.has_band and values <= MOST_SENSITIVITIES and size**2 <= MOST_BAND_VALUES
    if readings * size > MOST_ENTRIES:
        return Form.BAND if band_fits else None
    has_subspace = is_field and not derivatives.objective.terms and readings <= MOST_DENSE
    is_small = size <= max(FEW_WITH_BOUNDS if has_bounds else FEW, blocks * readings)
    if has_subspace and (size > MOST_DENSE or not is_small):
        return Form.SUBSPACE
    return Form.DENSE if size <= MOST_DENSE else None


def _linearise(
    derivatives: Derivatives, form: Form, x: np.ndarray, bounds: Box, held: np.ndarray
) -> Linearisation:
    """The problem at the unknowns x, which are those of the derivatives' state.

    Args:
        bounds: Those on x. An unknown whose bounds coincide is held.
        held: The gradients of the state where it is on a bound, which a subspace must allow for.
    """
    gram = None
    if form is Form.BAND:
        assert isinstance(derivatives, DerivativesInTime)
        gram = derivatives.gram()
        sensitivity = derivatives.convolution()
    else:
        sensitivity = derivatives.sensitivity()
    objective = None
    if derivatives.objective.terms:
        hessian = derivatives.objective_hessian()
        objective = Quadratic(derivatives.objective_slope(), hessian)
    slope = derivatives.regularisation_slope()
    box = bounds.steps_from(x)

    basis = None
    if form is Form.SUBSPACE:
        spanning = np.vstack([_normalised(part) for part in (sensitivity, *held[:, None], slope[None])])
        free = bounds.lower < bounds.upper
        basis, images = subspace(
            derivatives.model.comm, spanning, free, *derivatives.regularisation_operators()
        )
        sensitivity = sensitivity @ basis.T
        regularisation = Quadratic(basis @ slope, Band.of_dense(basis @ images.T))
        box = Box(np.full(len(basis), -np.inf), np.full(len(basis), np.inf))
    else:
        regularisation = Quadratic(slope, derivatives.regularisation_hessian())
    gram = gram or Band.of_dense(sensitivity.T @ sensitivity)
    problem = LeastSquares(derivatives.misfits(), sensitivity, gram, objective, regularisation, box)
    return Linearisation(x, problem, basis)


def _normalised(rows: np.ndarray) -> np.ndarray:
    return rows / (np.linalg.norm(rows) or 1.0)


def _state_gradients(derivatives: Derivatives, mask: np.ndarray) -> np.ndarray:
    """A row for each masked value of the state, on any rank."""
    comm = derivatives.model.comm
    nodes = first_index(comm, len(mask)) + np.arange(len(mask))
    masked = np.concatenate(comm.allgather(nodes[mask]))
    rows = [derivatives.pulled_back((nodes == node).astype(float)) for node in masked]
    return np.reshape(rows, (len(rows), derivatives.size))
