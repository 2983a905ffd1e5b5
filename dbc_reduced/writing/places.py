"""Where nodes lie. On a periodic mesh that depends on the cell from which one looks."""

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from ..domain.topology import basis_at, reference_nodes, scalar_space


def at_cell_nodes(function: fd.Function, space: WithGeometry) -> np.ndarray:
    """For each cell, those of the halo included, the function's values at the nodes of `space`."""
    weights = basis_at(scalar_space(function.function_space()), reference_nodes(space))
    weights[abs(weights) < 1e-14] = 0  # so that a side at x = 0 stays there
    values = function.dat.data_ro_with_halos[function.cell_node_map().values_with_halo]
    return values @ weights.T if values.ndim == 2 else weights @ values


def places_in_cells(space: WithGeometry) -> np.ndarray:
    """Where each owned cell has its nodes."""
    return at_cell_nodes(space.mesh().coordinates, space)[: space.mesh().cell_set.size]


def unfolded(cells: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A point for each place in which some cell has a node: the points, their nodes, and the cells."""
    slack = np.repeat(1e-4 * np.ptp(places, axis=1).max(axis=1), cells.shape[1])
    places, node_of = places.reshape(cells.size, -1), cells.ravel()
    point_of, pending = np.empty_like(node_of), np.arange(cells.size)
    chosen = pending[:0]
    while len(pending):  # each round takes one more place of every node that has one left
        _, first, group = np.unique(node_of[pending], return_index=True, return_inverse=True)
        there = abs(places[pending] - places[pending[first]][group]).max(axis=1) <= slack[pending]
        there[first] = True
        point_of[pending[there]] = len(chosen) + group[there]
        chosen, pending = np.concatenate([chosen, pending[first]]), pending[~there]
    return places[chosen], node_of[chosen], point_of.reshape(cells.shape)
