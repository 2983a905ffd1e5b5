"""One factorisation or multigrid set-up, and solves whose accuracy is checked."""

from collections.abc import Callable, Mapping

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager, flatten_parameters
from scipy import sparse

from ..domain.algebra import from_rows, owned_rows, times, vector
from ..errors import LinearSolveError
from ..parallel import global_max
from ..stages import announce

Options = Mapping[str, object]

ACCURACY = 1e-12
ROUNDING = 50 * np.finfo(float).eps
NEGLIGIBLE = 4e-15  # of the diagonal; what rounding leaves of a zero
REFINEMENTS = 6
STALE_ITERATIONS = 20  # beyond these, new factors are cheaper than old ones
# Up to these numbers of unknowns, by dimension, Cholesky's cheap solves repay its set-up and memory.
DIRECT_LIMIT = {2: 8_000_000, 3: 200_000}

MINIMUM_FILL = 2  # this ordering is found much sooner than the one MUMPS would choose
MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg"}
KRYLOV_DEFAULTS = {"ksp_rtol": ACCURACY / 4, "ksp_atol": 0.0, "ksp_max_it": 2000}
PIVOTING = {"mat_mumps_icntl_14": 100, "mat_mumps_icntl_24": 1, "mat_mumps_cntl_3": 1e-13}


class SingularOperator(LinearSolveError):
    pass


def default_parameters(matrix: PETSc.Mat, dimension: int, definite: bool) -> dict[str, object]:
    direct = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    if not definite:
        ordering = {"mat_mumps_icntl_7": MINIMUM_FILL} if dimension == 2 else {}
        return direct | PIVOTING | ordering | ({} if _is_symmetric(matrix) else {"pc_type": "lu"})
    if matrix.getSize()[0] > DIRECT_LIMIT[dimension]:
        return dict(MULTIGRID)
    if matrix.comm.size == 1:
        return direct | {"pc_factor_mat_solver_type": "cholmod"}
    return direct | {"mat_mumps_icntl_7": MINIMUM_FILL}


def _is_symmetric(matrix: PETSc.Mat) -> bool:
    noise = np.random.default_rng(0).random(matrix.getLocalSize()[0])
    image, comm = times(matrix, noise), matrix.comm.tompi4py()
    gap = image - times(matrix, noise, transposed=True)
    return bool(comm.allreduce(gap @ gap) <= 1e-28 * comm.allreduce(image @ image))


def without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    """Right angles make couplings vanish, on a cube over half of them. Solvers would still pay for them."""
    rows, comm = owned_rows(matrix), matrix.comm.tompi4py()
    roots = np.sqrt(abs(matrix.getDiagonal().array) * NEGLIGIBLE)
    kept = (
        abs(rows.data)
        > np.repeat(roots, np.diff(rows.indptr)) * np.concatenate(comm.allgather(roots))[rows.indices]
    )
    starts = np.concatenate([[0], np.cumsum(kept)])[rows.indptr]
    half = from_rows(
        comm, sparse.csr_array((rows.data[kept] / 2, rows.indices[kept], starts), rows.shape), rows.shape[0]
    )
    half.axpy(1, half.transpose(PETSc.Mat()))  # rounding may have kept only one entry of a pair
    return half


def balancing(matrix: PETSc.Mat) -> np.ndarray:
    """Factors for rows and columns that take the units out: the diagonal, or its Schur complement, becomes 1."""
    rows, comm = owned_rows(matrix), matrix.comm.tompi4py()
    diagonal = abs(matrix.getDiagonal().array)
    inverse = np.concatenate(comm.allgather(1 / np.where(diagonal > 0, diagonal, np.inf)))
    sizes = np.where(diagonal > 0, diagonal, rows.power(2) @ inverse)
    return 1 / np.sqrt(np.where(sizes > 0, sizes, 1))


class LinearSolver:
    """Solves with a matrix or its transpose. After `update`, the old factors precondition the new matrix."""

    def __init__(self, matrix: PETSc.Mat, dimension: int, overrides: Options, definite: bool) -> None:
        """It takes the matrix over."""
        self._comm, self._definite = matrix.comm.tompi4py(), definite
        self._scale = 1.0 if definite else balancing(matrix)
        self._take(without_zeros(matrix) if definite else matrix)
        overrides = flatten_parameters(dict(overrides))
        self._chosen = lambda matrix: (
            KRYLOV_DEFAULTS | _with_overrides(matrix, dimension, definite, overrides)
        )
        self.factorisations = 0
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
    ) -> np.ndarray:
        """Loose options lead to more steps, not to a loose result."""
        load, transposed = self._scale * load, transposed and not self._symmetric_now()
        if self._stale and (solution := self._with_old_factors(load, transposed, accuracy)) is not None:
            return self._scale * solution
        if self._stale:
            self._factorise()
            transposed = transposed and not self._symmetric_now()
        allowed = accuracy * self._norm(load / self._row_sizes)
        solution = self._apply(
            self._ksp, load, transposed, guess if self._iterative and self._definite else None
        )
        for _ in range(REFINEMENTS):
            residual = load - times(self._matrix, solution, transposed)
            if self._norm(residual / self._row_sizes) <= allowed + ROUNDING * self._norm(solution):
                return self._scale * solution
            solution += self._apply(self._ksp, residual, transposed)
        raise LinearSolveError(
            f"the state's solve did not reach a relative residual of {accuracy:g}; check solver_parameters"
        )

    def growth(self, load: np.ndarray) -> float:
        """The largest value of the solution, from one solve that is not checked."""
        return global_max(self._comm, abs(self._scale * self._apply(self._ksp, self._scale * load, False)))

    def scaled_norm(self, residual: np.ndarray) -> float:
        return self._norm(self._scale * residual)

    def _symmetric_now(self) -> bool:
        return self._symmetric and not self._stale

    def _take(self, matrix: PETSc.Mat) -> None:
        if self._definite:
            matrix.setOption(PETSc.Mat.Option.SPD, True)
            self._row_sizes = matrix.getDiagonal().array.copy()
        else:
            scale = vector(self._comm, np.asarray(self._scale))
            matrix.diagonalScale(scale, scale)
            self._row_sizes = np.maximum(abs(owned_rows(matrix)).sum(axis=1) / 2, np.finfo(float).tiny)
        self._matrix = matrix

    def _factorise(self, workspace: int = 1) -> None:
        chosen = self._chosen(self._matrix)
        if workspace > 1:
            chosen["mat_mumps_icntl_14"] = 100 * workspace
        self._symmetric = self._definite or chosen.get("pc_type") == "cholesky"
        if self._symmetric:
            self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        if self.factorisations:
            self._ksp.destroy()
        self._options = OptionsManager(chosen, default_prefix="dbc_reduced_")
        self._ksp: PETSc.KSP = PETSc.KSP().create(self._matrix.comm)
        self._ksp.setOperators(self._matrix)
        announce("factorising")
        self._stale, self.factorisations = False, self.factorisations + 1
        self._call(self._options.set_from_options, self._ksp)
        self._call(self._ksp.setUp)
        self._iterative = self._ksp.getType() != "preonly"
        if self._ksp.pc.getType() in ("lu", "cholesky") and self._ksp.pc.getFactorSolverType() == "mumps":
            factors = self._ksp.pc.getFactorMatrix()
            if factors.getMumpsInfog(1) in (-8, -9) and workspace < 100:
                self._factorise(5 * workspace)
            elif factors.getMumpsInfog(1) in (-6, -10) or factors.getMumpsInfog(28) > 0:
                self._stale = True
                raise SingularOperator("the state operator is singular")

    def _with_old_factors(self, load: np.ndarray, transposed: bool, accuracy: float) -> np.ndarray | None:
        """GMRES, preconditioned from the right. None if it would take too long."""
        if self._iterative:
            return None
        size = self._norm(load)
        bases, steps = [load / size], []
        hessenberg = np.zeros((STALE_ITERATIONS + 1, STALE_ITERATIONS))
        for j in range(STALE_ITERATIONS):
            steps.append(self._apply(self._ksp, bases[-1], transposed and not self._symmetric))
            image = times(self._matrix, steps[-1], transposed)
            for i, base in enumerate(bases):
                hessenberg[i, j] = self._comm.allreduce(base @ image)
                image -= hessenberg[i, j] * base
            hessenberg[j + 1, j] = self._norm(image)
            matrix, first = hessenberg[: j + 2, : j + 1], np.eye(j + 2)[0]
            weights = np.linalg.lstsq(matrix, first)[0]
            left = np.linalg.norm(first - matrix @ weights)
            if left <= accuracy:
                return size * (weights @ steps)
            if j >= 2 and not left ** (STALE_ITERATIONS / (j + 1)) <= accuracy:
                break
            bases.append(image / hessenberg[j + 1, j])
        return None

    def _apply(
        self, ksp: PETSc.KSP, load: np.ndarray, transposed: bool, guess: np.ndarray | None = None
    ) -> np.ndarray:
        given, solution = vector(self._comm, load), vector(self._comm, 0 * load if guess is None else guess)
        ksp.setInitialGuessNonzero(guess is not None)
        self._call(ksp.solveTranspose if transposed else ksp.solve, given, solution)
        if (code := ksp.getConvergedReason()) < 0:
            reason = next(name for name, value in vars(PETSc.KSP.ConvergedReason).items() if value == code)
            raise LinearSolveError(f"the state's solve failed: {reason}")
        result = solution.array_r.copy()
        given.destroy(), solution.destroy()
        return result

    def _norm(self, values: np.ndarray) -> float:
        return float(np.sqrt(self._comm.allreduce(values @ values)))

    def _call(self, action: Callable[..., object], *arguments: object) -> None:
        try:
            with self._options.inserted_options():
                action(*arguments)
        except PETSc.Error as error:
            raise LinearSolveError(f"the state's solver failed: {str(error).splitlines()[-1]}") from error


def _with_overrides(
    matrix: PETSc.Mat, dimension: int, definite: bool, overrides: Options
) -> dict[str, object]:
    if "pc_type" not in overrides:
        return default_parameters(matrix, dimension, definite) | dict(overrides)
    if overrides["pc_type"] in ("lu", "cholesky"):
        return {"ksp_type": "preonly", "pc_factor_mat_solver_type": "mumps"} | dict(overrides)
    return {"ksp_type": "cg" if definite else "gmres"} | dict(overrides)
