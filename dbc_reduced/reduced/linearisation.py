"""Solves with the Jacobian of a residual, or with its transpose, on the unknowns that are not held."""

import numpy as np
from firedrake.petsc import PETSc

from ..fem.algebra import dot, times
from ..fem.parallel import global_count, global_max
from ..model.equations.residual import RESONANCE, Residual, noise_for
from .linear_solver import ACCURACY, LinearSolver, SingularOperator
from .solver_choice import Options, SolverChoice


class Factorisation:
    """The solver of a linear equation, which a later solve may borrow."""

    def __init__(self, solver: LinearSolver, fingerprint: tuple[np.ndarray, ...], options: Options) -> None:
        self.solver, self._fingerprint, self._options = solver, fingerprint, options

    def serves(self, fingerprint: tuple[np.ndarray, ...], options: Options) -> bool:
        return options == self._options and all(map(np.array_equal, fingerprint, self._fingerprint))


class Linearisation:
    """A linear equation is factorised once. `solves` counts the linear solves.

    Solves in the `rough_roles` may stop early; `unfinished` holds the roles whose last solve did.
    """

    def __init__(self, residual: Residual, options: Options, lent: tuple[object, ...]) -> None:
        self._residual, self._equation, self._options = residual, residual.equation, options
        self._comm, self._free = self._equation.comm, self._equation.free_unknowns()
        self._lent = [other for other in lent if isinstance(other, Factorisation)]
        self.factorisation: Factorisation | None = None
        self.solves = 0
        self._solver: LinearSolver | None = None
        self._point: np.ndarray | None = None
        self._guesses: dict[str, np.ndarray] = {}
        self.rough_roles: set[str] = set()
        self.unfinished: set[str] = set()

    def at(self, w: np.ndarray) -> PETSc.Mat:
        """Linearise there. Returns the whole Jacobian."""
        if self._point is None or not (
            self._residual.linear or global_count(self._comm, w != self._point) == 0
        ):
            self._point, self._jacobian = None, self._residual.jacobian(w)
            if not np.isfinite(self._jacobian.norm()):
                raise SingularOperator("the state operator is not finite")
            if self._solver is not None:
                self._solver.update(self._free.restrict(self._jacobian))
            elif self._residual.linear:
                self._borrow_or_factorise()
            else:
                self._solver = self._new_solver()
            self._point = w
        return self._jacobian

    def expire(self, factors: bool = False) -> None:
        """The equation has changed, or its `factors` are of no use."""
        self._point, self._solver = None, None if factors else self._solver

    def inverse(
        self, load: np.ndarray, transposed: bool = False, role: str = "", accuracy: float = ACCURACY
    ) -> np.ndarray:
        """A solve in a named role starts from the last such result, which helps an iterative solver."""
        reduced = self._free.transposed(self._compatible(load))
        self.unfinished.discard(role)
        if self._solver is None or global_count(self._comm, reduced) == 0:
            return np.zeros(len(load))
        self.solves += 1
        unit, guess = global_max(self._comm, abs(reduced)), self._guesses.get(role)  # against overflow
        start, rough = None if guess is None else guess / unit, role in self.rough_roles
        solution = unit * self._solver.solve(reduced / unit, transposed, start, accuracy, rough)
        if self._solver.was_rough:
            self.unfinished.add(role)
        if role:
            self._guesses[role] = solution
        return self._equation.without_nullspace(self._free.apply(solution))

    def norm_of(self, residual: np.ndarray) -> float:
        reduced = self._free.transposed(self._compatible(residual))
        return 0.0 if self._solver is None else self._solver.scaled_norm(reduced)

    def require_regular(self) -> None:
        if not self._equation.well_posed and self._solver is not None:
            self.solves += 1
            if not self._solver.growth(self._free.transposed(noise_for(self._jacobian))) < RESONANCE:
                raise SingularOperator("the state operator is singular")

    def _new_solver(self) -> LinearSolver | None:
        if self._comm.allreduce(self._free.size) == 0:
            return None
        choice = SolverChoice(self._equation.mesh.geometric_dimension, self._equation.definite, self._options)
        return LinearSolver(self._free.restrict(self._jacobian), choice)

    def _borrow_or_factorise(self) -> None:
        """The operator's action on noise shows any change of coordinates or coefficients."""
        noise = np.random.default_rng(0).random(self._equation.dofs.size)
        fingerprint = self._free.columns, times(self._jacobian, noise)
        for lent in self._lent:
            if all(self._comm.allgather(lent.serves(fingerprint, self._options))):
                self.factorisation, self._solver = lent, lent.solver
                return
        if (solver := self._new_solver()) is not None:
            self.factorisation, self._solver = Factorisation(solver, fingerprint, self._options), solver
            self.require_regular()

    def _compatible(self, load: np.ndarray) -> np.ndarray:
        """With a net flux, div u becomes a constant in place of zero."""
        for gauge in self._equation.nullspace:
            load = load - gauge.weight * dot(self._comm, gauge.mode, load) / dot(
                self._comm, gauge.mode, gauge.weight
            )
        return load
