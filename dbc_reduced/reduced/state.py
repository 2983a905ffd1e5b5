"""The state's solver: the map from the boundary values g to the unknowns w of F(w, g) = 0."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from firedrake.petsc import PETSc

from ..errors import InputError, LinearSolveError
from ..fem.algebra import times
from ..fem.parallel import global_count
from ..model.equations.equation import Equation
from ..model.equations.residual import Residual
from .jacobian import Factorisation, Jacobian
from .linear_solver import KrylovFailure, SingularOperator
from .newton import FROM_NEARBY, Newton
from .solver_choice import Options


@dataclass(frozen=True)
class State:
    """The unknowns w for the boundary values g. They are NaN if there is no solution."""

    g: np.ndarray
    w: np.ndarray
    exact: bool = True


@dataclass(frozen=True)
class Adjoint:
    """The multiplier ψ of the equation for a functional of w, and that functional's derivative by g."""

    values: np.ndarray
    derivative: np.ndarray
    exact: bool = True


class StateSolver(Protocol):
    """Forward, tangent and adjoint solves, on the owned values. All ranks take part in each call.

    A solve that is given an earlier result as its `guess`, and need not be `exact`, may stop early.
    """

    @property
    def linear(self) -> bool:
        """Whether w is affine in g."""

    @property
    def solves(self) -> int:
        """The number of linear solves so far."""

    @property
    def factorisation(self) -> Factorisation | None:
        """What a later solve may borrow."""

    def forward(self, g: np.ndarray, guess: State | None = None, exact: bool = True) -> State:
        """Without a guess, it raises an `InputError` if there is no state."""

    def tangent(self, state: State, direction: np.ndarray) -> np.ndarray:
        """dw/dg direction."""

    def adjoint(
        self, state: State, dual: np.ndarray, guess: Adjoint | None = None, exact: bool = True
    ) -> Adjoint:
        """For the functional dual·w."""

    def second_order_load(self, state: State, adjoint: Adjoint, tangent: np.ndarray) -> np.ndarray:
        """∂²(ψ·F)/∂w² tangent, which the equation adds to the load of the second-order adjoint."""

    def rounding_error(self, state: State) -> np.ndarray:
        """A sample of what the last digits of the operator do to w, if a resonance may amplify them."""


class SteadyState:
    """The `StateSolver` of any steady residual. Tangent and adjoint use the forward solve's factors."""

    def __init__(self, residual: Residual, options: Options, lent: tuple[object, ...] = ()) -> None:
        self._residual = residual
        self.linear = residual.linear
        self._comm = residual.equation.comm
        self._jacobian = Jacobian(residual, options, lent)
        self._has_options = bool(options)
        self._controlled = np.flatnonzero(self._equation.controlled)

    @property
    def _equation(self) -> Equation:
        return self._residual.equation  # in time, that of the residual's present level

    @property
    def solves(self) -> int:
        return self._jacobian.solves

    @property
    def factorisation(self) -> Factorisation | None:
        return self._jacobian.factorisation

    def forward(self, g: np.ndarray, guess: State | None = None, exact: bool = True) -> State:
        if self._residual.linear:
            return self._linear_state(g, guess, exact)
        newton = Newton(self._residual, self._jacobian, g, self._has_options)
        if guess is None:
            return State(g, self._first_state(newton, g))
        w = newton.solve(guess.w, FROM_NEARBY).w
        return State(g, np.full(len(guess.w), np.nan) if w is None else w)

    def tangent(self, state: State, direction: np.ndarray, carried: np.ndarray | float = 0.0) -> np.ndarray:
        """`carried` is a further change of the residual."""
        lifted = np.zeros(len(state.w))
        lifted[self._controlled] = direction[self._controlled]
        try:
            load = times(self._jacobian.at(state.w), lifted) + carried
            if self._residual.coupling is not None:
                load += times(self._residual.coupling, direction)
            return lifted - self._jacobian.solve(load).values
        except LinearSolveError as error:
            self._excuse_fold(error)
            return lifted + np.nan

    def adjoint(
        self, state: State, dual: np.ndarray, guess: Adjoint | None = None, exact: bool = True
    ) -> Adjoint:
        derivative = np.zeros(len(state.g))
        undefined = Adjoint(np.broadcast_to(np.nan, len(dual)), np.broadcast_to(np.nan, len(derivative)))
        if global_count(self._comm, ~(np.isfinite(dual) & np.isfinite(state.w))):
            return undefined
        try:
            matrix = self._jacobian.at(state.w)
            found = self._jacobian.solve(-dual, True, None if guess is None else guess.values, exact=exact)
        except LinearSolveError as error:
            self._excuse_fold(error)
            return undefined
        if self._equation.imposes_strongly:
            reaction = dual + times(matrix, found.values, transposed=True)
            derivative[self._controlled] = reaction[self._controlled]
        if self._residual.coupling is not None:
            derivative += times(self._residual.coupling, found.values, transposed=True)
        return Adjoint(found.values, derivative, found.exact)

    def second_order_load(self, state: State, adjoint: Adjoint, tangent: np.ndarray) -> np.ndarray:
        return self._residual.hessian_action(state.w, adjoint.values, tangent)

    def rounding_error(self, state: State, carried: np.ndarray | float = 0.0) -> np.ndarray:
        if self._equation.well_posed:
            return np.zeros(len(state.w))
        signs = np.random.default_rng(self._comm.rank).choice([-0.5, 0.5], len(state.w))
        try:
            terms = self._jacobian.at(state.w).getDiagonal().array * state.w
            return self._jacobian.solve(np.finfo(float).eps * signs * terms - carried).values
        except LinearSolveError as error:
            self._excuse_fold(error)
            return state.w + np.nan

    def jacobian_at(self, state: State) -> PETSc.Mat | None:
        """∂F/∂w with its Dirichlet rows and columns, or None where the state has no derivative."""
        try:
            return self._jacobian.at(state.w)
        except LinearSolveError as error:
            self._excuse_fold(error)
            return None

    def expire(self) -> None:
        """The residual's operator has changed."""
        self._jacobian.expire()

    def _excuse_fold(self, error: LinearSolveError) -> None:
        """Raise the error again, unless it shows that a nonlinear equation's state has no derivative."""
        if self._residual.linear or isinstance(error, KrylovFailure):
            raise error
        if self._has_options and not isinstance(error, SingularOperator):
            raise error
        self._jacobian.expire(factors=True)

    def _linear_state(self, g: np.ndarray, guess: State | None, exact: bool) -> State:
        w = self._equation.boundary_values(g)
        dirichlet = self._equation.dirichlet
        count = global_count(self._comm, dirichlet)
        if self._equation.superposes and count:
            # From the mean, the solve is accurate relative to the variation, which may be far smaller.
            w[~dirichlet] = self._comm.allreduce(float(w.sum())) / count
        residual = self._residual.value(w, g)
        if global_count(self._comm, ~np.isfinite(residual)):
            if guess is None:
                raise InputError(self._equation.subject, "its residual is NaN or infinite")
            return State(g, w + np.nan)
        try:
            self._jacobian.at(w)
        except SingularOperator:
            raise InputError(self._equation.subject, self._equation.SINGULAR) from None
        found = self._jacobian.solve(residual, False, None if guess is None else w - guess.w, exact=exact)
        return State(g, w - found.values, found.exact)

    def _first_state(self, newton: Newton, g: np.ndarray) -> np.ndarray:
        furthest = 0.0
        was_singular = False
        for guess in self._residual.guesses(self._equation.boundary_values(g)):
            attempt = newton.by_continuation(guess)
            furthest = max(furthest, attempt.parameter)
            was_singular |= attempt.was_singular
            if attempt.w is not None:
                if self._is_regular(attempt.w):
                    return attempt.w
                was_singular = True
        raise self._equation.no_state(furthest, was_singular)

    def _is_regular(self, w: np.ndarray) -> bool:
        try:
            self._jacobian.at(w)
            self._jacobian.require_regular()
        except KrylovFailure:
            raise
        except LinearSolveError:
            self._jacobian.expire(factors=True)
            return False
        return True
