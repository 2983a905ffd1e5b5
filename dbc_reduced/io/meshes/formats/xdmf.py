"""XDMF 2 and 3.

Grids on the same points are one mesh: FEniCS gives tags and functions grids of their own. Grids on other
points are pieces, if a spatial collection holds them.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from lxml import etree

from ..contents import (
    CELL_TYPES,
    Block,
    BoundarySet,
    MeshFault,
    MeshFile,
    TagName,
    kind_of,
    stacked,
    tag_by_cell_data,
    tag_by_only_field,
    unsupported_cells,
)
from .parsing import Source, parsed, repeats, whole, xml_root

DEEPEST = 30  # references in a row, or grids inside each other; more can only be a loop


def read(source: Source) -> MeshFile:
    """Read a file with its heavy data. Of a time series, read the last step."""
    return _read(_Files(source, None))


def read_tags(source: Source, mesh: MeshFile) -> MeshFile:
    """Read a file of tags. DOLFINx may leave out its geometry, which then is the mesh's."""
    return _read(_Files(source, mesh.points))


# The document: includes, references and arrays

_NUMBER_CODES = {
    "float": "f",
    "int": "i",
    "uint": "u",
    "char": "i",
    "uchar": "u",
    "short": "i",
    "ushort": "u",
}


class _Files:
    """The files of a document. Each file, search and array is read once, however often it is referred to."""

    def __init__(self, source: Source, default_points: np.ndarray | None) -> None:
        self.source = source
        self.default_points = default_points
        self._roots: dict[Path, etree.ElementBase] = {}
        self._searches: dict[tuple[Path, str], list[etree.ElementBase]] = {}
        self._datasets: dict[tuple[Path, str], np.ndarray] = {}
        self._bytes = {source.path: source.data}

    def bytes_of(self, path: Path) -> bytes:
        if path not in self._bytes:
            self._bytes[path] = self.source.companion(path).data
        return self._bytes[path]

    def root(self, path: Path) -> etree.ElementBase:
        if path not in self._roots:
            self._roots[path] = xml_root(self.bytes_of(path))
        return self._roots[path]

    def search(self, path: Path, xpath: str) -> list[etree.ElementBase]:
        if (path, xpath) not in self._searches:
            self._searches[path, xpath] = self.root(path).getroottree().xpath(xpath)
        return self._searches[path, xpath]

    def dataset(self, path: Path, name: str) -> np.ndarray:
        if (path, name) not in self._datasets:
            self.source.announce(path)
            with h5py.File(path, "r", locking=False) as file:  # the user's process may have it open
                if name not in file:
                    raise MeshFault(f"refers to {name} in {path.name}, which that file does not hold")
                for other in _storage(file[name]):
                    self.source.announce(other)
                self._datasets[path, name] = file[name][()]
        return self._datasets[path, name]


def _storage(dataset: h5py.Dataset) -> list[Path]:
    """Return the files that hold a dataset: HDF5 can link to other files, and keep the numbers there."""
    home = Path(dataset.file.filename)
    external = [Path(name) for name, _, _ in dataset.external or []]
    virtual = [part.file_name for part in dataset.virtual_sources()] if dataset.is_virtual else []
    return [home, *external, *(home.parent / name for name in virtual if name != ".")]


@dataclass(frozen=True)
class _Node:
    """An element of the document, with includes and references followed."""

    element: etree.ElementBase
    path: Path  # of the file that holds it
    files: _Files
    depth: int = 0  # the references that led here

    def get(self, *names: str, default: str = "") -> str:
        """Return the first of these attributes that is there. XDMF has two names for several."""
        return next((self.element.get(name) for name in names if name in self.element.attrib), default)

    @property
    def text(self) -> str:
        return (self.element.text or "").strip()

    def children(self, tag: str) -> list["_Node"]:
        own = (_Node(child, self.path, self.files, self.depth) for child in self.element)
        return [target for node in own for target in node._targets() if target.element.tag == tag]

    def _targets(self) -> Iterator["_Node"]:
        path = self.path
        if etree.QName(self.element).localname == "include":
            path = path.parent / self.get("href") if self.get("href") else path
            xpath = _as_xpath(self.get("xpointer", default="/*"))
            targets = self.files.search(path, xpath)
        elif self.get("Reference"):
            xpath = self.text if self.get("Reference") == "XML" else self.get("Reference")
            targets = self.files.search(path, xpath)[:1]  # FEniCS's path also matches the reference itself
        else:
            yield self
            return
        if self.depth > DEEPEST:
            raise MeshFault(f"has a reference that loops: {xpath}")
        if not targets and not (xpath.endswith("Geometry") and self.files.default_points is not None):
            raise MeshFault(f"refers to {xpath}, which it does not hold")
        for target in targets:
            yield from _Node(target, path, self.files, self.depth + 1)._targets()

    def arrays(self) -> list[np.ndarray]:
        return [item._values() for item in self.children("DataItem")]

    def array(self) -> np.ndarray:
        items = self.children("DataItem")
        if len(items) != 1:
            raise MeshFault(f"has {len(items)} DataItems in a {self.element.tag}, where one is read")
        return items[0]._values()

    def _values(self) -> np.ndarray:
        kind = self.get("ItemType", "Type", default="Uniform")
        shape = [int(word) for word in self.get("Dimensions").split()]
        if kind.lower() == "hyperslab":
            values = _hyperslab(*self.arrays())
        elif kind.lower() == "uniform":
            values = self._stored(math.prod(shape) if shape else -1)
        else:
            raise MeshFault(f"has a DataItem of the type {kind}; write the numbers themselves")
        if shape and values.size != math.prod(shape):
            raise MeshFault(
                f"has a DataItem of {values.size} numbers with the Dimensions {self.get('Dimensions')}"
            )
        return values.reshape(shape or values.shape)

    def _stored(self, count: int) -> np.ndarray:
        storage = self.get("Format", default="XML").upper()
        number = self.get("NumberType", "DataType", default="Float").lower()
        if storage == "XML":
            values = parsed(self.text.encode(), float if number == "float" else int)
            return values.astype("f4") if number == "float" and self.get("Precision") == "4" else values
        if storage in ("HDF", "HDF5", "H5"):
            name, _, dataset = self.text.rpartition(":/" if ":/" in self.text else ":")
            return self.files.dataset(self.path.resolve().parent / name.strip(), dataset)
        if storage != "BINARY" or self.get("Compression", default="Raw") != "Raw":
            raise MeshFault(
                f"has a DataItem in the Format {storage} {self.get('Compression')}; use HDF or XML"
            )

        path = self.path.parent / self.text
        if not path.is_file() and Path(self.text).is_file():  # meshio gives the path from where it ran
            path = Path(self.text)
        order = {"big": ">", "little": "<"}.get(self.get("Endian").lower(), "=")
        size = self.get("Precision", default="1" if "char" in number else "2" if "short" in number else "4")
        dtype = f"{order}{_NUMBER_CODES[number]}{size}"
        return np.frombuffer(self.files.bytes_of(path), dtype, count, int(self.get("Seek", default="0")))


def _as_xpath(xpointer: str) -> str:
    """An XPointer is xpointer(XPATH), or element(/1/2) for the second child of the root."""
    xpath = re.sub(r"(?s)^xpointer\((.*)\)$", r"\1", xpointer.strip())
    steps = re.fullmatch(r"element\(([/\d]+)\)", xpath)
    return re.sub(r"\d+", r"*[\g<0>]", steps[1]) if steps else xpath


def _hyperslab(selection: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The rows of `selection` are the start, the stride and the count along each axis."""
    starts, strides, counts = selection.astype(int).reshape(3, -1)
    slab = values[tuple(map(slice, starts, starts + strides * counts, np.maximum(strides, 1)))]
    if slab.shape[: len(counts)] != tuple(counts) or (starts < 0).any():
        raise MeshFault(f"has a HyperSlab of {counts.tolist()} numbers that its data do not hold")
    return slab


# The points and cells of one grid

_SHAPES = {
    "polyvertex": "vertex",
    "polyline": "line",
    "edge": "line",
    "line": "line",
}  # by their first letters
_SHAPES |= {"tri": "triangle", "quad": "quad", "tet": "tetra", "hex": "hexahedron"}
# The codes in a mixed topology
_MIXED = {4: "triangle", 5: "quad", 6: "tetra", 9: "hexahedron", 34: "line3", 35: "quad9", 36: "triangle6"}
_MIXED |= {37: "quad8", 38: "tetra10", 48: "hexahedron20", 50: "hexahedron27"}
_COUNTED = {1: "polyvertex", 2: "polyline", 3: "polygon"}  # their number of nodes follows the code
_REFUSED = {7: "pyramid", 8: "wedge", 16: "polyhedron"}


class _Run(NamedTuple):
    """Cells of one XDMF type that follow each other."""

    name: str
    nodes: np.ndarray


class _Cells(NamedTuple):
    block: Block
    rows: np.ndarray  # in the grid's cell data


def _points(geometry: _Node) -> np.ndarray:
    kind = geometry.get("GeometryType", "Type", default="XYZ").upper()
    if kind in ("XY", "XYZ"):
        values = geometry.array()
        points = values if values.ndim == 2 and values.shape[1] in (2, 3) else values.reshape(-1, len(kind))
    elif kind in ("X_Y", "X_Y_Z"):
        points = np.column_stack([values.ravel() for values in geometry.arrays()])
    else:
        raise MeshFault(f"has a Geometry of the type {kind}; write it as an unstructured grid")
    origin = [float(word) for word in geometry.get("Origin").split()]
    if origin:
        points = points + np.array(origin)[: points.shape[1]]
    return _in_space(points)


def _in_space(points: np.ndarray) -> np.ndarray:
    """Adding zero turns −0 into 0, so that equal points have equal bytes."""
    return np.pad(points.astype(float), ((0, 0), (0, 3 - points.shape[1]))) + 0.0


def _cells(grid: _Node) -> list[_Cells]:
    topologies = grid.children("Topology")
    if len(topologies) != 1:
        raise MeshFault(
            f"has {len(topologies)} Topologies in its grid {grid.get('Name')!r}, where one belongs"
        )
    [topology] = topologies
    base = int(topology.get("BaseOffset", default="0"))
    nodes_by_kind = defaultdict(list)
    rows_by_kind = defaultdict(list)
    count = 0
    for name, nodes in _runs(topology):
        rows = count + np.arange(len(nodes))
        count += len(nodes)
        shape = _shape(name, nodes.shape[1])
        if name == "polyline":
            rows = rows.repeat(nodes.shape[1] - 1)
            nodes = np.stack([nodes[:, :-1], nodes[:, 1:]], -1).reshape(-1, 2)
        elif shape == "vertex":
            nodes = nodes[:, :1]
        kind = kind_of(shape, nodes.shape[1])
        nodes_by_kind[kind].append(nodes - base)
        rows_by_kind[kind].append(rows)
    if int(topology.get("NumberOfElements", default=str(count))) != count:
        raise ValueError(f"a Topology has {count} cells, and says {topology.get('NumberOfElements')}")

    cells = []
    for kind, parts in nodes_by_kind.items():
        block = Block.of(kind, np.concatenate(parts))
        block.order_is_known = kind != "hexahedron27"  # writers order the faces as VTK or as Exodus does
        cells.append(_Cells(block, np.concatenate(rows_by_kind[kind])))
    return cells


def _runs(topology: _Node) -> list[_Run]:
    name = topology.get("TopologyType", "Type").lower()
    if "mesh" in name:
        raise MeshFault(f"has a structured Topology, {name}; write it as an unstructured grid")
    values = whole(topology.array())
    if name == "mixed":
        return _mixed_runs(values.ravel())
    suffix = re.search(r"\d+$", name)
    width = int(suffix[0] if suffix else topology.get("NodesPerElement", default="0"))
    if width == 0:
        is_table = values.ndim == 2 and values.shape[1] > 1
        width = values.shape[1] if is_table else CELL_TYPES[_shape(name, 0)].nodes
    order = [int(word) for word in topology.get("Order").split()] or slice(None)
    return [_Run(name, values.reshape(-1, width)[:, order])]


def _mixed_runs(values: np.ndarray) -> list[_Run]:
    runs = []
    position = 0
    while position < len(values):
        code = int(values[position])
        if code in _COUNTED:
            name = _COUNTED[code]
            head = 2
            width = head + max(int(values[position + 1]), 1)
        elif code in _MIXED:
            name = _MIXED[code]
            head = 1
            width = head + CELL_TYPES[name].nodes
        else:
            raise unsupported_cells(_REFUSED.get(code, f"XDMF type {code}"))
        end = position + width * repeats(values, position, width, head)
        runs.append(_Run(name, values[position:end].reshape(-1, width)[:, head:]))
        position = end
    return runs


def _shape(name: str, count: int) -> str:
    if name == "polygon" and count in (3, 4):
        return "triangle" if count == 3 else "quad"
    for prefix, shape in _SHAPES.items():
        if name.startswith(prefix):
            return shape
    raise unsupported_cells(name)


# The grids as one mesh


@dataclass
class _Grid:
    node: _Node
    steps: int = 0  # of the time series that it ends
    is_piece: bool = False


class _Meshes:
    """One `MeshFile` for each distinct list of points."""

    def __init__(self) -> None:
        self.by_points: dict[bytes, MeshFile] = {}
        self._by_geometry: dict[etree.ElementBase, MeshFile] = {}

    def of(self, grid: _Grid) -> MeshFile:
        meshes = [self._of_geometry(geometry) for geometry in grid.node.children("Geometry")]
        default_points = grid.node.files.default_points
        if not meshes and default_points is not None:
            meshes = [self._of_points(_in_space(default_points))]
        if not meshes:
            raise MeshFault(f"has no Geometry in its grid {grid.node.get('Name')!r}")
        is_another = len(self.by_points) > 1 and not meshes[0].blocks and not grid.is_piece
        if is_another or any(mesh is not meshes[0] for mesh in meshes):
            raise MeshFault("holds several meshes; write each to a file of its own")
        return meshes[0]

    def _of_geometry(self, geometry: _Node) -> MeshFile:
        if geometry.element not in self._by_geometry:
            self._by_geometry[geometry.element] = self._of_points(_points(geometry))
        return self._by_geometry[geometry.element]

    def _of_points(self, points: np.ndarray) -> MeshFile:
        return self.by_points.setdefault(points.tobytes(), MeshFile(points, []))


class _TaggedGrid(NamedTuple):
    name: str
    blocks: list[Block]


def _read(files: _Files) -> MeshFile:
    root = _Node(files.root(files.source.path), files.source.path, files)
    if root.element.tag != "Xdmf":
        raise ValueError("it has no <Xdmf> element")
    grids = [grid for domain in root.children("Domain") for grid in _uniform_grids(_Grid(domain), 0)]
    if not grids:
        raise MeshFault("has no Grid")

    meshes = _Meshes()
    whole_grids: list[_TaggedGrid] = []
    cell_sets: dict[str, list[_Cells]] = defaultdict(list)  # here the rows are those of the members
    for grid in grids:
        mesh = meshes.of(grid)
        cells = _cells(grid.node)
        blocks = [part.block for part in cells]
        _add_attributes(mesh, grid, cells)
        _add_sets(mesh, grid.node, cells, cell_sets)
        mesh.names += _tag_names(grid.node)
        if not mesh.blocks or grid.is_piece:
            tag_by_cell_data(blocks)
        elif not grid.steps:
            tag_by_only_field(blocks)
        if not grid.is_piece:
            whole_grids.append(_TaggedGrid(grid.node.get("Name"), blocks))
        mesh.blocks += blocks

    pieces = list(meshes.by_points.values())
    renamed = _separate_clashes(pieces[0], whole_grids)
    for tag, (name, members) in enumerate(cell_sets.items(), max(piece.free_tag() for piece in pieces)):
        for block, rows in members:
            block.tags[tag] = np.union1d(block.tags.get(tag, rows), rows)
            pieces[0].names.append(TagName(block.dimension, tag, name))
    file = stacked(pieces)
    if renamed:
        file.notices.append(
            f"uses one tag number in two grids, so these tags go by name: {', '.join(renamed)}"
        )
    return file


def _uniform_grids(parent: _Grid, depth: int) -> Iterator[_Grid]:
    """Yield the grids that hold cells. Of a time series, yield the last step that has each attribute."""
    if depth > DEEPEST:
        raise MeshFault("has a Grid that includes itself")
    children = parent.node.children("Grid")
    if parent.node.get("CollectionType").lower() == "temporal":
        by_attributes = defaultdict(list)
        for child in sorted(children, key=_time):
            by_attributes[frozenset(a.get("Name") for a in child.children("Attribute"))].append(child)
        series = sorted(by_attributes.values(), key=lambda steps: _time(steps[-1]))
        grids = [_Grid(steps[-1], len(steps), parent.is_piece) for steps in series]
    else:
        grids = [_Grid(child, parent.steps, parent.node.element.tag == "Grid") for child in children]
    for grid in grids:
        kind = grid.node.get("GridType", "Type", default="Uniform").lower()
        if kind in ("collection", "tree"):
            yield from _uniform_grids(grid, depth + 1)
        elif kind == "uniform":
            yield grid
        else:
            raise MeshFault(f"has a Grid of the type {kind}; write its cells as a uniform grid")


def _time(grid: _Node) -> float:
    return max((float(time.get("Value", default="0")) for time in grid.children("Time")), default=0)


def _add_attributes(mesh: MeshFile, grid: _Grid, cells: list[_Cells]) -> None:
    cell_count = max((1 + part.rows.max(initial=-1) for part in cells), default=0)
    for attribute in grid.node.children("Attribute"):
        name = attribute.get("Name")
        centre = attribute.get("Center", default="Node").lower()
        kinds = [attribute.get("ItemType")]
        kinds += [item.get("ItemType", "Type") for item in attribute.children("DataItem")]
        computed = [kind for kind in kinds if kind.lower() not in ("", "uniform", "hyperslab")]
        if computed or centre not in ("node", "cell"):
            mesh.unreadable[name] = f"an XDMF {computed[0]}" if computed else f"centred on each {centre}"
            continue
        values = attribute.array()
        count = len(mesh.points) if centre == "node" else cell_count
        if count == 0:
            continue
        if values.size % count or (values.ndim == 2 and count not in (len(values), values.size)):
            raise MeshFault(f"has the Attribute {name!r} of the shape {values.shape}, for {count} {centre}s")
        values = values.reshape(count, -1)
        continues_a_series = grid.steps > 0 and not grid.is_piece
        earlier_steps = mesh.steps.get(name, 0) if continues_a_series else 0
        mesh.steps[name] = earlier_steps + max(grid.steps, 1)
        if centre == "node":
            mesh.fields[name] = values
        else:
            for block, rows in cells:
                block.fields[name] = values[rows]


def _add_sets(mesh: MeshFile, grid: _Node, cells: list[_Cells], cell_sets: dict[str, list[_Cells]]) -> None:
    for part in grid.children("Set"):
        name = part.get("Name")
        kind = part.get("SetType", "Type").lower()
        if kind not in ("node", "cell"):
            raise MeshFault(f"has the Set {name!r} of the type {kind}; give facets a grid of their own")
        members = np.unique(whole(part.array()))
        if kind == "cell":
            cell_sets[name] += [_Cells(block, _places(rows, members)) for block, rows in cells]
        elif ((members < 0) | (members >= len(mesh.points))).any():
            raise MeshFault(f"has nodes in the Set {name!r} that it does not list")
        else:
            mesh.sets.append(BoundarySet(name, points=members))


def _places(ascending: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return all the places of the wanted numbers in an ascending list, without a pass over that list."""
    starts = np.searchsorted(ascending, wanted)
    counts = np.searchsorted(ascending, wanted, side="right") - starts
    return np.repeat(starts + counts - np.cumsum(counts), counts) + np.arange(counts.sum())


def _tag_names(grid: _Node) -> list[TagName]:
    """meshio keeps Gmsh's names as markup in the text of an Information."""
    texts = [node.text for node in grid.children("Information") if node.text.startswith("<main")]
    entries = [entry for text in texts for entry in xml_root(text.encode())]
    return [TagName(int(entry.attrib["dim"]), int(entry.text), entry.attrib["key"]) for entry in entries]


def _separate_clashes(mesh: MeshFile, grids: list[_TaggedGrid]) -> list[str]:
    """A number that two grids give to different cells is neither's. Return their new names, as inlet:1."""
    users: dict[tuple[int, int], dict[int, list[Block]]] = defaultdict(lambda: defaultdict(list))
    for index, grid in enumerate(grids):
        for block in grid.blocks:
            for tag in block.tags:
                users[block.dimension, tag][index].append(block)
    name_counts = Counter(grid.name for grid in grids)
    fresh = max([mesh.free_tag(), *(1 + tag for _, tag in users)])
    renamed = []
    for (dimension, tag), by_grid in users.items():
        if len(by_grid) == 1 or len({_members(blocks, tag) for blocks in by_grid.values()}) == 1:
            continue
        for index, blocks in by_grid.items():
            name = grids[index].name
            if name_counts[name] > 1:  # legacy FEniCS calls every grid "mesh"
                name = next(iter(blocks[0].fields))
            renamed.append(f"{name}:{tag}")
            mesh.names.append(TagName(dimension, fresh, renamed[-1]))
            for block in blocks:
                block.tags[fresh] = block.tags.pop(tag)
            fresh += 1
    return renamed


def _members(blocks: list[Block], tag: int) -> bytes:
    return b"".join(np.unique(np.sort(block.vertices[block.tags[tag]]), axis=0).tobytes() for block in blocks)
