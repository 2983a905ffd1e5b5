"""What a mesh file holds, in any format."""

from dataclasses import dataclass, field

import numpy as np


class MeshFault(Exception):
    """Why a file cannot be used, and the cure."""


@dataclass
class Block:
    """Cells of one meshio type. `tags` gives the rows of `nodes` that carry each tag."""

    kind: str
    dimension: int
    nodes: np.ndarray
    tags: dict[int, np.ndarray] = field(default_factory=dict)


@dataclass
class MeshFile:
    points: np.ndarray
    blocks: list[Block]
    names: list[tuple[int, int, str]] = field(default_factory=list)  # dimension, tag, name
    fields: dict[str, np.ndarray] = field(default_factory=dict)
    point_sets: dict[str, np.ndarray] = field(default_factory=dict)


def rows_by_tag(tags: np.ndarray) -> dict[int, np.ndarray]:
    """The tag 0 means none."""
    return {int(tag): np.flatnonzero(tags == tag) for tag in np.unique(tags) if tag > 0}
