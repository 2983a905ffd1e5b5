"""A solution as plain arrays on rank 0, for pictures and files."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ...fem.cells import Shape, distinct_rows, facets_of


@dataclass(frozen=True)
class Samples:
    """The values at all points, with a column for each component of a vector.

    A cell of higher degree is cut into linear cells between its nodes. A node on a periodic seam has a
    point on each side. For a discontinuous state, each cell has points of its own.

    Attributes:
        nodes: the node of each point, numbered without gaps.
        boundary: the facets of the linear cells on the domain's boundary, which a seam is not.
        vertices: for a discontinuous state, the number that each point would have for a continuous one.
        traces: the fields that live on the facets, at each corner of `boundary`.
        stepwise: the fields are constant on each cell or facet.
        axes: the names of the coordinates.
    """

    shape: Shape
    points: np.ndarray
    nodes: np.ndarray
    cells: np.ndarray
    boundary: np.ndarray
    values: dict[str, np.ndarray]
    vertices: np.ndarray | None = None
    traces: dict[str, np.ndarray] = field(default_factory=dict)
    stepwise: bool = False
    axes: str = "xyz"

    @cached_property
    def surface(self) -> np.ndarray:
        """The facets that one sees from outside: the boundary, and both sides of each seam."""
        vertices = np.arange(len(self.points)) if self.vertices is None else self.vertices
        if vertices.max() == self.nodes.max():
            return self.boundary
        facets = facets_of(self.shape, self.cells)
        first, count, _ = distinct_rows(vertices[facets])
        return facets[first[count == 1]]

    @cached_property
    def box(self) -> np.ndarray:
        """The least and the largest coordinates."""
        corners = self.points[self.surface.ravel()]
        return np.array([corners.min(axis=0), corners.max(axis=0)])

    @property
    def extent(self) -> np.ndarray:
        return self.box[1] - self.box[0]

    def is_spatial(self, values: np.ndarray) -> bool:
        """Whether the values are vectors with a component for each axis."""
        return values.shape[1:] == (self.shape.dimension,)

    def components(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """The columns by name: x, y and z, or else their numbers. A scalar's name is empty."""
        if values.ndim == 1:
            return {"": values}
        names = self.axes if self.is_spatial(values) else map(str, range(values.shape[1]))
        return dict(zip(names, values.T, strict=False))

    def triangles(self) -> np.ndarray:
        """The cells in 2D, with each quadrilateral cut in two."""
        cells = self.cells
        return cells if cells.shape[1] == 3 else np.concatenate([cells[:, :3], cells[:, [0, 2, 3]]])


SIGNS = {"lower": -1, "upper": 1}  # of the multiplier at each bound
# For the state's size: the violation that a converged solution may have, and its error.
TOUCHING, PRESSING = 1e-8, 1e-6


def room_left(values: Mapping[str, np.ndarray], side: str) -> np.ndarray:
    """Negative beyond the bound, and infinite where there is none."""
    return SIGNS[side] * (values[f"state_{side}"] - values["state"])


def limits_reached(values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The two active sets. The multiplier alone would miss the nodes that touch a bound without force."""
    if "state_multiplier" not in values:
        return {}
    size, reached = abs(values["state"]).max(), {}
    for side, sign in SIGNS.items():
        slack = size * np.where(sign * values["state_multiplier"] > 0, PRESSING, TOUCHING)
        reached[f"state_active_{side}"] = 1.0 * (room_left(values, side) <= slack)
    return reached
