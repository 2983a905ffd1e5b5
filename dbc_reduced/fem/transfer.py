"""Moving a function to another mesh or space of the same domain."""

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from .cells import point_tree
from .nodal import at_nodes
from .spaces import node_points

INWARDS = 0.25  # any share of the way to a facet's middle keeps its nodes apart, and off its neighbours'


def values_at_nodes(function: fd.Function, space: WithGeometry, nodes: np.ndarray) -> np.ndarray:
    """Return the function's values at the masked nodes of `space`, a row each. Outside its mesh it is NaN."""
    source = function.function_space()
    if source == space:
        return function.dat.data_ro[nodes]
    if _is_trace(source):
        return _nearest_values(function, space, nodes)
    if source.mesh() is space.mesh():
        return at_nodes("initial", function, space).reshape(-1, *space.value_shape)[nodes]
    points = node_points(space)[nodes]
    evaluator = fd.PointEvaluator(source.mesh(), points, missing_points_behaviour="ignore", redundant=False)
    return evaluator.evaluate(function).reshape(-1, *space.value_shape)


def _is_trace(space: WithGeometry) -> bool:
    return space.ufl_element().family() == "HDiv Trace"


def _nearest_values(trace: fd.Function, space: WithGeometry, nodes: np.ndarray) -> np.ndarray:
    """A trace has no values between the facets, so each node takes that of the trace's nearest node."""
    comm = space.mesh().comm
    places = np.concatenate(comm.allgather(_inside_facets(trace.function_space())))
    values = np.concatenate(comm.allgather(trace.dat.data_ro))
    points = _inside_facets(space) if _is_trace(space) else node_points(space)
    nearest = point_tree(places).query(points[nodes])[1]
    return values[nearest]


def _inside_facets(traces: WithGeometry) -> np.ndarray:
    """Return the nodes, moved towards the middle of their own facet: several facets have one at a vertex."""
    points = node_points(traces)
    facets = points.reshape(-1, traces.ufl_element().degree() + 1, points.shape[1])
    middles = facets.mean(axis=1, keepdims=True)
    return ((1 - INWARDS) * facets + INWARDS * middles).reshape(points.shape)
