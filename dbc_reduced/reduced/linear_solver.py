"""One factorisation or multigrid set-up, and solves whose accuracy is checked."""

from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager, flatten_parameters

from ..errors import LinearSolveError

ACCURACY = 1e-12
ROUNDING = 50 * np.finfo(float).eps
NEGLIGIBLE = 4e-15  # of the diagonal; what rounding leaves of a zero
REFINEMENTS = 6
# Up to these numbers of unknowns, by dimension, Cholesky's cheap solves repay its set-up and memory.
DIRECT_LIMIT = {2: 8_000_000, 3: 200_000}

MINIMUM_FILL = 2  # this ordering is found much sooner than the one MUMPS would choose
MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg"}
KRYLOV_DEFAULTS = {"ksp_rtol": ACCURACY / 4, "ksp_atol": 0.0, "ksp_max_it": 2000}


def default_parameters(unknowns: int, dimension: int, ranks: int) -> dict[str, Any]:
    if unknowns > DIRECT_LIMIT[dimension]:
        return dict(MULTIGRID)
    direct = {"ksp_type": "preonly", "pc_type": "cholesky"}
    if ranks == 1:
        return direct | {"pc_factor_mat_solver_type": "cholmod"}
    return direct | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": MINIMUM_FILL}


def without_zeros(matrix: Any) -> Any:
    """Right angles make couplings vanish, on a cube over half of them. Solvers would still pay for them."""
    scaled, roots = matrix.copy(), matrix.getDiagonal()
    roots.sqrtabs()
    roots.reciprocal()
    scaled.diagonalScale(roots, roots)
    kept = abs(scaled.getValuesCSR()[2]) > NEGLIGIBLE
    scaled.destroy()
    starts, columns, values = matrix.getValuesCSR()
    starts = np.concatenate([[0], np.cumsum(kept)])[starts].astype(starts.dtype)
    half = PETSc.Mat().createAIJ(
        matrix.getSizes(), csr=(starts, columns[kept], values[kept] / 2), comm=matrix.comm
    )
    half.axpy(1, half.transpose(PETSc.Mat()))  # rounding may have kept only one entry of a pair
    return half


class LinearSolver:
    """Solves with a symmetric positive definite PETSc matrix."""

    def __init__(self, matrix: Any, dimension: int, overrides: dict[str, Any]) -> None:
        overrides = flatten_parameters(overrides)
        chosen = default_parameters(matrix.getSize()[0], dimension, matrix.comm.size)
        if "pc_type" in overrides:
            direct = overrides["pc_type"] in ("lu", "cholesky")
            chosen = (
                {"ksp_type": "preonly", "pc_factor_mat_solver_type": "mumps"}
                if direct
                else {"ksp_type": "cg"}
            )
        self._options = OptionsManager(KRYLOV_DEFAULTS | chosen | overrides, default_prefix="dbc_reduced_")

        matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._matrix, self._diagonal, self._residual = matrix, matrix.getDiagonal(), matrix.createVecLeft()
        self._ksp = PETSc.KSP().create(matrix.comm)
        self._ksp.setOperators(matrix)
        self._call(self._options.set_from_options, self._ksp)
        self._call(self._ksp.setUp)
        self._iterative = self._ksp.getType() != "preonly"

    def solve(self, load: Any, solution: Any) -> None:
        """`solution` holds a guess on entry. Loose options lead to more steps, not to a loose result."""
        self._residual.pointwiseDivide(load, self._diagonal)
        allowed = ACCURACY * self._residual.norm()
        self._solve(load, solution, from_guess=self._iterative)
        for _ in range(REFINEMENTS):
            self._matrix.mult(solution, self._residual)
            self._residual.aypx(-1, load)
            scaled = self._residual / self._diagonal
            if scaled.norm() <= allowed + ROUNDING * solution.norm():
                return
            self._solve(self._residual, scaled, from_guess=False)
            solution.axpy(1, scaled)
        raise LinearSolveError(
            f"the Poisson solve did not reach a relative residual of {ACCURACY:g}; check solver_parameters"
        )

    def _solve(self, load: Any, solution: Any, from_guess: bool) -> None:
        self._ksp.setInitialGuessNonzero(from_guess)
        self._call(self._ksp.solve, load, solution)
        if (code := self._ksp.getConvergedReason()) < 0:
            reason = next(name for name, value in vars(PETSc.KSP.ConvergedReason).items() if value == code)
            raise LinearSolveError(f"the Poisson solve failed: {reason}")

    def _call(self, action: Any, *arguments: Any) -> None:
        try:
            with self._options.inserted_options():
                action(*arguments)
        except PETSc.Error as error:
            raise LinearSolveError(f"the Poisson solver failed: {str(error).splitlines()[-1]}") from error
