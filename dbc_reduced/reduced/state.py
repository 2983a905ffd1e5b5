"""The map from g to the solution w of any residual, with its tangent and adjoint on the same factors."""

from contextlib import AbstractContextManager
from functools import cached_property

import numpy as np

from ..domain.algebra import dot, times
from ..equations.residual import RESONANCE, Residual, noise_for
from ..errors import InputError, LinearSolveError
from ..optimize.newton import NewtonFailure, continued, newton
from ..parallel import global_count, global_max
from .linear_solver import ACCURACY, LinearSolver, SingularOperator
from .solver_choice import Options, SolverChoice

TRIAL_STEPS = 12


class Factorisation:
    """The solver of a linear equation, which a later solve may borrow."""

    def __init__(self, solver: LinearSolver, fingerprint: tuple[np.ndarray, ...], options: Options) -> None:
        self.solver, self._fingerprint, self._options = solver, fingerprint, options

    def serves(self, fingerprint: tuple[np.ndarray, ...], options: Options) -> bool:
        return options == self._options and all(map(np.array_equal, fingerprint, self._fingerprint))


class StateSolver:
    """Arrays are flat. `solves` counts the linear solves."""

    def __init__(self, residual: Residual, options: Options, lent: tuple[object, ...] = ()) -> None:
        self.residual, self.equation, self.solves = residual, residual.equation, 0
        self._comm, self._options = self.equation.comm, options
        self._lent = [other for other in lent if isinstance(other, Factorisation)]
        pinned = np.any([self.equation.held, *(gauge.pinned for gauge in self.equation.gauges)], axis=0)
        self._free = self.equation.dofs.embedding(~pinned)
        self._controlled = np.flatnonzero(self.equation.controlled)
        self.factorisation: Factorisation | None = None
        self._solver: LinearSolver | None = None
        self._linearised_at: np.ndarray | None = None
        self._guesses: dict[str, np.ndarray] = {}
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        self._start: np.ndarray | None = None
        self._valued: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    def solve(self, g: np.ndarray) -> np.ndarray:
        """NaN where Newton's method fails, except at the first control: that is an error."""
        if self._last is None or global_count(self._comm, g != self._last[0]):
            self._g = g
            try:
                self._last = (
                    g.copy(),
                    self._solve_linear() if self.residual.linear else self._solve_nonlinear(),
                )
            except SingularOperator:
                raise InputError(self.equation.subject, self.equation.SINGULAR) from None
        return self._last[1]

    def start_from(self, w: np.ndarray) -> None:
        """Newton's method starts here from now on."""
        self._start = w

    @cached_property
    def uncontrolled(self) -> np.ndarray:
        """u_f: the solution for g = 0."""
        return self.solve(np.zeros(self.equation.boundary.dofs.size))

    def tangent(self, w: np.ndarray, direction: np.ndarray) -> np.ndarray:
        self._linearise(w)
        lifted = np.zeros(len(w))
        lifted[self._controlled] = direction[self._controlled]
        load = times(self._jacobian, lifted)
        if self.residual.coupling is not None:
            load += times(self.residual.coupling, direction)
        return self.equation.gauged(lifted - self._inverse(load))

    def pull_back(self, w: np.ndarray, dual: np.ndarray, role: str = "") -> tuple[np.ndarray, np.ndarray]:
        """The tangent's transpose, applied to `dual`, and the adjoint state that it takes."""
        size = self.equation.boundary.dofs.size
        if global_count(self._comm, ~np.isfinite(dual)) or global_count(self._comm, ~np.isfinite(w)):
            return np.full(size, np.nan), np.full(len(w), np.nan)  # as at a trial point with no cost
        self._linearise(w)
        adjoint, result = (
            -self.equation.gauged(self._inverse(dual, transposed=True, role=role)),
            np.zeros(size),
        )
        if self.equation.imposes_strongly:
            result[self._controlled] = (dual + times(self._jacobian, adjoint, transposed=True))[
                self._controlled
            ]
        if self.residual.coupling is not None:
            result += times(self.residual.coupling, adjoint, transposed=True)
        return result, adjoint

    def step(self, w: np.ndarray, accuracy: float) -> np.ndarray:
        jump = np.where(self.equation.held, self.equation.boundary_values(self._g) - w, 0)
        value = self._value(w)
        if global_count(self._comm, ~np.isfinite(value)):
            raise NewtonFailure
        try:
            self._linearise(w)
            return jump - self.equation.gauged(
                self._inverse(value + times(self._jacobian, jump), accuracy=accuracy)
            )
        except LinearSolveError as error:
            if self._options and not isinstance(error, SingularOperator):
                raise
            self._solver = self._linearised_at = None
            self._was_singular = True
            raise NewtonFailure from error

    def defect(self, w: np.ndarray) -> float:
        residual = self._free.transposed(self._compatible(self._value(w)))
        return 0.0 if self._solver is None else self._solver.scaled_norm(residual)

    def change(self, w: np.ndarray, step: np.ndarray) -> float:
        return self.equation.change(w, step)

    def _solve_linear(self) -> np.ndarray:
        w = self.equation.boundary_values(self._g)
        value = self.residual.value(w, self._g)
        if global_count(self._comm, ~np.isfinite(value)) and self._last is None:
            raise InputError(self.equation.subject, "its residual is NaN or infinite")
        self._linearise(w)
        return w - self.equation.gauged(self._inverse(value, role="state"))

    def _solve_nonlinear(self) -> np.ndarray:
        if self._start is not None:
            try:
                return newton(self, self._start, TRIAL_STEPS, 1 / 32)
            except NewtonFailure:
                return np.full(len(self._start), np.nan)
        failures, self._was_singular = [], False
        for guess in self.residual.guesses(self.equation.boundary_values(self._g)):
            try:
                self._start = continued(self, guess, self._eased)
                self._linearise(self._start)
                self._require_regular()
                return self._start
            except NewtonFailure as failure:
                failures.append(failure.share)
        cause = self.equation.failure(max(failures))
        raise InputError(
            self.equation.subject, cause + "; its linearisation is singular" * self._was_singular
        )

    def _eased(self, share: float) -> AbstractContextManager[bool]:
        self._linearised_at = self._valued = None
        return self.equation.eased(share)

    def _value(self, w: np.ndarray) -> np.ndarray:
        known = self._valued
        if known is None or known[1] is not self._g or global_count(self._comm, w != known[0]):
            self._valued = known = w, self._g, self.residual.value(w, self._g)
        return known[2]

    def _linearise(self, w: np.ndarray) -> None:
        at = self._linearised_at
        if at is not None and (self.residual.linear or global_count(self._comm, w != at) == 0):
            return
        self._jacobian, self._linearised_at = self.residual.jacobian(w), w
        if not np.isfinite(self._jacobian.norm()):
            self._linearised_at = None
            raise SingularOperator("the state operator is not finite")
        if self._solver is not None:
            self._solver.update(self._free.restrict(self._jacobian))
        elif self.residual.linear:
            self._borrow_or_factorise()
        else:
            self._solver = self._new_solver()

    def _new_solver(self) -> LinearSolver | None:
        if self._comm.allreduce(self._free.size) == 0:
            return None
        matrix, dimension = self._free.restrict(self._jacobian), self.equation.mesh.geometric_dimension
        return LinearSolver(matrix, SolverChoice(dimension, self.equation.definite, self._options))

    def _borrow_or_factorise(self) -> None:
        """The operator's action on noise shows any change of coordinates or coefficients."""
        noise = np.random.default_rng(0).random(self.equation.dofs.size)
        fingerprint = self._free.columns, times(self._jacobian, noise)
        for lent in self._lent:
            if all(self._comm.allgather(lent.serves(fingerprint, self._options))):
                self.factorisation, self._solver = lent, lent.solver
                return
        if (solver := self._new_solver()) is not None:
            self.factorisation, self._solver = Factorisation(solver, fingerprint, self._options), solver
            self._require_regular()

    def _require_regular(self) -> None:
        if not self.equation.well_posed and self._solver is not None:
            self.solves += 1
            if not self._solver.growth(self._free.transposed(noise_for(self._jacobian))) < RESONANCE:
                raise SingularOperator("the state operator is singular")

    def _inverse(
        self, load: np.ndarray, transposed: bool = False, role: str = "", accuracy: float = ACCURACY
    ) -> np.ndarray:
        """A solve in a named role starts from the last such result, which helps an iterative solver."""
        reduced = self._free.transposed(self._compatible(load))
        if self._solver is None or global_count(self._comm, reduced) == 0:
            return np.zeros(len(load))
        self.solves += 1
        unit, guess = global_max(self._comm, abs(reduced)), self._guesses.get(role)  # against overflow
        solution = unit * self._solver.solve(
            reduced / unit, transposed, None if guess is None else guess / unit, accuracy
        )
        if role:
            self._guesses[role] = solution
        return self._free.apply(solution)

    def _compatible(self, load: np.ndarray) -> np.ndarray:
        """With a net flux, div u becomes a constant in place of zero."""
        for gauge in self.equation.gauges:
            load = load - gauge.weight * dot(self._comm, gauge.mode, load) / dot(
                self._comm, gauge.mode, gauge.weight
            )
        return load
