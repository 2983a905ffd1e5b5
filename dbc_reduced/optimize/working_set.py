"""The constraints that the search watches: the equalities, and the inequalities that an iterate has missed.

A bound on the state holds at every node, but few nodes reach it, and the gradient of each costs a solve.
So constraints are added as they are violated (constraint generation).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linprog

from .interface import Box, Constraint, Multipliers, Point, ReducedFunctional

LEAST_BATCH = 4  # constraints to add at once; the batch grows with the active set


class Infeasible(Exception):
    """Every step within the bounds misses some constraint by `gap`. `constraint` has most part in that."""

    def __init__(self, constraint: Constraint, gap: float) -> None:
        super().__init__(constraint, gap)
        self.constraint = constraint
        self.gap = gap


class _Level:
    """An equality without a name."""

    equality = True


@dataclass(frozen=True)
class WorkingSet:
    """The constraints, linearised at one point: values + rows·step ≤ 0, or = 0. It has their multipliers."""

    constraints: list[Constraint]
    rows: np.ndarray
    values: np.ndarray
    scales: np.ndarray
    multipliers: np.ndarray

    @classmethod
    def empty(cls, unknowns: int) -> "WorkingSet":
        return cls([], np.empty((0, unknowns)), np.empty(0), np.empty(0), np.empty(0))

    def __len__(self) -> int:
        return len(self.constraints)

    @property
    def equalities(self) -> np.ndarray:
        return np.array([constraint.equality for constraint in self.constraints], dtype=bool)

    @property
    def active(self) -> np.ndarray:
        """Masks the constraints that have a multiplier, are violated, or are equalities."""
        return self.equalities | (self.multipliers > 0) | (self.values > 0)

    @property
    def by_constraint(self) -> Multipliers:
        """The multipliers that are not zero."""
        pairs = zip(self.constraints, self.multipliers, strict=True)
        return {constraint: float(multiplier) for constraint, multiplier in pairs if multiplier}

    def defect(self) -> float:
        """The largest relative violation, or slack of a constraint that has a multiplier."""
        gaps = abs(self.values[self.active])
        scales = np.maximum(self.scales[self.active], np.finfo(float).tiny)
        return float((gaps / np.maximum(scales, gaps)).max(initial=0))

    def pull(self) -> np.ndarray:
        """The size of the terms that the constraints add to each entry of the Lagrangian's gradient."""
        return abs(self.multipliers) @ abs(self.rows)

    def lagrangian(self, point: Point) -> Point:
        """J + μ·c and its gradient, at the point of the linearisation."""
        cost = point.cost + self.multipliers @ self.values
        return replace(point, cost=cost, gradient=point.gradient + self.multipliers @ self.rows)

    def after(self, step: np.ndarray) -> "WorkingSet":
        """The same linearisation, seen from the end of a step."""
        return replace(self, values=self.values + self.rows @ step)

    def subset(self, mask: np.ndarray) -> "WorkingSet":
        constraints = [self.constraints[i] for i in np.flatnonzero(mask)]
        arrays = (self.rows, self.values, self.scales, self.multipliers)
        return WorkingSet(constraints, *(array[mask] for array in arrays))

    def as_equalities(self) -> "WorkingSet":
        """The conditions rows·step = 0, which keep these constraints as they are."""
        zeros = np.zeros(len(self))
        return WorkingSet([_Level()] * len(self), self.rows, zeros, self.scales, zeros)

    def moved(self, functional: ReducedFunctional, x: np.ndarray, linear: bool) -> "WorkingSet":
        """The same constraints, linearised at x. The rows of `linear` ones stay."""
        if not self.constraints:
            return self
        found = functional.constraint_values(x, self.constraints)
        rows = self.rows if linear else functional.constraint_gradients(x, self.constraints)
        return replace(self, rows=rows, values=found.values, scales=found.scales)

    def extended(self, functional: ReducedFunctional, x: np.ndarray, added: list[Constraint]) -> "WorkingSet":
        """With further constraints, linearised at x."""
        if not added:
            return self
        found = functional.constraint_values(x, added)
        return WorkingSet(
            self.constraints + added,
            np.vstack([self.rows, functional.constraint_gradients(x, added)]),
            np.concatenate([self.values, found.values]),
            np.concatenate([self.scales, found.scales]),
            np.pad(self.multipliers, (0, len(added))),
        )

    def renewed(self, functional: ReducedFunctional, x: np.ndarray, linear: bool) -> "WorkingSet":
        """The working set for the new iterate x."""
        kept = self
        if self.constraints and not linear:  # each costs a solve at every iterate, so idle ones leave
            values = functional.constraint_values(x, self.constraints).values
            is_near = values > -1e-3 * abs(values - self.values) - 1e-10 * self.scales
            kept = self.subset(self.equalities | (self.multipliers > 0) | is_near)
        batch = max(LEAST_BATCH, 2 * int(np.count_nonzero(self.multipliers)))
        added = functional.violated(x, kept.constraints, batch)
        return kept.moved(functional, x, linear).extended(functional, x, added)

    def relaxed(self, steps: Box, linear: bool) -> "WorkingSet":
        """The constraints, relaxed just enough that one of the `steps` meets them.

        A linear program finds the least violation. Raises `Infeasible` if that proves the constraints
        themselves infeasible, or if no step lessens the violation.
        """
        worst = self.values.max()
        unit = abs(self.rows).max() or 1.0
        slack_column = np.where(self.equalities, 0.0, -1.0)
        matrix = np.column_stack([self.rows / unit, slack_column])
        lower = np.append(steps.lower * unit / worst, 0)
        upper = np.append(steps.upper * unit / worst, np.inf)
        equal = self.equalities
        result = linprog(
            np.append(np.zeros(len(steps.lower)), 1),
            A_ub=matrix[~equal],
            b_ub=-self.values[~equal] / worst,
            A_eq=matrix[equal],
            b_eq=-self.values[equal] / worst,
            bounds=np.column_stack([lower, upper]),
        )
        # The program itself is solved to 1e-7 only.
        if result.status != 0 or result.fun < 1e-6 or result.fun * worst <= 1e-8 * self.scales.max():
            return self
        if linear or result.fun > 0.999:
            blamed = np.flatnonzero(~equal)[result.ineqlin.marginals.argmin()]
            raise Infeasible(self.constraints[blamed], result.fun * worst)
        slack = worst * (0.9 * result.fun + 0.1)  # a tenth of the way is left, as room for the step
        return replace(self, values=np.where(equal, self.values, self.values - slack))
