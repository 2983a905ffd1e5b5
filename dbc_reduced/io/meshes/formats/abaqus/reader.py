"""An input file as a `MeshFile`: every instance in its place, and the assembly's own nodes and elements."""

from pathlib import Path

import numpy as np

from ...contents import MeshFault, MeshFile
from .cards import Card, cards_of
from .elements import ends_first, read_elements
from .naming import add_tags, rows_in_blocks
from .placement import placed, read_nodes
from .scope import DERIVED, WITH_ELEMENTS, Kind, Scope

Cards = list[tuple[int, Card]]  # with their positions in the file

_TIES = "ties nodes together; merge the parts into one mesh, or give periodic sides in a Gmsh file"
_GENERATES = "makes or moves nodes or elements; import the file into Abaqus/CAE and write it again"
_REFUSED = (
    dict.fromkeys(["EQUATION", "TIE", "MPC", "EMBEDDEDELEMENT", "SHELLTOSOLIDCOUPLING"], _TIES)
    | dict.fromkeys(["CYCLICSYMMETRYMODEL", "PERIODICMEDIA"], _TIES)
    | dict.fromkeys(["NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "ADJUST", "IMPORT"], _GENERATES)
    | dict.fromkeys(["IMPERFECTION", "PARAMETERSHAPEVARIATION", "SYMMETRICMODELGENERATION"], _GENERATES)
    | {"MODELCHANGE": "removes or adds elements; write the mesh of one step"}
)
_MECHANICAL = ("COUPLING", "KINEMATICCOUPLING", "DISTRIBUTINGCOUPLING", "RIGIDBODY", "CONTACTPAIR", "CONTACT")


def read(path: Path, data: bytes) -> MeshFile:
    cards = cards_of(path, data)
    for card in cards:
        if card.keyword in _REFUSED:
            raise MeshFault(f"has {card.spelling}, which {_REFUSED[card.keyword]}")
    file = MeshFile(np.zeros((0, 3)), [])
    if ignored := dict.fromkeys(card.spelling for card in cards if card.keyword in _MECHANICAL):
        file.notices.append(f"has {' and '.join(ignored)}, which like loads and materials do not apply here")

    top, instances = _structure(cards)
    scopes = {}
    for instance, own in instances:
        name = instance.required("NAME")
        if name.upper() in scopes:
            raise MeshFault(f"has two instances named {name}")
        scopes[name.upper()] = _add(file, own, instance, {})
    add_tags(file, _add(file, top, None, scopes))
    return file


def _structure(cards: list[Card]) -> tuple[Cards, list[tuple[Card, Cards]]]:
    """The cards outside parts and instances; and each instance with its part's cards and its own."""
    top: Cards = []
    parts: dict[str, Cards] = {}
    instances: list[tuple[Card, Cards]] = []
    current = top
    for position, card in enumerate(cards):
        if card.keyword in ("PART", "INSTANCE") and current is not top:
            raise MeshFault(f"has {card.spelling} inside another part or instance; an *End line is missing")
        if card.keyword == "PART":
            name = card.options.setdefault("NAME", "part")
            if name.upper() in parts:
                raise MeshFault(f"has two parts named {name}")
            current = parts[name.upper()] = []
        elif card.keyword == "INSTANCE":
            if "LIBRARY" in card.options or "INSTANCE" in card.options:
                raise MeshFault("imports an *Instance from an earlier analysis; write its mesh into the file")
            current = []
            instances.append((card, current))
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            current = top
        else:
            current.append((position, card))
    keywords = [card.keyword for card in cards]
    if current is not top or keywords.count("ASSEMBLY") > keywords.count("ENDASSEMBLY"):
        raise MeshFault(
            "ends inside a part, an instance or the assembly; it was cut short, so write it again"
        )
    if not instances:
        names = [card.options["NAME"] for card in cards if card.keyword == "PART"]
        instances = [(Card("INSTANCE", "*Instance", {"NAME": name, "PART": name}), []) for name in names]
    for instance, own in instances:
        if (part := instance.required("PART")).upper() in parts:
            own[:0] = parts[part.upper()]
        elif not own:
            raise MeshFault(f"has an *Instance of the part {part}, but does not define that part")
    return top, instances


def _add(file: MeshFile, cards: Cards, instance: Card | None, instances: dict[str, Scope]) -> Scope:
    """Appends the nodes and elements to the file, and then reads the sets, which may come before them."""
    nodes, elements, system = {}, {}, None
    for position, card in cards:
        if card.keyword == "SYSTEM":
            system = card
        elif card.keyword == "NODE":
            nodes[position] = read_nodes(card, system)
        elif card.keyword == "ELEMENT":
            elements[position] = read_elements(card)
    none = np.zeros(0, dtype=int)
    labels: dict[Kind, np.ndarray] = {
        "node": np.concatenate([none, *(numbers for numbers, _ in nodes.values())]),
        "element": np.concatenate([none, *(numbers for numbers, _ in elements.values())]),
    }
    next_element = sum(len(block.nodes) for block in file.blocks)
    name, part = (instance.options["NAME"], instance.options["PART"].upper()) if instance else ("", "")
    scope = Scope(name, part, labels, {"node": len(file.points), "element": next_element})
    scope.instances = instances

    points = np.concatenate([np.zeros((0, 3)), *(points for _, points in nodes.values())])
    file.points = np.concatenate([file.points, placed(points, instance) if instance else points])
    for _, block in elements.values():
        block.nodes = scope.node_rows(block.nodes, "an element")
        if block.kind == "line3":
            block.nodes = ends_first(block.nodes, file.points)
        file.blocks.append(block)

    for position, card in cards:
        if card.keyword == "ELEMENT":
            rows = next_element + np.arange(len(elements[position][0]))
            next_element += len(rows)
            if "ELSET" in card.options:
                scope.add("element", card.options["ELSET"], rows, WITH_ELEMENTS, position)
        elif card.keyword == "NODE" and "NSET" in card.options:
            scope.add(
                "node", card.options["NSET"], scope.node_rows(nodes[position][0], ""), DERIVED, position
            )
    for position, card in cards:
        if card.keyword in ("NSET", "ELSET"):
            scope.add_set(card, position, _nodes_of_elements(file, scope, card))
        elif card.keyword == "SURFACE":
            scope.add_surface(card)
    return scope


def _nodes_of_elements(file: MeshFile, scope: Scope, card: Card) -> np.ndarray | None:
    """*Nset with ELSET= takes the nodes of that set, or of those on its data lines."""
    if card.keyword != "NSET" or "ELSET" not in card.options:
        return None
    names = [card.options["ELSET"]] if card.options["ELSET"] else [w for line in card.lines() for w in line]
    if "INSTANCE" in card.options:
        names = [f"{card.options['INSTANCE']}.{name}" for name in names]
    members = rows_in_blocks(file, scope.resolved("element", names, card.required("NSET")))
    return np.concatenate(
        [block.nodes[rows].ravel() for block, rows in zip(file.blocks, members, strict=True)]
    )
