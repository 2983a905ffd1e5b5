"""Functions as flat arrays of the values that this rank owns, and PETSc matrices that act on those."""

from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy import sparse

# Flat arrays


def flat(function: fd.Function | fd.Cofunction) -> np.ndarray:
    """Return a copy of the owned values, in PETSc's order: part by part, and node by node."""
    return np.concatenate([part.data_ro.ravel() for part in function.dat])


def fill(function: fd.Function | fd.Cofunction, values: np.ndarray) -> None:
    """Set the owned values from a flat array."""
    first = 0
    for part in function.dat:
        data = part.data_wo
        data[...] = values[first : first + data.size].reshape(data.shape)
        first += data.size


def function_of(space: WithGeometry, values: np.ndarray, name: str | None = None) -> fd.Function:
    """Return a new Function with these values, or in a dual space a Cofunction."""
    function = fd.Function(space, name=name)
    fill(function, values)
    return function


def owned_size(space: WithGeometry) -> int:
    """Return the length of the space's flat arrays on this rank."""
    return sum(part.dof_dset.size * part.block_size for part in space)


def padded(values: np.ndarray, size: int) -> np.ndarray:
    """Return the values of a space's first part, with zeros for its other parts."""
    return values if len(values) == size else np.pad(values, (0, size - len(values)))


def dot(comm: MPI.Comm, a: np.ndarray, b: np.ndarray) -> float:
    """Return a·b, summed over the ranks."""
    return float(a @ b) if comm.size == 1 else comm.allreduce(float(a @ b))


def first_index(comm: MPI.Comm, count: int) -> int:
    """Return where this rank's `count` entries start, if those of all ranks stand end to end."""
    return sum(comm.allgather(int(count))[: comm.rank])


def gathered(comm: MPI.Comm, pieces: np.ndarray) -> np.ndarray:
    """Return the ranks' pieces end to end on rank 0, and an empty array on the others."""
    return np.concatenate(comm.gather(pieces) or [pieces[:0]])


# PETSc's vectors and matrices


def vector(comm: MPI.Comm, values: np.ndarray) -> PETSc.Vec:
    """Return a PETSc vector with a copy of the values."""
    return PETSc.Vec().createWithArray(np.array(values, dtype=float), (len(values), None), comm=comm)


def times(matrix: PETSc.Mat, values: np.ndarray, transposed: bool = False) -> np.ndarray:
    """Return the matrix, or its transpose, applied to a flat array, or to each row of several."""
    if values.ndim == 2:
        return _times_rows(matrix, values, transposed)
    rows, columns = matrix.getSizes()  # each is a pair of a local and a global size
    source_size = rows if transposed else columns
    result_size = columns if transposed else rows
    result = np.empty(result_size[0])
    # The vectors only wrap the arrays, for which PETSc needs them contiguous and writable.
    source = PETSc.Vec().createWithArray(np.require(values, float, ["C", "W"]), source_size, comm=matrix.comm)
    product = PETSc.Vec().createWithArray(result, result_size, comm=matrix.comm)
    if transposed:
        matrix.multTranspose(source, product)
    else:
        matrix.mult(source, product)
    source.destroy()
    product.destroy()
    return result


def _times_rows(matrix: PETSc.Mat, rows: np.ndarray, transposed: bool) -> np.ndarray:
    """One pair of vectors serves all rows, since it takes longer to make one than to copy a small row."""
    source, product = matrix.createVecs()[:: -1 if transposed else 1]
    multiply = matrix.multTranspose if transposed else matrix.mult
    result = np.empty((len(rows), product.getLocalSize()))
    for row, image in zip(rows, result, strict=True):
        source.array[:] = row
        multiply(source, product)
        image[:] = product.array_r
    source.destroy()
    product.destroy()
    return result


def index_set(comm: MPI.Comm, mask: np.ndarray) -> PETSc.IS:
    """Return the global numbers of the masked entries."""
    rows = first_index(comm, len(mask)) + np.flatnonzero(mask)
    return PETSc.IS().createGeneral(rows.astype(PETSc.IntType), comm=comm)


def owned_rows(matrix: PETSc.Mat) -> sparse.csr_array:
    """Return this rank's rows, with the global numbers of the columns."""
    starts, columns, values = matrix.getValuesCSR()
    return sparse.csr_array((values, columns, starts), shape=(len(starts) - 1, matrix.getSize()[1]))


def from_rows(comm: MPI.Comm, rows: sparse.csr_array, owned_columns: int) -> PETSc.Mat:
    """Return the matrix of which these are this rank's rows. It acts on arrays of `owned_columns` values."""
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(((rows.shape[0], None), (owned_columns, None)), csr=csr, comm=comm)


def with_diagonal(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return a copy of a square matrix, with room for each diagonal entry."""
    comm = matrix.comm.tompi4py()
    size = matrix.getLocalSize()[0]
    columns = first_index(comm, size) + np.arange(size)
    starts = np.arange(size + 1)
    zeros = sparse.csr_array((np.zeros(size), columns, starts), shape=(size, matrix.getSize()[1]))
    result = from_rows(comm, zeros, size)
    result.axpy(1, matrix)
    return result


def without_stored_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return a compact copy of the matrix, which is destroyed so that both need not fit.

    Firedrake stores all couplings between a vector's components, though in a Laplacian they vanish.
    """
    comm = matrix.comm.tompi4py()
    rows = owned_rows(matrix)
    owned_columns = matrix.getLocalSize()[1]
    matrix.destroy()
    rows.eliminate_zeros()
    return from_rows(comm, rows, owned_columns)


def gathered_rows(comm: MPI.Comm, rows: sparse.csr_array) -> sparse.csr_array:
    """Return the rows of all ranks on rank 0, and none on the others."""
    return sparse.vstack(comm.gather(rows) or [rows[:0]], format="csr")


class SparseMap:
    """A sparse linear map P from some unknowns to the values of a space.

    Attributes:
        rows: A row for each owned value, with a column for each unknown of any rank.
        size: The number of unknowns that this rank owns.
    """

    def __init__(self, comm: MPI.Comm, rows: sparse.csr_array, size: int) -> None:
        self.comm = comm
        self.rows = rows
        self.size = size

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """P."""
        return from_rows(self.comm, self.rows, self.size)

    def apply(self, unknowns: np.ndarray) -> np.ndarray:
        """Return Px."""
        return times(self.matrix, unknowns)

    def transposed(self, dual: np.ndarray) -> np.ndarray:
        """Return Pᵀb."""
        return times(self.matrix, dual, transposed=True)

    def restrict(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Return PᵀAP."""
        return matrix.ptap(self.matrix)


class Prolongation(SparseMap):
    """A map in which each value follows at most one unknown.

    Attributes:
        columns: For each owned value the global number of its unknown, or −1 if the value is zero.
        weights: Each value is its unknown times its weight.
    """

    def __init__(
        self, comm: MPI.Comm, columns: np.ndarray, size: int, weights: np.ndarray | float = 1.0
    ) -> None:
        self.columns = columns
        self.weights = weights
        used = columns >= 0
        entries = np.broadcast_to(weights, used.shape)[used], columns[used], np.r_[0, used.cumsum()]
        super().__init__(comm, sparse.csr_array(entries, shape=(len(used), comm.allreduce(size))), size)

    def restrict(self, matrix: PETSc.Mat) -> PETSc.Mat:
        if self._selection is None:
            return super().restrict(matrix)
        return matrix.createSubMatrix(self._selection, self._selection)

    @cached_property
    def _selection(self) -> PETSc.IS | None:
        """The values that P sets, if all it does is to copy each unknown into one of them, in order."""
        used = self.columns >= 0
        own_unknowns = first_index(self.comm, self.size) + np.arange(self.size)
        only_copies = np.array_equal(self.columns[used], own_unknowns) and bool(np.all(self.weights == 1))
        return index_set(self.comm, used) if all(self.comm.allgather(only_copies)) else None
