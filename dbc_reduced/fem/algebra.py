"""Functions as flat arrays of their owned values, and PETSc matrices that act on those."""

from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy import sparse


def flat(function: fd.Function | fd.Cofunction) -> np.ndarray:
    """A copy of the owned values, in PETSc's order: part by part, node by node."""
    return np.concatenate([part.data_ro.ravel() for part in function.dat])


def fill(function: fd.Function | fd.Cofunction, values: np.ndarray) -> None:
    first = 0
    for part in function.dat:
        data = part.data_wo
        data[...] = values[first : first + data.size].reshape(data.shape)
        first += data.size


def function_of(space: WithGeometry, values: np.ndarray, name: str | None = None) -> fd.Function:
    """A Function, or in a dual space a Cofunction."""
    function = fd.Function(space, name=name)
    fill(function, values)
    return function


def owned_size(space: WithGeometry) -> int:
    return sum(part.dof_dset.size * part.block_size for part in space)


def padded(values: np.ndarray, size: int) -> np.ndarray:
    """The values of a space's first part, with zeros for its other parts."""
    return values if len(values) == size else np.pad(values, (0, size - len(values)))


def dot(comm: MPI.Comm, a: np.ndarray, b: np.ndarray) -> float:
    return comm.allreduce(float(a @ b))


def first_index(comm: MPI.Comm, count: int) -> int:
    """Where this rank's entries start, if the ranks' entries stand end to end."""
    return sum(comm.allgather(int(count))[: comm.rank])


def gathered(comm: MPI.Comm, pieces: np.ndarray) -> np.ndarray:
    """The ranks' pieces end to end on rank 0; empty on the others."""
    return np.concatenate(comm.gather(pieces) or [pieces[:0]])


def vector(comm: MPI.Comm, values: np.ndarray) -> PETSc.Vec:
    return PETSc.Vec().createWithArray(np.array(values, dtype=float), (len(values), None), comm=comm)


def times(matrix: PETSc.Mat, values: np.ndarray, transposed: bool = False) -> np.ndarray:
    sizes = matrix.getSizes()[:: -1 if transposed else 1]
    result = np.empty(sizes[0][0])
    vectors = [
        PETSc.Vec().createWithArray(array, size, comm=matrix.comm)
        for array, size in ((np.require(values, float, ["C", "W"]), sizes[1]), (result, sizes[0]))
    ]
    (matrix.multTranspose if transposed else matrix.mult)(*vectors)
    for wrapper in vectors:
        wrapper.destroy()
    return result


def index_set(comm: MPI.Comm, mask: np.ndarray) -> PETSc.IS:
    rows = first_index(comm, len(mask)) + np.flatnonzero(mask)
    return PETSc.IS().createGeneral(rows.astype(PETSc.IntType), comm=comm)


def owned_rows(matrix: PETSc.Mat) -> sparse.csr_array:
    starts, columns, values = matrix.getValuesCSR()
    return sparse.csr_array((values, columns, starts), shape=(len(starts) - 1, matrix.getSize()[1]))


def from_rows(comm: MPI.Comm, rows: sparse.csr_array, owned_columns: int) -> PETSc.Mat:
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(((rows.shape[0], None), (owned_columns, None)), csr=csr, comm=comm)


def with_diagonal(matrix: PETSc.Mat) -> PETSc.Mat:
    """The matrix, with room for each diagonal entry."""
    size, comm = matrix.getLocalSize()[0], matrix.comm.tompi4py()
    entries = np.zeros(size), first_index(comm, size) + np.arange(size), np.arange(size + 1)
    result = from_rows(comm, sparse.csr_array(entries, shape=(size, matrix.getSize()[1])), size)
    result.axpy(1, matrix)
    return result


def gathered_rows(comm: MPI.Comm, rows: sparse.csr_array) -> sparse.csr_array:
    """All rows on rank 0, and none on the others."""
    return sparse.vstack(comm.gather(rows) or [rows[:0]], format="csr")


@dataclass(frozen=True, eq=False)
class Prolongation:
    """Sets value i to weights[i] times the unknown with the global number columns[i], or to 0 for −1."""

    comm: MPI.Comm
    columns: np.ndarray
    size: int  # the unknowns that this rank owns
    weights: np.ndarray | float = 1.0

    @cached_property
    def matrix(self) -> PETSc.Mat:
        used = self.columns >= 0
        entries = np.broadcast_to(self.weights, used.shape)[used], self.columns[used], np.r_[0, used.cumsum()]
        shape = len(used), self.comm.allreduce(self.size)
        return from_rows(self.comm, sparse.csr_array(entries, shape=shape), self.size)

    def apply(self, unknowns: np.ndarray) -> np.ndarray:
        return times(self.matrix, unknowns)

    def transposed(self, dual: np.ndarray) -> np.ndarray:
        return times(self.matrix, dual, transposed=True)

    def restrict(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Tᵀ A T."""
        if self._selection is None:
            return matrix.ptap(self.matrix)
        return matrix.createSubMatrix(self._selection, self._selection)

    @cached_property
    def _selection(self) -> PETSc.IS | None:
        used, ours = self.columns >= 0, first_index(self.comm, self.size) + np.arange(self.size)
        plain = np.array_equal(self.columns[used], ours) and bool(np.all(self.weights == 1))
        return index_set(self.comm, used) if all(self.comm.allgather(plain)) else None
