"""What a mesh file holds, in any format.

The readers fill these records in a process without Firedrake, so this module needs NumPy alone.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np


class CellType(NamedTuple):
    """The shape of a cell, as the name of its type of order 1; its dimension; and its number of nodes."""

    shape: str
    dimension: int
    nodes: int


# Cell types have meshio's names and VTK's node order.
CELL_TYPES = {
    "vertex": CellType("vertex", 0, 1),
    "line": CellType("line", 1, 2),
    "line3": CellType("line", 1, 3),
    "triangle": CellType("triangle", 2, 3),
    "triangle6": CellType("triangle", 2, 6),
    "quad": CellType("quad", 2, 4),
    "quad8": CellType("quad", 2, 8),
    "quad9": CellType("quad", 2, 9),
    "tetra": CellType("tetra", 3, 4),
    "tetra10": CellType("tetra", 3, 10),
    "hexahedron": CellType("hexahedron", 3, 8),
    "hexahedron20": CellType("hexahedron", 3, 20),
    "hexahedron27": CellType("hexahedron", 3, 27),
}

TAG_ARRAYS = ("gmsh:physical", "medit:ref", "CellEntityIds", "name_to_read", "cell_tags")
MOST_TAGS = 10_000  # an array with more distinct values numbers the cells
# What writers note about each cell for their own use; and names that may mean either a number or a tag.
_BOOKKEEPING = re.compile(r"(?i)vtk(original|process|ghost).*|(original|global|pedigree)_?(cell|elem).*")
_CELL_NUMBERS = re.compile(r"(?i)(vtk)?(cell|elem|element)[ _]?(id|index|number|label)s?")
# What Gmsh calls a physical group without a name: in Abaqus and SU2 files, and in MED files.
_GMSH_GROUP = re.compile(r"(?i)(?:Physical(Line|Curve|Surface|Volume)|G_([123]D)_)(\d{1,9})")
_GMSH_DIMENSIONS = {"line": 1, "curve": 1, "1d": 1, "surface": 2, "2d": 2, "volume": 3, "3d": 3}


class MeshFault(Exception):
    """Why a file cannot be used, and the cure. The text continues a sentence that starts with the file."""


def unsupported_cells(kind: str) -> MeshFault:
    """Return the fault of a file with cells of this kind."""
    return MeshFault(
        f"has {kind} cells; mesh it with triangles, quadrilaterals, tetrahedra or hexahedra, of order 1 or 2"
    )


def cut_short(sign: str) -> MeshFault:
    """Return the fault of a file that `sign` shows to be incomplete."""
    return MeshFault(f"{sign}; it was cut short, so copy or write it again")


def kind_of(shape: str, nodes: int) -> str:
    """Return the type of a cell of this shape, such as "quad", with this many nodes."""
    for kind in (shape, f"{shape}{nodes}"):
        if kind in CELL_TYPES and CELL_TYPES[kind].nodes == nodes:
            return kind
    raise unsupported_cells(f"{nodes}-node {shape}")


@dataclass
class Block:
    """Cells of one type, each a row of `nodes`."""

    kind: str
    dimension: int
    nodes: np.ndarray
    tags: dict[int, np.ndarray] = field(default_factory=dict)  # the rows that carry each tag
    fields: dict[str, np.ndarray] = field(default_factory=dict)  # cell data
    order_is_known: bool = True  # false where the writers of a format order second-order nodes differently

    @classmethod
    def of(cls, kind: str, nodes: np.ndarray) -> "Block":
        """Return a block of one of the `CELL_TYPES`."""
        cell = CELL_TYPES[kind]
        return cls(kind, cell.dimension, np.asarray(nodes, dtype=np.int64).reshape(-1, cell.nodes))

    @property
    def vertices(self) -> np.ndarray:
        """The rows of `nodes` without those of higher order."""
        shape = self.kind.rstrip("0123456789")
        return self.nodes[:, : CELL_TYPES[shape].nodes] if shape in CELL_TYPES else self.nodes


class TagName(NamedTuple):
    """The name of the tag `number` on the cells of one dimension."""

    dimension: int
    number: int
    name: str


@dataclass
class BoundarySet:
    """A part of the boundary that is given by other means than tagged elements.

    It gets the tag `number` if that is free, and else the next one.
    """

    name: str | None
    facets: list[np.ndarray] = field(default_factory=list)  # rows of vertices
    points: np.ndarray | None = None  # adds the boundary facets between them
    number: int | None = None
    free_facets: list[np.ndarray] = field(default_factory=list)  # these count only if they are boundary
    caveat: str | None = None  # what whoever uses the tag should know


@dataclass
class Link:
    """Periodic nodes: each row of `pairs` is a point and its image."""

    name: str
    pairs: np.ndarray
    dimension: int | None = None  # of the linked entities, if the file says


@dataclass(frozen=True)
class Advice:
    """How to mend a faulty mesh. A reader that knows the file's program gives that program's words."""

    no_cells: str = "mesh the domain itself, and export those cells too"
    no_volume: str = "mesh the volume, and export those cells too"
    merge: str = "in the program that made it"
    unfold: str = "refine the mesh"


@dataclass
class MeshFile:
    """The points, cells, tags and data of a file, as it lists them."""

    points: np.ndarray
    blocks: list[Block]
    names: list[TagName] = field(default_factory=list)
    fields: dict[str, np.ndarray] = field(default_factory=dict)  # point data
    sets: list[BoundarySet] = field(default_factory=list)
    links: list[Link] = field(default_factory=list)
    pieces: np.ndarray | None = None  # each point's piece, in formats that repeat the points between pieces
    notices: list[str] = field(default_factory=list)
    steps: dict[str, int] = field(default_factory=dict)  # time steps of a field, of which the last is kept
    unreadable: dict[str, str] = field(default_factory=dict)  # what a field is that cannot be used
    first_set_number: int = 1  # a set without a number of its own gets none below this
    advice: Advice = Advice()

    @property
    def dimension(self) -> int:
        """The highest dimension of any cell."""
        return max((block.dimension for block in self.blocks if len(block.nodes)), default=0)

    def free_tag(self) -> int:
        """Return a number above that of every tag and set."""
        of_blocks = [tag for block in self.blocks for tag in block.tags]
        of_sets = [part.number for part in self.sets if part.number is not None]
        return 1 + max([0, *of_blocks, *of_sets])

    def add_group(self, name: str, tag: int, members: dict[int, np.ndarray]) -> None:
        """Tag and name some cells. `members` gives their rows, by the index of the block."""
        for index, rows in members.items():
            if len(rows):
                self.blocks[index].tags[tag] = np.asarray(rows, dtype=int)
                self.names.append(TagName(self.blocks[index].dimension, tag, name))

    def check_shapes(self) -> None:
        """Raise a `ValueError` if the arrays do not fit each other, as a damaged file may leave them."""
        if self.blocks and (self.points.ndim != 2 or self.points.dtype.kind not in "iuf"):
            raise ValueError("its points are no table of numbers")
        for block in self.blocks:
            if block.kind in CELL_TYPES and block.nodes.shape[1:] != (CELL_TYPES[block.kind].nodes,):
                raise ValueError(f"a {block.kind} has too few or too many nodes")
            if any(((rows < 0) | (rows >= len(block.nodes))).any() for rows in block.tags.values()):
                raise ValueError("a group has cells that are not listed")
            _check_data(block.fields, len(block.nodes))
        _check_data(self.fields, len(self.points))


def _check_data(fields: dict[str, np.ndarray], count: int) -> None:
    for name, values in fields.items():
        if values.dtype.kind not in "biuf" or len(values) != count:
            raise ValueError(f"{name!r} does not have numbers for each of {count} points or cells")


class BlockIndex:
    """Finds the blocks of cells that are counted through all the blocks of a file."""

    def __init__(self, blocks: list[Block]) -> None:
        self._starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])
        self.size = int(self._starts[-1])

    def locate(self, cells: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Yield each block's index, a list of places in `cells`, and the rows of those cells in the block."""
        owners = np.searchsorted(self._starts, cells, side="right") - 1
        for index, places in rows_by_value(owners).items():
            yield index, places, cells[places] - self._starts[index]

    def rows(self, cells: np.ndarray) -> dict[int, np.ndarray]:
        """Return the rows of the cells, each once, by the index of the block."""
        return {index: rows for index, _, rows in self.locate(np.unique(cells))}


def stacked(files: list[MeshFile]) -> MeshFile:
    """Return the files as the pieces of one. A field that a piece lacks is NaN there."""
    sizes = [len(file.points) for file in files]
    whole = MeshFile(np.concatenate([file.points for file in files]), [])
    whole.pieces = np.repeat(np.arange(len(files)), sizes)
    start = 0
    for file in files:
        whole.blocks += [replace(block, nodes=block.nodes + start) for block in file.blocks]
        whole.sets += [replace(s, points=s.points + start) for s in file.sets if s.points is not None]
        whole.names += file.names
        whole.steps |= file.steps
        whole.unreadable |= file.unreadable
        for name, values in file.fields.items():
            columns = values.reshape(len(values), -1)
            if name not in whole.fields:
                whole.fields[name] = np.full((len(whole.points), columns.shape[1]), np.nan)
            whole.fields[name][start : start + len(values)] = columns
        start += len(file.points)
    return whole


def rows_by_value(values: np.ndarray) -> dict[int, np.ndarray]:
    """Return, for each whole number among the values, the rows that hold it."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return dict(zip(map(int, distinct), np.split(order, starts[1:]), strict=False))


def rows_by_tag(tags: np.ndarray) -> dict[int, np.ndarray]:
    """Return the rows that carry each tag. NaN and negative numbers are no tags.

    FEniCS stores −1 without a sign, so that it becomes the largest number of 32 or 64 bits.
    """
    if tags.dtype.kind == "f":
        tags = np.where(np.isfinite(tags), tags, -1)
        fractions = tags[(tags > 0) & (tags != np.round(tags))]
        if len(fractions):
            raise MeshFault(f"has the tag {fractions[0]:g}, which is no whole number")
        tags = np.floor(tags)
    return {
        tag: rows for tag, rows in rows_by_value(tags).items() if 0 <= tag < 2**63 - 1 and tag != 2**32 - 1
    }


def tag_by_cell_data(blocks: list[Block]) -> None:
    """Take the tags from the cell data of a known name, or else from the only array of integers."""
    arrays: dict[str, list[np.ndarray]] = {}
    for block in blocks:
        for name, values in block.fields.items():
            arrays.setdefault(name, []).append(values)
    candidates = [name for name in TAG_ARRAYS if name in arrays][:1]
    if not candidates:
        candidates = [name for name, parts in arrays.items() if _may_be_tags(name, parts)]
    if len(candidates) > 1:
        candidates = [name for name in candidates if not name.startswith("vtk")]
    if len(candidates) != 1:
        return
    for block in blocks:
        if candidates[0] in block.fields:
            block.tags = rows_by_tag(np.ravel(block.fields[candidates[0]]))


def tag_by_only_field(blocks: list[Block]) -> None:
    """As `tag_by_cell_data`, for cells that exist to carry tags: FEniCS may store those as floats."""
    tag_by_cell_data(blocks)
    for block in blocks:
        if len(block.fields) == 1 and not block.tags:
            [(name, values)] = block.fields.items()
            if (values == np.round(values)).all() and _may_be_tags(name, [values.astype(np.int64)]):
                block.tags = rows_by_tag(np.ravel(values))


def _may_be_tags(name: str, parts: list[np.ndarray]) -> bool:
    if _BOOKKEEPING.fullmatch(name):
        return False
    if any(part.dtype.kind not in "iu" or part.size != len(part) for part in parts):
        return False
    values = np.concatenate(parts, axis=None)
    distinct = len(np.unique(values))
    numbers_the_cells = distinct == len(values) and _CELL_NUMBERS.fullmatch(name)
    return distinct <= MOST_TAGS and not numbers_the_cells


def restore_gmsh_numbers(file: MeshFile) -> None:
    """In a format whose groups have only names, give a group such as PhysicalLine2 its number from Gmsh.

    The numbers of Gmsh's named groups are lost. Those groups move up to 1001 and beyond, so that a number
    from the user's script is either right or unknown.
    """
    stated = {(tag.dimension, tag.number): _gmsh_number(tag.name, tag.dimension) for tag in file.names}
    facet_dimension = file.dimension - 1
    of_sets = [_gmsh_number(part.name or "", facet_dimension) for part in file.sets]
    numbers = [number for number in (*stated.values(), *of_sets) if number is not None]
    if not numbers:
        return
    offset = max(1000, 10 ** len(str(max(*numbers, file.free_tag()))))
    unnamed = {(block.dimension, tag) for block in file.blocks for tag in block.tags} - set(stated)

    def renumbered(dimension: int, tag: int) -> int:
        if (dimension, tag) in unnamed:
            return tag
        number = stated[dimension, tag]
        return offset + tag if number is None or (dimension, number) in unnamed else number

    for block in file.blocks:
        block.tags = {renumbered(block.dimension, tag): rows for tag, rows in block.tags.items()}
    file.names = [tag._replace(number=renumbered(tag.dimension, tag.number)) for tag in file.names]
    for part, number in zip(file.sets, of_sets, strict=True):
        part.number = number
    file.first_set_number = offset + 1


def _gmsh_number(name: str, dimension: int) -> int | None:
    match = _GMSH_GROUP.fullmatch(name)
    if match and _GMSH_DIMENSIONS[(match[1] or match[2]).lower()] == dimension:
        return int(match[3])
    return None


def place(point: np.ndarray) -> str:
    """Return a point as it appears in messages."""
    return f"({', '.join(f'{c:.6g}' for c in point)})"
