"""The mixed method's own sparse direct solver."""

from collections.abc import Mapping

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager, flatten_parameters

from ..errors import LinearSolveError
from ..fem.algebra import first_index, from_rows, owned_rows, vector
from ..fem.progress import announce

DIRECT = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_13": 1,  # ScaLAPACK would not count negative pivots
    "mat_mumps_icntl_14": 100,
    "ksp_atol": 0.0,
}
MINIMUM_FILL = {"mat_mumps_icntl_7": 2}  # in 2D it beats the ordering that MUMPS would choose
MORE_WORKSPACE = {"mat_mumps_icntl_14": 2000}  # should delayed pivots ever exhaust it


def magnitudes(matrix: PETSc.Mat) -> PETSc.Mat:
    """|A|, entry by entry."""
    return from_rows(matrix.comm.tompi4py(), abs(owned_rows(matrix)), matrix.getLocalSize()[1])


class DirectSolver:
    """Factorises matrices of one pattern, with some unknowns held. All share one symbolic analysis."""

    def __init__(self, dimension: int, options: Mapping[str, object], symmetric: bool = True) -> None:
        attempts = [MINIMUM_FILL if dimension == 2 else {}, MORE_WORKSPACE]
        kind = {} if symmetric else {"pc_type": "lu"}
        self._attempts = [DIRECT | kind | attempt | flatten_parameters(dict(options)) for attempt in attempts]
        self._symmetric = symmetric
        self._matrix: PETSc.Mat | None = None
        self._ksp: PETSc.KSP | None = None

    def factorise(
        self,
        matrix: PETSc.Mat,
        held: np.ndarray | None = None,
        scale: np.ndarray | None = None,
        springs: np.ndarray | None = None,
    ) -> None:
        """`scale` multiplies the rows and columns, and `springs` is added to the diagonal."""
        size = matrix.getLocalSize()[0]
        held = np.zeros(size, dtype=bool) if held is None else held
        scale = np.ones(size) if scale is None else scale
        self._comm, self._held, self._scale = matrix.comm.tompi4py(), held, scale
        self._is_factorised = False
        announce("factorising")
        if self._matrix is None:
            self._matrix = matrix.copy()
            self._matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        else:
            matrix.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        if springs is not None:
            self._matrix.setDiagonal(vector(self._comm, springs), PETSc.InsertMode.ADD_VALUES)
        factors = vector(self._comm, scale)
        self._matrix.diagonalScale(factors, factors)
        rows = first_index(self._comm, len(held)) + np.flatnonzero(held)
        self._matrix.zeroRowsColumns(rows.astype(PETSc.IntType))
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self._symmetric)
        if self._ksp is not None:
            self._ksp.setOperators(self._matrix)

    def correction(self, residual: np.ndarray) -> np.ndarray:
        """−A⁻¹·residual. The load gets unit length, so that no absolute tolerance can take it for zero."""
        load = vector(self._comm, np.where(self._held, 0, -self._scale * residual))
        if (size := load.normalize()) == 0:
            return np.zeros(len(residual))
        step = load.duplicate()
        try:
            if self._ksp is None:
                self._ksp = PETSc.KSP().create(load.comm)
                self._ksp.setOperators(self._matrix)
                self._options = OptionsManager(self._attempts.pop(0), default_prefix="dbc_mixed_")
                self._options.set_from_options(self._ksp)
            with self._options.inserted_options():
                self._ksp.solve(load, step)
        except PETSc.Error as error:
            raise LinearSolveError(
                f"the mixed method's solver failed: {str(error).splitlines()[-1]}"
            ) from error
        reason = self._ksp.getConvergedReason()
        if (
            reason == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED
            and self._attempts
            and self._report(1) != -10
        ):
            self._ksp.destroy()
            self._ksp = None
            return self.correction(residual)
        if reason < 0 or not 0 < step.norm() < np.inf:
            cause = "its system is singular" if self._report(1) == -10 else f"PETSc reason {reason}"
            self._attempts.insert(0, dict(self._options.parameters))
            self._ksp = None
            raise LinearSolveError(f"the mixed method's solve failed: {cause}")
        self._is_factorised = True
        return np.where(self._held, 0, size * self._scale * step.array_r)

    def negative_pivots(self) -> int | None:
        """Of the last matrix, if the solver counts them."""
        if not self._is_factorised:  # its load was zero
            self.correction(np.ones(len(self._held)))
        return self._report(12) if self._ksp is not None and self._ksp.pc.getType() == "cholesky" else None

    def _report(self, entry: int) -> int | None:
        pc = None if self._ksp is None else self._ksp.pc
        if pc is None or pc.getType() not in ("lu", "cholesky") or pc.getFactorSolverType() != "mumps":
            return None
        return pc.getFactorMatrix().getMumpsInfog(entry)
