"""The map from g to the solution w of any residual, with its tangent and adjoint on the same factors."""

from contextlib import AbstractContextManager
from functools import cached_property

import numpy as np

from ..errors import InputError, LinearSolveError
from ..fem.algebra import times
from ..fem.parallel import global_count
from ..model.equations.residual import Residual
from ..optimize.newton import NewtonFailure, continued, newton
from .linear_solver import SingularOperator
from .linearisation import Linearisation
from .solver_choice import Options

TRIAL_STEPS, SHORTEST_TRIAL = 12, 1 / 32


class StateSolver:
    """Arrays are flat."""

    def __init__(self, residual: Residual, options: Options, lent: tuple[object, ...] = ()) -> None:
        self.residual, self.equation, self._comm = residual, residual.equation, residual.equation.comm
        self.linearisation = Linearisation(residual, options, lent)
        self._has_options, self._controlled = bool(options), np.flatnonzero(self.equation.controlled)
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        self._start: np.ndarray | None = None

    def solve(self, g: np.ndarray) -> np.ndarray:
        """NaN where Newton's method fails, except at the first control: that is an error."""
        if self._last is None or global_count(self._comm, g != self._last[0]):
            try:
                self._last = (
                    g.copy(),
                    self._solve_linear(g) if self.residual.linear else self._solve_nonlinear(g),
                )
            except SingularOperator:
                raise InputError(self.equation.subject, self.equation.SINGULAR) from None
        return self._last[1]

    def start_from(self, w: np.ndarray) -> None:
        """Newton's method starts here from now on."""
        self._start = w

    def sharpen(self) -> bool:
        """No solve is rough from now on. Returns whether the last results were."""
        self.linearisation.rough_roles.clear()
        if "state" in self.linearisation.unfinished and self._last is not None:
            self._last = self._last[0], self._solve_linear(self._last[0])
            return True
        return bool(self.linearisation.unfinished)

    @cached_property
    def uncontrolled(self) -> np.ndarray:
        """u_f: the solution for g = 0."""
        return self.solve(np.zeros(self.equation.boundary.dofs.size))

    def tangent(self, w: np.ndarray, direction: np.ndarray) -> np.ndarray:
        lifted = np.zeros(len(w))
        lifted[self._controlled] = direction[self._controlled]
        load = times(self.linearisation.at(w), lifted)
        if self.residual.coupling is not None:
            load += times(self.residual.coupling, direction)
        return lifted - self.linearisation.inverse(load)

    def pull_back(self, w: np.ndarray, dual: np.ndarray, role: str = "") -> tuple[np.ndarray, np.ndarray]:
        """The tangent's transpose, applied to `dual`, and the adjoint state that it takes."""
        result = np.zeros(self.equation.boundary.dofs.size)
        if global_count(self._comm, ~(np.isfinite(dual) & np.isfinite(w))):
            return result + np.nan, np.full(len(w), np.nan)  # as at a trial point with no cost
        jacobian = self.linearisation.at(w)
        adjoint = -self.linearisation.inverse(dual, transposed=True, role=role)
        if self.equation.imposes_strongly:
            result[self._controlled] = (dual + times(jacobian, adjoint, transposed=True))[self._controlled]
        if self.residual.coupling is not None:
            result += times(self.residual.coupling, adjoint, transposed=True)
        return result, adjoint

    def _solve_linear(self, g: np.ndarray) -> np.ndarray:
        w, held = self.equation.boundary_values(g), self.equation.dirichlet
        if self.equation.superposes and (count := global_count(self._comm, held)):
            # From the mean, the solve is accurate relative to the variation, which may be far smaller.
            w[~held] = self._comm.allreduce(float(w.sum())) / count
        value = self.residual.value(w, g)
        if global_count(self._comm, ~np.isfinite(value)):
            if self._last is None:
                raise InputError(self.equation.subject, "its residual is NaN or infinite")
            return w + np.nan
        self.linearisation.at(w)
        return w - self.linearisation.inverse(value, role="state")

    def _solve_nonlinear(self, g: np.ndarray) -> np.ndarray:
        system = _NewtonSystem(self.residual, self.linearisation, g, self._has_options)
        if self._start is not None:
            try:
                return newton(system, self._start, TRIAL_STEPS, SHORTEST_TRIAL)
            except NewtonFailure:
                return self._start + np.nan
        shares = []
        for guess in self.residual.guesses(self.equation.boundary_values(g)):
            try:
                self._start = continued(system, guess, system.continuation)
            except NewtonFailure as failure:
                shares.append(failure.share)
                continue
            try:
                self.linearisation.at(self._start)
                self.linearisation.require_regular()
                return self._start
            except LinearSolveError:
                system.was_singular, self._start = True, None
                self.linearisation.expire(factors=True)
        raise self.equation.no_state(max(shares, default=0), system.was_singular)


class _NewtonSystem:
    """F(w, g) = 0 for one g."""

    def __init__(
        self, residual: Residual, linearisation: Linearisation, g: np.ndarray, has_options: bool
    ) -> None:
        self._residual, self._linearisation, self._equation = residual, linearisation, residual.equation
        self._g, self._goal, self._has_options = g, residual.equation.boundary_values(g), has_options
        self._known: tuple[np.ndarray, np.ndarray] | None = None
        self.change, self.was_singular = self._equation.change, False

    def step(self, w: np.ndarray, accuracy: float) -> np.ndarray:
        jump, value = np.where(self._equation.dirichlet, self._goal - w, 0), self._value(w)
        if global_count(self._equation.comm, ~np.isfinite(value)):
            raise NewtonFailure
        try:
            load = value + times(self._linearisation.at(w), jump)
            return jump - self._linearisation.inverse(load, accuracy=accuracy)
        except LinearSolveError as error:
            if self._has_options and not isinstance(error, SingularOperator):
                raise
            self._linearisation.expire(factors=True)
            self.was_singular = True
            raise NewtonFailure from error

    def defect(self, w: np.ndarray) -> float:
        return self._linearisation.norm_of(self._value(w))

    def continuation(self, share: float) -> AbstractContextManager[bool]:
        self._known = None
        self._linearisation.expire()
        return self._equation.continuation(share)

    def _value(self, w: np.ndarray) -> np.ndarray:
        if self._known is None or global_count(self._equation.comm, w != self._known[0]):
            self._known = w, self._residual.value(w, self._g)
        return self._known[1]
