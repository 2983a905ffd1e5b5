"""The force of a flow on a part of the boundary."""

import firedrake as fd
import numpy as np
import ufl

from .spaces import facet_indicator, facet_nodes, scalar_space
from .tags import Tags, as_tags, select


def force_on(
    tags: Tags, u: fd.Function, p: fd.Function, viscosity: float, reaction: fd.Function, held: fd.Function
) -> np.ndarray:
    """The momentum residual at a held node is the traction, tested with that node's basis function.

    That is much more accurate than a boundary integral. A node that two parts share gives each its own
    integral, and a share of what the residual adds to them. An outflow has no traction.
    """
    space = u.function_space()
    mesh, scalars = space.mesh(), scalar_space(space)
    walls = (held.dat.data_ro_with_halos[facet_nodes(scalars)] > 0).all(axis=1)
    part = walls & np.any(list(select(mesh, "facet", "tags", as_tags("tags", tags)).values()), axis=0)
    n, ds = ufl.FacetNormal(mesh), ufl.ds(mesh, degree=2 * u.ufl_element().degree() + 2)
    traction = ufl.dot(fd.Constant(viscosity) * ufl.grad(u) * n - p * n, fd.TestFunction(space))
    weight = fd.TrialFunction(scalars) * fd.TestFunction(scalars)
    (own, own_weight), (every, all_weight) = (
        (
            fd.assemble(indicator * traction * ds).dat.data_ro,
            fd.assemble(indicator * weight * ds, diagonal=True).dat.data_ro,
        )
        for indicator in (facet_indicator(mesh, facets) for facets in (part, walls))
    )
    on_wall = (held.dat.data_ro > 0) & (all_weight > 0)
    share = (own_weight[on_wall] / all_weight[on_wall])[:, None]
    return -mesh.comm.allreduce((own[on_wall] + share * (reaction.dat.data_ro - every)[on_wall]).sum(axis=0))
