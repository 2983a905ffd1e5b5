"""SciPy's L-BFGS-B on the cost itself, in rounds that are scaled so that rounding cannot stall them."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import Bounds, minimize

from .interface import Point
from .iterate import Iterate
from .line_search import cost_change
from .working_set import WorkingSet

MOST_ROUNDS = 6
REDUCTION = 1e-6  # of the gradient in one round
REDUCTION_WITH_CONSTRAINTS = 1e-2  # their multipliers change between the rounds
PENALTY = 30.0  # of the augmented Lagrangian, against the Hessian's diagonal
WINDOW = 100  # iterations, in which it must gain a digit


def is_slow(estimates: Sequence[float]) -> bool:
    return len(estimates) > WINDOW and min(estimates[-WINDOW:]) > min(estimates[:-WINDOW]) / 10


def minimise(iterate: Iterate, goes_on: Callable[[float], bool]) -> None:
    """Move the iterate until `goes_on`, which gets an estimate of each point's error, says no."""
    if not goes_on(_estimate(iterate, iterate.lagrangian.gradient)):
        return
    for _ in range(MOST_ROUNDS):
        start = iterate.point
        this_round = _Round(iterate)
        is_wanted = this_round.run(goes_on)
        iterate.constraints = this_round.constraints_at(iterate.point.x)
        iterate.accept(iterate.point)
        if not is_wanted or iterate.point is start:
            return


def _estimate(iterate: Iterate, gradient: np.ndarray) -> float:
    free = ~iterate.box.binding(iterate.point.x, gradient)
    return iterate.guess(free * iterate.model.approximate_inverse(free * gradient))


class _Round:
    """Minimises J − J(start), in variables z that make the step and its gain of order one.

    The constraints, as they are linearised at the start, join in an augmented Lagrangian.
    """

    def __init__(self, iterate: Iterate) -> None:
        self._iterate = iterate
        self._start = iterate.point
        self._constraints = iterate.constraints
        self._root = np.sqrt(iterate.model.diagonal)
        squares = ((iterate.constraints.rows / self._root) ** 2).sum(axis=1)
        self._weights = PENALTY / np.where(squares > 0, squares, np.inf)

    def constraints_at(self, x: np.ndarray) -> WorkingSet:
        """With the multipliers μ + σc of Hestenes and Powell, which are not negative for inequalities."""
        moved = self._constraints.after(x - self._start.x)
        least = np.where(moved.equalities, -np.inf, 0)
        return replace(moved, multipliers=np.maximum(moved.multipliers + self._weights * moved.values, least))

    def run(self, goes_on: Callable[[float], bool]) -> bool:
        """Returns False if `goes_on` has ended the round."""
        iterate = self._iterate
        box = iterate.box
        start = self._start
        accepted = self._augmented(start)
        downhill = box.steps_from(start.x, 1 / self._root).clip(-accepted.gradient / self._root)
        size = float(np.linalg.norm(downhill))
        if size == 0:
            return True
        unit = size / self._root
        trial = start
        accepted_value = 0.0
        trial_value = 0.0
        is_wanted = True
        interruption: StopIteration | None = None

        def value_and_gradient(z: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal trial, trial_value
            trial = iterate.functional.evaluate(box.move(start.x, z, unit), exact=True) if z.any() else start
            if not trial.finite:  # a high wall makes the line search step back
                return accepted_value + 1, np.zeros_like(z)
            augmented = self._augmented(trial)
            trial_value = (
                accepted_value + cost_change(accepted, augmented, iterate.structure.quadratic) / size / size
            )
            return trial_value, augmented.gradient / (size * self._root)

        def accept(_: np.ndarray) -> None:
            nonlocal accepted, accepted_value, is_wanted, interruption
            if trial.finite and trial_value < accepted_value:
                accepted = self._augmented(trial)
                accepted_value = trial_value
                iterate.move_to(trial)
                try:
                    is_wanted = goes_on(_estimate(iterate, accepted.gradient))
                except StopIteration as error:  # from the user's callback; SciPy would swallow it
                    interruption = error
                if interruption is not None or not is_wanted:
                    raise StopIteration  # SciPy's only way to be stopped

        steps = box.steps_from(start.x, unit)
        reduction = REDUCTION_WITH_CONSTRAINTS if len(self._constraints) else REDUCTION
        minimize(
            value_and_gradient,
            np.zeros_like(start.x),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(steps.lower, steps.upper),
            callback=accept,
            options={"gtol": reduction / np.sqrt(len(unit)), "ftol": 0, "maxcor": 30},
        )
        if interruption is not None:
            raise interruption
        return is_wanted

    def _augmented(self, point: Point) -> Point:
        """J + Σ μ̂²/2σ up to a constant, where μ̂ are the multipliers at the point."""
        constraints = self.constraints_at(point.x)
        compliances = 1 / np.where(self._weights > 0, self._weights, np.inf)
        cost = point.cost + compliances @ constraints.multipliers**2 / 2
        return replace(point, cost=cost, gradient=point.gradient + constraints.multipliers @ constraints.rows)
