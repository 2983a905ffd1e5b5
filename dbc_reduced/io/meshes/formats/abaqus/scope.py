"""An instance or the assembly: its own labels of nodes and elements, and its sets and surfaces."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from ...contents import MeshFault
from ..numbers import Numbering
from .cards import Card

Kind = Literal["node", "element"]
# Sets are numbered in this order, and then as the file first names them.
LISTED, WITH_ELEMENTS, DERIVED = range(3)


@dataclass
class Group:
    """Nodes or elements, by their rows in the whole model."""

    name: str
    rank: int
    position: int
    parts: list[np.ndarray] = field(default_factory=list)

    @property
    def members(self) -> np.ndarray:
        return np.unique(np.concatenate([np.zeros(0, dtype=int), *self.parts]))


@dataclass
class Surface:
    name: str
    faces: list[tuple[np.ndarray, str]] = field(default_factory=list)  # elements, and a face such as S1
    nodes: list[np.ndarray] = field(default_factory=list)
    unread: str | None = None  # the option that keeps it from being a tag


class Scope:
    def __init__(self, name: str, part: str, labels: dict[Kind, np.ndarray], first: dict[Kind, int]) -> None:
        self.name, self.part, self._labels, self._first = name, part, labels, first
        self._numberings = {kind: Numbering(numbers) for kind, numbers in labels.items()}
        self.groups: dict[Kind, dict[str, Group]] = {"node": {}, "element": {}}
        self.surfaces: dict[str, Surface] = {}
        self.instances: dict[str, Scope] = {}

    def node_rows(self, labels: np.ndarray, owner: str) -> np.ndarray:
        return self._first["node"] + self._numberings["node"].known_rows(labels, owner)

    def add(self, kind: Kind, name: str, rows: np.ndarray, rank: int, position: int) -> None:
        """A set that is named again grows."""
        group = self.groups[kind].setdefault(name.upper(), Group(name, rank, position))
        group.rank, group.position = min((group.rank, group.position), (rank, position))
        group.parts.append(rows)

    def add_set(self, card: Card, position: int, nodes_of_elements: np.ndarray | None) -> None:
        kind: Kind = "node" if card.keyword == "NSET" else "element"
        name, lines = card.required(card.keyword), card.lines()
        home = self._instance(card.options["INSTANCE"]) if "INSTANCE" in card.options else self
        if nodes_of_elements is not None:
            rows = nodes_of_elements
        elif "GENERATE" in card.options:
            rows = home._generated(kind, lines, name)
        else:
            rows = home.resolved(kind, [word for line in lines for word in line], name)
        derived = bool(lines) and all(not line[0].isdecimal() for line in lines)
        self.add(kind, name, rows, DERIVED if derived else LISTED, position)

    def add_surface(self, card: Card) -> None:
        name, kind = card.required("NAME"), card.options.get("TYPE", "ELEMENT").upper()
        surface = self.surfaces.setdefault(name.upper(), Surface(name))
        combination = card.options.get("COMBINE", "").upper()
        if combination == "UNION":
            for word in (word for line in card.lines() for word in line):
                home, local = self._home(word, self.surfaces)
                if local.upper() not in home.surfaces:
                    raise MeshFault(f"uses the surface {word} in {name}, but has not defined it before")
                other = home.surfaces[local.upper()]
                surface.faces += other.faces
                surface.nodes += other.nodes
                surface.unread = surface.unread or other.unread
        elif combination or "CROP" in card.options or kind not in ("ELEMENT", "NODE"):
            surface.unread = (
                f"COMBINE={combination}" if combination else "CROP" if kind == "ELEMENT" else kind
            )
        else:
            listed: dict[str, list[str]] = {}
            for word, *rest in card.lines():
                listed.setdefault(rest[0].upper() if rest and kind == "ELEMENT" else "", []).append(word)
            for face, words in listed.items():
                if kind == "NODE":
                    surface.nodes.append(self.resolved("node", words, name))
                else:
                    surface.faces.append((self.resolved("element", words, name), face))

    def resolved(self, kind: Kind, words: list[str], owner: str) -> np.ndarray:
        """The rows for labels and names of sets, either of which may follow an instance's name and a dot."""
        labels: dict[Scope, list[int]] = {self: []}
        rows = []
        for word in words:
            home, local = (self, word) if word.isdecimal() else self._home(word, self.groups[kind])
            if local.isdecimal():
                labels.setdefault(home, []).append(int(local))
            elif local.upper() in home.groups[kind]:
                rows.append(home.groups[kind][local.upper()].members)
            else:
                raise MeshFault(f"uses the {kind} set {word} in {owner}, but has not defined it before")
        rows += [home._labelled(kind, np.array(found, dtype=int), owner) for home, found in labels.items()]
        return np.concatenate(rows)

    def _labelled(self, kind: Kind, labels: np.ndarray, owner: str) -> np.ndarray:
        if len(labels) and not len(self._labels[kind]) and len(self.instances) == 1:
            return next(iter(self.instances.values()))._labelled(kind, labels, owner)
        if kind == "node":
            return self.node_rows(labels, owner)
        if len(labels) and not len(self._labels[kind]) and self.instances:
            raise MeshFault(f"lists elements in {owner} without saying of which instance")
        rows = np.flatnonzero(np.isin(self._labels[kind], labels))
        if len(rows) > len(np.unique(self._labels[kind][rows])):
            raise MeshFault(
                f"uses a label in {owner} that two elements have; number the elements once through"
            )
        return self._first[kind] + rows

    def _generated(self, kind: Kind, lines: list[list[str]], owner: str) -> np.ndarray:
        """A range may skip labels that are not in use."""
        if not len(self._labels[kind]) and len(self.instances) == 1:
            return next(iter(self.instances.values()))._generated(kind, lines, owner)
        labels = self._labels[kind]
        chosen = np.zeros(len(labels), dtype=bool)
        for line in lines:
            first, last, step = map(int, [*line, "1"][:3]) if len(line) in (2, 3) else (1, 0, 0)
            if last < first or step < 1:
                raise MeshFault(
                    f"has {', '.join(line)} in {owner}, where GENERATE needs first, last and step"
                )
            chosen |= (labels >= first) & (labels <= last) & ((labels - first) % step == 0)
        return self._labelled(kind, labels[chosen], owner)

    def _home(self, word: str, own: dict[str, Group] | dict[str, Surface]) -> tuple["Scope", str]:
        *path, local = word.split(".")
        if path and word.upper() not in own and path[-1].upper() in self.instances:
            return self.instances[path[-1].upper()], local
        return self, word

    def _instance(self, name: str) -> "Scope":
        if name.upper() not in self.instances:
            raise MeshFault(f"uses the instance {name}, but does not define it")
        return self.instances[name.upper()]
