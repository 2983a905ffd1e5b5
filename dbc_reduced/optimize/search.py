"""The loop around an optimiser: measures the KKT residual of each iterate and decides when to stop."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from . import lbfgsb, preconditioned
from .metric import Curvature, Metric
from .task import Box, Point

OPTIMIZERS = {"preconditioned": preconditioned.minimise, "lbfgsb": lbfgsb.minimise}
PATIENCE = 60  # iterations that improve neither the residual nor the cost


class Oracle(Protocol):
    def evaluate(self, x: np.ndarray) -> Point: ...

    def curvature(self) -> Curvature:
        """Of the objective, at the last evaluated point."""

    def scale(self) -> float:
        """The size of the last evaluated state, against which its error is measured."""

    def record(self, cost: float, residual: float, active: int) -> str | None:
        """Returns a reason to stop, if there is one."""


class _Finished(Exception):
    pass


class Search:
    def __init__(
        self, oracle: Oracle, box: Box, quadratic: bool, metric_for: Callable[[Curvature], Metric]
    ) -> None:
        self.box, self.quadratic = box, quadratic
        self._oracle, self._metric_for = oracle, metric_for
        self._verdict: str | None = None
        self._best_cost = self._best_residual = np.inf
        self._idle = 0

    def run(self, optimizer: str, start: Point) -> str | None:
        """Minimise from the evaluated point `start`. Returns the oracle's verdict, or None on a stall.

        The oracle's last evaluation is then that of the final iterate.
        """
        self._evaluated = self._iterate = start
        self.metric = self._metric_for(self._oracle.curvature())
        try:
            self.accept(start)
            OPTIMIZERS[optimizer](self, start)
        except _Finished:
            pass
        if self._evaluated is not self._iterate:
            self.evaluate(self._iterate.x)
        return self._verdict

    def evaluate(self, x: np.ndarray) -> Point:
        self._evaluated = self._oracle.evaluate(x)
        return self._evaluated

    def accept(self, point: Point) -> None:
        self._iterate = point
        if not self.quadratic:
            self._follow_curvature()
        error = self.metric.error(self.box.projected_gradient(point, self.metric.diagonal))
        residual = error / max(self._oracle.scale(), error) if error != 0 else 0.0
        active = np.count_nonzero((point.x <= self.box.lower) | (point.x >= self.box.upper))
        self._verdict = self._oracle.record(point.cost, residual, int(active))

        improved = residual < self._best_residual or point.cost < self._best_cost - 1e-13 * abs(point.cost)
        self._idle = 0 if improved else self._idle + 1
        self._best_cost = min(self._best_cost, point.cost)
        self._best_residual = min(self._best_residual, residual)
        if self._verdict is not None or self._idle > PATIENCE:
            raise _Finished

    def _follow_curvature(self) -> None:
        """Rebuild the metric once it is out by a factor of three, lest it misjudge the residual."""
        old, new = self.metric.curvature, self._oracle.curvature()
        for before, now in ((old.nodal.min(), new.nodal.min()), (old.integral, new.integral)):
            if now > 3 * before or before > 3 * now:
                self.metric = self._metric_for(new)
                return
