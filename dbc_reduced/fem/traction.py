"""The force of a flow on a part of the boundary."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import FormAssembler, get_assembler
from firedrake.functionspaceimpl import WithGeometry
from ufl.core.expr import Expr
from ufl.domain import extract_unique_domain

from ..errors import InputError
from .algebra import fill, function_of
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


class _Force:
    """The force on the tagged facets, for the values that u, p and the reaction have when it is asked for.

    The momentum residual at a Dirichlet node is the traction, tested with that node's basis function.
    Summing those is much more accurate than a boundary integral. A node that two parts share gives each
    its own integral, and a share of what the residual adds to the integral over both.
    """

    def __init__(self, tags: Tags, u: fd.Function, p: fd.Function, flow: WallReaction) -> None:
        space = u.function_space()
        mesh = space.mesh()
        facets = tagged_facets(mesh, "tags", as_tags("tags", tags))
        walls = Walls(scalar_space(space), flow.dirichlet.dat.data_ro > 0, facets)
        viscosity = fd.Constant(flow.viscosity)
        traction = pseudo_traction(u, p, viscosity)
        rest = facet_indicator(mesh, facets) * rest_of_total_force(u, viscosity, bool(flow.has_inertia))
        self._on_walls, self._on_part, self._rest = (
            get_assembler(ufl.dot(vector, fd.TestFunction(space)) * walls.ds)
            for vector in (walls.on_walls * traction, walls.on_part * traction, rest)
        )
        self._tested = fd.Cofunction(space.dual())
        self._reaction = flow.reaction
        self._shares = walls.shares
        self._comm = mesh.comm

    def plain(self) -> np.ndarray:
        """−∫(ν∇u − pI)n. An outflow has none."""
        correction = self._reaction.dat.data_ro - self._nodal(self._on_walls)
        nodal_forces = -self._nodal(self._on_part) - self._shares[:, None] * correction
        return self._comm.allreduce(nodal_forces.sum(axis=0))

    def rest(self) -> np.ndarray:
        """What the total force has beside that."""
        return self._comm.allreduce(self._nodal(self._rest).sum(axis=0))

    def _nodal(self, assembler: FormAssembler) -> np.ndarray:
        return assembler.assemble(tensor=self._tested).dat.data_ro.copy()


def force_on(
    tags: Tags, u: fd.Function, p: fd.Function, flow: WallReaction, total: bool = False
) -> np.ndarray:
    """Return −∫(ν∇u − pI)n over the tagged facets, or the `total` force."""
    if total and flow.has_inertia is None:
        raise InputError("total", "this solution was saved without the name of its equation; solve it again")
    # In a step of the Crank–Nicolson scheme the velocity's terms are averaged.
    velocities = [u] if flow.earlier is None else [flow.earlier, u]
    forces = [_Force(tags, velocity, p, flow) for velocity in velocities]
    return np.mean([force.plain() + (force.rest() if total else 0) for force in forces], axis=0)


class StepForces(NamedTuple):
    """What `force_on` returns without and with `total`, with a row for each of the steps 1 … N."""

    plain: np.ndarray
    total: np.ndarray


def forces_of_steps(
    tags: Tags,
    p: fd.Function,
    flow: WallReaction,
    theta: float,
    velocities: Sequence[np.ndarray],
    pressures: Sequence[np.ndarray],
    reactions: Sequence[np.ndarray],
) -> StepForces:
    """Return the forces of all steps of a θ scheme, from the flat arrays of the levels 0 … N.

    `p` and `flow` are those of any one level. The forms are set up once, which is most of a force's cost.
    """
    velocity, pressure, reaction = (
        fd.Function(f.function_space()) for f in (flow.reaction, p, flow.reaction)
    )
    force = _Force(tags, velocity, pressure, replace(flow, reaction=reaction))
    plain = []
    for n in range(1, len(velocities)):
        fill(velocity, theta * velocities[n] + (1 - theta) * velocities[n - 1])  # this force is linear in u
        fill(pressure, pressures[n])
        fill(reaction, reactions[n])
        plain.append(force.plain())
    rest = []
    for values in velocities:
        fill(velocity, values)
        rest.append(force.rest())
    return StepForces(np.array(plain), plain + theta * np.array(rest[1:]) + (1 - theta) * np.array(rest[:-1]))
