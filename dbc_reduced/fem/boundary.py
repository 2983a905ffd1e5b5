"""The split of the boundary into controlled, fixed, joined and free parts."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry

from ..errors import InputError, MeshWarning, warn_user
from .data import Datum
from .dofs import ConnectedComponents, Dofs
from .nodal import range_at_nodes, reject_nodes, require_defined_at_nodes, require_finite
from .parallel import global_count
from .periodic import Periodicity
from .spaces import facet_indicator, nodes_on, scalar_space
from .tags import Tag, select


class Boundary:
    """Masks `*_facets` run over the boundary facets, and `*_nodes` over the owned nodes of `space`."""

    def __init__(
        self, space: WithGeometry, control_on: tuple[Tag, ...] | None, fixed: Mapping[tuple[Tag, ...], Datum]
    ) -> None:
        self.space, self.scalars, self.mesh = space, scalar_space(space), space.mesh()
        parts = [(self._facets("fixed", tags), datum) for tags, datum in fixed.items()]
        nothing = np.zeros(len(self.mesh.exterior_facets.facets), dtype=bool)
        self.fixed_facets = np.any([nothing, *(facets for facets, _ in parts)], axis=0)
        chosen = nothing if control_on is None else self._chosen(control_on)
        self.periodicity = self._join_seams(self.fixed_facets | chosen)
        self.nodes, self.dofs = Dofs(self.scalars, self.periodicity), Dofs(space, self.periodicity)

        self.fixed_nodes = np.zeros(self.nodes.size, dtype=bool)
        self.fixed_values = np.zeros(self.dofs.size)
        for facets, datum in parts:
            self._fix(facets, datum)
        self.controlled_facets = ~self.fixed_facets & (
            ~self.periodicity.facets if control_on is None else chosen
        )
        self.control_nodes = self.nodes_on(self.controlled_facets) & ~self.fixed_nodes
        self.control_count = global_count(self.mesh.comm, self.control_nodes & self.nodes.distinct)
        if self.control_count == 0:
            if not parts:
                raise InputError(
                    "mesh", "it is periodic on all sides; name a side in control_on to control it"
                )
            raise InputError("fixed", "leaves no boundary node to control")
        if control_on is not None or self.periodicity.joined:
            anchored = self.components.touching(self.control_nodes | self.fixed_nodes)
            cause = "leaves a separate part of the domain with neither control nor fixed values,"
            reject_nodes("control_on", self.scalars, ~anchored, cause)

    def _facets(self, subject: str, tags: tuple[Tag, ...]) -> np.ndarray:
        return np.any(list(select(self.mesh, "facet", subject, tags).values()), axis=0)

    def _chosen(self, control_on: tuple[Tag, ...]) -> np.ndarray:
        parts = select(self.mesh, "facet", "control_on", control_on)
        for tag, facets in parts.items():
            if global_count(self.mesh.comm, facets & ~self.fixed_facets) == 0:
                raise InputError("control_on", f"{tag!r} is also fixed; a part is either controlled or fixed")
        return np.any(list(parts.values()), axis=0)

    def _join_seams(self, named: np.ndarray) -> Periodicity:
        periodicity = Periodicity(self.mesh, named)
        if periodicity.rotated and self.space.value_shape:
            raise InputError("mesh", "its periodic seam is rotated, which is not offered for a vector state")
        if periodicity.joined and self.mesh.comm.rank == 0:
            warn_user(
                "the mesh file joins sides of the boundary, so the problem is solved as periodic; to keep "
                "such a seam as boundary, name one of its sides in control_on or fixed",
                MeshWarning,
            )
        return periodicity

    def _fix(self, facets: np.ndarray, datum: Datum) -> None:
        """Where the datum jumps between two of the facets, a node takes the middle of its range."""
        own = self.per_component(nodes_on(self.scalars, facets))
        require_defined_at_nodes("fixed", datum, self.space, own)
        least, most = range_at_nodes("fixed", datum, self.space, facets)
        for values in (least, most):
            require_finite("fixed", self.space, values, own)
        least, most = (
            sign * self.dofs.most(np.where(own, sign * v, -np.inf)) for sign, v in ((-1, least), (1, most))
        )
        reached = self.dofs.most(own)
        self.fixed_values[reached] = (least[reached] + most[reached]) / 2
        self.fixed_nodes |= self.nodes_on(facets)

    def nodes_on(self, facets: np.ndarray) -> np.ndarray:
        return self.nodes.most(nodes_on(self.scalars, facets))

    def per_component(self, nodal: np.ndarray) -> np.ndarray:
        return np.repeat(nodal, self.space.block_size)

    @cached_property
    def controlled(self) -> ufl.core.expr.Expr | int:
        """The indicator of the controlled facets."""
        return facet_indicator(self.mesh, self.controlled_facets)

    @property
    def free_facets(self) -> np.ndarray:
        """Those with the equation's natural condition."""
        return ~(self.controlled_facets | self.fixed_facets | self.periodicity.facets)

    @cached_property
    def components(self) -> ConnectedComponents:
        return ConnectedComponents(self.scalars, self.nodes)
