"""Moving a function to another mesh of the same domain."""

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from .cells import point_tree
from .nodal import at_nodes
from .topology import node_coordinates


def values_at_nodes(function: fd.Function, space: WithGeometry, nodes: np.ndarray) -> np.ndarray:
    """The function's values at the masked nodes of `space`, a row each; NaN at those outside its mesh."""
    source = function.function_space()
    if source == space:
        return function.dat.data_ro[nodes]
    points = node_coordinates(space).dat.data_ro[nodes]
    if source.ufl_element().family() == "HDiv Trace":  # it has no values between the facets
        places, values = (
            np.concatenate(space.mesh().comm.allgather(f.dat.data_ro))
            for f in (node_coordinates(source), function)
        )
        return values[point_tree(places).query(points)[1]]
    if source.mesh() is space.mesh():
        return at_nodes("initial", function, space).reshape(-1, *space.value_shape)[nodes]
    evaluator = fd.PointEvaluator(source.mesh(), points, missing_points_behaviour="ignore", redundant=False)
    return evaluator.evaluate(function).reshape(-1, *space.value_shape)
