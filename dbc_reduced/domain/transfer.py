"""Moving a function to another mesh of the same domain."""

from typing import Any

import firedrake as fd
import numpy as np

from .topology import node_coordinates


def values_at_nodes(function: Any, space: Any, nodes: np.ndarray) -> np.ndarray:
    """The function's values at the masked nodes of `space`; NaN at those outside its mesh."""
    mesh = function.function_space().mesh()
    if function.function_space() == space:
        return function.dat.data_ro[nodes]
    if mesh is space.mesh():
        return fd.Function(space).interpolate(function).dat.data_ro[nodes]
    points = node_coordinates(space).dat.data_ro[nodes]
    return fd.PointEvaluator(mesh, points, missing_points_behaviour="ignore", redundant=False).evaluate(
        function
    )
