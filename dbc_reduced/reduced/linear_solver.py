"""Linear solves whose accuracy is checked, by one factorisation or multigrid set-up."""

import gc
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from petsctools import OptionsManager

from ..errors import LinearSolveError
from ..fem.algebra import dot, owned_rows, times, vector, without_stored_zeros
from ..fem.memory import raise_if_out_of_memory
from ..fem.parallel import global_max
from ..fem.progress import announce
from .solver_choice import NEGLIGIBLE, RESCUE_LIMIT, SetUp, SolverChoice, balancing, without_zeros

ACCURACY = 1e-12  # the relative residual of a solve
FORCING = 1e-4  # an inexact solve lowers the residual of its guess by this factor
ROUNDING = 50 * np.finfo(float).eps  # the backward error that rounding alone leaves
REFINEMENTS = 6
FACTORISATION = 20  # costs about this many solves; old factors may waste as many, and are then renewed
SMALL = 1500  # unknowns, which are factorised sooner than Python takes a few steps of GMRES
SLOW = 60  # multigrid cycles for one solve
DEEPEST = 1e-8  # what GMRES or MINRES is asked to gain at once; its own residual drifts from the true one
SAFETY = 4  # it aims so much lower, since it measures in another norm
KRYLOV_DEFAULTS = {"ksp_rtol": 0.0, "ksp_atol": 0.0, "ksp_max_it": 2000}
# What MUMPS reports in INFOG(1).
OUT_OF_WORKSPACE = (-8, -9)
SINGULAR = (-6, -10)

Operator = Callable[[np.ndarray], np.ndarray]


class SingularOperator(LinearSolveError):
    """The matrix is singular, or not finite."""


class KrylovFailure(LinearSolveError):
    """An iteration has not converged. That says nothing about the equation, only about its solver."""


@dataclass(frozen=True)
class LinearSolution:
    values: np.ndarray
    exact: bool = True  # to the accuracy that was asked for


class _Inverse:
    """PETSc's solver, set up for one matrix. Its results are not checked.

    Args:
        advice: What to try if it iterates, and fails.
    """

    def __init__(self, matrix: PETSc.Mat, set_up: SetUp, advice: str) -> None:
        self.is_iterative = set_up.options["ksp_type"] != "preonly"
        announce("preconditioning" if self.is_iterative else "factorising")
        self.is_symmetric = set_up.is_symmetric
        if self.is_symmetric:
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._advice = advice
        self._options = OptionsManager({**KRYLOV_DEFAULTS, **set_up.options}, default_prefix="dbc_reduced_")
        self._needs_options = True
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOperators(matrix)
        self._call(self._options.set_from_options, self.ksp)
        self._least_rtol = self.ksp.getTolerances()[0]  # the user's
        if set_up.complete is not None:
            self._call(set_up.complete, self.ksp.pc)
        self._call(self.ksp.setUp)
        raise_if_out_of_memory(self.mumps_report(1))
        raise_if_out_of_memory(self.ksp.pc)
        self._solution, self._load = matrix.createVecs()

    def mumps_report(self, entry: int) -> int:
        """INFOG(entry), or 0 from any other solver."""
        pc = self.ksp.pc
        is_mumps = pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps"
        return pc.getFactorMatrix().getMumpsInfog(entry) if is_mumps else 0

    def apply(self, load: np.ndarray, transposed: bool, guess: np.ndarray | None, rtol: float) -> np.ndarray:
        self._load.setArray(load)
        if self.is_iterative:
            self.ksp.setTolerances(rtol=max(rtol, self._least_rtol))
            self.ksp.setInitialGuessNonzero(guess is not None)
            if guess is not None:
                self._solution.setArray(guess)
        self._call(self.ksp.solveTranspose if transposed else self.ksp.solve, self._load, self._solution)
        self._needs_options = self.is_iterative  # inner factors have read theirs by now
        return self._solution.array_r.copy()

    def require_success(self) -> None:
        """Raise if the last solve has failed."""
        code = self.ksp.getConvergedReason()
        if code < 0:
            names = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
            steps = f" after {self.ksp.getIterationNumber()} iterations" if self.is_iterative else ""
            raise self.error(f"failed{steps}: {names[code]}")

    def error(self, what: str) -> LinearSolveError:
        """The error to raise, if the solver has done `what`."""
        if self.is_iterative:
            return KrylovFailure(f"the state's Krylov method {what}; try {self._advice}")
        return LinearSolveError(f"the state's solver {what}")

    def _call(self, action: Callable[..., object], *arguments: object) -> None:
        try:
            with self._options.inserted_options() if self._needs_options else nullcontext():
                action(*arguments)
        except PETSc.Error as error:
            raise_if_out_of_memory(error)
            cause = str(error).splitlines()[-1].removeprefix(f"[{PETSc.COMM_WORLD.rank}] ")
            raise self.error(f"failed: {cause}") from error


class LinearSolver:
    """Solves with a matrix or its transpose. After `update`, the old factors precondition the new matrix.

    It takes its matrices over, and changes them. `iterations` counts the preconditioner's applications.
    """

    def __init__(self, matrix: PETSc.Mat, choice: SolverChoice) -> None:
        self._comm = matrix.comm.tompi4py()
        self._choice = choice
        self.iterations = 0
        self._iterates = choice.iterates(matrix.getSize()[0])
        matrix = self._compacted(matrix)
        self._scale = 1.0 if choice.definite else balancing(matrix)
        self._take(without_zeros(matrix) if choice.definite else matrix)
        self._inverse = self._set_up()
        self._wasted: int | None = None  # the solves that old factors have cost; None while they are new

    @property
    def ksp(self) -> PETSc.KSP:
        return self._inverse.ksp

    @property
    def takes_guesses(self) -> bool:
        """Whether it iterates, be it with old factors."""
        return self._inverse.is_iterative or self._wasted is not None

    def update(self, matrix: PETSc.Mat) -> None:
        self._take(self._compacted(matrix))
        self._wasted = self._wasted or 0

    def solve(
        self,
        load: np.ndarray,
        transposed: bool = False,
        guess: np.ndarray | None = None,
        accuracy: float = ACCURACY,
        exact: bool = True,
    ) -> LinearSolution:
        """Unless it must be `exact`, an iteration may just improve on its guess."""
        load = self._scale * load
        start = None if guess is None else guess / self._scale
        if not exact and start is not None:
            improved = self._improved(load, transposed, start)
            if improved is not None:
                return LinearSolution(self._scale * improved, exact=False)
        if self._wasted is not None:
            solution = self._with_old_factors(load, transposed, start, accuracy)
            if solution is not None:
                return LinearSolution(self._scale * solution)
            self._renew()
        return LinearSolution(self._scale * self._refined(load, transposed, start, accuracy))

    def growth(self, load: np.ndarray) -> float:
        """The largest value of the solution, from one solve that is not checked."""
        solution = self._scale * self._apply(self._scale * load, False)
        return global_max(self._comm, np.nan_to_num(abs(solution), nan=np.inf))

    def scaled_norm(self, residual: np.ndarray) -> float:
        """A norm of a residual that does not depend on the units of its rows."""
        return self._norm(self._scale * residual)

    def _compacted(self, matrix: PETSc.Mat) -> PETSc.Mat:
        return without_stored_zeros(matrix) if self._iterates else matrix

    def _take(self, matrix: PETSc.Mat) -> None:
        if self._choice.definite:
            matrix.setOption(PETSc.Mat.Option.SPD, True)
            self._row_sizes = matrix.getDiagonal().array.copy()
        else:
            scale = vector(self._comm, np.asarray(self._scale))
            matrix.diagonalScale(scale, scale)
            if self._iterates:
                matrix.chop(NEGLIGIBLE)
                matrix = without_stored_zeros(matrix)
            self._row_sizes = np.maximum(abs(owned_rows(matrix)).sum(axis=1) / 2, np.finfo(float).tiny)
        self._matrix = matrix

    def _set_up(self, direct: bool = False) -> _Inverse:
        try:
            return self._new_inverse(direct)
        except MemoryError:
            self._choice.do_without_factors()
            if self._iterates or not self._choice.iterates(self._matrix.getSize()[0]):
                raise
        self._iterates = True
        gc.collect()  # the error has held on to what MUMPS had allocated
        PETSc.garbage_cleanup(self._comm)
        return self._new_inverse(direct)

    def _new_inverse(self, direct: bool) -> _Inverse:
        set_up = self._choice.set_up_for(self._matrix, self._scale, direct)
        advice = self._choice.advice()
        inverse = _Inverse(self._matrix, set_up, advice)
        for percent in (500, 2500, 12500):  # of further workspace, for delayed pivots
            if inverse.mumps_report(1) in OUT_OF_WORKSPACE:
                inverse.ksp.destroy()
                options = {**set_up.options, "mat_mumps_icntl_14": percent}
                inverse = _Inverse(self._matrix, replace(set_up, options=options), advice)
        null_pivots = inverse.mumps_report(28)
        if inverse.mumps_report(1) in SINGULAR or null_pivots > 0:
            raise SingularOperator("the state operator is singular")
        return inverse

    def _renew(self, direct: bool = False) -> None:
        self._inverse.ksp.destroy()  # first, so that both sets of factors need not fit
        PETSc.garbage_cleanup(self._comm)  # on several ranks, nothing else frees the old matrices
        self._inverse = self._set_up(direct)
        self._wasted = None

    @property
    def _may_turn_direct(self) -> bool:
        is_modest = self._choice.definite and self._matrix.getSize()[0] <= RESCUE_LIMIT
        return self._inverse.is_iterative and is_modest and not self._choice.overrides

    def _refined(
        self, load: np.ndarray, transposed: bool, guess: np.ndarray | None, accuracy: float
    ) -> np.ndarray:
        """With iterative refinement, so that loose options lead to more steps and not to a loose result."""
        allowed = accuracy * self._norm(load / self._row_sizes)
        solution = self._apply(
            load, transposed, guess if self._inverse.is_iterative else None, accuracy / SAFETY
        )
        if self._may_turn_direct and self.ksp.getIterationNumber() > SLOW:
            self._renew(direct=True)
        for _ in range(REFINEMENTS):
            residual = load - self._times(solution, transposed)
            left = self._norm(residual / self._row_sizes)
            goal = allowed + ROUNDING * self._norm(solution)
            if left <= goal:
                return solution
            solution += self._apply(residual, transposed, None, goal / left / SAFETY if left < np.inf else 0)
        missed = f"did not reach a relative residual of {accuracy:g}"
        raise self._inverse.error(
            missed if self._inverse.is_iterative else f"{missed}; check solver_parameters"
        )

    def _improved(self, load: np.ndarray, transposed: bool, guess: np.ndarray) -> np.ndarray | None:
        """The guess with `FORCING` times its residual. None if little is saved, or the iteration is slow."""
        if (self._choice.overrides and not self._iterates) or not self.takes_guesses:
            return None
        residual = load - self._times(guess, transposed)
        if self._norm(residual) * FORCING < 10 * ACCURACY * self._norm(load):
            return None
        if self._wasted is not None:
            if not self._inverse.is_iterative:
                step = self._with_old_factors(residual, transposed, None, FORCING)
                return None if step is None else guess + step
            self._renew()
        step = self._apply(residual, transposed, None, FORCING)
        is_slow = self._choice.definite and self.ksp.getIterationNumber() > SLOW / 3
        return None if is_slow else guess + step

    def _with_old_factors(
        self, load: np.ndarray, transposed: bool, guess: np.ndarray | None, accuracy: float
    ) -> np.ndarray | None:
        """None if new factors would be cheaper."""
        assert self._wasted is not None
        if self._inverse.is_iterative or self._wasted > FACTORISATION or self._matrix.getSize()[0] < SMALL:
            return None
        start = np.zeros(len(load))
        residual = load
        if guess is not None:
            left = load - self._times(guess, transposed)
            if self._norm(left) <= self._norm(load):
                start = guess
                residual = left
        share = self._norm(residual) / self._norm(load)
        if share <= accuracy:
            return start
        step, count = _gmres(
            self._comm,
            lambda v: self._times(v, transposed),
            lambda v: self._apply(v, transposed),
            residual,
            accuracy / share,
        )
        self._wasted += count - 2  # new factors would soon need two steps too
        return None if step is None else start + step

    def _apply(
        self,
        load: np.ndarray,
        transposed: bool,
        guess: np.ndarray | None = None,
        rtol: float = ACCURACY / SAFETY,
    ) -> np.ndarray:
        inverse = self._inverse
        is_symmetric = self._choice.definite or inverse.is_symmetric
        rtol = rtol if self._choice.definite else max(rtol, DEEPEST)
        solution = inverse.apply(load, transposed and not is_symmetric, guess, rtol)
        self.iterations += inverse.ksp.getIterationNumber()
        if not self._may_turn_direct:
            inverse.require_success()
        return solution

    def _times(self, values: np.ndarray, transposed: bool) -> np.ndarray:
        return times(self._matrix, values, transposed and not self._choice.definite)

    def _norm(self, values: np.ndarray) -> float:
        return float(np.sqrt(dot(self._comm, values, values)))


def _gmres(
    comm: MPI.Comm, matrix: Operator, inverse: Operator, load: np.ndarray, accuracy: float
) -> tuple[np.ndarray | None, int]:
    """Flexible GMRES (Saad 1993): the solution and the number of steps.

    It gives up, with None, as soon as its rate shows that it would cost more than a factorisation. PETSc's
    would take one more solve with the factors, to form its result.
    """
    size = np.sqrt(comm.allreduce(load @ load))
    bases = [load / size]
    steps = []
    hessenberg = np.zeros((FACTORISATION + 1, FACTORISATION))
    for j in range(FACTORISATION):
        steps.append(inverse(bases[-1]))
        image = matrix(steps[-1])
        for i, base in enumerate(bases):
            hessenberg[i, j] = comm.allreduce(base @ image)
            image -= hessenberg[i, j] * base
        hessenberg[j + 1, j] = np.sqrt(comm.allreduce(image @ image))
        if not np.isfinite(hessenberg).all():
            break
        small = hessenberg[: j + 2, : j + 1]
        first = np.eye(j + 2)[0]
        weights = np.linalg.lstsq(small, first)[0]
        left = np.linalg.norm(first - small @ weights)
        if left <= accuracy:
            return size * (weights @ steps), len(steps)
        if j >= 2 and left ** (FACTORISATION / (j + 1)) > accuracy:
            break
        bases.append(image / hessenberg[j + 1, j])
    return None, len(steps)
