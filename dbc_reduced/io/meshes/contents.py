"""What a mesh file holds, in any format."""

from dataclasses import dataclass, field

import numpy as np

# Cell types have meshio's names and VTK's node order: dimension and number of nodes.
KINDS = {
    "vertex": (0, 1),
    "line": (1, 2),
    "line3": (1, 3),
    "triangle": (2, 3),
    "triangle6": (2, 6),
    "quad": (2, 4),
    "quad8": (2, 8),
    "quad9": (2, 9),
    "tetra": (3, 4),
    "tetra10": (3, 10),
    "hexahedron": (3, 8),
    "hexahedron20": (3, 20),
    "hexahedron27": (3, 27),
}
TAG_ARRAYS = ("gmsh:physical", "medit:ref", "CellEntityIds", "name_to_read", "cell_tags")
MOST_TAGS = 10_000  # an array with more distinct values numbers the cells


class MeshFault(Exception):
    """Why a file cannot be used, and the cure."""


def unsupported_cells(kind: str) -> MeshFault:
    return MeshFault(
        f"has {kind} cells; mesh it with triangles, quadrilaterals, tetrahedra or hexahedra, of order 1 or 2"
    )


def kind_of(shape: str, nodes: int) -> str:
    """The type of a cell of this shape, such as "quad", with this many nodes."""
    for kind in (shape, f"{shape}{nodes}"):
        if kind in KINDS and KINDS[kind][1] == nodes:
            return kind
    raise unsupported_cells(f"{nodes}-node {shape}")


@dataclass
class Block:
    """Cells of one type. `tags` gives the rows of `nodes` that carry each tag; `fields` is cell data."""

    kind: str
    dimension: int
    nodes: np.ndarray
    tags: dict[int, np.ndarray] = field(default_factory=dict)
    fields: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, kind: str, nodes: np.ndarray) -> "Block":
        dimension, count = KINDS[kind]
        return cls(kind, dimension, np.asarray(nodes, dtype=np.int64).reshape(-1, count))

    @property
    def vertices(self) -> np.ndarray:
        """The rows of `nodes` without those of higher order."""
        return self.nodes[:, : KINDS.get(self.kind.rstrip("0123456789"), (0, None))[1]]


@dataclass
class BoundarySet:
    """The listed facets, and the boundary facets between the listed points.

    It gets the tag `number` if that is free, and else the next one.
    """

    name: str | None
    facets: list[np.ndarray] = field(default_factory=list)  # rows of vertices
    points: np.ndarray | None = None
    number: int | None = None


@dataclass
class Link:
    """Periodic nodes: each row of `pairs` is a point and its image."""

    name: str
    pairs: np.ndarray
    dimension: int | None = None  # of the linked entities, if the file says


@dataclass
class MeshFile:
    points: np.ndarray
    blocks: list[Block]
    names: list[tuple[int, int, str]] = field(default_factory=list)  # dimension, tag, name
    fields: dict[str, np.ndarray] = field(default_factory=dict)  # point data
    sets: list[BoundarySet] = field(default_factory=list)
    links: list[Link] = field(default_factory=list)
    pieces: np.ndarray | None = None  # each point's piece, in formats that repeat the points between pieces
    notices: list[str] = field(default_factory=list)
    steps: dict[str, int] = field(default_factory=dict)  # time steps of a field, of which the last is kept
    unreadable: dict[str, str] = field(default_factory=dict)  # what a field is that cannot be used

    @property
    def dimension(self) -> int:
        return max((block.dimension for block in self.blocks if len(block.nodes)), default=0)

    def free_tag(self) -> int:
        return 1 + max((tag for block in self.blocks for tag in block.tags), default=0)

    def add_group(self, name: str, tag: int, members: list[np.ndarray]) -> None:
        """`members` has the rows of each block."""
        for block, rows in zip(self.blocks, members, strict=True):
            if len(rows):
                block.tags[tag] = np.asarray(rows, dtype=int)
                self.names.append((block.dimension, tag, name))

    def tag_by_cell_data(self) -> None:
        """The tags are the cell data of a known name, or else the only array of whole numbers."""
        arrays: dict[str, list[np.ndarray]] = {}
        for block in self.blocks:
            for name, values in block.fields.items():
                arrays.setdefault(name, []).append(values)
        whole = [
            name
            for name, parts in arrays.items()
            if all(part.dtype.kind in "iu" and part.size == len(part) for part in parts)
        ]
        if len(whole) > 1:
            whole = [name for name in whole if not name.startswith("vtk")]
        whole = [name for name in whole if len(np.unique(np.concatenate(arrays[name], None))) <= MOST_TAGS]
        chosen = [name for name in TAG_ARRAYS if name in arrays] or whole * (len(whole) == 1)
        for block in self.blocks:
            if chosen and chosen[0] in block.fields:
                block.tags = rows_by_tag(np.ravel(block.fields[chosen[0]]))


def rows_by_value(values: np.ndarray) -> dict[int, np.ndarray]:
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return dict(zip(map(int, distinct), np.split(order, starts[1:]), strict=False))


def rows_by_tag(tags: np.ndarray) -> dict[int, np.ndarray]:
    """A negative number or NaN means no tag."""
    tags = np.where(tags >= 0, tags, -1) if tags.dtype.kind == "f" else tags
    if tags.dtype.kind == "f" and (tags != np.round(tags)).any():
        raise MeshFault(f"has the tag {tags[tags != np.round(tags)][0]:g}, which is no whole number")
    return {tag: rows for tag, rows in rows_by_value(tags).items() if tag >= 0}


def place(point: np.ndarray) -> str:
    return f"({', '.join(f'{c:.6g}' for c in point)})"
