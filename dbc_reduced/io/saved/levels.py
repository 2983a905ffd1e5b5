"""The levels of a solution in time, as one table for each function.

`CheckpointFile` takes milliseconds for a function, and a long record has a hundred thousand of them.
So Firedrake stores only a numbering of each space: a function whose values are the columns of the tables.
It finds its way to any distribution of the mesh, as every other function does.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ...fem.algebra import first_index, flat, function_of, owned_size
from ...fem.parallel import failing_together
from .hdf5 import Node, Reader, Tree, Unexpected

LEVELS = "/dbc_reduced_levels"
_MESSAGE_VALUES = 2**24  # that travel between the ranks at once; a message holds at most 2 GB


class Table(NamedTuple):
    """A function at all levels. Only rank 0 holds the values.

    Attributes:
        values: a row for each level at which the function differs from the level before.
        row_of_level: for each of the levels 0 … N.
    """

    values: np.ndarray
    row_of_level: np.ndarray


def numbering_names(functions: Mapping[str, fd.Function]) -> dict[str, str]:
    """For each function, the name of its space's numbering. That is named after the space's first one."""
    first: dict[object, str] = {}
    return {name: f"columns_of_{first.setdefault(f.ufl_element(), name)}" for name, f in functions.items()}


def numbering_of(function: fd.Function) -> fd.Function:
    """The columns that `gathered_table` gives to the values of the function's space."""
    space = function.function_space()
    size = owned_size(space)
    return function_of(space, first_index(space.mesh().comm, size) + np.arange(size))


def gathered_table(comm: MPI.Comm, rows: Sequence[np.ndarray]) -> Table:
    """The table of a function, from each rank's values at all levels."""
    changes = [later is not row and later.tobytes() != row.tobytes() for row, later in pairwise(rows)]
    is_new = np.any(comm.allgather([True, *changes]), axis=0)
    distinct = [rows[level] for level in np.flatnonzero(is_new).tolist()]
    width = comm.allreduce(len(rows[0]))
    with failing_together(comm):
        values = np.empty((len(distinct), width if comm.rank == 0 else 0))
    for block in _blocks(len(distinct), width):
        parts = comm.gather(np.array(distinct[block]))
        if parts is not None:
            values[block] = np.hstack(parts)
    return Table(values, is_new.cumsum() - 1)


def scattered_rows(table: Table | None, numbering: fd.Function) -> list[np.ndarray]:
    """This rank's values at all levels, from the table on rank 0. Equal levels share one array."""
    space = numbering.function_space()
    comm = space.mesh().comm
    own_columns = flat(numbering)
    columns = comm.gather(own_columns)
    with failing_together(comm):
        if table is not None and not _is_numbering(np.concatenate(columns or []), table.values.shape[1]):
            raise Unexpected("its levels do not fit the mesh")
    row_of_level = comm.bcast(None if table is None else table.row_of_level)
    rows: list[np.ndarray] = []
    for block in _blocks(row_of_level.max() + 1, space.dim()):
        parts = None
        if table is not None and columns is not None:
            parts = [table.values[block].take(of_rank.astype(int), axis=1) for of_rank in columns]
        rows.extend(comm.scatter(parts))
    return [rows[row] for row in row_of_level]


def _is_numbering(columns: np.ndarray, width: int) -> bool:
    return np.array_equal(np.sort(columns), np.arange(width))


def _blocks(count: int, width: int) -> Iterator[slice]:
    rows = max(_MESSAGE_VALUES // width, 1)
    return (slice(start, start + rows) for start in range(0, count, rows))


def as_tree(tables: Mapping[str, Table]) -> Tree:
    """A group for each function. A steady solution has none."""
    tree = {LEVELS: Node()} if tables else {}
    for name, table in tables.items():
        tree[f"{LEVELS}/{name}"] = Node()
        tree |= {f"{LEVELS}/{name}/{part}": Node(values=values) for part, values in table._asdict().items()}
    return tree


def read_table(file: Reader, name: str, levels: int) -> Table:
    """The table of a function, which must have that many levels."""
    values, row_of_level = (file.numbers(f"{LEVELS}/{name}/{part}") for part in Table._fields)
    has_shapes = values.ndim == 2 and row_of_level.shape == (levels,) and row_of_level.dtype.kind == "i"
    if not (has_shapes and np.array_equal(np.unique(row_of_level), np.arange(len(values)))):
        raise Unexpected(f"the levels of {name} do not fit its times")
    return Table(values.astype(float, copy=False), row_of_level)
