"""From a proposed step to a better point. The Lagrangian for the latest multipliers is the merit function."""

import numpy as np

from .error_bound import Assessment
from .interface import Point
from .iterate import Iterate
from .quadratic_program import model_step
from .quasi_newton import QuasiNewton

ARMIJO = 1e-4  # a step must gain this share of what its slope promises
MOST_TRIALS = 40
DAMPING = 4.0  # the factor by which a failure raises the damping, and a success lowers it
SHORT = 1e-5  # of the state: the cost cannot judge a Newton step that is shorter, nor need it


def cost_change(old: Point, new: Point, quadratic: bool) -> float:
    """J(new) − J(old), free of the cancellation that stalls a line search near the optimum.

    The trapezoid rule ½(∇J(old) + ∇J(new))·d is exact for a quadratic J. For any other J it stands in only
    where the step is too small for the difference of the costs to tell (Hager and Zhang 2005).
    """
    if not new.finite:
        return np.inf
    step = new.x - old.x
    trapezoid = 0.5 * float((old.gradient + new.gradient) @ step)
    difference = new.cost - old.cost
    below_rounding = abs(trapezoid - difference) <= 1e-11 * abs(old.cost)
    tiny_step = np.abs(step).max() <= 1e-7 * np.abs(old.x).max()
    has_risen = difference > 1e-3 * abs(old.cost) and not tiny_step  # whatever the gradients say
    return trapezoid if (quadratic or below_rounding or tiny_step) and not has_risen else difference


class LineSearch:
    """Each method moves the iterate, or returns False if it finds no better point.

    Attributes:
        is_noisy: Whether the last difference of gradients has shown more rounding than curvature.
    """

    def __init__(self, iterate: Iterate) -> None:
        self._iterate = iterate
        self._radius = np.inf  # the longest step, in the maximum norm
        self._damping = 1.0
        self.is_noisy = False

    def along(self, step: np.ndarray) -> bool:
        """Backtracking by Armijo's rule (Nocedal and Wright 2006, §3.5). The model learns from it."""
        iterate = self._iterate
        if len(iterate.model.rows) > 0 and not iterate.structure.linear:
            return self._damped()
        quadratic = iterate.structure.quadratic
        x = iterate.point.x
        length = abs(step).max()
        trial_x = iterate.box.move(x, step if length <= self._radius else step * (self._radius / length))
        for _ in range(MOST_TRIALS):
            here = iterate.lagrangian
            s = trial_x - x
            slope = here.gradient @ s
            if not slope < 0:
                return False
            trial = iterate.functional.evaluate(trial_x, iterate.exact)
            there = iterate.lagrangian_at(trial)
            y = there.gradient - here.gradient
            change = cost_change(here, there, quadratic)
            self.is_noisy = trial.finite and iterate.model.is_noisy(s, y)
            if change <= ARMIJO * slope:
                if not self.is_noisy:
                    iterate.model.learn(s, y)
                if not quadratic:  # the model may see no curvature at some nodes, and throw them far out
                    self._radius = 2 * min(self._radius, max(abs(trial_x).max(), abs(s).max()))
                iterate.accept(trial)
                return True
            if self.is_noisy:
                return False
            if not trial.finite:
                trial_x = iterate.box.clip(x + s / 4)
                self._radius = abs(s).max() / 4
            elif quadratic and iterate.model.learn(s, y):
                trial_x = iterate.box.move(x, iterate.proposal())  # the model now knows this direction
            else:
                parabola_minimum = slope / (2 * (slope - change))
                trial_x = iterate.box.clip(x + np.clip(parabola_minimum, 1e-3, 0.5) * s)
        return False

    def along_newton_step(self, found: Assessment) -> bool:
        """Or off a saddle point, either way along its direction of negative curvature."""
        iterate = self._iterate
        quadratic = iterate.structure.quadratic
        here = iterate.lagrangian
        steps = [found.step]
        is_trusted = found.is_resolved and (quadratic or found.step_size < SHORT)
        if found.is_saddle:
            step = found.step * (0.1 * (abs(here.x).max() or 1.0) / abs(found.step).max())
            steps = [step, -step]
            is_trusted = False
        for length in 4.0 ** -np.arange(8):
            for step in steps:
                trial = iterate.functional.evaluate(iterate.box.move(here.x, length * step), exact=True)
                if trial.finite and (
                    is_trusted or cost_change(here, iterate.lagrangian_at(trial), quadratic) < 0
                ):
                    iterate.renew_sensor_rows(trial.x)
                    iterate.accept(trial)
                    return True
        return False

    def _damped(self) -> bool:
        """The method of Levenberg and Marquardt, for sensors and a nonlinear equation."""
        iterate = self._iterate
        here = iterate.lagrangian
        readings = iterate.functional.sensor_values(here.x, len(iterate.model.rows))
        for count in range(MOST_TRIALS):
            model = iterate.model.damped(self._damping)
            s = model_step(model, here.gradient, iterate.box.steps_from(here.x), iterate.constraints).x
            if not here.gradient @ s < 0:
                return False
            trial = (
                self._corrected(model, s, readings + model.rows @ s) if abs(s).max() <= self._radius else None
            )
            if trial is not None:
                seen = iterate.functional.sensor_values(trial.x, len(readings)) - readings
                iterate.renew_sensor_rows(trial.x)
                iterate.model.learn(
                    trial.x - here.x, iterate.lagrangian_at(trial).gradient - here.gradient, seen
                )
                if count == 0:
                    self._damping = max(self._damping / DAMPING, 1)
                self._radius = 2 * max(abs(trial.x).max(), abs(s).max())
                iterate.accept(trial)
                return True
            self._damping *= DAMPING
        self._damping = 1.0
        return False

    def _corrected(self, model: QuasiNewton, step: np.ndarray, expected: np.ndarray) -> Point | None:
        """The end of the step, or a point near it, if that meets Armijo's rule.

        With sensors and a small λ the cost has a narrow valley, which a nonlinear equation bends. The
        second-order correction (Fletcher 1982) takes the readings back to those that the model `expected`.
        """
        iterate = self._iterate
        here = iterate.lagrangian
        level = iterate.constraints.subset(iterate.constraints.multipliers != 0).as_equalities()
        x = iterate.box.move(here.x, step)
        misfit = np.inf
        while True:
            trial = iterate.functional.evaluate(x, exact=True)
            if cost_change(here, iterate.lagrangian_at(trial), quadratic=False) <= ARMIJO * (
                here.gradient @ step
            ):
                return trial
            surprise = iterate.functional.sensor_values(x, len(expected)) - expected
            if not surprise @ surprise < misfit / 4:
                return None
            misfit = surprise @ surprise
            x = iterate.box.move(
                x, model_step(model, surprise @ model.rows, iterate.box.steps_from(x), level).x
            )
