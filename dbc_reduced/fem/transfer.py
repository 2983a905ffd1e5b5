"""Moving a function to another mesh of the same domain."""

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from .cells import point_tree
from .nodal import at_nodes
from .spaces import node_coordinates


def values_at_nodes(function: fd.Function, space: WithGeometry, nodes: np.ndarray) -> np.ndarray:
    """The function's values at the masked nodes of `space`, a row each; NaN at those outside its mesh."""
    source = function.function_space()
    if source == space:
        return function.dat.data_ro[nodes]
    points = node_coordinates(space).dat.data_ro[nodes]
    if source.ufl_element().family() == "HDiv Trace":  # it has no values between the facets
        theirs = _inside_facets(source), function.dat.data_ro
        places, values = (np.concatenate(space.mesh().comm.allgather(array)) for array in theirs)
        on_facets = space.ufl_element().family() == "HDiv Trace"
        return values[point_tree(places).query(_inside_facets(space)[nodes] if on_facets else points)[1]]
    if source.mesh() is space.mesh():
        return at_nodes("initial", function, space).reshape(-1, *space.value_shape)[nodes]
    evaluator = fd.PointEvaluator(source.mesh(), points, missing_points_behaviour="ignore", redundant=False)
    return evaluator.evaluate(function).reshape(-1, *space.value_shape)


def _inside_facets(traces: WithGeometry) -> np.ndarray:
    """The nodes, moved towards the middle of their own facet, as several facets have one at a vertex."""
    points = node_coordinates(traces).dat.data_ro
    facets = points.reshape(-1, traces.ufl_element().degree() + 1, points.shape[1])
    return (0.75 * facets + 0.25 * facets.mean(axis=1, keepdims=True)).reshape(points.shape)
