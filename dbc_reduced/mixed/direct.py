"""The mixed method's own sparse direct solver: MUMPS, unless the user's options say otherwise."""

from collections.abc import Mapping

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager, flatten_parameters

from ..errors import LinearSolveError
from ..fem.algebra import first_index, from_rows, owned_rows, vector
from ..fem.memory import OUT_OF_MEMORY, raise_if_out_of_memory
from ..fem.progress import announce

DIRECT = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",  # in MUMPS, LDLᵀ with pivoting
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_13": 1,  # ScaLAPACK would not count negative pivots
    "mat_mumps_icntl_14": 100,  # per cent of spare workspace, for delayed pivots
    "ksp_atol": 0.0,
}
MINIMUM_FILL = {"mat_mumps_icntl_7": 2}  # in 2D it beats the ordering that MUMPS would choose
MORE_WORKSPACE = {"mat_mumps_icntl_14": 2000}  # should delayed pivots ever exhaust it

# Entries of MUMPS's report INFOG, and values of the first.
STATUS = 1
NEGATIVE_PIVOTS = 12
SINGULAR = -10
WORKSPACE_EXHAUSTED = (-8, -9, -11, -14, -15, -17, -20)


def magnitudes(matrix: PETSc.Mat) -> PETSc.Mat:
    """|A|, entry by entry."""
    return from_rows(matrix.comm.tompi4py(), abs(owned_rows(matrix)), matrix.getLocalSize()[1])


class DirectSolver:
    """Solves with one matrix after another. All have one pattern, and share one symbolic analysis.

    Args:
        dimension: of the mesh. The levels of a problem in time count as one more.
        options: PETSc options that override the defaults.
        symmetric: whether the matrices are.

    Attributes:
        is_default: whether there are no such options.
        factorisations: how many matrices it has been given.
    """

    def __init__(self, dimension: int, options: Mapping[str, object], symmetric: bool = True) -> None:
        self._defaults = DIRECT if symmetric else DIRECT | {"pc_type": "lu"}
        self._tuning = MINIMUM_FILL if dimension == 2 else {}
        self._overrides = flatten_parameters(dict(options))
        self._symmetric = symmetric
        self._matrix: PETSc.Mat | None = None
        self._ksp: PETSc.KSP | None = None
        self.is_default = not options
        self.factorisations = 0

    def factorise(
        self,
        matrix: PETSc.Mat,
        fixed: np.ndarray | None = None,
        scale: np.ndarray | None = None,
        diagonal: np.ndarray | None = None,
    ) -> None:
        """Take a new matrix A. PETSc factorises it in the first solve.

        Args:
            matrix: A, with room for every diagonal entry. It is copied.
            fixed: masks the unknowns that are to stay as they are.
            scale: multiplies the rows and the columns, for the pivoting's sake.
            diagonal: is added to A.
        """
        announce("factorising")
        size = matrix.getLocalSize()[0]
        self._comm = matrix.comm.tompi4py()
        self._fixed = np.zeros(size, dtype=bool) if fixed is None else fixed
        self._scale = np.ones(size) if scale is None else scale
        self._is_factorised = False
        self.factorisations += 1
        if self._matrix is None:
            self._matrix = matrix.copy()
            self._matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        else:
            matrix.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        if diagonal is not None:
            self._matrix.setDiagonal(vector(self._comm, diagonal), PETSc.InsertMode.ADD_VALUES)
        factors = vector(self._comm, self._scale)
        self._matrix.diagonalScale(factors, factors)
        rows = first_index(self._comm, size) + np.flatnonzero(self._fixed)
        self._matrix.zeroRowsColumns(rows.astype(PETSc.IntType))
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self._symmetric)
        if self._ksp is not None:
            self._ksp.setOperators(self._matrix)

    def correction(self, residual: np.ndarray) -> np.ndarray:
        """−A⁻¹·residual, which is zero at the fixed unknowns.

        Raises:
            LinearSolveError: if the solver fails, or its result is not finite.
            MemoryError: if that is for lack of memory.
        """
        right_hand_side = vector(self._comm, np.where(self._fixed, 0, -self._scale * residual))
        # At unit length, no absolute tolerance can take it for zero.
        length = right_hand_side.normalize()
        if length == 0:
            return np.zeros(len(residual))
        if not np.isfinite(length):
            raise LinearSolveError("the mixed method's solve failed: its right-hand side is not finite")
        solution = right_hand_side.duplicate()
        reason = self._solve(right_hand_side, solution)
        if reason < 0 and self._infog(STATUS) in WORKSPACE_EXHAUSTED and self._tuning is not MORE_WORKSPACE:
            self._tuning = MORE_WORKSPACE
            self._discard_factors()
            reason = self._solve(right_hand_side, solution)
        if reason < 0 or not 0 < solution.norm() < np.inf:
            raise self._failure(reason)
        self._is_factorised = True
        return np.where(self._fixed, 0, length * self._scale * solution.array_r)

    def negative_pivots(self) -> int | None:
        """The number of A's negative eigenvalues, by Sylvester's law. None if the solver does not count."""
        if not self._is_factorised:  # every right-hand side has been zero
            self.correction(np.ones(len(self._fixed)))
        if self._ksp is None or self._ksp.pc.getType() != "cholesky":
            return None
        return self._infog(NEGATIVE_PIVOTS)

    def _solve(self, right_hand_side: PETSc.Vec, solution: PETSc.Vec) -> int:
        """Returns PETSc's reason, which is negative for a failure."""
        try:
            if self._ksp is None:
                self._ksp = PETSc.KSP().create(right_hand_side.comm)
                self._ksp.setOperators(self._matrix)
                parameters = self._defaults | self._tuning | self._overrides
                self._options = OptionsManager(parameters, default_prefix="dbc_mixed_")
                self._options.set_from_options(self._ksp)
            with self._options.inserted_options():
                self._ksp.solve(right_hand_side, solution)
        except PETSc.Error as error:
            raise_if_out_of_memory(error)
            cause = str(error).splitlines()[-1]
            raise LinearSolveError(f"the mixed method's solver failed: {cause}") from error
        return self._ksp.getConvergedReason()

    def _failure(self, reason: int) -> Exception:
        """The error for a failed solve. The next solve starts afresh."""
        assert self._ksp is not None
        status = self._infog(STATUS)
        raise_if_out_of_memory(self._ksp.pc if status is None else status)
        self._discard_factors()
        if status in WORKSPACE_EXHAUSTED:
            return MemoryError(OUT_OF_MEMORY)
        cause = "its system is singular" if status == SINGULAR else f"PETSc reason {reason}"
        return LinearSolveError(f"the mixed method's solve failed: {cause}")

    def _discard_factors(self) -> None:
        if self._ksp is not None:
            self._ksp.destroy()
        self._ksp = None

    def _infog(self, entry: int) -> int | None:
        """An entry of MUMPS's report, or None for any other solver."""
        if self._ksp is None:
            return None
        pc = self._ksp.pc
        if pc.getType() not in ("lu", "cholesky") or pc.getFactorSolverType() != "mumps":
            return None
        return pc.getFactorMatrix().getMumpsInfog(entry)
