"""The search's current point, with the constraints that it watches and its model of the Hessian."""

from dataclasses import replace

import numpy as np

from .interface import Box, Point, ReducedFunctional, Structure
from .quadratic_program import model_step
from .quasi_newton import QuasiNewton
from .working_set import WorkingSet

MOVED = 0.01  # of the control: then the state's norm and the objective's curvature are read again
LONG_SEARCH = 28  # steps; with a preconditioner that fits the problem, it has ended by then
FEW_SENSORS = 50  # their rows cost less than learning them would
SOLVES_WITH_ROWS = 20  # that a search still takes once it has the rows
SENSOR_RANK = 10  # m scattered sensors tell about this many times √m boundary modes apart


class Iterate:
    """It moves from one finite point to the next.

    Attributes:
        point: With the cost's own value and gradient.
        constraints: Linearised there, with the latest multipliers.
        model: Of the Lagrangian's Hessian.
        norm: It measures errors against the point's state, or against one near it.
        exact: Whether evaluations must finish their linear solves.
    """

    def __init__(self, functional: ReducedFunctional, structure: Structure, box: Box, start: Point) -> None:
        self.functional = functional
        self.structure = structure
        self.box = box
        self.exact = False
        self.constraints = WorkingSet.empty(len(start.x))
        self.model = self._new_model(start.x, np.empty((0, len(start.x))))
        self.norm = functional.error_norm(start.x)
        self._probed_at = start.x
        self._steps = 0
        self._steps_with_rows = 0
        self.accept(start)

    @property
    def lagrangian(self) -> Point:
        return self.constraints.lagrangian(self.point)

    def lagrangian_at(self, trial: Point) -> Point:
        """For the same multipliers."""
        if not trial.finite:
            return trial
        binding = self.constraints.subset(self.constraints.multipliers != 0)
        return binding.moved(self.functional, trial.x, self.structure.linear).lagrangian(trial)

    def accept(self, point: Point) -> None:
        """Move there, and watch the constraints that it violates."""
        self.move_to(point)
        known = len(self.constraints)
        self.constraints = self.constraints.renewed(self.functional, point.x, self.structure.linear)
        self._has_new_inequalities = not self.constraints.equalities[known:].all()

    def move_to(self, point: Point) -> None:
        """Move there, but leave the constraints as they are."""
        self.point = point
        self.functional.accept(point.x)
        if abs(point.x - self._probed_at).max() > MOVED * abs(point.x).max():
            self._probed_at = point.x
            self.norm = self.functional.error_norm(point.x)
            if not self.structure.quadratic:
                model = self._new_model(point.x, self.model.rows)
                if model.preconditioner is not self.model.preconditioner:
                    self.model = model

    def evaluate_exactly(self) -> None:
        """From now on. No verdict rests on an inexact solve."""
        self.exact = True
        if not self.point.exact:
            point = self.functional.evaluate(self.point.x, exact=True)
            self.accept(point if point.finite else self.point)

    def guess(self, step: np.ndarray) -> float:
        """How far a step may move the state, relative to its size. At most 1."""
        size = self.norm(*self.model.state_norms(step))
        return size if size < 1 else 1.0

    def proposal(self) -> np.ndarray:
        """The model's step. It also renews the multipliers."""
        constraints = self.constraints
        gradient = self.lagrangian.gradient
        steps = self.box.steps_from(self.point.x)
        step = model_step(self.model, gradient, steps, constraints)
        worst = constraints.values.max(initial=0)
        missed = constraints.after(step.x).values > np.maximum(1e-4 * worst, 1e-9 * constraints.scales)
        if worst > 0 and missed.any():
            step = model_step(self.model, gradient, steps, constraints.relaxed(steps, self.structure.linear))
        self.constraints = replace(constraints, multipliers=constraints.multipliers + step.multipliers)
        return step.x

    def next_step(self, best_estimate: float) -> np.ndarray:
        """The proposal, after spending the solves on the model and on the constraints that are worth it."""
        self._steps += 1
        self._buy_sensor_rows(best_estimate)
        # With sensors, steps are long and violate many constraints. One solve finds those; a step takes two.
        looks_ahead = self._has_new_inequalities and self.structure.quadratic and len(self.model.rows) > 0
        while True:
            self._buy_exact_hessian()
            step = self.proposal()
            if not looks_ahead:
                return step
            x = self.point.x
            violated = self.functional.state_change(x, step, self.norm, self.constraints.constraints).violated
            if not violated:
                return step
            self.constraints = self.constraints.extended(self.functional, x, violated)

    def renew_sensor_rows(self, x: np.ndarray) -> None:
        """Those of a nonlinear equation follow the iterate, as in the Gauss–Newton method."""
        if len(self.model.rows) > 0 and not self.structure.linear:
            self.model.rows = self.functional.sensor_rows(x, 0, len(self.model.rows))

    def _buy_sensor_rows(self, estimate: float) -> None:
        """Compute the rows of sensors, once learning their curvature step by step proves the dearer way."""
        sensors = self.structure.sensors
        known = len(self.model.rows)
        wanted = min(sensors, 2 * known or round(SENSOR_RANK * np.sqrt(sensors)))
        self._steps_with_rows += 1
        spent = 2 * self._steps_with_rows  # a step takes two solves, and a row one
        if not self.structure.linear:
            # They are then needed anew at every step, and are the Hessian only if the readings can be fitted.
            is_due = self._steps_with_rows > wanted and 2 * sensors <= len(self.point.x)
        elif known == 0:
            digits = -np.log10(np.clip(estimate, 1e-8, 0.9))
            still_to_spend = spent * (9 - digits) / digits  # at the rate so far
            is_slow = spent > max(wanted / 4, 2 * LONG_SEARCH)
            is_due = sensors <= FEW_SENSORS or (is_slow and still_to_spend > wanted + SOLVES_WITH_ROWS)
        else:
            is_due = spent > known
        if is_due and wanted > known:
            added = self.functional.sensor_rows(self.point.x, known, wanted)
            self.model = self._new_model(self.point.x, np.vstack([self.model.rows, added]))
            self._steps_with_rows = 0

    def _buy_exact_hessian(self) -> None:
        """It is a bargain once steps or constraints have cost nearly as many solves as it does."""
        price = self.structure.solves_for_hessian or len(self.point.x)
        has_many_constraints = len(self.constraints) >= max(LONG_SEARCH / 2, price / 4)
        is_due = has_many_constraints or self._steps >= max(LONG_SEARCH, price / 2)
        if is_due and self.structure.quadratic and self.functional.prefer_exact_hessian():
            self.model = self._new_model(self.point.x, self.model.rows)

    def _new_model(self, x: np.ndarray, rows: np.ndarray) -> QuasiNewton:
        preconditioner = self.functional.preconditioner(x, with_sensors=len(rows) == 0)
        return QuasiNewton(preconditioner, rows, self.structure.quadratic)
