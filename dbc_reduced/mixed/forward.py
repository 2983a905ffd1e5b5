"""The state for a given control. It starts the mixed method, and brings its steps back to the equation."""

import numpy as np

from ..errors import InputError, LinearSolveError
from ..fem.algebra import times, with_diagonal
from ..fem.parallel import global_count, global_max
from ..model.equations.residual import RESONANCE, Residual, noise_for
from ..optimize.newton import NewtonFailure, continued, newton
from .direct import DirectSolver


class Forward:
    def __init__(self, residual: Residual) -> None:
        self._residual, self._equation, self._comm = residual, residual.equation, residual.equation.comm
        self._free, self.change = self._equation.free_unknowns(), self._equation.change
        self._solver = DirectSolver(self._equation.mesh.geometric_dimension, {}, self._equation.definite)
        self._factorised, self.solves = False, 0

    def first(self, g: np.ndarray) -> np.ndarray:
        self._aim_at(g)
        shares = [0.0]
        for guess in (
            [0 * self._held_values] if self._residual.linear else self._residual.guesses(self._held_values)
        ):
            try:
                if not self._residual.linear:
                    return continued(self, guess, self._equation.continuation)
                w = guess + self.step(guess, 0)
                return w + self.step(w, 0)
            except NewtonFailure as failure:
                shares.append(failure.share)
        raise self._no_state(max(shares), singular=False)

    def near(self, g: np.ndarray, w: np.ndarray) -> np.ndarray | None:
        self._aim_at(g)
        try:
            return newton(self, w, 12, 1 / 32)
        except NewtonFailure:
            return None

    def require_regular(self, w: np.ndarray) -> None:
        """The saddle system can be regular although the control does not determine the state."""
        if self._equation.well_posed or self._comm.allreduce(self._free.size) == 0:
            return
        self._factorise(w)
        noise = self._free.transposed(noise_for(self._jacobian))
        try:
            regular = global_max(self._comm, abs(self._solver.correction(noise))) < RESONANCE
        except LinearSolveError:
            regular = False
        if not regular:
            raise self._no_state(0, singular=True)

    def _no_state(self, share: float, singular: bool) -> InputError:
        if self._residual.linear:
            return InputError(self._equation.subject, self._equation.SINGULAR)
        return self._equation.no_state(share, singular)

    def step(self, w: np.ndarray, accuracy: float) -> np.ndarray:
        jump = np.where(self._equation.dirichlet, self._held_values - w, 0)
        value = self._residual.value(w, self._g)
        if global_count(self._comm, ~np.isfinite(value)):
            raise NewtonFailure
        if (
            global_count(self._comm, value) + global_count(self._comm, jump) == 0
            or self._comm.allreduce(self._free.size) == 0
        ):
            return jump
        self.solves += not (self._factorised and self._residual.linear)
        self._factorise(w)
        try:
            correction = self._solver.correction(self._free.transposed(value + times(self._jacobian, jump)))
        except LinearSolveError as error:
            raise NewtonFailure from error
        return jump + self._free.apply(correction)

    def defect(self, w: np.ndarray) -> float:
        value = self._free.transposed(self._residual.value(w, self._g))[: self._state_unknowns]
        return float(np.sqrt(self._comm.allreduce(value @ value)))

    @property
    def _state_unknowns(self) -> int:
        size = self._equation.state_size
        return int((self._equation.dofs.distinct[:size] & ~self._equation.dirichlet[:size]).sum())

    def _aim_at(self, g: np.ndarray) -> None:
        self._g, self._held_values = g, self._equation.boundary_values(g)

    def _factorise(self, w: np.ndarray) -> None:
        if not (self._factorised and self._residual.linear):
            self._jacobian, size = self._residual.jacobian(w), self._free.size
            matrix = with_diagonal(self._free.restrict(self._jacobian))
            self._solver.factorise(matrix, np.zeros(size, dtype=bool), np.ones(size))
            self._factorised = True
