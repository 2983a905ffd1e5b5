"""The minimum of the quadratic model under the bounds and linear limits. It takes no PDE solve."""

import numpy as np
from scipy.optimize import Bounds, minimize

from .box import Box, Point
from .limits import Face, Limits
from .quasi_newton import Model

REDUCTION, CLOSE = 0.02, 0.2
STIFFNESSES = (1e2, 1e5, 1e8, 1e13)
ROUNDS, FACES, CG_STEPS = 25, 12, 60


def minimise_model(model: Model, box: Box, point: Point, limits: Limits) -> tuple[np.ndarray, np.ndarray]:
    """The next x and the multipliers. L-BFGS-B finds the bounds that hold, from a Newton guess."""
    problem = _Subproblem(model, box.steps_from(point.x, 1.0), point.gradient, limits)
    lagrangian = Point(point.x, point.cost, point.gradient + limits.multipliers @ limits.rows)
    residual = box.projected_gradient(lagrangian, model.metric.diagonal)
    size = max(
        abs(residual / problem.root).max(),
        limits.values.max(initial=0),
        np.minimum(limits.multipliers, -limits.values).max(initial=0),
    )
    if size == 0:
        return point.x, limits.multipliers
    zero, free = np.zeros(len(residual)), (residual == lagrangian.gradient) & (box.lower < box.upper)
    if len(limits):
        guess, multipliers = problem.on_face(zero, free, STIFFNESSES[0])
    else:
        guess, multipliers = size * newton_step(model, point.gradient / size, free), limits.multipliers
    step = problem.within_bounds(problem.box.clip(guess), size)
    for stiffness in STIFFNESSES if len(limits) else [] if problem.is_close(step) else STIFFNESSES[:1]:
        step, multipliers = problem.polished(step, stiffness)
    return box.move(point.x, step, 1.0), multipliers


def newton_step(model: Model, gradient: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Solve B d = −∇J on the free nodes by conjugate gradients, roughly, in the norm of B⁻¹."""
    if (exact := model.solve_on(free, -gradient)) is not None:
        return exact
    step, residual = np.zeros(len(gradient)), -gradient * free
    direction, previous = step, np.inf
    for _ in range(CG_STEPS):
        guess = free * model.approximate_inverse(residual)
        if not (square := residual @ guess) > (REDUCTION / 2) ** 2 * -(gradient @ step):
            break
        direction, previous = guess + square / previous * direction, square
        image = free * model.apply(direction)
        if not (curvature := direction @ image) > 0:
            break
        step, residual = step + square / curvature * direction, residual - square / curvature * image
    return step


class _Subproblem:
    """Minimise ∇J·d + ½ d·Bd + the limits' penalty, over the box."""

    def __init__(self, model: Model, box: Box, gradient: np.ndarray, limits: Limits) -> None:
        self.model, self.box, self.gradient, self.limits = model, box, gradient, limits
        self.root = np.sqrt(model.metric.diagonal)
        self._face: Face | None = None

    def value(self, step: np.ndarray, stiffness: float) -> tuple[float, np.ndarray]:
        curved, (penalty, push) = self.model.apply(step), self.limits.penalty(step, stiffness)
        return step @ (self.gradient + 0.5 * curved) + penalty, self.gradient + curved + push

    def within_bounds(self, guess: np.ndarray, size: float) -> np.ndarray:
        """By L-BFGS-B, in variables that make the step and its gain of order one."""
        unit = size / self.root
        steps = self.box.steps_from(np.zeros(len(unit)), unit)

        def value_and_gradient(z: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self.value(unit * z, STIFFNESSES[0])
            return value / size / size, gradient / (size * self.root)

        for start in (guess / unit, np.zeros_like(guess)):
            result = minimize(
                value_and_gradient,
                start,
                jac=True,
                method="L-BFGS-B",
                bounds=None if self.box.unbounded else Bounds(steps.lower, steps.upper),
                options={"gtol": REDUCTION, "ftol": 0, "maxiter": 500, "maxcor": 5},
            )
            if result.fun < 0:
                break
        return self.box.move(np.zeros(len(unit)), result.x, unit)

    def is_close(self, step: np.ndarray) -> bool:
        """L-BFGS-B judges by the gradient, in which a mode of low curvature hardly shows."""
        curved = self.model.apply(step)
        free = (step > self.box.lower) & (step < self.box.upper)
        return bool(self._energy_of(free * (self.gradient + curved), free) <= CLOSE**2 * (step @ curved))

    def _energy_of(self, residual: np.ndarray, free: np.ndarray) -> float:
        exact = self.model.solve_on(free, residual)
        return residual @ (self.model.approximate_inverse(residual) if exact is None else exact)

    def polished(self, step: np.ndarray, stiffness: float) -> tuple[np.ndarray, np.ndarray]:
        """Limits at neighbouring nodes are nearly parallel, which L-BFGS-B cannot resolve. So they are
        solved for on the face that it found, and the face is corrected as the penalty stiffens.
        """
        box = self.box
        free = (step > box.lower) & (step < box.upper)
        faces = 0
        for _ in range(ROUNDS):
            while True:
                if (faces := faces + 1) > FACES and not len(self.limits):  # any descent will do
                    return step, self.limits.multipliers
                goal, multipliers = self.on_face(step, free, stiffness)
                beyond = (goal < box.lower) | (goal > box.upper)
                if not beyond.any():
                    break
                step, reached = self._towards(step, goal, beyond, stiffness)
                free = free & ~reached
            step, curved = goal, self.model.apply(goal)
            slope = (self.gradient + curved + multipliers @ self.limits.rows) / self.root
            inwards = ~free & (box.lower < box.upper) & np.where(step <= box.lower, slope < 0, slope > 0)
            released = inwards & (abs(slope) > REDUCTION * abs(curved / self.root).max())
            if not released.any():
                break
            free = free | released
        return step, multipliers

    def _towards(
        self, step: np.ndarray, goal: np.ndarray, beyond: np.ndarray, stiffness: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """As far along the clipped path as still gains, and at least to the first bound."""
        bound, share = self.box.clip(goal), np.full(len(step), np.inf)
        share[beyond] = (bound - step)[beyond] / (goal - step)[beyond]
        before = self.value(step, stiffness)[0]
        for t in [*(t for t in (1, 0.5, 0.2, 0.05) if t > share.min()), share.min()]:
            trial = np.where(share <= t, bound, self.box.clip(step + t * (goal - step)))
            if self.value(trial, stiffness)[0] < before:
                break
        return trial, share <= t

    def on_face(self, step: np.ndarray, free: np.ndarray, stiffness: float) -> tuple[np.ndarray, np.ndarray]:
        """The minimum over the free nodes, in a subspace that grows by Newton steps until it is close."""
        if self._face is None or (self._face.free != free).any():
            self._face = Face(self.model, self.limits.rows, free)
        face, limits, held = self._face, self.limits, step * ~free
        face.extend(step * free)
        gradient, values = self.gradient + self.model.apply(held), limits.values + limits.rows @ held
        for _ in range(ROUNDS):
            moved, multipliers = face.minimum(
                gradient, Limits(limits.rows, values, limits.multipliers), stiffness
            )
            curved = self.model.apply(moved)
            residual = free * (gradient + curved + multipliers @ limits.rows)
            energy = (held + moved) @ (curved + gradient - self.gradient)
            if self._energy_of(residual, free) <= REDUCTION**2 * energy:
                break
            if not face.extend(newton_step(self.model, residual / abs(residual).max(), free)):
                break
        return held + moved, multipliers
