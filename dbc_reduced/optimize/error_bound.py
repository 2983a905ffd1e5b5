"""How far the state of a point x can be from that of the optimum. This alone decides "converged".

Near x the problem is the quadratic program of its true Hessian H; a quadratic problem is that program.
Take any feasible step d with complementary multipliers, and let ρ be what they leave of the Lagrangian's
gradient. Then x + d is the exact optimum for a gradient that is changed by ρ, whatever the right active set
is. So its error e has ‖e‖_H ≤ ‖ρ‖_H⁻¹ (J.-S. Pang, Math. Oper. Res. 12, 1987), and the state's error at x
is at most

    ‖Gd‖ + C ‖ρ‖_M⁻¹      for any M ⪯ H, and any C with ‖Ge‖ ≤ C ‖e‖_H.

Actions of H improve d until the second term is small, so d is the Newton step. The search's model only
chooses their directions: a bad model costs solves, but cannot make the bound wrong.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from .interface import Box, ErrorNorm, LowerModel, Point, ReducedFunctional, Structure
from .quadratic_program import model_step
from .quasi_newton import QuasiNewton
from .working_set import WorkingSet

REMAINDER_SHARE = 1 / 3  # of the goal; the rest is for ‖Gd‖
ROUNDING_SAFETY = 3  # one sample of the rounding errors may be smaller than the errors themselves
MOST_ACTIONS = 100  # for one Newton step
MOST_RESTARTS = 5  # if actions contradict each other more often, H itself is lost in rounding
CURVATURE_PROBES = 4  # actions that look for negative curvature
MOST_POWER_STEPS = 8
FLAT = 1e-26  # of the diagonal: rounding gives a constant a gradient of 1e-13, and so this curvature
FORCING = 1e-3  # the relative accuracy of a Newton step, unless the problem is quadratic


@dataclass(frozen=True)
class Assessment:
    """What the true Hessian says about a point.

    Attributes:
        bound: on the error of its state, in the error norm. It is infinite if none is known.
        step: the Newton step, or a direction of negative curvature.
        step_size: how far the Newton step moves the state.
        constraints: with the multipliers at the end of that step.
        is_saddle: whether the curvature along `step` is negative.
        is_resolved: whether the Newton step was found. If taking it gains nothing, rounding is the cause.
    """

    bound: float
    step: np.ndarray
    step_size: float
    constraints: WorkingSet
    is_saddle: bool = False
    is_resolved: bool = True


@dataclass(frozen=True)
class _Expansion:
    """The quadratic program, seen from the end of a step."""

    step: np.ndarray
    gradient: np.ndarray  # of the Lagrangian
    box: Box  # of the further steps
    constraints: WorkingSet

    @property
    def residual(self) -> np.ndarray:
        """ρ: the gradient, less the multipliers of the bounds."""
        return np.where(self.box.binding(np.zeros_like(self.step), self.gradient), 0, self.gradient)


class ErrorBound:
    """The bound at one point, which must have been evaluated exactly."""

    def __init__(
        self,
        functional: ReducedFunctional,
        structure: Structure,
        point: Point,
        box: Box,
        constraints: WorkingSet,
        model: QuasiNewton,
        norm: ErrorNorm,
    ) -> None:
        self._functional = functional
        self._structure = structure
        self._x = point.x
        self._norm = norm
        self._multipliers = constraints.by_constraint
        gradient = constraints.lagrangian(point).gradient
        self._start = _Expansion(np.zeros(len(point.x)), gradient, box.steps_from(point.x), constraints)
        self.model = QuasiNewton(model, model.rows, quadratic=True)
        self._lower = functional.lower_model()
        null_actions = []
        for mode in self._lower.nullspace:
            image = self._hessian_action(mode)
            self.model.learn(mode, image)
            null_actions.append(image + self._growth(mode))
        self._dual_norm = DualNorm(
            self._lower, np.reshape(null_actions, self._lower.nullspace.shape), model.diagonal
        )
        if structure.convex:
            self._dual_norm.add_rows(model.rows)
        self._sensitivity = self._lower.sensitivity(norm) if structure.convex else np.inf
        self._is_estimated = False
        self._restarts = 0
        self._largest_pull = constraints.pull()  # on the way; the gradient has lost its last digit

    def assess(self, goal: float, thorough: bool = True) -> Assessment:
        """Spend actions of the Hessian until the remainder is below the goal.

        Unless it is to be `thorough`, it also stops once the Newton step is too long and looks finished.
        """
        start = self._start
        if self._dual_norm.flat_mode is not None:
            is_saddle = self._dual_norm.curves_down and not self._structure.convex
            return Assessment(np.inf, self._dual_norm.flat_mode, np.inf, start.constraints, is_saddle)
        if not self._structure.convex:
            downhill = self._negative_curvature()
            if downhill is not None:
                return Assessment(np.inf, downhill, np.inf, start.constraints, is_saddle=True)
        found, end = self._newton_step(start, start.constraints, goal, may_stop_early=not thorough)
        if not found.bound <= goal:
            return found

        # The gradient is itself only known to rounding, so the bound must hold for another sample of it too.
        sample = self._functional.rounding_sample(self._x, self._norm, found.constraints.constraints)
        signs = np.random.default_rng(2).choice([-1, 1], len(self._x))
        noise = sample.gradient + np.finfo(float).eps * signs * self._largest_pull
        perturbed = replace(
            end,
            gradient=end.gradient + ROUNDING_SAFETY * noise,
            constraints=replace(
                end.constraints, values=end.constraints.values + ROUNDING_SAFETY * sample.constraints
            ),
        )
        again, _ = self._newton_step(perturbed, found.constraints, goal, may_stop_early=False)
        bound = np.max([found.bound, again.bound]) + ROUNDING_SAFETY * sample.state
        return replace(found, bound=float(np.nan_to_num(bound, nan=np.inf)))

    def _newton_step(
        self, here: _Expansion, at_x: WorkingSet, goal: float, may_stop_early: bool
    ) -> tuple[Assessment, _Expansion]:
        """The quasi-Newton method on the quadratic program, from `here` to the end that it returns.

        Its gradient follows by recursion, as in conjugate gradients, and so falls below the rounding of the
        true one. `at_x` has the constraints as they are at x itself.
        """
        is_feasible = not here.constraints.values[here.constraints.active].any()
        accuracy = 0.0 if self._structure.quadratic else FORCING
        for _ in range(MOST_ACTIONS):
            at_x = replace(at_x, multipliers=here.constraints.multipliers)
            remainder = self._remainder(here, goal) if is_feasible else np.inf
            is_small = remainder <= REMAINDER_SHARE * goal
            proposal = None if is_small else model_step(self.model, here.gradient, here.box, here.constraints)
            # A step beyond the goal settles the verdict, and need only be good enough to take.
            length = self._guess(here.step)
            is_decided = may_stop_early and is_feasible and length > goal
            if proposal is None or (is_decided and self._guess(proposal.x) <= goal / 100 + accuracy * length):
                change = self._functional.state_change(self._x, here.step, self._norm, at_x.constraints)
                if change.violated:
                    at_x = at_x.extended(self._functional, self._x, change.violated)
                    here = _with_new_rows(here, at_x)
                    is_feasible = False
                    continue
                if proposal is None or change.size > goal:
                    return Assessment(change.size + remainder, here.step, change.size, at_x), here
                may_stop_early = False

            image = self._hessian_action(proposal.x)
            curvature = proposal.x @ image
            if not np.isfinite(curvature):
                break
            if not self._structure.convex and proposal.x.any() and curvature <= 0:
                return Assessment(np.inf, proposal.x, np.inf, at_x, is_saddle=True), here
            modelled = proposal.x @ self.model.hessian_action(proposal.x)
            self._learn(proposal.x, image)
            if self._restarts > MOST_RESTARTS:
                return Assessment(np.inf, here.step, np.inf, at_x), here
            # The whole step gains while the true curvature is below twice the model's.
            fraction = 1.0 if curvature <= 1.5 * modelled else modelled / curvature
            here = _advanced(here, fraction * proposal.x, fraction * image, fraction * proposal.multipliers)
            self._largest_pull = np.maximum(self._largest_pull, here.constraints.pull())
            is_feasible = fraction == 1 or (is_feasible and not proposal.multipliers.any())
        return Assessment(np.inf, here.step, self._guess(here.step), at_x, is_resolved=False), here

    def _remainder(self, here: _Expansion, goal: float) -> float:
        """C ‖ρ‖_M⁻¹, and what rounding leaves of the constraints."""
        energy = self._dual_norm(here.residual)
        if energy == 0:
            return here.constraints.defect()
        # The estimate of C costs as much as two digits of the residual.
        if not self._is_estimated and self._sensitivity * energy > 100 * goal:
            self._sensitivity = min(self._sensitivity, self._estimated_sensitivity())
            self._is_estimated = True
        softness = 1.0 if self._structure.convex else self._dual_norm.softness()
        return self._sensitivity * energy / softness + here.constraints.defect()

    def _estimated_sensitivity(self) -> float:
        """C² is the largest eigenvalue of M⁻¹GᵀNG. The power method finds it from a random start.

        A mode that G amplifies, as near a resonance, soon takes over (Kuczyński and Woźniakowski 1992).
        """
        load = np.random.default_rng(0).normal(size=len(self._x)) * np.sqrt(self.model.diagonal)
        direction = self._dual_norm.solve(load)
        energy = load @ direction
        estimate = 0.0
        for _ in range(MOST_POWER_STEPS):
            load = self._functional.sensitivity_action(self._x, direction / np.sqrt(energy), self._norm)
            size = abs(load).max()
            if not 0 < size < np.inf:
                return 0.0 if size == 0 else np.inf
            square = load @ direction / np.sqrt(energy)  # of the state's change
            direction = self._dual_norm.solve(load / size)
            energy = load @ direction / size
            previous = estimate
            estimate = np.sqrt(energy * size * (size / square))
            if estimate <= 1.5 * previous:
                break
        return float(estimate)

    def _negative_curvature(self) -> np.ndarray | None:
        """A direction of it that keeps the active constraints, if a few Lanczos steps find one."""
        start = self._start
        zero = start.step
        is_held = ~start.box.inside(zero) & (start.gradient != 0) | (start.box.lower == start.box.upper)
        face = Box(np.where(is_held, 0, -np.inf), np.where(is_held, 0, np.inf))
        active = start.constraints.subset(start.constraints.equalities | (start.constraints.multipliers > 0))
        level = active.as_equalities()
        load = np.random.default_rng(1).normal(size=len(zero)) * np.sqrt(self.model.diagonal)
        steps = np.empty((0, len(zero)))
        images = steps
        modelled = steps
        for _ in range(min(CURVATURE_PROBES, int(np.sum(~is_held)) - len(active))):
            step = model_step(self.model, load, face, level).x
            size = abs(step).max()
            step = step - (modelled @ step) @ steps
            if not abs(step).max() > 1e-6 * size:
                break
            step /= np.sqrt(step @ self.model.hessian_action(step))
            steps = np.vstack([steps, step])
            images = np.vstack([images, self._hessian_action(step)])
            modelled = np.vstack([modelled, self.model.hessian_action(step)])
            load = images[-1] - (steps @ images[-1]) @ modelled
        if len(steps) == 0 or not np.isfinite(images).all():
            return None
        curvatures, vectors = linalg.eigh((steps @ images.T + images @ steps.T) / 2)
        if curvatures[0] < -1e-6 * abs(curvatures).max():
            return vectors[:, 0] @ steps
        for step, image in zip(steps, images, strict=True):
            self._learn(step, image)
        return None

    def _learn(self, step: np.ndarray, image: np.ndarray) -> None:
        if not step.any():
            return
        if self.model.is_noisy(step, image):  # keep what it has learned, and begin new conjugate directions
            self.model = QuasiNewton(self.model, self.model.rows, quadratic=True)
            self._restarts += 1
        self.model.learn(step, image)
        if not self._structure.convex:  # H need be positive only where no bound holds
            image = np.where((step == 0) & ~self._start.box.inside(self._start.step), 0, image)
        self._dual_norm.add_action(step, image)

    def _hessian_action(self, direction: np.ndarray) -> np.ndarray:
        if not direction.any():
            return direction
        return self._functional.hessian_action(self._x, self._multipliers, direction)

    def _growth(self, mode: np.ndarray) -> np.ndarray:
        """The curvature that firm multipliers add: to leave a bound by e costs μ|e| ≥ μe²/Δ while |e| ≤ Δ."""
        start = self._start
        firm = np.where(abs(start.gradient) > 10 * abs(start.residual).max(), abs(start.gradient), 0)
        constraints = start.constraints.subset(
            ~start.constraints.equalities & (start.constraints.multipliers > 0)
        )
        springs = constraints.multipliers / np.where(constraints.scales > 0, constraints.scales, 1.0)
        return (
            firm * mode / (abs(self._x).max() or 1.0)
            + (springs * (constraints.rows @ mode)) @ constraints.rows
        )

    def _guess(self, step: np.ndarray) -> float:
        return self._norm(*self.model.state_norms(step))


def _advanced(here: _Expansion, step: np.ndarray, image: np.ndarray, increments: np.ndarray) -> _Expansion:
    constraints = here.constraints
    return _Expansion(
        here.step + step,
        here.gradient + image + increments @ constraints.rows,
        here.box.steps_from(step),
        replace(constraints.after(step), multipliers=constraints.multipliers + increments),
    )


def _with_new_rows(here: _Expansion, at_x: WorkingSet) -> _Expansion:
    """With the constraints that have been added at x."""
    moved = at_x.after(here.step)
    moved.values[: len(here.constraints)] = here.constraints.values
    return replace(here, constraints=moved)


class DualNorm:
    """An upper bound on ‖ρ‖_H⁻¹, which tightens with each action of H.

    It starts from the lower model M₀ ⪯ H. On the nullspace Z of M₀, H is used itself (deflation):

        H⁻¹ ⪯ K = Z (ZᵀHZ)⁻¹ Zᵀ + Π M₀⁺ Πᵀ,      Π = I − Z (ZᵀHZ)⁻¹ (HZ)ᵀ.

    Rows R of sensors have K⁻¹ + RᵀR ⪯ H, off the nullspace. Actions HS give the Nyström approximation
    YᵀY = HS (SᵀHS)⁻¹ (HS)ᵀ ⪯ H. The mean of such models lies below H too. On a Krylov space this is, up to
    that mean, the Gauss–Radau bound of Golub and Meurant (Matrices, Moments and Quadrature, 2010).
    """

    def __init__(self, lower: LowerModel, null_actions: np.ndarray, diagonal: np.ndarray) -> None:
        self._lower = lower
        self._rows = np.empty((0, lower.nullspace.shape[1]))
        self._solved_rows = self._rows  # K times each
        self._steps = self._rows
        self._images = self._rows
        self._solved_images = self._rows
        self._null_actions = null_actions
        coarse = np.nan_to_num(lower.nullspace @ null_actions.T)
        curvatures, vectors = np.linalg.eigh((coarse + coarse.T) / 2)
        # A direction in which the cost does not curve upwards leaves no bound.
        modes = vectors.T @ lower.nullspace
        flat = modes[~(curvatures > FLAT * (modes**2 @ diagonal))]
        self.flat_mode = flat[0] if len(flat) else None
        self.curves_down = bool((curvatures < -1e-12 * (modes**2 @ diagonal)).any())
        self._coarse_inverse = vectors / np.where(curvatures > 0, curvatures, np.inf) @ vectors.T

    def solve(self, residual: np.ndarray) -> np.ndarray:
        """K residual, for one residual or a row for each of several."""
        modes = self._lower.nullspace
        weights = residual @ modes.T @ self._coarse_inverse
        rest = self._lower.solve(residual - weights @ self._null_actions)
        return rest + (weights - rest @ self._null_actions.T @ self._coarse_inverse) @ modes

    def add_rows(self, rows: np.ndarray) -> None:
        """Rows R with M₀ + RᵀR ⪯ H."""
        if len(rows):
            self._rows = rows
            self._solved_rows = self.solve(rows)

    def add_action(self, step: np.ndarray, image: np.ndarray) -> None:
        curvature = step @ image
        if curvature > 0:
            self._steps = np.vstack([self._steps, step / np.sqrt(curvature)])
            self._images = np.vstack([self._images, image / np.sqrt(curvature)])
            self._solved_images = np.vstack([self._solved_images, self.solve(self._images[-1])])

    def __call__(self, residual: np.ndarray) -> float:
        size = abs(residual).max()
        if size == 0:
            return 0.0
        residual = residual / size
        square = abs(residual @ self.solve(residual))
        mixing = self._nystrom()
        rows = np.vstack([self._rows, mixing @ self._images])
        if len(rows):
            # ρ·(K⁻¹ + RᵀR)⁻¹ρ is the least ‖a‖² + ‖ρ − Rᵀa‖²_K, so any a gives a bound.
            solved = np.vstack([self._solved_rows, mixing @ self._solved_images])
            gram = np.eye(len(rows)) + rows @ solved.T
            scale = np.sqrt(abs(gram.diagonal()))
            inverse = linalg.pinvh(gram / scale / scale[:, None], check_finite=False) / scale / scale[:, None]
            weights = np.zeros(len(rows))
            for _ in range(3):  # iterative refinement
                weights += inverse @ (solved @ (residual - weights @ rows) - weights)
            rest = residual - weights @ rows
            has_nullspace = len(self._null_actions) > 0
            models = 1 + int(len(mixing) > 0) + int(has_nullspace and len(self._rows) > 0)
            square = min(square, models * (weights @ weights + abs(rest @ self.solve(rest))))
        return float(size * np.sqrt(square))

    def softness(self) -> float:
        """θ ≤ 1 with H ⪰ θ K⁻¹ as far as the actions tell: the least harmonic Ritz value."""
        mixing = self._nystrom()
        values = np.linalg.eigvalsh(mixing @ self._images @ self._solved_images.T @ mixing.T)
        return float(np.clip(values.min(initial=1.0), np.finfo(float).eps, 1.0))

    def _nystrom(self) -> np.ndarray:
        """The combinations of the steps that are orthonormal for H. Those that cancel too far are dropped."""
        products = self._steps @ self._images.T
        values, vectors = np.linalg.eigh((products + products.T) / 2)
        kept = values > 1e-6 + 100 * abs(products - products.T).max(initial=0)
        return (vectors[:, kept] / np.sqrt(values[kept])).T
