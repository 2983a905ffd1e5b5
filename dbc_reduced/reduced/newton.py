"""Newton's method for a state: inexact steps, damping, and continuation through easier equations."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..errors import LinearSolveError
from ..fem.algebra import times
from ..fem.parallel import global_count
from ..model.equations.residual import Residual
from .jacobian import Jacobian
from .linear_solver import KrylovFailure, SingularOperator

ROUNDING = 1e-13  # a relative step that changes nothing any more
LOOSEST = 1e-3  # forcing term: the relative accuracy of a step far from the solution
ARMIJO = 1e-4
SMALLEST_PARAMETER = 2.0**-14
LONG_STEP = 0.25  # of the state


@dataclass(frozen=True)
class Patience:
    """When Newton's method gives up."""

    steps: int
    shortest: float  # fraction of a step


FROM_AFAR = Patience(60, 2.0**-30)
ALONG_A_PATH = Patience(12, 0.2)  # a shorter step of the continuation is the better cure
FROM_NEARBY = Patience(12, 1 / 32)  # and here a shorter step of the control


@dataclass(frozen=True)
class Attempt:
    """The solution w, or None. A continuation that failed has got as far as `parameter`."""

    w: np.ndarray | None
    was_singular: bool = False
    parameter: float = 0.0
    failure: KrylovFailure | None = None  # if that was the cause


class Newton:
    """Solves F(w, g) = 0 for one g. With `strict`, a linear solver that fails is the user's to mend."""

    def __init__(self, residual: Residual, jacobian: Jacobian, g: np.ndarray, strict: bool) -> None:
        self._jacobian = jacobian
        self._equation = residual.equation
        self._boundary_values = residual.equation.boundary_values(g)
        self._residual_at: Callable[[np.ndarray], np.ndarray] = lambda w: residual.value(w, g)
        self._strict = strict

    def solve(self, w: np.ndarray, patience: Patience) -> Attempt:
        """The first step carries the new boundary values inwards, and is taken in full.

        Later ones are damped until the residual falls (Armijo's rule), and solved only as far as the
        quadratic convergence can use (Dembo, Eisenstat and Steihaug 1982).
        """
        residual = self._residual_at(w)
        defect = np.inf
        previous = 1.0  # the relative size of the last full step
        forcing = LOOSEST
        for count in range(patience.steps):
            if global_count(self._equation.comm, ~np.isfinite(residual)):
                break
            try:
                step = self._step(w, residual, forcing)
            except KrylovFailure as failure:
                # A long step may have led astray. Then a shorter one is the cure, if the caller has one.
                if count > 0 and previous > LONG_STEP and patience is not FROM_AFAR:
                    return Attempt(None, failure=failure)
                raise
            if step is None:
                return Attempt(None, was_singular=True)
            change = self._equation.change(w, step)
            if not np.isfinite(change):
                break
            if change <= ROUNDING or (count > 0 and _leaves_no_error(change, previous, forcing)):
                return Attempt(w + step)
            expected = change * max(change, forcing)  # the size of the next step
            forcing = float(
                np.clip(1e-10 if expected < 1e-6 else expected, 1e-2 * ROUNDING / expected, LOOSEST)
            )

            length = 1.0
            while True:
                residual = self._residual_at(w + length * step)
                trial = self._jacobian.norm_of(residual)
                is_below_rounding = change < 1e-6 and np.isfinite(trial)
                if trial < defect * (1 - ARMIJO * length) or is_below_rounding:
                    break
                length /= 2
                if count == 0 or length < patience.shortest:
                    return Attempt(None)
            w = w + length * step
            defect = trial
            previous = change if length == 1 else 1.0
        return Attempt(None)

    def by_continuation(self, w: np.ndarray) -> Attempt:
        """By way of easier equations where that is needed, such as flows of a higher viscosity."""
        reached = 0.0
        parameter = 1.0
        was_singular = False
        while reached < 1:
            self._jacobian.expire()
            with self._equation.continuation(parameter) as has_path:
                attempt = self.solve(w, ALONG_A_PATH if has_path else FROM_AFAR)
            was_singular |= attempt.was_singular
            if attempt.w is None:
                parameter = np.sqrt(reached * parameter) if reached else parameter / 4
                if not has_path or parameter < max(1.02 * reached, SMALLEST_PARAMETER):
                    if attempt.failure is not None:
                        raise attempt.failure
                    return Attempt(None, was_singular, reached)
            else:
                w = attempt.w
                growth = min((parameter / reached) ** 1.5, 3) if reached else 2
                reached = parameter
                parameter = min(1.0, growth * parameter)
        return Attempt(w)

    def _step(self, w: np.ndarray, residual: np.ndarray, accuracy: float) -> np.ndarray | None:
        """It also takes the Dirichlet unknowns to their values. None if the Jacobian is singular."""
        jump = np.where(self._equation.dirichlet, self._boundary_values - w, 0)
        try:
            load = residual + times(self._jacobian.at(w), jump)
            return jump - self._jacobian.solve(load, accuracy=accuracy).values
        except LinearSolveError as error:
            if isinstance(error, KrylovFailure) or (self._strict and not isinstance(error, SingularOperator)):
                raise
            self._jacobian.expire(factors=True)
            return None


def _leaves_no_error(change: float, previous: float, forcing: float) -> bool:
    """Whether a step ends the iteration: by quadratic convergence, or since steps no longer shrink."""
    error = change * max(forcing, (change / previous) ** 2)
    is_at_rounding = previous / 2 < change < 1e-10
    return change < 1e-5 and (error <= ROUNDING or is_at_rounding)
