"""The control as one vector on rank 0, and the boundary's geometry in that numbering."""

from typing import Any

import firedrake as fd
import numpy as np
from scipy import sparse

from ..domain.topology import facet_nodes, reference_nodes
from ..model.discretisation import Discretisation
from ..model.slobodeckij import Edges
from .extension import owned_rows


class ControlLayout:
    """Control nodes are numbered rank by rank. A rank may own none."""

    def __init__(self, discrete: Discretisation) -> None:
        self._discrete, self._comm = discrete, discrete.comm
        self.nodes = discrete.boundary.control_nodes
        count = int(self.nodes.sum())
        first = self._comm.exscan(count) or 0
        self.owned = slice(first, first + count)

    def join(self, pieces: np.ndarray) -> np.ndarray:
        """The ranks' pieces end to end on rank 0; empty on the others."""
        return np.concatenate(self._comm.gather(pieces) or [pieces[:0]])

    def gather(self, nodal: np.ndarray) -> np.ndarray:
        return self.join(nodal[self.nodes])

    def spread(self, vector: np.ndarray) -> np.ndarray:
        """This rank's part of a whole control vector, as nodal values."""
        nodal = np.zeros(len(self.nodes))
        nodal[self.nodes] = vector[self.owned]
        return nodal

    def gather_matrix(self, form: Any) -> sparse.csr_array:
        """The control rows and columns of a bilinear form."""
        rows = owned_rows(self._discrete.space, self.nodes)
        block = fd.assemble(form, mat_type="aij").petscmat.createSubMatrix(rows, rows)
        starts, columns, values = block.getValuesCSR()
        starts = np.concatenate([[0], np.cumsum(self.join(np.diff(starts)))])
        shape = (len(starts) - 1, self._discrete.boundary.control_count)
        return sparse.csr_array((self.join(values), self.join(columns), starts), shape=shape)

    def gather_edges(self) -> Edges:
        """The controlled edges of a 2D mesh."""
        mesh, space = self._discrete.mesh, self._discrete.space
        chosen = np.flatnonzero(self._discrete.boundary.controlled_facets[: mesh.exterior_facets.set.size])
        numbers = fd.Function(space)
        numbers.dat.data[:] = self.spread(np.arange(self._discrete.boundary.control_count) + 1) - 1
        nodes, node_parameters = _along_edges(space)
        points, point_parameters = _along_edges(mesh.coordinates.function_space())
        return Edges(
            self.join(numbers.dat.data_ro_with_halos[nodes[chosen]].astype(int)),
            node_parameters,
            self.join(mesh.coordinates.dat.data_ro_with_halos[points[chosen]]),
            point_parameters,
        )


def _along_edges(space: Any) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of each boundary edge from one end to the other, and their places in [0, 1]."""
    places, cell = reference_nodes(space), space.finat_element.cell
    ordered = {}
    for edge, (start, end) in cell.get_topology()[1].items():
        origin = np.array(cell.get_vertices()[start])
        along = np.array(cell.get_vertices()[end]) - origin
        parameters = (places - origin) @ along / (along @ along)
        on_edge = np.flatnonzero(np.linalg.norm(origin + np.outer(parameters, along) - places, axis=1) < 1e-9)
        ordered[edge] = on_edge[np.argsort(parameters[on_edge])].tolist()
    return facet_nodes(space, ordered), parameters[ordered[edge]]
