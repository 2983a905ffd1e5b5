"""What the optimiser knows of a problem: minimise J(x) over lower ≤ x ≤ upper and c(x) ≤ 0.

Each x has a state u(x), of which the optimiser sees only norms. G = du/dx is the sensitivity, and H the
Hessian of the Lagrangian J + μ·c.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np


@dataclass(frozen=True)
class Structure:
    """What is known about the problem."""

    quadratic: bool  # J is quadratic and c is affine
    convex: bool
    linear: bool  # u(x) is affine, and so c is too
    sensors: int = 0  # J holds this many squares ½ wᵢ (u(xᵢ) − dᵢ)²
    solves_for_hessian: int | None = (
        None  # that `prefer_exact_hessian` spends; by default one for each unknown
    )


@dataclass(frozen=True)
class Point:
    """A control with its cost and gradient. These are not `exact` if a linear solve was stopped early."""

    x: np.ndarray
    cost: float
    gradient: np.ndarray
    exact: bool = True

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.cost) and np.isfinite(self.gradient).all())


@dataclass(frozen=True)
class Box:
    """The bounds lower ≤ x ≤ upper, infinite where there is none."""

    lower: np.ndarray
    upper: np.ndarray

    def clip(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, self.lower, self.upper)

    def inside(self, x: np.ndarray) -> np.ndarray:
        """Masks the unknowns that are on no bound."""
        return (self.lower < x) & (x < self.upper)

    def binding(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Masks the unknowns that a bound keeps from going downhill."""
        return ((x <= self.lower) & (gradient >= 0)) | ((x >= self.upper) & (gradient <= 0))

    def steps_from(self, x: np.ndarray | float, unit: np.ndarray | float = 1.0) -> "Box":
        """The feasible steps from x, in multiples of `unit`."""
        return Box((self.lower - x) / unit, (self.upper - x) / unit)

    def move(self, x: np.ndarray | float, step: np.ndarray, unit: np.ndarray | float = 1.0) -> np.ndarray:
        """x + unit·step, landing exactly on each bound that the step reaches."""
        reach = self.steps_from(x, unit)
        moved = self.clip(x + unit * step)
        return np.select([step <= reach.lower, step >= reach.upper], [self.lower, self.upper], moved)


@dataclass(frozen=True)
class ErrorNorm:
    """The relative H1 size of a change e of the state: the hypotenuse of ‖e‖ / values and ‖∇e‖ / slopes."""

    values: float
    slopes: float

    def __call__(self, l2: float, gradient_l2: float) -> float:
        return math.hypot(l2 / self.values, gradient_l2 / self.slopes)


class Constraint(Protocol):
    """Names one constraint c(x) ≤ 0, or c(x) = 0. It can be hashed."""

    @property
    def equality(self) -> bool: ...


Multipliers = Mapping[Constraint, float]


@dataclass(frozen=True)
class ConstraintValues:
    values: np.ndarray
    scales: np.ndarray  # what each value is large or small against


@dataclass(frozen=True)
class StateChange:
    """What a step d does to the linearised state u + Gd."""

    size: float  # ‖Gd‖ in the error norm
    violated: list[Constraint]  # that u + Gd misses, besides the known ones


@dataclass(frozen=True)
class RoundingSample:
    """How much the results change if the same point is evaluated again with other rounding errors."""

    gradient: np.ndarray
    constraints: np.ndarray
    state: float  # in the error norm


class Preconditioner(Protocol):
    """A positive definite P ≈ H that takes no PDE solve. It steers the search, and proves nothing.

    Operators take one vector, or a row for each of several.
    """

    @property
    def diagonal(self) -> np.ndarray: ...

    def apply(self, step: np.ndarray) -> np.ndarray: ...

    def approximate_inverse(self, gradient: np.ndarray) -> np.ndarray: ...

    def matrix(self, needed: bool) -> np.ndarray | None:
        """P as a dense matrix if that pays or, if it is `needed`, if it can be afforded."""

    def state_norms(self, step: np.ndarray) -> tuple[float, float]:
        """A guess at ‖G step‖ and ‖∇G step‖."""


class LowerModel(Protocol):
    """A positive semidefinite M ⪯ H, which holds for a convex problem. It takes no PDE solve."""

    @property
    def nullspace(self) -> np.ndarray:
        """A row for each direction in which M vanishes, such as a constant under a seminorm."""

    def solve(self, residual: np.ndarray) -> np.ndarray:
        """A solution of M v = residual, for a residual (or rows of them) orthogonal to the nullspace."""

    def sensitivity(self, norm: ErrorNorm) -> float:
        """A proven C with ‖Ge‖ ≤ C ‖e‖_H for all e, or infinity."""


class ReducedFunctional(Protocol):
    """J as a function of x alone. A call about another x than the last one evaluates there first."""

    def evaluate(self, x: np.ndarray, exact: bool) -> Point:
        """The point is not finite if x has no state."""

    def accept(self, x: np.ndarray) -> None:
        """x is the new iterate, from whose state the next ones are sought."""

    def hessian_action(self, x: np.ndarray, multipliers: Multipliers, direction: np.ndarray) -> np.ndarray:
        """H direction, by one tangent and one adjoint solve."""

    def error_norm(self, x: np.ndarray) -> ErrorNorm:
        """The norm that measures errors against u(x)."""

    def state_change(
        self, x: np.ndarray, step: np.ndarray, norm: ErrorNorm, known: Sequence[Constraint]
    ) -> StateChange:
        """By one tangent solve."""

    def sensitivity_action(self, x: np.ndarray, direction: np.ndarray, norm: ErrorNorm) -> np.ndarray:
        """GᵀNG direction, where N is the matrix of the squared norm."""

    def rounding_sample(
        self, x: np.ndarray, norm: ErrorNorm, constraints: Sequence[Constraint]
    ) -> RoundingSample:
        """By one more evaluation."""

    def violated(self, x: np.ndarray, known: Sequence[Constraint], most: int) -> list[Constraint]:
        """The equalities and the worst violated inequalities, besides the known ones."""

    def constraint_values(self, x: np.ndarray, constraints: Sequence[Constraint]) -> ConstraintValues: ...

    def constraint_gradients(self, x: np.ndarray, constraints: Sequence[Constraint]) -> np.ndarray:
        """A row for each. A bound on the state takes one adjoint solve."""

    def sensor_rows(self, x: np.ndarray, start: int, stop: int) -> np.ndarray:
        """The gradients of √wᵢ u(xᵢ), by one adjoint solve each. Sensors nearest the control come first."""

    def sensor_values(self, x: np.ndarray, count: int) -> np.ndarray:
        """√wᵢ u(xᵢ) for the first of those sensors."""

    def preconditioner(self, x: np.ndarray, with_sensors: bool) -> Preconditioner:
        """It is the same object as long as it is still good."""

    def prefer_exact_hessian(self) -> bool:
        """From now on, spend solves to make the preconditioner exact. False if that is not offered."""

    def lower_model(self) -> LowerModel: ...
