"""Solves with the Jacobian of a residual, or with its transpose, away from the Dirichlet nodes."""

from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from ..fem.algebra import dot, times
from ..fem.parallel import global_count, global_max
from ..model.equations.residual import RESONANCE, Residual, noise_for
from .linear_solver import ACCURACY, LinearSolution, LinearSolver, SingularOperator
from .solver_choice import Options, SolverChoice


@dataclass(frozen=True)
class Factorisation:
    """The solver of a linear equation, which a later solve with the same operator may borrow.

    The operator's action on noise shows any change of coordinates or coefficients.
    """

    solver: LinearSolver
    unknowns: np.ndarray
    action_on_noise: np.ndarray
    options: Options


class Jacobian:
    """∂F/∂w at one point at a time. A linear equation is factorised once. `solves` counts the solves."""

    def __init__(self, residual: Residual, options: Options, lent: tuple[object, ...]) -> None:
        self._residual = residual
        self._equation = residual.equation
        self._comm = residual.equation.comm
        self._options = options
        self._free = residual.equation.free_unknowns()
        self._lent = [other for other in lent if isinstance(other, Factorisation)]
        self._solver: LinearSolver | None = None
        self._point: np.ndarray | None = None
        self.factorisation: Factorisation | None = None
        self.solves = 0

    @property
    def iterations(self) -> int:
        """Of the Krylov method, in all solves with the present solver."""
        return 0 if self._solver is None else self._solver.iterations

    def at(self, w: np.ndarray) -> PETSc.Mat:
        """Linearise there. Returns the whole matrix, with its Dirichlet rows and columns."""
        if self._point is not None and (
            self._residual.linear or global_count(self._comm, w != self._point) == 0
        ):
            return self._matrix
        self._point = None
        self._matrix: PETSc.Mat = self._residual.jacobian(w)
        if not np.isfinite(self._matrix.norm()):
            raise SingularOperator("the state operator is not finite")
        if self._solver is not None:
            self._solver.update(self._free.restrict(self._matrix))
        elif self._residual.linear:
            self._borrow_or_factorise()
        else:
            self._solver = self._new_solver()
        self._point = w
        return self._matrix

    def expire(self, factors: bool = False) -> None:
        """The equation has changed, or its `factors` are of no use."""
        self._point = None
        if factors:
            self._solver = None

    def solve(
        self,
        load: np.ndarray,
        transposed: bool = False,
        guess: np.ndarray | None = None,
        accuracy: float = ACCURACY,
        exact: bool = True,
    ) -> LinearSolution:
        """The solution vanishes at the Dirichlet nodes. A guess, such as the last one, helps an iteration."""
        reduced = self._free.transposed(self._compatible(load))
        if global_count(self._comm, ~np.isfinite(reduced)):
            return LinearSolution(np.full(len(load), np.nan))
        size = global_max(self._comm, abs(reduced))  # divided out, against overflow
        if self._solver is None or size <= 0:
            return LinearSolution(np.zeros(len(load)))
        self.solves += 1
        start = None
        if guess is not None and self._solver.takes_guesses:
            start = self._free.transposed(self._pinned(guess) * self._equation.dofs.distinct) / size
        found = self._solver.solve(reduced / size, transposed, start, accuracy, exact)
        values = self._equation.without_nullspace(self._free.apply(size * found.values))
        return LinearSolution(values, found.exact)

    def norm_of(self, residual: np.ndarray) -> float:
        reduced = self._free.transposed(self._compatible(residual))
        return 0.0 if self._solver is None else self._solver.scaled_norm(reduced)

    def require_regular(self) -> None:
        """Raise `SingularOperator` at a resonance."""
        if not self._equation.well_posed and self._solver is not None:
            self.solves += 1
            if not self._solver.growth(self._free.transposed(noise_for(self._matrix))) < RESONANCE:
                raise SingularOperator("the state operator is singular")

    def _new_solver(self) -> LinearSolver | None:
        if self._comm.allreduce(self._free.size) == 0:
            return None
        return LinearSolver(self._free.restrict(self._matrix), SolverChoice(self._equation, self._options))

    def _borrow_or_factorise(self) -> None:
        action = times(self._matrix, np.random.default_rng(0).random(self._equation.dofs.size))
        for lent in self._lent:
            is_same = np.array_equal(lent.unknowns, self._free.columns) and np.array_equal(
                lent.action_on_noise, action
            )
            if all(self._comm.allgather(is_same and lent.options == self._options)):
                self.factorisation = lent
                self._solver = lent.solver
                return
        self._solver = self._new_solver()
        if self._solver is not None:
            self.factorisation = Factorisation(self._solver, self._free.columns, action, self._options)
            self.require_regular()

    def _compatible(self, load: np.ndarray) -> np.ndarray:
        """The load without its part along the nullspace. With a net flux, div u so becomes a constant."""
        for null in self._equation.nullspace:
            load = load - null.weight * dot(self._comm, null.mode, load) / dot(
                self._comm, null.mode, null.weight
            )
        return load

    def _pinned(self, w: np.ndarray) -> np.ndarray:
        """w, shifted along the nullspace to vanish at the unknowns that the solver pins."""
        for null in self._equation.nullspace:
            w = w - null.mode * dot(self._comm, null.pinned * self._equation.dofs.distinct, w)
        return w
