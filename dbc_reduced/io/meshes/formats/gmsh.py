"""Gmsh's MSH 2.2 and 4.1, as text or binary.

Gmsh's library would run a script that poses as a mesh. PETSc's reader and meshio each drop some of the
groups, the data and the periodic links. So the sections are parsed here.
"""

import re
import struct
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..contents import (
    CELL_TYPES,
    Advice,
    Block,
    Link,
    MeshFault,
    MeshFile,
    TagName,
    cut_short,
    rows_by_tag,
    rows_by_value,
    unsupported_cells,
)
from .parsing import Lines, Numbering, Source, decoded, joined, parsed, repeats, whole

_SAVE_GROUP = "Gmsh saves only physical groups, so add a Physical {} or save with Mesh.SaveAll = 1"
ADVICE = Advice(
    no_cells=_SAVE_GROUP.format("Surface or Volume"),
    no_volume=_SAVE_GROUP.format("Volume"),
    merge="in Gmsh with BooleanFragments or Coherence",
    unfold="refine the mesh, or let Gmsh mend it with Mesh.HighOrderOptimize = 1",
)

_TYPES = {
    15: "vertex",
    1: "line",
    8: "line3",
    2: "triangle",
    9: "triangle6",
    3: "quad",
    16: "quad8",
    10: "quad9",
    4: "tetra",
    11: "tetra10",
    5: "hexahedron",
    17: "hexahedron20",
    12: "hexahedron27",
}
_REFUSED = {"prism (wedge)": (6, 13, 18), "pyramid": (7, 14, 19)}
_HEXAHEDRON = [*range(8), 8, 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15, 22, 23, 21, 24, 20, 25, 26]
_TO_VTK = {"tetra10": [*range(8), 9, 8], "hexahedron20": _HEXAHEDRON[:20], "hexahedron27": _HEXAHEDRON}
_SECTION = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*\n", re.MULTILINE)
_NAME = re.compile(rb'\s*(\d+)\s+-?(\d+)\s+(?:"(.*)"|([^"].*?))\s*')
AFFINE_SIZE = 16  # a periodic map is a matrix of 4 × 4
TENSOR_SIZE = 9  # the most components that Gmsh gives a view
SAME_PLACE = 1e-7  # the distance of a mapped node from its partner, for the size of the mesh

Sections = dict[str, list[bytes]]  # the bodies of the sections of each name
Entity = tuple[int, int]  # dimension and number
EntityNodes = dict[Entity, list[np.ndarray]]  # the numbers of the nodes on each entity
Groups = dict[Entity, list[int]]  # the physical tags of each entity


def read(source: Source) -> MeshFile:
    """Read the points, cells, physical groups, periodic links and views of an MSH file."""
    sections = _sections(source.text())
    encoding = Encoding.of(sections["MeshFormat"][0])
    entity_nodes: EntityNodes = defaultdict(list)
    numbers, points = _nodes(sections, encoding, entity_nodes)
    numbering = Numbering(numbers)
    latest = numbering.rows(numbers)
    moved = (latest != np.arange(len(latest))) & (points[latest] != points).any(axis=1)
    if moved.any():
        raise MeshFault(f"lists the node {numbers[moved][0]} twice, in two places; save one mesh in one file")

    read_elements = _elements_4 if encoding.modern else _elements_2
    read_links = _links_4 if encoding.modern else _links_2
    elements = [part for body in sections["Elements"] for part in read_elements(body, encoding)]
    periodic = [entry for body in sections["Periodic"] for entry in read_links(body, encoding)]
    for part in elements:
        if periodic:
            for entity, rows in rows_by_value(part.entities).items():
                entity_nodes[part.block.dimension, entity].append(part.block.nodes[rows].ravel())
        part.block.nodes = numbering.rows(part.block.nodes)

    file = MeshFile(points, [part.block for part in elements], advice=ADVICE)
    if encoding.modern:
        _tag_by_entities(file, elements, sections, encoding, entity_nodes)
    file.names = [name for body in sections["PhysicalNames"] for name in _names(body)]
    file.links = _links(periodic, numbering, points, entity_nodes)
    _add_views(file, sections, encoding, numbers, elements)
    return file


# Sections, and the numbers in them


def _sections(data: bytes) -> Sections:
    sections: Sections = defaultdict(list)
    position = 0
    while start := _SECTION.search(data, position):
        name = start[1].decode()
        if name.startswith("End"):
            raise MeshFault(f"has ${name} without the start of that section; save it again")
        end_mark = b"$End" + start[1]
        end = data.find(end_mark, start.end())
        if end < 0:
            raise cut_short(f"ends inside its ${name} section")
        sections[name].append(data[start.end() : end])
        position = end + len(end_mark)
    if data[position:].lstrip().startswith(b"$"):
        raise cut_short("ends inside the name of a section")
    if not sections and re.match(rb"\s*\(\d+\s", data):
        raise MeshFault("is a mesh of ANSYS Fluent, which is not read; export it as Exodus, Abaqus or VTK")
    for name in ("MeshFormat", "Nodes", "Elements"):
        if not sections[name] and not sections[f"Parametric{name}"]:
            raise MeshFault(f"has no ${name} section; mesh the geometry, and save it as MSH 2.2 or 4.1")
    return sections


@dataclass(frozen=True)
class Encoding:
    """What $MeshFormat says."""

    modern: bool  # 4.1, and not 2.2
    text: bool
    byte_order: str
    size_bytes: int

    @classmethod
    def of(cls, header: bytes) -> "Encoding":
        """Parse the section. A binary file has the integer 1 on its second line, to show the byte order."""
        line, _, one = header.lstrip().partition(b"\n")
        version, binary, size = line.split()[:3]
        if float(version) != 4.1 and not 2 <= float(version) < 3:
            raise MeshFault(f"has the format version {version.decode()}; save it as MSH 2.2 or 4.1")
        if int(binary) and one[:4] not in (b"\1\0\0\0", b"\0\0\0\1"):
            raise MeshFault("is binary, but was copied as text; copy or save it again")
        return cls(float(version) == 4.1, not int(binary), ">" if one[:1] == b"\0" else "<", int(size))


class _Stream:
    """The numbers of a section in turn, from text or bytes. Text is parsed in one go, as `dtype`."""

    def __init__(self, name: str, body: bytes, encoding: Encoding, dtype: type = float) -> None:
        self._name = name
        self._body = body
        self._encoding = encoding
        self._values = parsed(body, dtype) if encoding.text else None
        self._position = 0  # in numbers for text, and else in bytes

    def sizes(self, count: int) -> np.ndarray:
        return whole(self._take(count, f"u{self._encoding.size_bytes}"))

    def size(self) -> int:
        return int(self.sizes(1)[0])

    def integers(self, count: int) -> np.ndarray:
        return whole(self._take(count, "i4"))

    def reals(self, count: int) -> np.ndarray:
        return self._take(count, "f8")

    def finish(self) -> None:
        rest = (
            self._body[self._position :].strip() if self._values is None else self._values[self._position :]
        )
        if len(rest):
            raise ValueError(f"${self._name} holds more than its counts say")

    def _take(self, count: int, code: str) -> np.ndarray:
        dtype = np.dtype(self._encoding.byte_order + code)
        start = self._position
        self._position += int(count) * (dtype.itemsize if self._values is None else 1)
        if count < 0 or self._position > len(self._body if self._values is None else self._values):
            raise ValueError(f"${self._name} holds less than its counts say")
        if self._values is None:
            return np.frombuffer(self._body, dtype, int(count), start)
        return self._values[start : self._position]


def _counted(body: bytes) -> tuple[int, bytes]:
    """Split a section of MSH 2.2 into the count on its first line and the rest."""
    count, _, rest = body.lstrip().partition(b"\n")
    return int(count), rest


# Nodes


class _Nodes(NamedTuple):
    numbers: np.ndarray
    points: np.ndarray


def _nodes(sections: Sections, encoding: Encoding, entity_nodes: EntityNodes) -> _Nodes:
    parts = [_Nodes(np.zeros(0, dtype=int), np.zeros((0, 3)))]
    for body in sections["Nodes"]:
        parts += _nodes_4(body, encoding, entity_nodes) if encoding.modern else [_nodes_2(body, encoding)]
    parts += [_nodes_2(body, encoding, parametric=True) for body in sections["ParametricNodes"]]
    return _Nodes(joined([part.numbers for part in parts]), np.concatenate([part.points for part in parts]))


def _nodes_2(body: bytes, encoding: Encoding, parametric: bool = False) -> _Nodes:
    """A parametric node goes on with its entity's dimension and number, and its place on that."""
    count, rest = _counted(body)
    if encoding.text:
        values, starts, lengths = Lines.of(rest)
        wrong_length = lengths < 6 if parametric else lengths != 4
        if len(starts) != count or wrong_length.any():
            raise ValueError(f"$Nodes does not have {count} lines of a number and three coordinates")
        return _Nodes(whole(values[starts]), values[starts[:, None] + [1, 2, 3]])
    record = np.dtype([("number", f"{encoding.byte_order}i4"), ("point", f"{encoding.byte_order}f8", 3)])
    if parametric:
        heads = []
        position = 0
        for _ in range(count):
            heads.append(rest[position : position + record.itemsize])
            [dimension] = struct.unpack_from(f"{encoding.byte_order}i", rest, position + record.itemsize)
            parameters = dimension % 3  # none in a volume
            position += record.itemsize + 8 + 8 * parameters
        rest = b"".join(heads)
    table = np.frombuffer(rest, record, count)
    return _Nodes(whole(table["number"]), table["point"])


def _nodes_4(body: bytes, encoding: Encoding, entity_nodes: EntityNodes) -> list[_Nodes]:
    stream = _Stream("Nodes", body, encoding)
    parts = []
    for _ in range(stream.sizes(4)[0]):
        dimension, entity, parametric = stream.integers(3).tolist()
        count = stream.size()
        width = 3 + dimension if parametric else 3
        numbers = stream.sizes(count)
        parts.append(_Nodes(numbers, stream.reals(count * width).reshape(count, width)[:, :3]))
        entity_nodes[dimension, entity].append(numbers)
    stream.finish()
    return parts


# Elements


@dataclass
class _Elements:
    """A block, with the file's number and entity for each of its cells."""

    numbers: np.ndarray
    block: Block
    entities: np.ndarray

    @classmethod
    def of(cls, code: int, numbers: np.ndarray, nodes: np.ndarray, entities: np.ndarray) -> "_Elements":
        kind = _kind(code)
        return cls(numbers, Block.of(kind, nodes[:, _TO_VTK.get(kind, slice(None))]), entities)


def _kind(code: int) -> str:
    if code not in _TYPES:
        known = (name for name, codes in _REFUSED.items() if code in codes)
        raise unsupported_cells(next(known, f"Gmsh type {code} (order 3 or above, or polygonal)"))
    return _TYPES[code]


def _node_count(code: int) -> int:
    return CELL_TYPES[_kind(code)].nodes


class _ElementList(NamedTuple):
    """The integers of $Elements in MSH 2.2. The other arrays have an entry for each element."""

    values: np.ndarray
    number_at: np.ndarray
    tags_at: np.ndarray  # the physical tag, the entity and other tags; the nodes follow them
    tag_counts: np.ndarray
    codes: np.ndarray


def _elements_2(body: bytes, encoding: Encoding) -> list[_Elements]:
    count, rest = _counted(body)
    listed = _text_elements(rest) if encoding.text else _binary_elements(rest, encoding)
    if len(listed.codes) != count:
        raise ValueError(f"$Elements has {len(listed.codes)} elements, and says {count}")
    parts = []
    for code, rows in rows_by_value(listed.codes).items():
        tags_at = listed.tags_at[rows]
        tag_counts = listed.tag_counts[rows]
        nodes = listed.values[(tags_at + tag_counts)[:, None] + np.arange(_node_count(code))]
        entities = np.where(tag_counts > 1, listed.values.take(tags_at + 1, mode="clip"), 0)
        part = _Elements.of(code, listed.values[listed.number_at[rows]], nodes, entities)
        part.block.tags = rows_by_tag(np.where(tag_counts > 0, abs(listed.values[tags_at]), -1))
        parts.append(part)
    return parts


def _text_elements(text: bytes) -> _ElementList:
    """A line is the element's number, its type, the number of its tags, the tags and the nodes."""
    values, starts, lengths = Lines.of(text, int)
    codes = values[starts + 1]
    tag_counts = values[starts + 2]
    for code, rows in rows_by_value(codes).items():
        wrong = rows[lengths[rows] != 3 + tag_counts[rows] + _node_count(code)]
        if len(wrong):
            raise ValueError(f"the element {values[starts[wrong[0]]]} has too few or too many numbers")
    return _ElementList(values, starts, starts + 3, tag_counts, codes)


def _binary_elements(data: bytes, encoding: Encoding) -> _ElementList:
    """A type, a count and a number of tags come before each group. Gmsh writes groups of one element."""
    values = np.frombuffer(data, f"{encoding.byte_order}i4", len(data) // 4).astype(np.int64)
    runs = [np.zeros((3, 0), dtype=int)]
    position = 0
    while position < len(values):
        code, count, tags = values[position : position + 3].tolist()
        if count < 0 or tags < 0:
            raise ValueError("$Elements has a negative count")
        width = 1 + tags + _node_count(code)
        stride = 3 + count * width
        groups = repeats(values, position, stride, 3)
        starts = (position + 3 + stride * np.arange(groups)[:, None] + width * np.arange(count)).ravel()
        runs.append(np.stack(np.broadcast_arrays(starts, code, tags)))
        position += groups * stride
    starts, codes, tag_counts = np.hstack(runs)
    return _ElementList(values, starts, starts + 1, tag_counts, codes)


def _elements_4(body: bytes, encoding: Encoding) -> list[_Elements]:
    stream = _Stream("Elements", body, encoding, int)
    parts = []
    for _ in range(stream.sizes(4)[0]):
        _, entity, code = stream.integers(3)
        count = stream.size()
        if count:
            table = stream.sizes(count * (1 + _node_count(code))).reshape(count, -1)
            parts.append(_Elements.of(code, table[:, 0], table[:, 1:], np.full(count, entity)))
    stream.finish()
    return parts


# Physical groups


def _names(body: bytes) -> list[TagName]:
    names = []
    for line in filter(bytes.strip, body.strip().splitlines()[1:]):
        entry = _NAME.fullmatch(line)
        if not entry:
            raise ValueError(
                f"{decoded(line.strip())!r} in $PhysicalNames is not a dimension, a tag and a name"
            )
        names.append(TagName(int(entry[1]), int(entry[2]), decoded(entry[3] or entry[4] or b"")))
    return names


def _tag_by_entities(
    file: MeshFile, elements: list[_Elements], sections: Sections, encoding: Encoding, nodes: EntityNodes
) -> None:
    """In MSH 4.1 the groups belong to the entities, and each block of elements lies on one."""
    groups: Groups = {}
    for body in sections["Entities"]:
        groups |= _entities(body, encoding)
    for body in sections["PartitionedEntities"]:
        partitions = _partitioned_entities(body, encoding, groups, nodes)
        groups |= partitions.groups
        if len(partitions.present) == 1 < partitions.total and len(sections["PartitionedEntities"]) == 1:
            file.notices.append(
                f"holds only one of its {partitions.total} partitions, so the domain is that part; "
                "for the whole, save it with Mesh.PartitionSplitMeshFiles = 0"
            )
    for part in elements:
        tags = groups.get((part.block.dimension, int(part.entities[0])), [])
        part.block.tags = dict.fromkeys(tags, np.arange(len(part.numbers)))


def _entities(body: bytes, encoding: Encoding) -> Groups:
    stream = _Stream("Entities", body, encoding)
    groups = {}
    for dimension, count in enumerate(stream.sizes(4)):
        for _ in range(count):
            entity = int(stream.integers(1)[0])
            groups[dimension, entity] = _physical_tags(stream, dimension)
    stream.finish()
    return groups


class _Partitions(NamedTuple):
    groups: Groups
    total: int
    present: set[int]  # those that have cells in this file


def _partitioned_entities(
    body: bytes, encoding: Encoding, parents: Groups, nodes: EntityNodes
) -> _Partitions:
    """Also adds the nodes of each partitioned entity to those of its parent."""
    stream = _Stream("PartitionedEntities", body, encoding)
    total = stream.size()
    stream.integers(2 * stream.size())  # ghost entities
    groups = {}
    present: set[int] = set()
    for dimension, count in enumerate(stream.sizes(4)):
        if count:
            present = set()  # only the highest dimension counts
        for _ in range(count):
            entity, parent_dimension, parent = stream.integers(3).tolist()
            nodes[parent_dimension, parent].extend(nodes.get((dimension, entity), []))
            present.update(stream.integers(stream.size()).tolist())
            tags = _physical_tags(stream, dimension) or parents.get((dimension, parent), [])
            # The interface between two partitions repeats the groups of the region that it cuts.
            groups[dimension, entity] = tags if parent_dimension == dimension else []
    stream.finish()
    return _Partitions(groups, total, present)


def _physical_tags(stream: _Stream, dimension: int) -> list[int]:
    stream.reals(6 if dimension else 3)  # the bounding box
    tags = abs(stream.integers(stream.size())).tolist()  # the sign is an orientation
    if dimension:
        stream.integers(stream.size())  # the entities that bound it
    return tags


# Periodic links


@dataclass
class _Periodic:
    dimension: int
    image: int
    source: int
    affine: np.ndarray  # may be empty
    pairs: np.ndarray  # node numbers, each image before its source


def _links_2(body: bytes, encoding: Encoding) -> list[_Periodic]:
    """This section is text in binary files too. The word Affine becomes a negative count, to be parsed."""
    stream = _Stream("Periodic", body.replace(b"Affine", b"%d" % -AFFINE_SIZE), replace(encoding, text=True))
    entries = []
    for _ in range(stream.size()):
        dimension, image, source = stream.integers(3).tolist()
        affine = np.zeros(0)
        count = stream.size()
        if count == -AFFINE_SIZE:
            affine = stream.reals(AFFINE_SIZE)
            count = stream.size()
        entries.append(_Periodic(dimension, image, source, affine, stream.sizes(2 * count)))
    stream.finish()
    return entries


def _links_4(body: bytes, encoding: Encoding) -> list[_Periodic]:
    stream = _Stream("Periodic", body, encoding)
    entries = []
    for _ in range(stream.size()):
        dimension, image, source = stream.integers(3).tolist()
        affine = stream.reals(stream.size())
        entries.append(_Periodic(dimension, image, source, affine, stream.sizes(2 * stream.size())))
    stream.finish()
    return entries


def _links(
    entries: list[_Periodic], numbering: Numbering, points: np.ndarray, nodes: EntityNodes
) -> list[Link]:
    """For a transfinite surface Gmsh writes the affine map but no pairs of nodes, so those are found here."""
    links = []
    for entry in entries:
        rows = numbering.rows(entry.pairs.reshape(-1, 2)[:, ::-1])
        saved = (rows >= 0).all(axis=1)
        kind = ("point", "curve", "surface", "volume")[entry.dimension]
        links.append(Link(f"{kind} {entry.image} = {kind} {entry.source}", rows[saved], entry.dimension))

    partners = None
    for entry, link in zip(entries, links, strict=True):
        own = numbering.rows(joined(nodes.get((entry.dimension, entry.image), [])))
        own = np.unique(own[own >= 0])
        if len(entry.affine) != AFFINE_SIZE:
            if len(own) and not len(link.pairs):
                raise MeshFault(
                    f"links {link.name} in $Periodic with neither nodes nor a map; save it as MSH 4.1"
                )
        elif not len(link.pairs) or not np.isin(own, link.pairs[:, 1]).all():
            partners = partners or _Partners(points)
            # An entity's own nodes may lack those of its rim, which links of a lower dimension list.
            lower = [
                other for other, its in zip(links, entries, strict=True) if its.dimension < entry.dimension
            ]
            pairs = partners.pairs(entry.affine.reshape(4, 4), own, joined([k.pairs.ravel() for k in lower]))
            link.pairs = np.concatenate([link.pairs, pairs[~np.isin(pairs[:, 1], link.pairs[:, 1])]])
    return links


class _Partners:
    """Finds the nodes that an affine map takes to given ones."""

    def __init__(self, points: np.ndarray) -> None:
        from ....fem.cells import point_tree  # SciPy is slow to load, and few files need it

        self._points = points
        self._tree = point_tree(points)
        self._reach = SAME_PLACE * np.ptp(points, axis=0).max()

    def pairs(self, affine: np.ndarray, own: np.ndarray, rim: np.ndarray) -> np.ndarray:
        """Each of `own` keeps its nearest partner, so that a mismatch is found later and not skipped."""
        images = np.union1d(own, rim)
        places = np.linalg.solve(affine[:3, :3], (self._points[images] - affine[:3, 3]).T).T
        gaps, sources = self._tree.query(places)
        kept = (gaps <= self._reach) | np.isin(images, own)
        return np.column_stack([sources, images])[kept & (sources != images)]


# Views: $NodeData and $ElementData


@dataclass
class _View:
    """One section of data. A view may come in several: time steps, and partitions."""

    name: str
    step: int
    components: int
    count: int
    body: bytes

    @classmethod
    def of(cls, body: bytes) -> "_View":
        strings, body = _header_list(body)
        _, body = _header_list(body)
        integers, body = _header_list(body)
        name = decoded(strings[0].strip(b'"')) if strings else ""
        step, components, count = map(int, integers[:3])
        if components > max(TENSOR_SIZE, len(body)):
            raise ValueError(f"the view {name!r} declares {components} components, more than it holds")
        return cls(name, step, components, count, body)

    def table(self, encoding: Encoding) -> tuple[np.ndarray, np.ndarray]:
        """Return the numbers of the nodes or elements, and their values."""
        if encoding.text or not self.count:
            table = parsed(self.body).reshape(self.count, 1 + self.components)
            return whole(table[:, 0]), table[:, 1:]
        # Writers disagree about the size of the numbers. A line break may follow the last record.
        number_bytes = (len(self.body) - 1 + self.count // 2) // self.count - 8 * self.components
        layout = [
            ("number", f"{encoding.byte_order}i{number_bytes}"),
            ("values", f"{encoding.byte_order}f8", (self.components,)),
        ]
        records = np.frombuffer(self.body, layout, self.count)
        return whole(records["number"]), records["values"]


def _header_list(body: bytes) -> tuple[list[bytes], bytes]:
    """Split off a count and that many lines."""
    count, body = body.lstrip().split(b"\n", 1)
    entries = []
    for _ in range(int(count)):
        entry, body = body.lstrip().split(b"\n", 1)
        entries.append(entry.strip())
    return entries, body


def _add_views(
    file: MeshFile,
    sections: Sections,
    encoding: Encoding,
    node_numbers: np.ndarray,
    elements: list[_Elements],
) -> None:
    element_numbers = joined([part.numbers for part in elements]) if sections["ElementData"] else joined([])
    for name, views in _by_name(sections["ElementData"]).items():
        values, file.steps[name] = _last_step(views, encoding, element_numbers)
        start = 0
        for block in file.blocks:
            block.fields[name] = values[start : start + len(block.nodes)]
            start += len(block.nodes)
    for name, views in _by_name(sections["NodeData"]).items():
        file.fields[name], file.steps[name] = _last_step(views, encoding, node_numbers)
    file.unreadable = dict.fromkeys(_by_name(sections["ElementNodeData"]), "$ElementNodeData")


def _by_name(bodies: list[bytes]) -> dict[str, list[_View]]:
    named = defaultdict(list)
    for view in map(_View.of, bodies):
        named[view.name].append(view)
    return named


def _last_step(views: list[_View], encoding: Encoding, numbers: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the values in the order of `numbers`, with NaN where there are none; and the count of steps."""
    steps = {view.step for view in views}
    last = max(steps)
    listed, values = zip(*(view.table(encoding) for view in views if view.step == last), strict=True)
    gap = np.full((1, values[0].shape[1]), np.nan)  # the row −1
    ordered = np.concatenate([*values, gap])[Numbering(np.concatenate(listed)).rows(numbers)]
    rewritten = sum(np.array_equal(listed[0], other) for other in listed)
    return ordered, max(len(steps), rewritten)
