"""The split of the boundary into controlled, fixed, periodic and free parts."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry

from ..errors import InputError, MeshWarning
from .data import Datum
from .dofs import ConnectedComponents, Dofs
from .nodal import range_at_nodes, reject_nodes, require_defined_at_nodes, require_finite
from .parallel import global_count, warn_together
from .periodic import Periodicity
from .spaces import facet_indicator, nodes_on, scalar_space
from .tags import Tag, select, tagged_facets, tags_on


@dataclass(frozen=True)
class _FixedPart:
    """Masks of a part's facets and of its values in the space of g, with the datum that it is given."""

    facets: np.ndarray
    values: np.ndarray
    datum: Datum


class Boundary:
    """The parts of the boundary, as masks. A node that a fixed and a controlled facet share is fixed.

    Args:
        space: That of the boundary values g.
        control_on: The tags of the controlled part. None stands for all that is not fixed or periodic.
        fixed: The given values, by the tags of their parts. Where two parts meet, the later one counts.
        walls: Masks of the facets that have a condition of the equation's own, by the keyword that gave it.
        subject: The keyword that gave `control_on`.

    Attributes:
        scalars: The space of one component of g.
        nodes, dofs: The periodic ties of `scalars`, and those of `space`.
        controlled_facets, fixed_facets: Masks of the boundary facets, those of the halo included.
        control_nodes, fixed_nodes: Masks of the nodes that this rank owns.
        distinct_control_nodes: The same as `control_nodes`, with one of each set that a seam ties.
        control_count: The number of those on all ranks.
        fixed_values: A flat array in `space`: the given values at the fixed nodes, and zero at the others.
    """

    def __init__(
        self,
        space: WithGeometry,
        control_on: tuple[Tag, ...] | None,
        fixed: Mapping[tuple[Tag, ...], Datum],
        walls: Mapping[str, np.ndarray] | None = None,
        subject: str = "control_on",
    ) -> None:
        self.space = space
        self.scalars = scalar_space(space)
        self.mesh = space.mesh()

        fixed_parts = {tags: tagged_facets(self.mesh, "fixed", tags) for tags in fixed}
        self.fixed_facets = np.zeros(len(self.mesh.exterior_facets.facets), dtype=bool)
        for facets in fixed_parts.values():
            self.fixed_facets |= facets
        chosen = np.zeros_like(self.fixed_facets) if control_on is None else self._chosen(control_on, subject)
        taken = self.fixed_facets.copy()
        for keyword, facets in (walls or {}).items():
            for other, mask in (("fixed", self.fixed_facets), (subject, chosen)):
                if global_count(self.mesh.comm, facets & mask):
                    raise InputError(keyword, f"shares facets with {other}; a part has one condition only")
            taken |= facets
        self.periodicity = self._join_seams(taken | chosen)
        self.controlled_facets = ~taken & (~self.periodicity.facets if control_on is None else chosen)
        self.nodes = Dofs(self.scalars, self.periodicity)
        self.dofs = Dofs(space, self.periodicity)

        self._fixed_parts = [
            _FixedPart(facets, self.per_component(nodes_on(self.scalars, facets)), fixed[tags])
            for tags, facets in fixed_parts.items()
        ]
        self.fixed_nodes = np.zeros(self.nodes.size, dtype=bool)
        for facets in fixed_parts.values():
            self.fixed_nodes |= self.nodes_on(facets)
        self.fixed_values = self._fixed_values()
        self.control_nodes = self.nodes_on(self.controlled_facets) & ~self.fixed_nodes
        self.distinct_control_nodes = self.control_nodes & self.nodes.distinct
        self.control_count = global_count(self.mesh.comm, self.distinct_control_nodes)

        if self.control_count == 0 and (fixed or walls):
            raise InputError(
                "fixed" if fixed else next(iter(walls or ())), "leaves no boundary node to control"
            )
        if self.control_count == 0:
            raise InputError("mesh", "it is periodic on all sides; name a side in control_on to control it")
        if control_on is not None or walls or self.periodicity.joined:
            anchored = self.components.touching(self.control_nodes | self.fixed_nodes)
            cause = "leaves a separate part of the domain with neither control nor fixed values,"
            reject_nodes(subject, self.scalars, ~anchored, cause)

    def now(self) -> "Boundary":
        """Return the same parts, with the fixed values of the present time."""
        other = copy(self)
        other.components = self.components
        other.fixed_values = self._fixed_values()
        return other

    def nodes_on(self, facets: np.ndarray) -> np.ndarray:
        """Return a mask of the nodes on the masked facets, and of those that a seam ties to them."""
        return self.nodes.most(nodes_on(self.scalars, facets))

    def per_component(self, nodal: np.ndarray) -> np.ndarray:
        """Return an array over the nodes as one over `space`, with each entry once for each component."""
        return np.repeat(nodal, self.space.block_size)

    @cached_property
    def controlled(self) -> ufl.core.expr.Expr | int:
        """The indicator function of the controlled facets."""
        return facet_indicator(self.mesh, self.controlled_facets)

    @cached_property
    def controlled_parts(self) -> tuple[str, ...]:
        """The names of the tagged parts that are controlled."""
        return tuple(tags_on(self.mesh, self.controlled_facets))

    @property
    def free_facets(self) -> np.ndarray:
        """A mask of the facets that have the equation's natural condition."""
        return ~(self.controlled_facets | self.fixed_facets | self.periodicity.facets)

    @cached_property
    def components(self) -> ConnectedComponents:
        """The connected components of the domain, over the nodes."""
        return ConnectedComponents(self.scalars, self.nodes)

    def _chosen(self, tags: tuple[Tag, ...], subject: str) -> np.ndarray:
        parts = select(self.mesh, "facet", subject, tags)
        for tag, facets in parts.items():
            if global_count(self.mesh.comm, facets & ~self.fixed_facets) == 0:
                raise InputError(subject, f"{tag!r} is also fixed; a part is either controlled or fixed")
        return np.any(list(parts.values()), axis=0)

    def _join_seams(self, named: np.ndarray) -> Periodicity:
        """Join the mesh file's seams, but for those with a facet that the user has named."""
        periodicity = Periodicity(self.mesh, named)
        if periodicity.rotated and self.space.value_shape:
            raise InputError("mesh", "its periodic seam is rotated, which is not offered for a vector state")
        if periodicity.joined:
            warn_together(
                self.mesh.comm,
                "the mesh file joins sides of the boundary, so the problem is solved as periodic; to keep "
                "such a seam as boundary, name one of its sides in control_on or fixed",
                MeshWarning,
            )
        return periodicity

    def _fixed_values(self) -> np.ndarray:
        """Where a datum jumps between two facets of its part, a node takes the middle of its range."""
        fixed_values = np.zeros(self.dofs.size)
        for part in self._fixed_parts:
            require_defined_at_nodes("fixed", part.datum, self.space, part.values)
            values = range_at_nodes("fixed", part.datum, self.space, part.facets)
            require_finite("fixed", self.space, values.least, part.values)
            if values.most is not values.least:
                require_finite("fixed", self.space, values.most, part.values)
            least = self.dofs.least(np.where(part.values, values.least, np.inf))
            most = self.dofs.most(np.where(part.values, values.most, -np.inf))
            reached = self.dofs.most(part.values)
            fixed_values[reached] = (least[reached] + most[reached]) / 2
        return fixed_values
