"""The model's step: minimise r·d + ½ d·Bd under the bounds and the linearised constraints.

It takes no PDE solve. SciPy's L-BFGS-B minimises the model under the bounds. It judges by the gradient, in
which directions of low curvature hardly show, so a primal active set method (Nocedal and Wright 2006,
§16.5) refines its answer where that matters. Each set of active bounds defines a face of the box.

r is the gradient of the Lagrangian for the multipliers so far, and the program finds their increments.
Both shrink as the search converges, so no digits cancel.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg
from scipy.optimize import Bounds, minimize, nnls

from .interface import Box
from .quasi_newton import QuasiNewton
from .working_set import WorkingSet

ACCURACY = 0.02  # of a step, relative; the model itself is no better
GOOD_ENOUGH = 0.2  # the same for the answer of L-BFGS-B, before it is refined
SOFT = 1e2  # the constraints' penalty against the model's curvature, for L-BFGS-B
STIFF = 1e13  # the same on a face. It is finite, so that dependent constraints have multipliers
FEW_FACES = 12  # after these, any descent will do, unless there are sensors or constraints
KRYLOV_STEPS = 60
ROUNDING = 1e-14  # of the step that the gradient alone would take
MANY = 20_000  # unknowns; SciPy then takes longer to read their bounds than to iterate


@dataclass(frozen=True)
class Step:
    """A step of the unknowns, and the increments of the multipliers."""

    x: np.ndarray
    multipliers: np.ndarray


def model_step(model: QuasiNewton, gradient: np.ndarray, box: Box, constraints: WorkingSet) -> Step:
    """The minimum of the model over the steps in `box`. `gradient` is that of the Lagrangian."""
    zero = np.zeros(len(gradient))
    free = ~box.binding(zero, gradient)
    if not (gradient[free].any() or constraints.values[constraints.active].any()):
        return Step(zero, np.zeros(len(constraints)))
    program = _Program(model, gradient, box, constraints)
    guess = program.minimum_on_face(zero, free)
    step = box.clip(guess.x)
    if program.is_plain and len(step) > MANY and program.is_close(step):
        return Step(step, guess.multipliers)
    step = program.by_lbfgsb(step, constraints.multipliers + guess.multipliers)
    if program.is_plain and program.is_close(step):
        return Step(step, guess.multipliers)
    return program.by_active_sets(step)


class _Program:
    def __init__(self, model: QuasiNewton, gradient: np.ndarray, box: Box, constraints: WorkingSet) -> None:
        self._model = model
        self._gradient = gradient
        self._box = box
        self._constraints = constraints
        self._root = np.sqrt(model.diagonal + (model.rows**2).sum(axis=0))  # of the diagonal of B
        self._lengths = np.linalg.norm(constraints.rows / self._root, axis=1)
        self._lengths[self._lengths == 0] = self._lengths.max(initial=0) or 1.0
        self._face: _DenseFace | _KrylovFace | None = None
        self.is_plain = len(model.rows) == 0 and len(constraints) == 0

    def by_lbfgsb(self, guess: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """The minimum under the bounds, with the constraints in an augmented Lagrangian."""
        constraints = self._constraints
        weights = SOFT / self._lengths**2
        least = np.where(constraints.equalities, -np.inf, 0)

        def augmented(step: np.ndarray) -> tuple[float, np.ndarray]:
            curved = self._model.hessian_action(step)
            values = constraints.values + constraints.rows @ step
            increments = np.maximum(multipliers + weights * values, least) - constraints.multipliers
            shifts = increments + constraints.multipliers - multipliers
            penalty = increments @ values - (shifts / weights) @ shifts / 2
            value = step @ (self._gradient + curved / 2) + penalty
            return value, self._gradient + curved + increments @ constraints.rows

        zero = np.zeros(len(guess))
        at_zero, slope = augmented(zero)
        scaled = self._box.steps_from(0.0, 1 / self._root).clip(-slope / self._root)
        size = max(abs(scaled).max(), abs(guess * self._root).max() * np.finfo(float).eps)
        if size == 0:
            return guess
        unit = size / self._root  # it makes the step and its gain of order one
        steps = self._box.steps_from(0.0, unit)

        def in_units(z: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = augmented(unit * z)
            return (value - at_zero) / size / size, gradient / (size * self._root)

        has_bounds = np.isfinite([steps.lower, steps.upper]).any()
        # Sensors make the model too ill-conditioned for further iterations to gain much.
        most = 20 if len(self._model.rows) else 500
        for start in (guess / unit, zero):
            result = minimize(
                in_units,
                start,
                jac=True,
                method="L-BFGS-B",
                bounds=Bounds(steps.lower, steps.upper) if has_bounds else None,
                options={"gtol": ACCURACY, "ftol": 0, "maxiter": most, "maxcor": 5},
            )
            if result.fun < 0:
                break
        return self._box.move(0.0, result.x, unit)

    def is_close(self, step: np.ndarray) -> bool:
        """Whether the step that remains on this face is short, in the norm of B."""
        curved = self._model.apply(step)
        residual = np.where(self._box.binding(step, self._gradient + curved), 0, self._gradient + curved)
        return bool(residual @ self._model.approximate_inverse(residual) <= GOOD_ENOUGH**2 * (step @ curved))

    def by_active_sets(self, step: np.ndarray) -> Step:
        """From face to face: add the bounds that block the way, and release those that pull."""
        box = self._box
        free = box.inside(step)
        seen: set[bytes] = set()
        cautious = False
        for _ in range(FEW_FACES if self.is_plain else 20 * len(step) + 100):
            goal = self._without_rounding(self.minimum_on_face(step, free), free)
            if (goal.x != box.clip(goal.x)).any():
                step, reached = self._towards(step, goal, cautious)
                free = free & ~reached
                continue
            step = goal.x
            released = ~free & self._pulled_inwards(goal)
            face = np.where(free, np.nan, step).tobytes()
            repeated = face in seen
            if not released.any() or (repeated and cautious):
                break
            if repeated:  # with constraints, the projected path need not descend
                cautious = True
                seen.clear()
            seen.add(face)
            free = free | released
        return Step(step, goal.multipliers)

    def minimum_on_face(self, step: np.ndarray, free: np.ndarray) -> Step:
        """Only the `free` unknowns of the step change, and their bounds are ignored."""
        if self._face is None or (self._face.free != free).any():
            self._face = self._face_of(free)
        held = np.where(free, 0, step)
        gradient = self._gradient + self._model.hessian_action(held) if held.any() else self._gradient
        found = self._face.minimum(gradient, self._constraints.after(held), self._lengths, step)
        return replace(found, x=np.where(free, found.x, step))

    def _without_rounding(self, goal: Step, free: np.ndarray) -> Step:
        """A constraint may hold a free unknown on its bound. Rounding must not take that for a crossing."""
        if len(self._constraints) == 0:
            return goal
        inside = self._box.clip(goal.x)
        rounding = ROUNDING * abs(self._gradient / self._root)[free].max(initial=0)
        return replace(goal, x=inside) if abs((goal.x - inside) * self._root).max() <= rounding else goal

    def _face_of(self, free: np.ndarray) -> "_DenseFace | _KrylovFace":
        # On the whole box, the model's inverse is at hand without a factorisation.
        matrix = None if self.is_plain and free.all() else self._model.matrix(len(self._model.rows) > 0)
        if matrix is not None:
            return _DenseFace(matrix, self._model.rows, free)
        last = self._face if isinstance(self._face, _KrylovFace) else None
        return _KrylovFace(self._model, self._constraints.rows, free, last)

    def _slope(self, step: Step) -> np.ndarray:
        """The gradient of the model's Lagrangian."""
        pull = step.multipliers @ self._constraints.rows
        return self._gradient + self._model.hessian_action(step.x) + pull

    def _pulled_inwards(self, step: Step) -> np.ndarray:
        """Masks the unknowns whose bounds have multipliers of the wrong sign, beyond the step's own error."""
        slope = self._slope(step)
        curved = self._model.apply(step.x)
        accuracy = 1e-10 if isinstance(self._face, _DenseFace) else ACCURACY
        root = np.sqrt(self._model.diagonal)
        return ~self._box.binding(step.x, slope) & (abs(slope) > accuracy * root * abs(curved / root).max())

    def _towards(self, step: np.ndarray, goal: Step, cautious: bool) -> tuple[np.ndarray, np.ndarray]:
        """The next point on the way to a goal outside the box, and a mask of the bounds that it has reached.

        It lies as far along the projected path as still gains (Moré and Toraldo 1991), and at least at the
        first bound.
        """
        bound = self._box.clip(goal.x)
        beyond = bound != goal.x
        fractions = np.full(len(step), np.inf)
        fractions[beyond] = (bound - step)[beyond] / (goal.x - step)[beyond]
        first = fractions.min()
        slope = self._slope(replace(goal, x=step))
        lengths = [] if cautious else [length for length in 4.0 ** -np.arange(8) if length > first]
        for length in [*lengths, first]:
            trial = np.where(fractions <= length, bound, self._box.clip(step + length * (goal.x - step)))
            change = trial - step
            gain = -change @ (slope + self._model.hessian_action(change) / 2)
            if gain > self._penalty(trial) - self._penalty(step):
                break
        return trial, fractions <= length

    def _penalty(self, step: np.ndarray) -> float:
        values = self._constraints.after(step).values
        violations = np.where(self._constraints.equalities, values, np.maximum(values, 0)) / self._lengths
        return SOFT * (violations @ violations) / 2


class _DenseFace:
    """B = TᵀT on the free unknowns, from the QR factorisation of [chol(A); R]. That needs only √cond(B)."""

    def __init__(self, matrix: np.ndarray, rows: np.ndarray, free: np.ndarray) -> None:
        self.free = free
        self._triangle = _with_rows(_cholesky(matrix[np.ix_(free, free)]), rows[:, free])

    def minimum(
        self, gradient: np.ndarray, constraints: WorkingSet, lengths: np.ndarray, guess: np.ndarray
    ) -> Step:
        on_face = replace(constraints, rows=constraints.rows[:, self.free])
        found = _dual_minimum(self._triangle, gradient[self.free], on_face, lengths)
        step = np.zeros(len(gradient))
        step[self.free] = found.x
        return replace(found, x=step)


class _KrylovFace:
    """For more unknowns than a matrix can hold: the minimum over a growing subspace of the face.

    The subspace starts with A⁻¹ times the rows of the sensors and the constraints, and grows by
    preconditioned residuals, as in conjugate gradients. Its basis is orthonormal for A.
    """

    def __init__(
        self, model: QuasiNewton, constraint_rows: np.ndarray, free: np.ndarray, last: "_KrylovFace | None"
    ) -> None:
        self.free = free
        self._model = model
        self._basis = np.empty((0, len(free)))
        self._images = self._basis  # under A
        rows = np.vstack([model.rows, constraint_rows]) * free
        rows = rows[rows.any(axis=1)]
        if len(rows) == 0:
            return
        held = np.flatnonzero(~free if last is None else last.free & ~free)
        if last is not None and len(held) < len(rows) <= len(last._basis) < len(rows) + 2 * KRYLOV_STEPS:
            # The last face's subspace serves again, at one action of A for each bound that has been added.
            units = np.zeros((len(held), len(free)))
            units[np.arange(len(held)), held] = 1
            spanning = last._basis * free
            images = last._images - last._basis[:, held] @ model.apply(units) if len(held) else last._images
        else:
            root = np.sqrt(model.diagonal)
            responses = root * free * model.approximate_inverse(rows / abs(rows).max(axis=1, keepdims=True))
            spanning = linalg.orth(responses.T, 1e-13).T * free / root
            images = model.apply(spanning)
        energies, vectors = linalg.eigh(spanning @ images.T)
        kept = energies > 1e-12 * energies[-1]
        scaling = (vectors[:, kept] / np.sqrt(energies[kept])).T
        self._basis = scaling @ spanning
        self._images = scaling @ images

    def minimum(
        self, gradient: np.ndarray, constraints: WorkingSet, lengths: np.ndarray, guess: np.ndarray
    ) -> Step:
        rows = self._model.rows
        self._extend(guess * self.free)
        for _ in range(KRYLOV_STEPS):
            triangle = _with_rows(np.eye(len(self._basis)), rows @ self._basis.T)
            projected = replace(constraints, rows=constraints.rows @ self._basis.T)
            found = _dual_minimum(triangle, self._basis @ gradient, projected, lengths)
            step = found.x @ self._basis
            slope = gradient + found.x @ self._images + (rows @ step) @ rows
            residual = self.free * (slope + found.multipliers @ constraints.rows)
            direction = self.free * self._model.approximate_inverse(residual)
            if residual @ direction <= (ACCURACY / 2) ** 2 * (found.x @ found.x) or not self._extend(
                direction
            ):
                break
        return replace(found, x=step)

    def _extend(self, direction: np.ndarray) -> bool:
        """Returns False if the subspace holds the direction already."""
        size = abs(direction).max()
        for _ in range(2):  # Gram–Schmidt, twice
            direction = direction - (self._images @ direction) @ self._basis
        if not abs(direction).max() > 1e-9 * size:
            return False
        direction = direction / abs(direction).max()
        image = self._model.apply(direction)
        energy = direction @ image
        if not energy > 0:
            return False
        self._basis = np.vstack([self._basis, direction / np.sqrt(energy)])
        self._images = np.vstack([self._images, image / np.sqrt(energy)])
        return True


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    """The upper factor. Where rounding has made the matrix indefinite, its diagonal is raised."""
    diagonal = np.diag(abs(matrix.diagonal()))
    for shift in (0, 1e-14, 1e-11, 1e-8, 1e-4):
        factor, failed = linalg.lapack.dpotrf(matrix + shift * diagonal)
        if not failed:
            return factor
    return np.sqrt(diagonal)


def _with_rows(triangle: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The triangular factor of the QR factorisation of [triangle; rows]."""
    if rows.size == 0:
        return triangle
    return linalg.lapack.dtpqrt(0, min(len(triangle), 32), triangle, rows)[0]


def _dual_minimum(
    triangle: np.ndarray, gradient: np.ndarray, constraints: WorkingSet, lengths: np.ndarray
) -> Step:
    """The minimum of r·d + ½‖Td‖² under the constraints, by way of its dual.

    With h = T⁻ᵀr and E = T⁻ᵀCᵀ, the step is d = −T⁻¹(h + Eν). The increments ν of the multipliers minimise
    ½‖h + Eν‖² − c·ν + ‖ν‖²/2σ (the proximal method of multipliers, Rockafellar 1976).
    """
    slope = linalg.solve_triangular(triangle, gradient, trans="T", check_finite=False)
    increments = np.zeros(len(constraints))
    if len(constraints):
        effects = linalg.solve_triangular(triangle, constraints.rows.T, trans="T", check_finite=False)
        # On all faces the constraints weigh the same against each other, or the method could cycle among
        # infeasible ones. Together they are as stiff as the rounding of the least squares problem allows.
        units = lengths * max(1e-2 * (np.linalg.norm(effects, axis=0) / lengths).max(), 1e-3)
        scaled = replace(
            constraints,
            rows=(effects / units).T,
            values=constraints.values / units,
            multipliers=constraints.multipliers * units,
        )
        included = constraints.active
        while True:  # constraints far from their bound would only cost digits
            increments[included] = _increments(slope, scaled.subset(included))
            missed = ~included & (scaled.after(-slope - increments @ scaled.rows).values > 0)
            if not missed.any():
                break
            included = included | missed
        slope = slope + increments @ scaled.rows
        increments = np.where(increments == -scaled.multipliers, -constraints.multipliers, increments / units)
    return Step(-linalg.solve_triangular(triangle, slope, check_finite=False), increments)


def _increments(slope: np.ndarray, constraints: WorkingSet) -> np.ndarray:
    """The dual as least squares: non-negative ones (Lawson and Hanson 1974) tell which multipliers stay."""
    count = len(constraints)
    if count == 0:
        return np.empty(0)
    matrix = np.vstack([constraints.rows.T, np.eye(count) / np.sqrt(STIFF)])
    wanted = np.concatenate([-slope, np.sqrt(STIFF) * constraints.values])
    equal = constraints.equalities
    increments = np.where(equal, 0, -constraints.multipliers)
    kept = equal.copy()
    if not equal.all():
        shifted = wanted - matrix @ increments
        either_sign = np.column_stack([matrix, -matrix[:, equal]])
        found = nnls(either_sign, shifted / (abs(shifted).max() or 1.0), maxiter=100 * count + 100)[0]
        kept |= found[:count] > 0
    # Solved again for the increments themselves, which are far smaller than the multipliers.
    increments[kept] = 0
    if kept.any():
        increments[kept] = linalg.lstsq(matrix[:, kept], wanted - matrix @ increments, check_finite=False)[0]
    return np.where(equal, increments, np.maximum(increments, -constraints.multipliers))
