"""The force of a flow on a part of the boundary."""

from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from ufl.core.expr import Expr
from ufl.domain import extract_unique_domain

from ..errors import InputError
from .algebra import function_of
from .spaces import facet_indicator, facet_nodes, scalar_space
from .tags import Tags, as_tags, tagged_facets


@dataclass(frozen=True)
class WallReaction:
    """What the forces of a flow are computed from, beside its velocity and its pressure.

    Attributes:
        viscosity: ν.
        reaction: In the velocity's space: the momentum residual at the Dirichlet nodes, and 0 at the others.
        dirichlet: In the space of one component: 1 at the controlled and the fixed nodes, 0 at the others.
        has_inertia: Whether it is a Navier–Stokes flow. None if a file of an older format does not say.
        earlier: In a step of the Crank–Nicolson scheme, the velocity at its start.
    """

    viscosity: float
    reaction: fd.Function
    dirichlet: fd.Function
    has_inertia: bool | None = None
    earlier: fd.Function | None = None


class Walls:
    """One part of the boundary, among the facets on which the velocity is given.

    Args:
        scalars: The space of one component of the velocity.
        dirichlet: A mask of its owned nodes that are controlled or fixed.
        facets: A mask of the part's facets.

    Attributes:
        on_part, on_walls: The indicators of the part's walls, and of all walls.
        shares: For each owned node, the share of its basis function's mass on the walls that the part has.
    """

    def __init__(self, scalars: WithGeometry, dirichlet: np.ndarray, facets: np.ndarray) -> None:
        mesh = scalars.mesh()
        is_wall = (function_of(scalars, dirichlet).dat.data_ro_with_halos[facet_nodes(scalars)] > 0).all(
            axis=1
        )
        self.on_part = facet_indicator(mesh, is_wall & facets)
        self.on_walls = facet_indicator(mesh, is_wall)
        self.ds = ufl.ds(mesh, degree=3 * scalars.ufl_element().degree() + 2)
        mass = fd.TrialFunction(scalars) * fd.TestFunction(scalars)
        own = fd.assemble(self.on_part * mass * self.ds, diagonal=True).dat.data_ro
        whole = fd.assemble(self.on_walls * mass * self.ds, diagonal=True).dat.data_ro
        self.shares = np.divide(own, whole, out=np.zeros(len(own)), where=dirichlet & (whole > 0))


def pseudo_traction(u: Expr, p: Expr, viscosity: Expr) -> Expr:
    """Return (ν∇u − pI)n, the natural boundary term of our weak form."""
    n = ufl.FacetNormal(extract_unique_domain(u))
    return viscosity * ufl.grad(u) * n - p * n


def rest_of_total_force(u: Expr, viscosity: Expr, has_inertia: bool) -> Expr:
    """Return u (u·n) − ν∇uᵀn, which the total force has beside the pseudo-traction.

    Since div u = 0, ∇uᵀn equals ∇uᵀn − n div u. That holds tangential derivatives only, which the boundary
    values give exactly.
    """
    n = ufl.FacetNormal(extract_unique_domain(u))
    viscous = viscosity * (ufl.grad(u).T * n - ufl.div(u) * n)
    return u * ufl.dot(u, n) - viscous if has_inertia else -viscous


def force_on(
    tags: Tags, u: fd.Function, p: fd.Function, flow: WallReaction, total: bool = False
) -> np.ndarray:
    """Return −∫(ν∇u − pI)n over the tagged facets, or the `total` force. An outflow has no pseudo-traction.

    The momentum residual at a Dirichlet node is the traction, tested with that node's basis function.
    Summing those is much more accurate than a boundary integral. A node that two parts share gives each
    its own integral, and a share of what the residual adds to the integral over both.
    """
    if flow.earlier is not None:  # the velocity's terms are averaged over the step
        at_level = replace(flow, earlier=None)
        return np.mean(
            [force_on(tags, velocity, p, at_level, total) for velocity in (flow.earlier, u)], axis=0
        )
    space = u.function_space()
    mesh = space.mesh()
    facets = tagged_facets(mesh, "tags", as_tags("tags", tags))
    walls = Walls(scalar_space(space), flow.dirichlet.dat.data_ro > 0, facets)
    viscosity = fd.Constant(flow.viscosity)

    def tested(vector: Expr) -> np.ndarray:
        return fd.assemble(ufl.dot(vector, fd.TestFunction(space)) * walls.ds).dat.data_ro

    traction = pseudo_traction(u, p, viscosity)
    correction = flow.reaction.dat.data_ro - tested(walls.on_walls * traction)
    nodal_forces = -tested(walls.on_part * traction) - walls.shares[:, None] * correction
    if total:
        if flow.has_inertia is None:
            cause = "this solution was saved without the name of its equation; solve it again"
            raise InputError("total", cause)
        rest = rest_of_total_force(u, viscosity, flow.has_inertia)
        nodal_forces += tested(facet_indicator(mesh, facets) * rest)
    return mesh.comm.allreduce(nodal_forces.sum(axis=0))
