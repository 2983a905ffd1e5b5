"""The force of a flow on a part of the boundary."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl

from .spaces import facet_indicator, facet_nodes, scalar_space
from .tags import Tags, as_tags, select


@dataclass(frozen=True)
class WallReaction:
    """What the forces of a flow are computed from, beside its velocity and its pressure.

    Attributes:
        viscosity: ν.
        reaction: In the velocity's space: the momentum residual at the Dirichlet nodes, and 0 at the others.
        dirichlet: In the space of one component: 1 at the controlled and the fixed nodes, 0 at the others.
    """

    viscosity: float
    reaction: fd.Function
    dirichlet: fd.Function


def force_on(tags: Tags, u: fd.Function, p: fd.Function, walls: WallReaction) -> np.ndarray:
    """Return −∫(ν∇u − pI)n over the tagged facets. An outflow has no traction, and adds nothing.

    The momentum residual at a Dirichlet node is the traction, tested with that node's basis function.
    Summing those is much more accurate than a boundary integral. A node that two parts share gives each
    its own integral, and a share of what the residual adds to the integral over both.
    """
    space = u.function_space()
    mesh = space.mesh()
    scalars = scalar_space(space)
    wall_facets = (walls.dirichlet.dat.data_ro_with_halos[facet_nodes(scalars)] > 0).all(axis=1)
    tagged = select(mesh, "facet", "tags", as_tags("tags", tags))
    part_facets = wall_facets & np.any(list(tagged.values()), axis=0)

    n = ufl.FacetNormal(mesh)
    ds = ufl.ds(mesh, degree=2 * u.ufl_element().degree() + 2)
    traction = ufl.dot(fd.Constant(walls.viscosity) * ufl.grad(u) * n - p * n, fd.TestFunction(space))
    mass = fd.TrialFunction(scalars) * fd.TestFunction(scalars)
    on_part = facet_indicator(mesh, part_facets)
    on_walls = facet_indicator(mesh, wall_facets)
    part_integral = fd.assemble(on_part * traction * ds).dat.data_ro
    wall_integral = fd.assemble(on_walls * traction * ds).dat.data_ro
    part_weight = fd.assemble(on_part * mass * ds, diagonal=True).dat.data_ro
    wall_weight = fd.assemble(on_walls * mass * ds, diagonal=True).dat.data_ro

    nodes = (walls.dirichlet.dat.data_ro > 0) & (wall_weight > 0)
    share = part_weight[nodes] / wall_weight[nodes]
    correction = (walls.reaction.dat.data_ro - wall_integral)[nodes]
    nodal_forces = part_integral[nodes] + share[:, None] * correction
    return -mesh.comm.allreduce(nodal_forces.sum(axis=0))
