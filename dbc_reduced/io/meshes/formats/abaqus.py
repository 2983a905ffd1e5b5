"""Input files of Abaqus and CalculiX: every instance in its place, with its sets and surfaces as tags."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from pathlib import Path
from typing import Literal, TypeVar

import numpy as np

from ..contents import (
    CELL_TYPES,
    Advice,
    Block,
    BlockIndex,
    BoundarySet,
    MeshFault,
    MeshFile,
    cut_short,
    kind_of,
    restore_gmsh_numbers,
    unsupported_cells,
)
from .parsing import (
    Lines,
    Numbering,
    Source,
    check_last_cells,
    check_last_number,
    decoded,
    joined,
    parsed,
    whole,
)

ADVICE = Advice(merge="in Abaqus with Merge/Cut Instances")

_TIES = "ties nodes together; merge the parts into one mesh"
_GENERATES = "makes or moves nodes or elements; import the file into Abaqus/CAE and write it again"
_REFUSED = (
    dict.fromkeys(["EQUATION", "TIE", "MPC", "EMBEDDEDELEMENT", "SHELLTOSOLIDCOUPLING"], _TIES)
    | dict.fromkeys(["CYCLICSYMMETRYMODEL", "PERIODICMEDIA"], _TIES)
    | dict.fromkeys(["NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "ADJUST", "IMPORT"], _GENERATES)
    | dict.fromkeys(["IMPERFECTION", "PARAMETERSHAPEVARIATION", "SYMMETRICMODELGENERATION"], _GENERATES)
    | {"MODELCHANGE": "removes or adds elements; write the mesh of one step"}
)
_MECHANICAL = ("COUPLING", "KINEMATICCOUPLING", "DISTRIBUTINGCOUPLING", "RIGIDBODY", "CONTACTPAIR", "CONTACT")
_MESH_KEYWORDS = ("NODE", "ELEMENT", "NSET", "ELSET", "SURFACE")

Kind = Literal["node", "element"]


def read(source: Source) -> MeshFile:
    """Read an input file and those that it includes."""
    deck = _Deck(source)
    for card in deck.cards:
        if card.keyword in _REFUSED:
            raise MeshFault(f"has {card.spelling}, which {_REFUSED[card.keyword]}")
    own_cards, instances = _structure(deck.cards)

    model = _Model()
    scopes: dict[str, _Scope] = {}
    for instance in instances:
        name = instance.card.required("NAME")
        if name.upper() in scopes:
            raise MeshFault(f"has two instances named {name}")
        scopes[name.upper()] = model.add(instance.cards, instance.card)
    assembly = model.add(own_cards, None)
    assembly.instances = scopes

    file = MeshFile(np.concatenate(model.points), model.blocks, advice=ADVICE)
    index = BlockIndex(file.blocks)
    for scope in (*scopes.values(), assembly):
        scope.read_sets(file.blocks, index)
    _Tagger(file, index, model.is_shell).add_tags(assembly)
    restore_gmsh_numbers(file)

    ignored = dict.fromkeys(card.spelling for card in deck.cards if card.keyword in _MECHANICAL)
    if ignored:
        file.notices.append(f"has {' and '.join(ignored)}, which like loads and materials do not apply here")
    deck.check_ends(file)
    return file


# Cards

_COMMENT = re.compile(r"^[ \t]*\*\*.*\n", re.MULTILINE)
# A keyword line that ends in a comma goes on, if the next line holds a parameter.
_GOES_ON = r",[ \t]*\n(?=[ \t]*(?:[a-z][a-z ]*=|(?:generate|internal|unsorted)[ \t]*[,\n]))"
_KEYWORD = re.compile(rf"^[ \t]*\*((?:.*{_GOES_ON})*.*)\n", re.MULTILINE | re.IGNORECASE)
_FIELD = re.compile(r'(?:"[^"]*"|[^,"])+')


@dataclass
class _Card:
    """A keyword line with its data. The keyword and the options' names are in capitals, without blanks."""

    keyword: str
    spelling: str
    options: dict[str, str]
    position: int = 0  # among all the cards
    data: list[str] = field(default_factory=list)  # in parts, since an included file may continue them

    @classmethod
    def of(cls, line: str, position: int) -> "_Card":
        spelling, *fields = _FIELD.findall(line) or [""]
        pairs = (field.partition("=") for field in fields)
        options = {_plain(name): _unquoted(value) for name, _, value in pairs if name.strip()}
        return cls(_plain(spelling), f"*{spelling.strip()}", options, position)

    def required(self, option: str) -> str:
        if not self.options.get(option):
            raise MeshFault(f"has {self.spelling} without {option}=")
        return self.options[option]

    def lines(self) -> list[list[str]]:
        """Return the words of each data line that has any."""
        lines = (
            [*filter(None, map(_unquoted, _FIELD.findall(line)))] for line in "".join(self.data).splitlines()
        )
        return [words for words in lines if words]

    def words(self) -> list[str]:
        return [word for line in self.lines() for word in line]

    def blank_separated(self) -> bytes:
        """Return the data without commas. An empty field is a zero."""
        text = "".join(self.data)
        if variable := re.search(r"<\w+>", text):
            raise MeshFault(f"uses the *Parameter {variable[0]} in {self.spelling}; write the number itself")
        text = re.sub(r"(?m),[ \t,]*$", "", text)
        return re.sub(r"(?m)(^|(?<=,))[ \t]*,", "0 ", text).replace(",", " ").encode()

    def rows(self, width: int) -> list[np.ndarray]:
        """Return the numbers of each data line, filled up with zeros."""
        rows = [parsed(line) for line in self.blank_separated().splitlines() if line.strip()]
        if any(len(row) > width for row in rows):
            raise ValueError(f"a line of {self.spelling} has more than {width} numbers")
        return [np.pad(row, (0, width - len(row))) for row in rows]


def _plain(word: str) -> str:
    return "".join(word.split()).upper()


def _unquoted(word: str) -> str:
    return word.strip().replace('"', "")


class _Deck:
    """The cards of an input file, with the included files put in place."""

    def __init__(self, job: Source) -> None:
        self.cards: list[_Card] = []
        self._job = job
        self._endings: list[tuple[Source, _Card]] = []  # each file with the card of its last data
        self._listings: dict[
            Path, dict[str, Path]
        ] = {}  # the files of a folder, by their names in lower case
        self._extend(job, (job.path.resolve(),))

    def _extend(self, source: Source, open_files: tuple[Path, ...]) -> None:
        first, *rest = _KEYWORD.split(_COMMENT.sub("", decoded(source.text())))
        self._add_data(first)  # an included file may hold nothing but data lines
        for line, following in zip(rest[::2], rest[1::2], strict=True):
            card = _Card.of(line, len(self.cards))
            if card.keyword != "INCLUDE":
                self.cards.append(card)
            if card.keyword == "INCLUDE" or (card.keyword in ("NODE", "ELEMENT") and "INPUT" in card.options):
                included = self._located(card.required("INPUT"), source.path.parent)
                if included.resolve() in open_files:
                    raise MeshFault(
                        f"has an *Include that loops: {source.path.name} includes {included.name} again"
                    )
                self._extend(source.companion(included), (*open_files, included.resolve()))
            self._add_data(following)

        last_data = rest[-1] if rest else first
        if self.cards and last_data.strip():
            self._endings.append((source, self.cards[-1]))
        elif rest and source.ends_in_mid_line and b"**" not in source.data.splitlines()[-1]:
            needs_data = any(keyword.startswith(card.keyword) for keyword in _MESH_KEYWORDS)
            has_data_elsewhere = "INPUT" in card.options or (
                card.keyword == "NSET" and "ELSET" in card.options
            )
            if needs_data and not has_data_elsewhere:
                raise cut_short(f"has no data after {card.spelling}, at the end of {source.path.name}")

    def _add_data(self, text: str) -> None:
        if self.cards:
            self.cards[-1].data.append(text)

    def _located(self, name: str, own_folder: Path) -> Path:
        """Abaqus looks beside the job's file. Files from Windows may spell the name in any letter case."""
        paths = [folder / name.replace("\\", "/") for folder in (self._job.path.parent, own_folder)]
        for path in paths:
            if path.is_file():
                return path
        for path in paths:
            if path.parent not in self._listings:
                self._listings[path.parent] = {other.name.lower(): other for other in path.parent.glob("*")}
            if path.name.lower() in self._listings[path.parent]:
                return self._listings[path.parent][path.name.lower()]
        return paths[0]

    def check_ends(self, file: MeshFile) -> None:
        """The format has neither counts nor an end mark, so look for the signs of a cut."""
        for source, card in self._endings:
            if card.keyword in _MESH_KEYWORDS:
                check_last_number(file, source)
            if card.keyword == "SURFACE" and source.ends_in_mid_line:
                *above, last = card.lines()
                if above and len(last) < min(map(len, above)):
                    raise cut_short(f"lacks a face at the end of {source.path.name}")
        in_cells = [source for source, card in self._endings if card.keyword == "ELEMENT"]
        if in_cells:
            check_last_cells(file, max(in_cells, key=lambda source: source.ends_in_mid_line))


@dataclass
class _Instance:
    card: _Card
    cards: list[_Card]  # its part's, and then its own


def _structure(cards: list[_Card]) -> tuple[list[_Card], list[_Instance]]:
    """Return the cards outside all parts and instances, and the instances."""
    outside: list[_Card] = []
    parts: dict[str, list[_Card]] = {}
    instances: list[_Instance] = []
    current = outside
    for card in cards:
        if card.keyword in ("PART", "INSTANCE") and current is not outside:
            raise MeshFault(f"has {card.spelling} inside another part or instance; an *End line is missing")
        if card.keyword == "PART":
            name = card.options.setdefault("NAME", "part")
            if name.upper() in parts:
                raise MeshFault(f"has two parts named {name}")
            current = parts.setdefault(name.upper(), [])
        elif card.keyword == "INSTANCE":
            if "LIBRARY" in card.options or "INSTANCE" in card.options:
                raise MeshFault("imports an *Instance from an earlier analysis; write its mesh into the file")
            current = []
            instances.append(_Instance(card, current))
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            current = outside
        else:
            current.append(card)
    keywords = [card.keyword for card in cards]
    if current is not outside or keywords.count("ASSEMBLY") > keywords.count("ENDASSEMBLY"):
        raise cut_short("ends inside a part, an instance or the assembly")

    if not instances:
        names = [card.options["NAME"] for card in cards if card.keyword == "PART"]
        instances = [_Instance(_Card("INSTANCE", "*Instance", {"NAME": n, "PART": n}), []) for n in names]
    for instance in instances:
        part = instance.card.required("PART")
        if part.upper() not in parts and not instance.cards:
            raise MeshFault(f"has an *Instance of the part {part}, but does not define that part")
        instance.cards[:0] = parts.get(part.upper(), [])
    return outside, instances


# Nodes, and where they lie


def _read_nodes(card: _Card, system: _Card | None) -> tuple[np.ndarray, np.ndarray]:
    """Return labels and points. A line has up to three coordinates, and then perhaps a unit normal."""
    lines = Lines.of(card.blank_separated())
    if (lines.lengths > 4).any():
        size = np.linalg.norm(lines.columns(4, 3), axis=1)
        if (lines.lengths > 7).any() or ((size > 0) & (abs(size - 1) > 0.01)).any():
            raise ValueError("a line of *Node has more than three coordinates; are there decimal commas?")
    points = _cartesian(lines.columns(1, 3), card.options.get("SYSTEM", "R").upper())
    return whole(lines.values[lines.starts]), points if system is None else _from_system(points, system)


def _cartesian(coordinates: np.ndarray, kind: str) -> np.ndarray:
    """The kinds are rectangular, cylindrical and spherical, with angles in degrees."""
    if kind == "R":
        return coordinates
    if kind not in ("C", "S"):
        raise MeshFault(f"has *Node with SYSTEM={kind}, which is none of R, C and S")
    radius, azimuth, height = coordinates.T
    if kind == "S":
        elevation = np.radians(coordinates[:, 2])
        height = radius * np.sin(elevation)
        radius = radius * np.cos(elevation)
    return np.column_stack(
        [radius * np.cos(np.radians(azimuth)), radius * np.sin(np.radians(azimuth)), height]
    )


def _from_system(points: np.ndarray, system: _Card) -> np.ndarray:
    """The data of *System are the origin and a point on the x-axis, and then a point in the x-y plane."""
    rows = system.rows(6)
    if not rows:
        return points
    origin = rows[0][:3]
    if Lines.of(system.blank_separated()).lengths[0] <= 3:
        return points + origin
    x = rows[0][3:] - origin
    z = np.cross(x, rows[1][:3] - origin) if len(rows) > 1 else np.array([0.0, 0, 1])
    y = np.cross(z, x)
    if not y.any():
        raise MeshFault("has a *System whose points do not span a plane")
    axes = np.array([np.cross(y, z), y, z])
    return origin + points @ (axes / np.linalg.norm(axes, axis=1, keepdims=True))


def _placed(points: np.ndarray, instance: _Card) -> np.ndarray:
    """The data of *Instance are a translation, and then a rotation: two points on its axis, and degrees."""
    rows = instance.rows(7)
    if len(rows) > 2 or (rows and rows[0][3:].any()):
        raise MeshFault("has an *Instance whose data are not a line of translation and a line of rotation")
    if rows:
        points = points + rows[0][:3]
    if len(rows) < 2 or rows[1][6] == 0:
        return points
    start = rows[1][:3]
    axis = rows[1][3:6] - start
    if not axis.any():
        raise MeshFault("has an *Instance that is rotated about an axis of no length")
    # Rodrigues' formula: R = I + sin θ K + (1 − cos θ) K², where K v is the unit axis × v.
    cross = np.cross(np.eye(3), axis / np.linalg.norm(axis))
    angle = np.radians(rows[1][6])
    rotation = np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross
    rounded = np.round(rotation)
    rotation = np.where(abs(rotation - rounded) < 1e-15, rounded, rotation)  # right angles are exact
    return start + (points - start) @ rotation.T


# Elements

_NO_VOLUME = re.compile(r"MASS|ROTARYI|HEATCAP|(SPRING|DASHPOT|CONN|DCOUP|D?GAP|JOINT|ITS)\w*")
_LINE = re.compile(r"(?:T[23]D|DC1D|DCC1D|R2D|RB[23]D|F2D)([23])[A-Z]*")
_BEAM = re.compile(r"(?:B|PIPE)[23]([123])[A-Z]*")
# meshio writes every quadrilateral as CAX4P, and means a plane one.
_PLANE = re.compile(r"(?:CPS|CPEG?|DCC?2D|AC2D|EMC2D|WARP2D|S?F?M3D|R3D|D?S|STRI|CAX(?=4P))(\d)5?[A-Z]*5?")
_SHELL = re.compile(r"(?:D?S|M3D)\d\w*")  # shells and membranes, which CalculiX expands to solids
_SOLID = re.compile(r"(?:(?:DC?|A|EM|E|F|Q)?C?3D|SC|CSS)(\d+)[A-Z]*")
_HEXAHEDRON27 = [*range(20), 26, 24, 23, 25, 21, 22, 20]
_FACES = {
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quad": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetra": [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
    "hexahedron": [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]],
}
_FLAT_SIDES = ("SPOS", "SNEG", "SP", "SN")  # the top and bottom of a shell or a plane element


def _read_elements(card: _Card) -> tuple[np.ndarray, Block]:
    """Return the labels of the elements, and a block with the labels of their nodes."""
    name = card.required("TYPE").upper()
    if _NO_VOLUME.fullmatch(name):
        return joined([]), Block.of("vertex", np.zeros(0))
    kind = _kind(name)
    width = 1 + CELL_TYPES[kind].nodes
    lines = Lines.of(card.blank_separated(), int)
    if CELL_TYPES[kind].dimension == 1 and (lines.lengths >= width).all():
        table = lines.columns(0, width)  # a beam may name one more node, to orient its section
    elif (
        len(lines.values) % width == 0 and np.isin(np.arange(0, len(lines.values), width), lines.starts).all()
    ):
        table = lines.values.reshape(-1, width)  # an element may go on over several lines
    else:
        raise ValueError(f"an element of the type {name} does not have {width - 1} nodes")
    nodes = table[:, 1:]
    return table[:, 0], Block.of(kind, nodes[:, _HEXAHEDRON27] if kind == "hexahedron27" else nodes)


def _kind(name: str) -> str:
    if line := _LINE.fullmatch(name):
        return kind_of("line", int(line[1]))
    if beam := _BEAM.fullmatch(name):
        return "line3" if beam[1] == "2" else "line"
    if plane := _PLANE.fullmatch(name):
        return kind_of("triangle" if plane[1] in "36" else "quad", int(plane[1]))
    solid = _SOLID.fullmatch(name)
    if solid and int(solid[1]) in (4, 10, 8, 20, 27):
        return kind_of("tetra" if int(solid[1]) in (4, 10) else "hexahedron", int(solid[1]))
    if "AX" in name:
        raise MeshFault(
            f"has the axisymmetric elements {name}, but the problem is posed in the plane or in space"
        )
    raise unsupported_cells(f"{name} (prism or pyramid)" if solid else name)


def _ends_first(lines: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Abaqus lists a line's middle node between the ends, and some converters after them."""
    first, second, third = points[lines.T]
    between = np.linalg.norm(third - first, axis=1) >= np.linalg.norm(second - first, axis=1)
    return np.where(between[:, None], lines[:, [0, 2, 1]], lines)


class _Model:
    """The nodes and elements of all instances, counted through."""

    def __init__(self) -> None:
        self.points: list[np.ndarray] = []
        self.blocks: list[Block] = []
        self.is_shell: list[bool] = []  # for each block
        self._counts: dict[Kind, int] = {"node": 0, "element": 0}

    def add(self, cards: list[_Card], instance: _Card | None) -> "_Scope":
        """Add the nodes and elements of an instance, or those of the assembly itself."""
        labels: dict[Kind, list[tuple[_Card, np.ndarray]]] = {"node": [], "element": []}
        coordinates = [np.zeros((0, 3))]
        blocks = []
        system = None
        for card in cards:
            if card.keyword == "SYSTEM":
                system = card
            elif card.keyword == "NODE":
                numbers, points = _read_nodes(card, system)
                labels["node"].append((card, numbers))
                coordinates.append(points)
            elif card.keyword == "ELEMENT":
                numbers, block = _read_elements(card)
                labels["element"].append((card, numbers))
                blocks.append(block)
                self.is_shell.append(bool(_SHELL.fullmatch(card.options["TYPE"].upper())))

        scope = _Scope(instance, cards, labels, dict(self._counts))
        points = np.concatenate(coordinates)
        first_node = self._counts["node"]
        for block in blocks:
            block.nodes = scope.node_rows(block.nodes, "an element")
            if block.kind == "line3":
                block.nodes = first_node + _ends_first(block.nodes - first_node, points)
        self.points.append(_placed(points, instance) if instance else points)
        self.blocks += blocks
        self._counts["node"] += len(points)
        self._counts["element"] += sum(len(block.nodes) for block in blocks)
        return scope


# Sets and surfaces


class _Origin(IntEnum):
    """How a set is given. Sets are numbered in this order, and then as the file first names them."""

    LISTED = 0
    WITH_ELEMENTS = 1  # by ELSET= on *Element
    DERIVED = 2  # from other sets, or by NSET= on *Node


@dataclass
class _Set:
    """Nodes or elements, by their rows in the whole model."""

    name: str
    precedence: tuple[_Origin, int]  # with the position of its first card
    parts: list[np.ndarray] = field(default_factory=list)

    def members(self) -> np.ndarray:
        if len(self.parts) > 1:
            self.parts = [np.unique(joined(self.parts))]
        return self.parts[0]


@dataclass
class _Surface:
    name: str
    faces: list[tuple[np.ndarray, str]] = field(default_factory=list)  # elements, and a face such as S1
    nodes: list[np.ndarray] = field(default_factory=list)
    unread: str | None = None  # the option that keeps it from being a tag


class _Scope:
    """An instance or the assembly: its own labels of nodes and elements, and its sets and surfaces."""

    def __init__(
        self,
        instance: _Card | None,
        cards: list[_Card],
        labels: dict[Kind, list[tuple[_Card, np.ndarray]]],
        first_rows: dict[Kind, int],
    ) -> None:
        self.name = instance.options["NAME"] if instance else ""
        self.part = instance.options["PART"].upper() if instance else ""
        self.sets: dict[Kind, dict[str, _Set]] = {"node": {}, "element": {}}
        self.surfaces: dict[str, _Surface] = {}
        self.instances: dict[str, _Scope] = {}
        self._cards = cards
        self._first_rows = first_rows
        self._labels = {kind: Numbering(joined([own for _, own in lists])) for kind, lists in labels.items()}

        for card, own in labels["node"]:
            if "NSET" in card.options:
                self._grow("node", card.options["NSET"], self.node_rows(own, ""), _Origin.DERIVED, card)
        row = first_rows["element"]
        for card, own in labels["element"]:
            if "ELSET" in card.options:
                rows = row + np.arange(len(own))
                self._grow("element", card.options["ELSET"], rows, _Origin.WITH_ELEMENTS, card)
            row += len(own)

    def node_rows(self, labels: np.ndarray, owner: str) -> np.ndarray:
        rows = self._labels["node"].rows(labels)
        if (rows < 0).any():
            raise MeshFault(f"uses the node {labels[rows < 0][0]} in {owner}, but does not list it")
        return self._first_rows["node"] + rows

    def read_sets(self, blocks: list[Block], index: BlockIndex) -> None:
        """Read the sets and surfaces, which may stand before their nodes and elements."""
        for card in self._cards:
            if card.keyword in ("NSET", "ELSET"):
                self._add_set(card, blocks, index)
            elif card.keyword == "SURFACE":
                self._add_surface(card)

    def _grow(self, kind: Kind, name: str, rows: np.ndarray, origin: _Origin, card: _Card) -> None:
        """A set that is named again grows."""
        precedence = (origin, card.position)
        grown = self.sets[kind].setdefault(name.upper(), _Set(name, precedence))
        grown.precedence = min(grown.precedence, precedence)
        grown.parts.append(rows)

    def _add_set(self, card: _Card, blocks: list[Block], index: BlockIndex) -> None:
        kind: Kind = "node" if card.keyword == "NSET" else "element"
        name = card.required(card.keyword)
        lines = card.lines()
        words = [word for line in lines for word in line]
        home = self._instance(card.options["INSTANCE"]) if "INSTANCE" in card.options else self
        if kind == "node" and "ELSET" in card.options:  # the nodes of that set, or of those in the data
            elements = home._resolved(
                "element", [card.options["ELSET"]] if card.options["ELSET"] else words, name
            )
            rows = joined([blocks[k].nodes[own].ravel() for k, own in index.rows(elements).items()])
        elif "GENERATE" in card.options:
            rows = home._generated(kind, lines, name)
        else:
            rows = home._resolved(kind, words, name)
        derived = bool(lines) and not any(line[0].isdecimal() for line in lines)
        self._grow(kind, name, rows, _Origin.DERIVED if derived else _Origin.LISTED, card)

    def _add_surface(self, card: _Card) -> None:
        name = card.required("NAME")
        kind = card.options.get("TYPE", "ELEMENT").upper()
        combination = card.options.get("COMBINE", "").upper()
        surface = self.surfaces.setdefault(name.upper(), _Surface(name))
        if combination == "UNION":
            for word in card.words():
                self._unite(surface, word)
        elif combination:
            surface.unread = f"COMBINE={combination}"
        elif "CROP" in card.options or kind not in ("ELEMENT", "NODE"):
            surface.unread = "CROP" if "CROP" in card.options else kind
        elif kind == "NODE":
            surface.nodes.append(self._resolved("node", [line[0] for line in card.lines()], name))
        else:
            listed = defaultdict(list)
            for elements, *face in card.lines():
                listed[face[0].upper() if face else ""].append(elements)
            surface.faces += [
                (self._resolved("element", words, name), face) for face, words in listed.items()
            ]

    def _unite(self, surface: _Surface, word: str) -> None:
        home, local = self._home(word, self.surfaces)
        other = home.surfaces.get(local.upper())
        if other is None:
            raise MeshFault(f"uses the surface {word} in {surface.name}, but has not defined it before")
        if other is surface:
            raise MeshFault(f"makes the *Surface {surface.name} a union of itself; give the union a new name")
        surface.faces += other.faces
        surface.nodes += other.nodes
        surface.unread = surface.unread or other.unread

    def _resolved(self, kind: Kind, words: list[str], owner: str) -> np.ndarray:
        """Return the rows for labels and names of sets. Either may follow an instance's name and a dot."""
        labels: dict[_Scope, list[int]] = defaultdict(list)
        rows = []
        for word in words:
            home, local = (self, word) if word.isdecimal() else self._home(word, self.sets[kind])
            if local.isdecimal():
                labels[home].append(int(local))
            elif local.upper() in home.sets[kind]:
                rows.append(home.sets[kind][local.upper()].members())
            else:
                raise MeshFault(f"uses the {kind} set {word} in {owner}, but has not defined it before")
        rows += [home._labelled(kind, np.array(own, dtype=int), owner) for home, own in labels.items()]
        return np.unique(joined(rows))

    def _owner_of_labels(self, kind: Kind) -> "_Scope":
        """An assembly without labels of its own means those of its only instance."""
        if len(self._labels[kind]) == 0 and len(self.instances) == 1:
            return next(iter(self.instances.values()))
        return self

    def _labelled(self, kind: Kind, labels: np.ndarray, owner: str) -> np.ndarray:
        home = self._owner_of_labels(kind)
        if kind == "node":
            return home.node_rows(labels, owner)
        numbering = home._labels[kind]
        if len(labels) and len(numbering) == 0 and home.instances:
            raise MeshFault(f"lists elements in {owner} without saying of which instance")
        if (numbering.counts(labels) > 1).any():
            raise MeshFault(
                f"uses a label in {owner} that two elements have; number the elements once through"
            )
        rows = numbering.rows(labels)
        return home._first_rows[kind] + rows[rows >= 0]  # the others are masses, springs and the like

    def _generated(self, kind: Kind, lines: list[list[str]], owner: str) -> np.ndarray:
        """A range may skip labels that are not in use."""
        home = self._owner_of_labels(kind)
        chosen = []
        for line in lines:
            fault = MeshFault(f"has {', '.join(line)} in {owner}, where GENERATE needs first, last and step")
            if len(line) not in (2, 3):
                raise fault
            first, last, step = map(int, [*line, "1"][:3])
            if last < first or step < 1:
                raise fault
            labels = home._labels[kind].between(first, last)
            chosen.append(labels[(labels - first) % step == 0])
        return home._labelled(kind, joined(chosen), owner)

    def _home(self, word: str, own: Mapping[str, object]) -> tuple["_Scope", str]:
        """Return the scope in which a word such as INSTANCE.NAME is defined, and its name there."""
        *path, local = word.split(".")
        if path and word.upper() not in own and path[-1].upper() in self.instances:
            return self.instances[path[-1].upper()], local
        return self, word

    def _instance(self, name: str) -> "_Scope":
        if name.upper() not in self.instances:
            raise MeshFault(f"uses the instance {name}, but does not define it")
        return self.instances[name.upper()]


# Sets and surfaces as tags

Named = TypeVar("Named", _Set, _Surface)


def _by_name(
    own: dict[str, Named], of_instances: dict[_Scope, dict[str, Named]]
) -> list[tuple[str, list[Named]]]:
    """An instance's set is INSTANCE.NAME. It is NAME too, unless the assembly or another part uses that."""
    alike: dict[str, list[Named]] = defaultdict(list)
    parts = defaultdict(set)
    qualified = []
    for scope, entries in of_instances.items():
        for key, entry in entries.items():
            alike[key].append(entry)
            parts[key].add(scope.part)
            qualified.append((f"{scope.name}.{entry.name}", [entry]))
    short = {key: entries for key, entries in alike.items() if len(parts[key]) == 1}
    short |= {key: [entry] for key, entry in own.items()}
    return [(entries[0].name, entries) for entries in short.values()] + qualified


def _ordered_sets(assembly: _Scope, kind: Kind) -> list[tuple[str, list[_Set]]]:
    """Return the sets in the order of their tags: those with a short name first, each by its precedence."""
    of_instances = {scope: scope.sets[kind] for scope in assembly.instances.values()}
    earliest: dict[str, tuple[_Origin, int]] = {}
    for sets in (assembly.sets[kind], *of_instances.values()):
        for key, entry in sets.items():
            earliest[key] = min(earliest.get(key, entry.precedence), entry.precedence)

    def order(named: tuple[str, list[_Set]]) -> tuple[bool, tuple[_Origin, int]]:
        name, sets = named
        is_qualified = name.upper() not in earliest
        return is_qualified, earliest.get(name.upper(), sets[0].precedence)

    return sorted(_by_name(assembly.sets[kind], of_instances), key=order)


class _Tagger:
    """Turns the sets and surfaces of all instances into the tags of one file."""

    def __init__(self, file: MeshFile, index: BlockIndex, is_shell: list[bool]) -> None:
        self._file = file
        self._index = index
        self._is_shell = is_shell
        self._dimension = file.dimension

    def add_tags(self, assembly: _Scope) -> None:
        file = self._file
        late = []  # the facets of derived and qualified sets, which are numbered after the node sets
        for tag, (name, sets) in enumerate(_ordered_sets(assembly, "element"), 1):
            members = self._index.rows(joined([entry.members() for entry in sets]))
            if "." in name or sets[0].precedence[0] == _Origin.DERIVED:
                of_facets = [k for k in members if file.blocks[k].dimension == self._dimension - 1]
                late.append(BoundarySet(name, [file.blocks[k].vertices[members.pop(k)] for k in of_facets]))
            file.add_group(name, tag, members)
        for name, sets in _ordered_sets(assembly, "node"):
            file.sets.append(BoundarySet(name, points=joined([entry.members() for entry in sets])))
        file.sets += [part for part in late if part.facets]
        of_instances = {scope: scope.surfaces for scope in assembly.instances.values()}
        for name, surfaces in _by_name(assembly.surfaces, of_instances):
            self._add_surface(name, surfaces)

    def _add_surface(self, name: str, surfaces: list[_Surface]) -> None:
        unread = [surface.unread for surface in surfaces if surface.unread]
        if unread:
            if "." not in name:
                notice = f"defines the *Surface {name} by {unread[0]}, so it is no tag; list its faces"
                self._file.notices.append(notice)
            return
        nodes = [rows for surface in surfaces for rows in surface.nodes]
        part = BoundarySet(name, points=joined(nodes) if nodes else None)
        for surface in surfaces:
            for elements, face in surface.faces:
                for index, rows in self._index.rows(elements).items():
                    self._add_faces(part, index, rows, face)
        self._file.sets.append(part)

    def _add_faces(self, part: BoundarySet, index: int, rows: np.ndarray, face: str) -> None:
        """Abaqus calls the edges of a shell E1 to E4. CalculiX calls them S3 to S6, after its two sides."""
        block = self._file.blocks[index]
        if block.dimension == self._dimension - 1:
            part.facets.append(block.vertices[rows])
        if block.dimension != self._dimension or block.dimension < 2:
            return
        shape = CELL_TYPES[block.kind].shape
        cells = block.nodes[rows]
        table = _FACES[shape]
        first_edge = 3 if self._is_shell[index] and face.startswith("S") else 1
        numbered = re.fullmatch(r"[SE](\d+)", face)
        if face in ("", "EDGE"):  # all the free faces
            part.free_facets += [cells[:, corners] for corners in table]
        elif face in _FLAT_SIDES or (numbered and 1 <= int(numbered[1]) < first_edge):
            part.caveat = (
                f"also names the face {face}, which is the top or bottom of a flat element and no edge"
            )
        elif numbered and 0 <= int(numbered[1]) - first_edge < len(table):
            part.facets.append(cells[:, table[int(numbered[1]) - first_edge]])
        else:
            raise MeshFault(
                f"names the face {face} in the *Surface {part.name}, which a {shape} element does not have"
            )
