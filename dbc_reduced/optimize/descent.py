"""The state of a minimisation: the iterate, its model and its limits, and how far it is from the optimum."""

from collections import deque
from collections.abc import Callable

import numpy as np

from .box import Box, Point
from .limits import Limits
from .metric import Metric
from .quasi_newton import Model
from .subproblem import minimise_model
from .task import Oracle
from .working_set import WorkingSet

MOVED = 0.01  # of the control, before the objective's curvature is read again
BOUND_MARGIN = 10  # of the factor of 100 between the tolerance and the promise, a bound may use this much


class Descent:
    """A `Task`. `on_accept` sees each new iterate, and `renewed` gives a metric that is up to date."""

    def __init__(
        self,
        oracle: Oracle,
        box: Box,
        model: Model,
        linear_limits: bool,
        on_accept: Callable[["Descent"], None],
        renewed: Callable[[Metric], Metric] | None = None,
    ) -> None:
        self.box, self.model, self.quadratic = box, model, model.quadratic
        self.working_set = WorkingSet(oracle, len(box.lower), linear_limits)
        self._oracle, self._on_accept, self._renewed = oracle, on_accept, renewed
        self._amplifications = deque([1.0], maxlen=2)
        self._pairs: deque[tuple[np.ndarray, float]] = deque(maxlen=6)
        self._accepted: Point | None = None
        self._proposal: np.ndarray | None = None

    @property
    def point(self) -> Point:
        """The iterate, with the cost's own value and gradient."""
        assert self._accepted is not None
        return self._accepted

    @property
    def iterate(self) -> Point:
        return self.working_set.lagrangian(self.point)

    @property
    def limits(self) -> Limits:
        return self.working_set.scaled()

    def evaluate(self, x: np.ndarray) -> Point:
        self.evaluated, self._proposal = self._oracle.evaluate(x), None
        self._trial = self.working_set.lagrangian_at_trial(self.evaluated)
        return self._trial

    def start(self, point: Point) -> None:
        self.evaluated = self._trial = point
        self._probed_at = point.x
        self.accept()

    def accept(self) -> None:
        self.yardstick, change = self._oracle.settle()
        if self._accepted is not None:
            self._learn_from(
                self._trial.x - self.point.x, self._trial.gradient - self.iterate.gradient, change
            )
        self._accepted = self.evaluated
        moved = abs(self.point.x - self._probed_at).max() > MOVED * abs(self.point.x).max()
        if self._renewed is not None and not self.quadratic and moved:
            self._probed_at = self.point.x
            # A metric that is out of date would misjudge the residual.
            if (metric := self._renewed(self.model.metric)) is not self.model.metric:
                self.model = Model(metric, self.quadratic)
        self.working_set.move(self.model.metric)
        self._on_accept(self)

    def propose(self) -> np.ndarray:
        if self._proposal is None:
            self._proposal = self._minimise_model(self.point)
        proposal, self._proposal = self._proposal, None
        return proposal

    def correction(self) -> np.ndarray:
        return self._minimise_model(self.evaluated)

    def errors(self, tol: float) -> tuple[float, float]:
        """The relative distance from the optimum, as the model expects it and as the lower model bounds it.

        Far from the tolerance the bound would change nothing, and the expectation stands in for it.
        """
        metric = self.model.metric
        if self.working_set.keys:
            self._proposal = self._minimise_model(self.point)
        residual = self.box.projected_gradient(self.iterate, metric.diagonal)
        if self._proposal is not None:
            step = self._proposal - self.point.x
        else:
            step = (residual != 0) * self.model.approximate_inverse(residual)
        expected = max(self.distance(step), self.working_set.defect())
        if expected > 10 * tol:
            return expected, expected
        # For a Hessian above A, each pair has y·A⁻¹y ≥ y·s. One that has not shows how far A is too stiff.
        softness = min([1.0, *(2 * y @ metric.lower_inverse(y) / curvature for y, curvature in self._pairs)])
        bound = metric.sizes(metric.lower_inverse(residual) / softness / BOUND_MARGIN)
        return expected, self.yardstick.relative(bound)

    def distance(self, step: np.ndarray) -> float:
        """How far a step of the control moves the state, relative to its size."""
        return self.yardstick.relative(self.model.metric.sizes(max(self._amplifications) * step))

    def _learn_from(
        self, step: np.ndarray, gradient_change: np.ndarray, state_change: tuple[float, float] | None
    ) -> None:
        """Check both models against the step just taken, if it stands clear of rounding."""
        metric = self.model.metric
        if abs(step).max() <= 1e-11 * abs(self.point.x).max():
            return
        if (curvature := gradient_change @ step) > 0:
            self._pairs.append((gradient_change, curvature))
        if state_change is not None:
            ours, theirs = (
                np.hypot(a / self.yardstick.length, b) for a, b in (metric.sizes(step), state_change)
            )
            self._amplifications.append(max(theirs / ours, 1))

    def _minimise_model(self, point: Point) -> np.ndarray:
        watched, offset = self.working_set, point.x - self.point.x
        x, multipliers = minimise_model(self.model, self.box, point, watched.scaled(offset))
        worst, missed = watched.values.max(initial=0), watched.values + watched.rows @ (x - self.point.x)
        in_doubt = worst > 0 and (missed > np.maximum(1e-4 * worst, 1e-9 * watched.sizes)).any()
        if in_doubt and (slack := watched.slack_needed(self.box.steps_from(self.point.x, 1.0))):
            x, multipliers = minimise_model(self.model, self.box, point, watched.scaled(offset, slack))
        watched.multipliers = multipliers / watched.lengths
        return x
