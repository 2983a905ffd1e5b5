"""One factorisation or multigrid set-up, and solves whose accuracy is checked."""

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from ..errors import LinearSolveError
from ..fem.algebra import owned_rows, times, vector
from ..fem.parallel import global_max
from ..fem.progress import announce
from .gmres import quick_gmres
from .solver_choice import RESCUE_LIMIT, SolverChoice, balancing, without_zeros

ACCURACY = 1e-12
ROUGH = 1e-4  # by this factor a rough solve improves on its guess
ROUNDING = 50 * np.finfo(float).eps
REFINEMENTS = 6
FACTORISATION = 20  # costs about this many solves; old factors may waste as many, and are then renewed
SLOW = 60  # multigrid cycles for one solve
KRYLOV_DEFAULTS = {"ksp_rtol": ACCURACY / 4, "ksp_atol": 0.0, "ksp_max_it": 2000}
OUT_OF_WORKSPACE, SINGULAR = (-8, -9), (-6, -10)  # what MUMPS reports


class SingularOperator(LinearSolveError):
    pass


class LinearSolver:
    """Solves with a matrix or its transpose. After `update`, the old factors precondition the new matrix.

    It takes its matrices over, and changes them.
    """

    def __init__(self, matrix: PETSc.Mat, choice: SolverChoice) -> None:
        self._comm, self._choice = matrix.comm.tompi4py(), choice
        self._scale = 1.0 if choice.definite else balancing(matrix)
        self._take(without_zeros(matrix) if choice.definite else matrix)
        self.ksp: PETSc.KSP = PETSc.KSP()
        self._factorise()

    def update(self, matrix: PETSc.Mat) -> None:
        self._take(matrix)
        self._stale = True

    def solve(
        self,
        load: np.ndarray,
        transposed: bool = False,
        guess: np.ndarray | None = None,
        accuracy: float = ACCURACY,
        rough: bool = False,
    ) -> np.ndarray:
        """Loose options lead to more steps, not to a loose result.

        With `rough`, an iteration may stop early; `was_rough` then says so.
        """
        load, start = self._scale * load, None if guess is None else guess / self._scale
        solution = self._improved(load, transposed, start) if rough and start is not None else None
        self.was_rough = solution is not None
        if solution is not None:
            return self._scale * solution
        if self._stale:
            if (solution := self._with_old_factors(load, transposed, start, accuracy)) is not None:
                return self._scale * solution
            self._factorise()
        allowed = accuracy * self._norm(load / self._row_sizes)
        solution = self._apply(load, transposed, start if self._iterative else None)
        if self._may_turn_direct and self.ksp.getIterationNumber() > SLOW:
            self._factorise(direct=True)
        for _ in range(REFINEMENTS):
            residual = load - times(self._matrix, solution, transposed and not self._symmetric)
            if self._norm(residual / self._row_sizes) <= allowed + ROUNDING * self._norm(solution):
                return self._scale * solution
            solution += self._apply(residual, transposed)
        raise LinearSolveError(
            f"the state's solve did not reach a relative residual of {accuracy:g}; check solver_parameters"
        )

    def growth(self, load: np.ndarray) -> float:
        """The largest value of the solution, from one solve that is not checked."""
        solution = self._scale * self._apply(self._scale * load, False)
        return global_max(self._comm, np.nan_to_num(abs(solution), nan=np.inf))

    def scaled_norm(self, residual: np.ndarray) -> float:
        return self._norm(self._scale * residual)

    def _take(self, matrix: PETSc.Mat) -> None:
        if self._choice.definite:
            matrix.setOption(PETSc.Mat.Option.SPD, True)
            self._row_sizes = matrix.getDiagonal().array.copy()
        else:
            scale = vector(self._comm, np.asarray(self._scale))
            matrix.diagonalScale(scale, scale)
            self._row_sizes = np.maximum(abs(owned_rows(matrix)).sum(axis=1) / 2, np.finfo(float).tiny)
        self._matrix = matrix

    def _factorise(self, workspace: int = 1, direct: bool = False) -> None:
        announce("factorising")
        chosen = KRYLOV_DEFAULTS | self._choice.options_for(self._matrix, direct)
        chosen |= {"mat_mumps_icntl_14": 100 * workspace} if workspace > 1 else {}
        self._symmetric = self._choice.definite or chosen["pc_type"] == "cholesky"
        if self._symmetric:
            self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._iterative, self._stale = chosen["ksp_type"] != "preonly", False
        self._overdue = 0
        is_modest = self._matrix.getSize()[0] <= RESCUE_LIMIT
        self._may_turn_direct = self._iterative and is_modest and not self._choice.overrides
        self._options = OptionsManager(chosen, default_prefix="dbc_reduced_")
        self.ksp.destroy()
        self.ksp.create(self._matrix.comm).setOperators(self._matrix)
        self._call(self._options.set_from_options, self.ksp)
        self._call(self.ksp.setUp)
        if self.ksp.pc.getType() in ("lu", "cholesky") and self.ksp.pc.getFactorSolverType() == "mumps":
            report = self.ksp.pc.getFactorMatrix().getMumpsInfog
            if report(1) in OUT_OF_WORKSPACE and workspace < 100:
                self._factorise(5 * workspace, direct)
            elif report(1) in SINGULAR or report(28) > 0:  # the number of null pivots
                raise SingularOperator("the state operator is singular")

    def _improved(self, load: np.ndarray, transposed: bool, guess: np.ndarray) -> np.ndarray | None:
        """None if little would be saved, or if the iteration is slow."""
        if self._choice.overrides or not (self._stale or self._iterative):
            return None
        rest = load - times(self._matrix, guess, transposed and not self._symmetric)
        if self._norm(rest) * ROUGH < 10 * ACCURACY * self._norm(load):
            return None
        if self._stale:
            step = self._with_old_factors(rest, transposed, None, ROUGH)
        else:
            self.ksp.setTolerances(rtol=ROUGH)
            step = self._apply(rest, transposed)
            self.ksp.setTolerances(rtol=KRYLOV_DEFAULTS["ksp_rtol"])
            if self.ksp.getIterationNumber() > SLOW / 3:
                return None
        return None if step is None else guess + step

    def _with_old_factors(
        self, load: np.ndarray, transposed: bool, guess: np.ndarray | None, accuracy: float
    ) -> np.ndarray | None:
        if self._iterative or self._overdue > FACTORISATION:
            return None
        start = np.zeros(len(load)) if guess is None else guess
        rest = load if guess is None else load - times(self._matrix, guess, transposed)
        share = self._norm(rest) / self._norm(load)
        if share <= accuracy:
            return start
        if share > 1:
            start, rest, share = 0 * start, load, 1.0
        self._overdue -= 2  # as many steps as new factors would soon need too

        def inverse(v: np.ndarray) -> np.ndarray:
            self._overdue += 1
            return self._apply(v, transposed)

        step = quick_gmres(
            self._comm, lambda v: times(self._matrix, v, transposed), inverse, rest, accuracy / share
        )
        return None if step is None else start + step

    def _apply(self, load: np.ndarray, transposed: bool, guess: np.ndarray | None = None) -> np.ndarray:
        given, solution = vector(self._comm, load), vector(self._comm, 0 * load if guess is None else guess)
        self.ksp.setInitialGuessNonzero(guess is not None)
        self._call(
            self.ksp.solveTranspose if transposed and not self._symmetric else self.ksp.solve, given, solution
        )
        if (code := self.ksp.getConvergedReason()) < 0 and not self._may_turn_direct:
            reason = next(name for name, value in vars(PETSc.KSP.ConvergedReason).items() if value == code)
            raise LinearSolveError(f"the state's solve failed: {reason}")
        result = solution.array_r.copy()
        for used in (given, solution):
            used.destroy()
        return result

    def _norm(self, values: np.ndarray) -> float:
        return float(np.sqrt(self._comm.allreduce(values @ values)))

    def _call(self, action: Callable[..., object], *arguments: object) -> None:
        try:
            with self._options.inserted_options():
                action(*arguments)
        except PETSc.Error as error:
            raise LinearSolveError(f"the state's solver failed: {str(error).splitlines()[-1]}") from error
