"""The loop around an optimiser: measures the KKT residual of each iterate and decides when to stop."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import partial

import numpy as np

from . import lbfgsb, preconditioned, second_order
from .box import Box, Point, cost_change
from .descent import Descent
from .metric import Metric
from .nodal_metric import Curvature
from .quasi_newton import Model
from .task import FullOracle

OPTIMIZERS = {"preconditioned": preconditioned.minimise, "lbfgsb": lbfgsb.minimise}
PATIENCE = 60  # iterations that improve neither the residual nor the cost
CHECKS = 4  # by Newton steps, in one search
SURE = 30  # a model that expects this much less than the tolerance has nothing more to say


@dataclass(frozen=True)
class Structure:
    """What the search may rely on."""

    quadratic: bool
    convex: bool
    linear_limits: bool


class _Finished(Exception):
    pass


class _Jump(Exception):
    """The search goes on from the last evaluated point."""


class Search:
    def __init__(
        self,
        oracle: FullOracle,
        box: Box,
        structure: Structure,
        metric_for: Callable[[Curvature], Metric],
        tol: float,
    ) -> None:
        self._oracle, self._structure, self._tol = oracle, structure, tol
        self._metric_for = metric_for
        model = Model(metric_for(oracle.curvature()), structure.quadratic)
        # Conjugate steps multiply the errors of rough solves, unless the metric is sure of its curvature.
        if not structure.quadratic or model.metric.curvature.certain > 0:
            oracle.roughen(structure.quadratic)
        self.descent = Descent(oracle, box, model, structure.linear_limits, self._judge, self._renewed)
        self._verdict: str | None = None
        self._best_cost = self._best_residual = np.inf
        self._best_model, self._idle, self._checks = model, 0, 0

    def run(self, optimizer: str, start: Point) -> str | None:
        """Minimise from the evaluated point `start`. Returns the oracle's verdict, or None on a stall.

        The oracle's last evaluation is then that of the final iterate, with its multipliers.
        """
        descent = self.descent
        resume: Callable[[], None] = partial(descent.start, start)
        while True:
            try:
                resume()
                OPTIMIZERS[optimizer](descent)
                self._return_to_iterate()
                self._judge(descent, stalled=True)
            except _Jump:
                resume = descent.accept
            except _Finished:
                break
        self._return_to_iterate()
        if self._oracle.sharpen():
            descent.evaluate(descent.point.x)
        self._oracle.weigh(descent.working_set.keys, descent.working_set.multipliers)
        return self._verdict

    def _renewed(self, metric: Metric) -> Metric:
        curvature = self._oracle.curvature()
        return self._metric_for(curvature) if curvature.differs_from(metric.curvature) else metric

    def _return_to_iterate(self) -> None:
        if self.descent.evaluated is not self.descent.point:
            self._oracle.evaluate(self.descent.point.x)
            self.descent.evaluated = self.descent.point

    def _judge(self, descent: Descent, stalled: bool = False) -> None:
        point, (expected, bound) = descent.point, descent.errors(self._tol)
        residual, step = max(expected, bound), None
        improved = residual < self._best_residual or point.cost < self._best_cost - 1e-13 * abs(point.cost)
        self._idle = 0 if improved else self._idle + 1
        if residual < self._best_residual:  # later pairs may hold only rounding
            self._best_residual, self._best_model = residual, copy(descent.model)
        self._best_cost = min(self._best_cost, point.cost)
        stalled |= self._idle > PATIENCE

        # Rounding in the gradient can keep the residual high at the optimum itself.
        doubtful = (
            expected <= self._tol / SURE or stalled or (self._best_residual < 1e-4 and self._idle >= 10)
        )
        if (residual <= self._tol or doubtful or self._idle > 2) and self._oracle.sharpen():
            descent.evaluate(point.x)  # no verdict rests on a rough solve
            if residual > self._tol and descent.quadratic:
                descent.model.forget()
            self._idle, self._best_residual = 0, np.inf
            raise _Jump
        if residual > self._tol and doubtful and self._checks < CHECKS + stalled:
            self._checks, self._idle = self._checks + 1, 0
            model = Model(descent.model.metric, True)
            if descent.quadratic and self._checks % 2 and not stalled:
                model = copy(self._best_model)
            step, rest = second_order.newton_step(descent, self._oracle, model, self._tol)
            residual = min(residual, max(descent.distance(step) + rest, descent.working_set.defect()))
            if descent.quadratic:
                descent.model = model
        jump = (
            None
            if step is None or residual <= self._tol or not step.any()
            else descent.box.move(point.x, step, 1.0)
        )
        if (
            residual <= self._tol
            and not self._structure.convex
            and (jump := self._off_the_saddle(descent)) is not None
        ):
            residual = descent.distance(jump - point.x)
            descent.model.forget()

        active = np.count_nonzero((point.x <= descent.box.lower) | (point.x >= descent.box.upper))
        self._verdict = self._oracle.record(point.cost, residual, int(active))
        if self._verdict is None and jump is not None and descent.evaluate(jump).finite:
            raise _Jump
        if self._verdict is not None or stalled:
            raise _Finished
        self._return_to_iterate()

    def _off_the_saddle(self, descent: Descent) -> np.ndarray | None:
        """A point of lower cost nearby, if the stationary point is no minimum."""
        if (direction := second_order.downhill_direction(descent, self._oracle)) is None:
            return None
        here = descent.iterate
        direction *= (abs(here.x).max() or 1.0) / abs(direction).max()
        for length in (1e-1, 1e-2, 1e-3, 1e-4):
            trial = descent.evaluate(descent.box.clip(here.x + length * direction))
            if cost_change(here, trial, descent.quadratic) < 0:
                return trial.x
        self._return_to_iterate()
        return None
