"""The limits c(x) ≤ 0 that the optimiser watches: those that an iterate has missed."""

import numpy as np
from scipy.optimize import linprog

from .box import Box, Point
from .limits import Limits
from .metric import Metric
from .task import Oracle


class Unreachable(Exception):
    """Every step within the bounds misses some limit by `gap`. The limit `key` has most part in that."""

    def __init__(self, key: int, gap: float) -> None:
        super().__init__(key, gap)
        self.key, self.gap = key, gap


class WorkingSet:
    """Its values and rows are those of the iterate. The rows of linear limits are computed once."""

    def __init__(self, oracle: Oracle, unknowns: int, linear: bool) -> None:
        self._oracle, self._linear = oracle, linear
        self.keys: list[int] = []
        self.rows = np.empty((0, unknowns))
        self.values = self.sizes = self.multipliers = self._lengths = np.empty(0)

    def lagrangian(self, point: Point) -> Point:
        """At the iterate."""
        return _weighed(point, self.multipliers, self.values, self.rows)

    def lagrangian_at_trial(self, point: Point) -> Point:
        """At the oracle's last point."""
        used = np.flatnonzero(self.multipliers)
        if len(used) == 0 or not point.finite:
            return point
        keys = [self.keys[i] for i in used]
        rows = self.rows[used] if self._linear else self._oracle.limit_rows(keys)
        return _weighed(point, self.multipliers[used], self._oracle.limit_values(keys)[0], rows)

    def move(self, metric: Metric) -> None:
        """To the oracle's last point, where further limits may be missed."""
        if self.keys and not self._linear:  # each costs a solve at every iterate
            values, sizes = self._oracle.limit_values(self.keys)
            kept = (self.multipliers > 0) | (values > -1e-3 * abs(values - self.values) - 1e-10 * sizes)
            kept |= np.array(self.keys) < 0
            self.keys, self.multipliers = (
                [key for key, keep in zip(self.keys, kept, strict=True) if keep],
                self.multipliers[kept],
            )
            self.rows, self._lengths = self.rows[:0], self._lengths[:0]
        added = self._oracle.missed_limits(self.keys, max(4, 2 * int(np.count_nonzero(self.multipliers))))
        self.keys, self.multipliers = self.keys + added, np.pad(self.multipliers, (0, len(added)))
        if unknown := self.keys[len(self.rows) :]:
            rows = self._oracle.limit_rows(unknown)
            lengths = np.sqrt(abs((rows * metric.approximate_inverse(rows)).sum(axis=1)))
            self.rows, self._lengths = np.vstack([self.rows, rows]), np.r_[self._lengths, lengths]
        if self.keys:
            self.values, self.sizes = self._oracle.limit_values(self.keys)
        else:
            self.values = self.sizes = np.empty(0)

    @property
    def lengths(self) -> np.ndarray:
        """A limit that hardly feels the control must not get a multiplier beyond all measure."""
        return np.maximum(self._lengths, 1e-12 * self._lengths.max(initial=0) or 1.0 * (self._lengths == 0))

    def scaled(self, step: np.ndarray | None = None, slack: float = 0.0) -> Limits:
        values = self.values if step is None else self.values + self.rows @ step
        return Limits(
            self.rows / self.lengths[:, None],
            (values - slack) / self.lengths,
            self.multipliers * self.lengths,
        )

    def defect(self) -> float:
        """The largest relative violation, or slack of a limit that has a multiplier."""
        gaps = np.where(self.multipliers > 0, abs(self.values), np.maximum(self.values, 0))
        return float((gaps / np.maximum(self.sizes, gaps + np.finfo(float).tiny)).max(initial=0))

    def slack_needed(self, steps: Box) -> float:
        """By how much to ease the linearised limits, so that a step can meet them. Raises if none helps."""
        worst = self.values.max()
        rows = self.rows / (unit := abs(self.rows).max() or 1.0)
        bounds = [*zip(steps.lower * unit / worst, steps.upper * unit / worst, strict=True), (0, None)]
        cost = np.r_[np.zeros(rows.shape[1]), 1]
        result = linprog(
            cost, np.column_stack([rows, -np.ones(len(rows))]), -self.values / worst, bounds=bounds
        )
        if result.status != 0 or result.fun * worst <= 1e-8 * self.sizes.max() or result.fun < 1e-6:
            return 0.0
        if self._linear or result.fun > 0.999:
            raise Unreachable(self.keys[result.ineqlin.marginals.argmin()], result.fun * worst)
        return worst * (0.9 * result.fun + 0.1)


def _weighed(point: Point, multipliers: np.ndarray, values: np.ndarray, rows: np.ndarray) -> Point:
    if len(multipliers) == 0:
        return point
    return Point(point.x, point.cost + multipliers @ values, point.gradient + multipliers @ rows)
