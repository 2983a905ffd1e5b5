"""The state for a given control. It starts the mixed method, and brings its steps back to the equation."""

import math
from dataclasses import dataclass
from itertools import chain

import numpy as np
from firedrake.petsc import PETSc

from ..errors import InputError, LinearSolveError
from ..fem.algebra import dot, times, with_diagonal
from ..fem.parallel import global_count, global_max
from ..model.equations.equation import Equation
from ..model.equations.residual import RESONANCE, Residual, noise_for
from .direct import DirectSolver, magnitudes

ARMIJO = 1e-4  # the customary share of the predicted decrease that a damped step must achieve
ACCURACY = 1e-13  # of a state, relative to its largest value: a few hundred rounding errors
LOCAL = 1e-6  # a relative step this short needs no damping, and the residual may be too noisy to judge it
NOISE = 1e-10  # relative steps this short that no longer shrink are rounding errors
BACKWARD_ERROR = 1e-14  # a residual this small, beside the terms that cancel in it, is a rounding error
SMALLEST_PARAMETER = 2.0**-14  # continuation looks for no easier equation than this one
SMALLEST_ADVANCE = 1.02  # continuation that gains less than this factor has met a fold
LARGEST_ADVANCE = 3.0


@dataclass(frozen=True)
class Patience:
    """When Newton's method gives up: after so many steps, or at a damping factor so small."""

    steps: int
    damping: float


LAST_RESORT = Patience(steps=60, damping=2.0**-30)
# These two callers have a cheaper remedy than more steps: an easier equation, or a nearer control.
IN_CONTINUATION = Patience(steps=12, damping=0.2)
IN_LINE_SEARCH = Patience(steps=12, damping=1 / 32)


class ForwardSolver:
    """Solves F(w, g) = 0 for the unknowns w, by Newton's method with a direct solver."""

    def __init__(self, residual: Residual) -> None:
        self.residual = residual
        self._comm = residual.equation.comm
        self._free = self._equation.free_unknowns()
        self._has_unknowns = self._comm.allreduce(self._free.size) > 0
        self._solver = DirectSolver(self._equation.mesh.geometric_dimension, {}, self._equation.definite)
        self._factorised: PETSc.Mat | None = None

    @property
    def _equation(self) -> Equation:
        """In time, it changes with the residual's level."""
        return self.residual.equation

    @property
    def factorisations(self) -> int:
        """How many there have been. A linear equation needs one."""
        return self._solver.factorisations

    def solve(self, g: np.ndarray, first_guess: np.ndarray | None = None) -> np.ndarray:
        """The unknowns for the control g, by all means. Raises `InputError` if none are found."""
        if self.residual.linear:
            w = self._solve_linear(g, np.zeros(self._equation.dofs.size))
            if w is None:
                raise self._no_state(0.0, singular=False)
            return w
        furthest = 0.0
        guesses = self.residual.guesses(self._equation.boundary_values(g))
        for guess in guesses if first_guess is None else chain([first_guess], guesses):
            w, reached = self._continuation(g, guess)
            if reached == 1:
                return w
            furthest = max(furthest, reached)
        raise self._no_state(furthest, singular=False)

    def solve_near(self, g: np.ndarray, guess: np.ndarray) -> np.ndarray | None:
        """The unknowns for the control g, or None if a few steps from the guess do not find them."""
        if self.residual.linear:
            return self._solve_linear(g, guess)
        return self._newton(g, guess, IN_LINE_SEARCH)

    def require_regular(self, w: np.ndarray) -> None:
        """Raise at a resonance. The saddle system can be regular there, but the state is not determined."""
        if self._equation.well_posed or not self._has_unknowns:
            return
        noise = self._free.transposed(noise_for(self._factorised_jacobian(w)))
        try:
            regular = global_max(self._comm, abs(self._solver.correction(noise))) < RESONANCE
        except LinearSolveError:
            regular = False
        if not regular:
            raise self._no_state(0.0, singular=True)

    def _solve_linear(self, g: np.ndarray, w: np.ndarray) -> np.ndarray | None:
        """One Newton step solves the equation, and a second is a step of iterative refinement."""
        for _ in range(2):
            step = self._newton_step(g, w)
            if step is None:
                return None
            w = w + step
        return w

    def _continuation(self, g: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, float]:
        """Natural continuation from easier equations to this one, whose parameter is 1.

        Returns the last solution and its parameter. The equation itself is tried first.
        """
        reached = 0.0
        parameter = 1.0
        while reached < 1:
            with self._equation.continuation(parameter) as has_easier:
                found = self._newton(g, w, IN_CONTINUATION if has_easier else LAST_RESORT)
            if found is not None:
                advance = min((parameter / reached) ** 1.5, LARGEST_ADVANCE) if reached else 2.0
                w = found
                reached = parameter
                parameter = min(1.0, advance * parameter)
                continue
            parameter = math.sqrt(reached * parameter) if reached else parameter / 4
            if not has_easier or parameter < max(SMALLEST_ADVANCE * reached, SMALLEST_PARAMETER):
                break
        return w, reached

    def _newton(self, g: np.ndarray, w: np.ndarray, patience: Patience) -> np.ndarray | None:
        """Newton's method, damped by Armijo's rule on ‖F‖. Returns None if it fails."""
        size_of_guess = self._amplitude(w)
        norm = math.inf  # so that the first step, which sets the boundary values, is taken in full
        previous = 1.0
        for count in range(patience.steps):
            step = self._newton_step(g, w)
            if step is None:
                return None
            moved = self._amplitude(step)
            if moved <= ACCURACY * size_of_guess or moved == 0:
                return w + step
            change = moved / max(self._amplitude(w + step), moved)
            remaining = change * (change / previous) ** 2  # if the convergence is quadratic
            stagnates = previous / 2 < change < NOISE
            if change <= ACCURACY or stagnates or (count > 0 and change < LOCAL and remaining <= ACCURACY):
                return w + step

            length = 1.0
            trial = self._residual_norm(g, w + step)
            if count > 0 and not trial < norm / 2 and norm <= self._residual_rounding(w):
                return w
            while not (trial < (1 - ARMIJO * length) * norm or (change < LOCAL and math.isfinite(trial))):
                length /= 2
                if count == 0 or length < patience.damping:
                    return None
                trial = self._residual_norm(g, w + length * step)
            w = w + length * step
            norm = trial
            previous = change if length == 1 else 1.0
        return None

    def _newton_step(self, g: np.ndarray, w: np.ndarray) -> np.ndarray | None:
        """−F′(w)⁻¹F(w), which also takes the Dirichlet values to those of g. None unless it is finite."""
        lifting = np.where(self._equation.dirichlet, self._equation.boundary_values(g) - w, 0)
        value = self.residual.value(w, g)
        if global_count(self._comm, ~np.isfinite(value)):
            return None
        if not self._has_unknowns or global_count(self._comm, (value != 0) | (lifting != 0)) == 0:
            return lifting
        value = value + times(self._factorised_jacobian(w), lifting)
        try:
            return lifting + self._free.apply(self._solver.correction(self._free.transposed(value)))
        except LinearSolveError:
            return None

    def _factorised_jacobian(self, w: np.ndarray) -> PETSc.Mat:
        jacobian = self.residual.jacobian(w)
        if not (self.residual.linear and jacobian is self._factorised):
            self._solver.factorise(with_diagonal(self._free.restrict(jacobian)))
            self._factorised = jacobian
        return jacobian

    def _residual_norm(self, g: np.ndarray, w: np.ndarray) -> float:
        return self._norm(self.residual.value(w, g))

    def _residual_rounding(self, w: np.ndarray) -> float:
        """The norm of the residual that rounding leaves: a small multiple of |F′||w|."""
        terms = times(magnitudes(self.residual.jacobian(w)), abs(w))
        return BACKWARD_ERROR * self._norm(terms)

    def _norm(self, rows: np.ndarray) -> float:
        """Over the state's own equations. In a flow, div u = 0 is linear and has other units."""
        rows = rows.copy()
        rows[self._equation.state_size :] = 0
        free = self._free.transposed(rows)
        return math.sqrt(dot(self._comm, free, free))

    def _amplitude(self, w: np.ndarray) -> float:
        return global_max(self._comm, abs(w[: self._equation.state_size]))

    def _no_state(self, reached: float, singular: bool) -> InputError:
        if self.residual.linear:
            return InputError(self._equation.subject, self._equation.SINGULAR)
        return self._equation.no_state(reached, singular)
