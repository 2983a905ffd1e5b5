"""Linear solves whose accuracy is checked, by one factorisation or multigrid set-up."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from petsctools import OptionsManager

from ..errors import LinearSolveError
from ..fem.algebra import owned_rows, times, vector
from ..fem.memory import raise_if_out_of_memory
from ..fem.parallel import global_max
from ..fem.progress import announce
from .solver_choice import RESCUE_LIMIT, SolverChoice, balancing, without_zeros

ACCURACY = 1e-12  # the relative residual of a solve
FORCING = 1e-4  # an inexact solve lowers the residual of its guess by this factor
ROUNDING = 50 * np.finfo(float).eps  # the backward error that rounding alone leaves
REFINEMENTS = 6
FACTORISATION = 20  # costs about this many solves; old factors may waste as many, and are then renewed
SMALL = 1500  # unknowns, which are factorised sooner than Python takes a few steps of GMRES
SLOW = 60  # multigrid cycles for one solve
KRYLOV_DEFAULTS = {"ksp_rtol": ACCURACY / 4, "ksp_atol": 0.0, "ksp_max_it": 2000}
# What MUMPS reports in INFOG(1).
OUT_OF_WORKSPACE = (-8, -9)
SINGULAR = (-6, -10)

Operator = Callable[[np.ndarray], np.ndarray]


class SingularOperator(LinearSolveError):
    """The matrix is singular, or not finite."""


@dataclass(frozen=True)
class LinearSolution:
    values: np.ndarray
    exact: bool = True  # to the accuracy that was asked for


class _Inverse:
    """PETSc's solver, set up for one matrix. Its results are not checked."""

    def __init__(self, matrix: PETSc.Mat, options: dict[str, object]) -> None:
        announce("factorising")
        self.is_iterative = options["ksp_type"] != "preonly"
        self.is_symmetric = options["pc_type"] == "cholesky"
        if self.is_symmetric:
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._options = OptionsManager(KRYLOV_DEFAULTS | options, default_prefix="dbc_reduced_")
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOperators(matrix)
        self._call(self._options.set_from_options, self.ksp)
        self._call(self.ksp.setUp)
        raise_if_out_of_memory(self.mumps_report(1))
        raise_if_out_of_memory(self.ksp.pc)

    def mumps_report(self, entry: int) -> int:
        """INFOG(entry), or 0 from any other solver."""
        pc = self.ksp.pc
        is_mumps = pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps"
        return pc.getFactorMatrix().getMumpsInfog(entry) if is_mumps else 0

    def apply(self, load: np.ndarray, transposed: bool, guess: np.ndarray | None = None) -> np.ndarray:
        comm = self.ksp.comm.tompi4py()
        given = vector(comm, load)
        solution = vector(comm, np.zeros(len(load)) if guess is None else guess)
        self.ksp.setInitialGuessNonzero(guess is not None)
        self._call(self.ksp.solveTranspose if transposed else self.ksp.solve, given, solution)
        result = solution.array_r.copy()
        given.destroy()
        solution.destroy()
        return result

    @property
    def failure(self) -> str | None:
        """Why the last solve has failed, if it has."""
        code = self.ksp.getConvergedReason()
        names = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
        return names[code] if code < 0 else None

    def _call(self, action: Callable[..., object], *arguments: object) -> None:
        try:
            with self._options.inserted_options():
                action(*arguments)
        except PETSc.Error as error:
            raise_if_out_of_memory(error)
            raise LinearSolveError(f"the state's solver failed: {str(error).splitlines()[-1]}") from error


class LinearSolver:
    """Solves with a matrix or its transpose. After `update`, the old factors precondition the new matrix.

    It takes its matrices over, and changes them.
    """

    def __init__(self, matrix: PETSc.Mat, choice: SolverChoice) -> None:
        self._comm = matrix.comm.tompi4py()
        self._choice = choice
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
        self._take(matrix)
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

    def _take(self, matrix: PETSc.Mat) -> None:
        if self._choice.definite:
            matrix.setOption(PETSc.Mat.Option.SPD, True)
            self._row_sizes = matrix.getDiagonal().array.copy()
        else:
            scale = vector(self._comm, np.asarray(self._scale))
            matrix.diagonalScale(scale, scale)
            self._row_sizes = np.maximum(abs(owned_rows(matrix)).sum(axis=1) / 2, np.finfo(float).tiny)
        self._matrix = matrix

    def _set_up(self, direct: bool = False) -> _Inverse:
        options = self._choice.options_for(self._matrix, direct)
        inverse = _Inverse(self._matrix, options)
        for percent in (500, 2500, 12500):  # of further workspace, for delayed pivots
            if inverse.mumps_report(1) in OUT_OF_WORKSPACE:
                inverse.ksp.destroy()
                inverse = _Inverse(self._matrix, options | {"mat_mumps_icntl_14": percent})
        null_pivots = inverse.mumps_report(28)
        if inverse.mumps_report(1) in SINGULAR or null_pivots > 0:
            raise SingularOperator("the state operator is singular")
        return inverse

    def _renew(self, direct: bool = False) -> None:
        self._inverse.ksp.destroy()  # first, so that both sets of factors need not fit
        self._inverse = self._set_up(direct)
        self._wasted = None

    @property
    def _may_turn_direct(self) -> bool:
        is_modest = self._matrix.getSize()[0] <= RESCUE_LIMIT
        return self._inverse.is_iterative and is_modest and not self._choice.overrides

    def _refined(
        self, load: np.ndarray, transposed: bool, guess: np.ndarray | None, accuracy: float
    ) -> np.ndarray:
        """With iterative refinement, so that loose options lead to more steps and not to a loose result."""
        allowed = accuracy * self._norm(load / self._row_sizes)
        solution = self._apply(load, transposed, guess if self._inverse.is_iterative else None)
        if self._may_turn_direct and self.ksp.getIterationNumber() > SLOW:
            self._renew(direct=True)
        for _ in range(REFINEMENTS):
            residual = load - self._times(solution, transposed)
            if self._norm(residual / self._row_sizes) <= allowed + ROUNDING * self._norm(solution):
                return solution
            solution += self._apply(residual, transposed)
        raise LinearSolveError(
            f"the state's solve did not reach a relative residual of {accuracy:g}; check solver_parameters"
        )

    def _improved(self, load: np.ndarray, transposed: bool, guess: np.ndarray) -> np.ndarray | None:
        """The guess with `FORCING` times its residual. None if little is saved, or the iteration is slow."""
        if self._choice.overrides or not self.takes_guesses:
            return None
        residual = load - self._times(guess, transposed)
        if self._norm(residual) * FORCING < 10 * ACCURACY * self._norm(load):
            return None
        if self._wasted is not None:
            step = self._with_old_factors(residual, transposed, None, FORCING)
            return None if step is None else guess + step
        self.ksp.setTolerances(rtol=FORCING)
        step = self._apply(residual, transposed)
        self.ksp.setTolerances(rtol=KRYLOV_DEFAULTS["ksp_rtol"])
        return None if self.ksp.getIterationNumber() > SLOW / 3 else guess + step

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

    def _apply(self, load: np.ndarray, transposed: bool, guess: np.ndarray | None = None) -> np.ndarray:
        is_symmetric = self._choice.definite or self._inverse.is_symmetric
        solution = self._inverse.apply(load, transposed and not is_symmetric, guess)
        if self.ksp.getConvergedReason() < 0 and not self._may_turn_direct:
            raise LinearSolveError(f"the state's solve failed: {self._inverse.failure}")
        return solution

    def _times(self, values: np.ndarray, transposed: bool) -> np.ndarray:
        return times(self._matrix, values, transposed and not self._choice.definite)

    def _norm(self, values: np.ndarray) -> float:
        return float(np.sqrt(self._comm.allreduce(values @ values)))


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
