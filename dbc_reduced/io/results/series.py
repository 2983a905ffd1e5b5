"""All levels of a solution in time, as plain arrays on rank 0."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from scipy import sparse

from ...errors import InputError
from ...fem.algebra import gathered
from ...fem.spaces import basis_at, reference_nodes, scalar_space
from ...fem.tags import boundary_parts
from ...fem.traction import StepForces, forces_of_steps
from ...solution import Levels, Solution, details_of
from ..saved.levels import Table, gathered_table


class _Field(NamedTuple):
    """A function at all levels, and the matrix from its nodes to the points of the samples."""

    table: Table
    value_shape: tuple[int, ...]
    to_points: sparse.csr_array


@dataclass(frozen=True)
class Series:
    """The fields that change in time, at the points of the solution's `Samples`.

    Attributes:
        times: t₀ … t_N.
        step_times: tₙ − (1 − θ)τ for n = 1 … N, to which a flow's pressures and forces belong.
        forces: those of a flow, for each part of the boundary.
    """

    times: np.ndarray
    step_times: np.ndarray
    fields: Mapping[str, _Field]
    forces: Mapping[str, StepForces]

    def values(
        self, name: str, levels: np.ndarray | slice = slice(None), points: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """A field, with an axis for the levels, one for the points, and for a vector one for its parts."""
        table, value_shape, to_points = self.fields[name]
        matrix = to_points[points]
        nodes = np.unique(matrix.indices)
        by_node = table.values.reshape(len(table.values), -1, *value_shape)
        chosen = by_node[np.ix_(table.row_of_level[levels], nodes)].swapaxes(0, 1)
        at_points = matrix[:, nodes] @ chosen.reshape(len(nodes), -1)
        return at_points.reshape(-1, *chosen.shape[1:]).swapaxes(0, 1)

    def at_nodes(self, nodes: np.ndarray) -> "Series":
        """The same with a point for each of these nodes, which may repeat."""
        fields = {name: each._replace(to_points=each.to_points[nodes]) for name, each in self.fields.items()}
        return replace(self, fields=fields)

    def spread_levels(self, count: int, first: int = 0) -> np.ndarray:
        """At most so many levels, evenly spread from the `first` to the last."""
        return np.unique(np.linspace(first, len(self.times) - 1, count).round().astype(int))


def series_of(solution: Solution, functions: Mapping[str, fd.Function], space: WithGeometry) -> Series | None:
    """All ranks call this; only rank 0 gets the result, and only for a solution in time.

    Args:
        functions: those of the solution that are wanted, by their names.
        space: its nodes are the points.
    """
    levels = details_of(solution).levels
    if levels is None:
        return None
    comm = space.mesh().comm
    changing = {name: function for name, function in functions.items() if name in levels.values}
    tables = {name: gathered_table(comm, levels.values[name]) for name in changing}
    scalars = {name: scalar_space(function.function_space()) for name, function in changing.items()}
    matrices = {own: _to_points(own, space) for own in dict.fromkeys(scalars.values())}
    forces = _forces(solution, levels)
    if comm.rank > 0:
        return None
    fields = {
        name: _Field(tables[name], f.ufl_shape, matrices[scalars[name]]) for name, f in changing.items()
    }
    step_times = levels.times[1:] - (1 - levels.theta) * np.diff(levels.times)
    return Series(levels.times, step_times, fields, forces)


def _to_points(own: WithGeometry, space: WithGeometry) -> sparse.csr_array | None:
    """The matrix from the nodal values of a continuous function in `own` to its values at the points."""
    if own == space:
        return sparse.eye_array(own.dim(), format="csr")
    comm = space.mesh().comm
    own_cells, cells = (
        gathered(comm, each.dof_dset.lgmap.indices[each.cell_node_map().values]) for each in (own, space)
    )
    if comm.rank > 0:
        return None
    weights = basis_at(own, reference_nodes(space))
    cell, place = np.divmod(np.unique(cells, return_index=True)[1], cells.shape[1])  # for each point
    nodes = own_cells[cell]
    starts = nodes.shape[1] * np.arange(len(nodes) + 1)
    return sparse.csr_array((weights[place].ravel(), nodes.ravel(), starts), (len(nodes), own.dim()))


def _forces(solution: Solution, levels: Levels) -> dict[str, StepForces]:
    walls = details_of(solution).walls
    if walls is None or solution.pressure is None:
        return {}
    rows = levels.values["state"], levels.values["pressure"], levels.values["reaction"]
    forces = {}
    for part in boundary_parts(solution.state.function_space().mesh()):
        with suppress(InputError):  # it tags facets inside the domain
            forces[part] = forces_of_steps(part, solution.pressure, walls, levels.theta, *rows)
    return forces
