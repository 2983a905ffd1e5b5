"""Which PETSc solver takes a matrix, and how the matrix is prepared for it."""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from firedrake.petsc import PETSc
from petsctools import flatten_parameters
from scipy import sparse

from ..fem.algebra import from_rows, owned_rows, times
from ..fem.spaces import is_continuous
from ..model.equations.equation import Equation
from .krylov import Krylov

Options = Mapping[str, object]

NEGLIGIBLE = 4e-15  # of the diagonal; what rounding leaves of a zero
# Up to these numbers of unknowns, by dimension, Cholesky's cheap solves repay its set-up and memory.
DIRECT_LIMIT = {1: math.inf, 2: 8_000_000, 3: 40_000}
RESCUE_LIMIT = 300_000  # up to here it still takes over from a multigrid that converges slowly
FEW_RANKS = 8  # MUMPS solves so slowly that up to here one rank does better alone
UMFPACK_LIMIT = 8_000_000  # matrix entries; it counts its memory in 32 bits

FACTOR_OPTIONS = ("pc_factor_", "mat_mumps_", "mat_cholmod_", "mat_umfpack_")  # how their names begin
MUMPS: Options = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
MINIMUM_FILL: Options = {
    "mat_mumps_icntl_7": 2
}  # found much sooner than the ordering that MUMPS would choose
PIVOTING: Options = {"mat_mumps_icntl_14": 100, "mat_mumps_icntl_24": 1, "mat_mumps_cntl_3": 1e-13}
# Converted to plain columns, the factors of a 2D mesh solve a quarter sooner.
BY_COLUMNS: Options = {
    f"mat_cholmod_final_{key}": on for key, on in {"asis": 0, "super": 0, "ll": 1, "resymbol": 1}.items()
}


@dataclass(frozen=True)
class SetUp:
    """PETSc's options for one matrix.

    Attributes:
        is_symmetric: Whether a transposed solve is a plain one.
        complete: Gives the preconditioner what options cannot express.
    """

    options: Options
    is_symmetric: bool = False
    complete: Callable[[PETSc.PC], None] | None = None


class SolverChoice:
    """Factors where they fit and repay their cost, and else a Krylov method.

    The user's `overrides` are PETSc's options. Their pc_type decides, and without one their ksp_type.
    """

    def __init__(self, equation: Equation, overrides: Options) -> None:
        self.dimension = equation.mesh.geometric_dimension
        self.definite = equation.definite
        self.overrides: dict[str, object] = flatten_parameters(dict(overrides))
        self._equation = equation
        self._krylov = Krylov(equation)
        self._has_multigrid = is_continuous(equation.state_space)  # the weak discretisations have none
        self._factors_fit = equation.factors_fit

    def iterates(self, size: int) -> bool:
        """Whether a matrix of so many rows gets the methods of krylov.py."""
        if not self._has_multigrid:
            return False
        if "pc_type" in self.overrides:
            return self.overrides["pc_type"] in self._krylov.preconditioners
        if any(key.startswith(FACTOR_OPTIONS) for key in self.overrides):
            return False
        if "ksp_type" in self.overrides:
            return self.overrides["ksp_type"] != "preonly"
        return size > DIRECT_LIMIT[self.dimension] if self.definite else not self._factors_fit

    def do_without_factors(self) -> None:
        """They have run out of memory, against the estimate."""
        self._factors_fit = self.dimension < 3

    def set_up_for(self, matrix: PETSc.Mat, scale: np.ndarray | float, direct: bool = False) -> SetUp:
        """For a matrix that has been scaled to D J D, where D has the diagonal `scale`."""
        overrides = self.overrides
        if self.iterates(matrix.getSize()[0]) and not direct:
            is_symmetric = self.definite or _is_symmetric(matrix)
            complete = partial(self._krylov.complete, scale=scale, is_symmetric=is_symmetric)
            return SetUp(self._krylov.options(is_symmetric, overrides), is_symmetric, complete)
        if overrides.get("pc_type", "lu") not in ("lu", "cholesky"):
            return SetUp({"ksp_type": "cg" if self.definite else "gmres"} | overrides)
        if self._has_multigrid and not (self.definite or self._factors_fit):
            self._equation.require_memory_for_factors()
        defaults = MUMPS if "pc_type" in overrides else self._factors(matrix, alone=not overrides)
        options = {**defaults, **overrides}
        return SetUp(options, is_symmetric=options["pc_type"] == "cholesky")

    def advice(self) -> str:
        """What to try if a Krylov method has failed."""
        if self._factors_fit:
            return 'solver_parameters={"pc_type": "lu"}, which factorises'
        stronger = json.dumps(self._krylov.stronger_options())
        return f"solver_parameters={stronger}, or a mesh so coarse that its factors fit into memory"

    def _factors(self, matrix: PETSc.Mat, alone: bool) -> dict[str, object]:
        ranks, flat = matrix.comm.size, self.dimension <= 2
        if self.definite:
            serial = {
                "pc_type": "cholesky",
                "pc_factor_mat_solver_type": "cholmod",
                **(BY_COLUMNS if flat else {}),
            }
        else:
            is_saddle = matrix.getDiagonal().array.all() == 0
            if (
                any(matrix.comm.tompi4py().allgather(is_saddle))
                or not flat
                or matrix.getInfo()["nz_used"] > UMFPACK_LIMIT
            ):
                return self._mumps(matrix)
            serial = {"pc_type": "lu", "pc_factor_mat_solver_type": "umfpack", "mat_umfpack_irstep": 0}
        if ranks == 1:
            return {"ksp_type": "preonly", **serial}
        if ranks > FEW_RANKS or not (alone and self.definite):
            return self._mumps(matrix)
        on_one_rank = {"ksp_type": "preonly", "pc_type": "telescope", "pc_telescope_reduction_factor": ranks}
        return on_one_rank | {
            f"telescope_{key}": value for key, value in {"ksp_type": "preonly", **serial}.items()
        }

    def _mumps(self, matrix: PETSc.Mat) -> dict[str, object]:
        if self.definite:
            return {**MUMPS, **MINIMUM_FILL}
        kind = {} if _is_symmetric(matrix) else {"pc_type": "lu"}
        return {**MUMPS, **PIVOTING, **(MINIMUM_FILL if self.dimension == 2 else {}), **kind}


def _is_symmetric(matrix: PETSc.Mat) -> bool:
    noise = np.random.default_rng(0).random(matrix.getLocalSize()[0])
    image, comm = times(matrix, noise), matrix.comm.tompi4py()
    gap = image - times(matrix, noise, transposed=True)
    return bool(comm.allreduce(gap @ gap) <= 1e-28 * comm.allreduce(image @ image))


def without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    """Right angles make couplings vanish, on a cube over half of them. Solvers would still pay for them."""
    rows, comm = owned_rows(matrix), matrix.comm.tompi4py()
    roots = np.sqrt(abs(matrix.getDiagonal().array) * NEGLIGIBLE)
    least = np.repeat(roots, np.diff(rows.indptr)) * np.concatenate(comm.allgather(roots))[rows.indices]
    kept = abs(rows.data) > least
    starts = np.concatenate([[0], np.cumsum(kept)])[rows.indptr]
    halves = sparse.csr_array((rows.data[kept] / 2, rows.indices[kept], starts), rows.shape)
    half = from_rows(comm, halves, rows.shape[0])
    half.axpy(1, half.transpose(PETSc.Mat()))  # rounding may have kept only one entry of a pair
    return half


def balancing(matrix: PETSc.Mat) -> np.ndarray:
    """Factors for rows and columns that make the diagonal, or its Schur complement, 1 in any units."""
    rows, comm = owned_rows(matrix), matrix.comm.tompi4py()
    diagonal = abs(matrix.getDiagonal().array)
    inverse = np.concatenate(comm.allgather(1 / np.where(diagonal > 0, diagonal, np.inf)))
    sizes = np.where(diagonal > 0, diagonal, rows.power(2) @ inverse)
    return 1 / np.sqrt(np.where(sizes > 0, sizes, 1))
