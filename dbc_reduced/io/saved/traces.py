"""Functions on the facets, in a form that a checkpoint file holds exactly.

`CheckpointFile` would project them, and their nodes change places along an edge when the mesh is
distributed anew. A Lagrange element with as many nodes inside each facet has neither fault.
"""

from typing import TypedDict

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry

FAMILY = "HDiv Trace"


class TraceElement(TypedDict):
    degree: int
    variant: str | None


def is_trace(function: fd.Function) -> bool:
    return bool(function.ufl_element().family() == FAMILY)


def element_of(trace: fd.Function) -> TraceElement:
    return {"degree": trace.ufl_element().degree(), "variant": trace.ufl_element().variant()}


def as_lagrange(trace: fd.Function) -> fd.Function:
    """NaN at all other nodes, so that nobody takes it for the function itself."""
    mesh = trace.function_space().mesh()
    carrier = fd.Function(
        fd.FunctionSpace(mesh, "CG", mesh.topological_dimension + trace.ufl_element().degree())
    )
    carrier.dat.data_wo[:] = np.nan
    return _copied(trace, carrier)


def as_trace(carrier: fd.Function, element: TraceElement) -> fd.Function:
    space = fd.FunctionSpace(carrier.function_space().mesh(), FAMILY, **element)
    return _copied(carrier, fd.Function(space, name=carrier.name()))


def _copied(source: fd.Function, copy: fd.Function) -> fd.Function:
    values = source.dat.data_ro_with_halos[_inside_facets(source.function_space())]
    copy.dat.data_with_halos[_inside_facets(copy.function_space())] = values
    return copy


def _inside_facets(space: WithGeometry) -> np.ndarray:
    """For each cell, the nodes inside each of its facets."""
    sides = space.finat_element.entity_dofs()[space.mesh().topological_dimension - 1]
    return space.cell_node_map().values_with_halo[:, [sides[side] for side in sorted(sides)]]
