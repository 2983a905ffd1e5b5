"""The split of the boundary into controlled, fixed and insulated parts, with their values and bounds."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from ..errors import InputError
from ..parallel import global_count, global_max
from .data import Datum, at_nodes, finite_at_nodes, reject_nodes
from .tags import Tag, select
from .topology import bodies_touching, connected_bodies, facet_indicator, nodes_on


class Boundary:
    """Masks `*_facets` run over the boundary facets, and `*_nodes` over the owned nodes."""

    def __init__(
        self, space: Any, control_on: tuple[Tag, ...] | None, fixed: Mapping[tuple[Tag, ...], Datum]
    ) -> None:
        self.space, self.mesh = space, space.mesh()
        self.fixed_facets = np.zeros(len(self.mesh.exterior_facets.facets), dtype=bool)
        self.fixed_nodes = np.zeros(space.dof_dset.size, dtype=bool)
        self.fixed_values = fd.Function(space)
        for tags, datum in fixed.items():
            self._fix(tags, datum)

        self.controlled_facets = ~self.fixed_facets
        if control_on is not None:
            self._restrict_control(control_on)
        self.control_nodes = nodes_on(space, self.controlled_facets) & ~self.fixed_nodes
        self.control_count = global_count(self.mesh.comm, self.control_nodes)
        if self.control_count == 0:
            raise InputError("fixed", "leaves no boundary node to control")
        if control_on is not None:
            anchored = bodies_touching(space, self.bodies, self.control_nodes | self.fixed_nodes)
            cause = "leaves a separate part of the domain with neither control nor fixed values,"
            reject_nodes("control_on", space, ~anchored, cause)

    def _fix(self, tags: tuple[Tag, ...], datum: Datum) -> None:
        facets = np.any(list(select(self.mesh, "facet", "fixed", tags).values()), axis=0)
        nodes = nodes_on(self.space, facets)
        self.fixed_values.dat.data[nodes] = finite_at_nodes("fixed", datum, self.space, nodes).dat.data_ro[
            nodes
        ]
        self.fixed_facets |= facets
        self.fixed_nodes |= nodes

    def _restrict_control(self, control_on: tuple[Tag, ...]) -> None:
        parts = select(self.mesh, "facet", "control_on", control_on)
        for tag, facets in parts.items():
            if global_count(self.mesh.comm, facets & ~self.fixed_facets) == 0:
                raise InputError("control_on", f"{tag!r} is also fixed; a part is either controlled or fixed")
        self.controlled_facets &= np.any(list(parts.values()), axis=0)

    @cached_property
    def controlled(self) -> Any:
        """The indicator of the controlled facets."""
        return facet_indicator(self.mesh, self.controlled_facets)

    @cached_property
    def bodies(self) -> np.ndarray:
        return connected_bodies(self.space)

    def nodal_bounds(self, lower: Datum | None, upper: Datum | None) -> tuple[np.ndarray, np.ndarray]:
        """The bounds at the owned nodes; infinite where there is none, and off the control nodes."""
        low, high = self._bound("lower", lower, -np.inf), self._bound("upper", upper, np.inf)
        both = np.abs(np.concatenate([low, high]))
        # Bounds that touch may cross by a rounding error, as 0 and sin(πx) do.
        rounding = 1e-14 * max(global_max(self.mesh.comm, both[np.isfinite(both)]), 0)
        reject_nodes("lower", self.space, low > high + rounding, "is above upper")
        return low, np.maximum(low, high)

    def _bound(self, subject: str, datum: Datum | None, absent: float) -> np.ndarray:
        nodal = absent if datum is None else at_nodes(subject, datum, self.space).dat.data_ro
        values = np.where(self.control_nodes, nodal, absent)
        reject_nodes(subject, self.space, np.isnan(values), "is NaN")
        reject_nodes(subject, self.space, values == -absent, f"is {-absent}, which no control can meet,")
        return values
