"""The sets and surfaces of all instances as the tags of one mesh."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from .....fem.cells import SHAPES
from ...contents import BoundarySet, MeshFault, MeshFile
from .elements import FACES
from .scope import DERIVED, Group, Scope, Surface

T = TypeVar("T", bound=Group | Surface)


def rows_in_blocks(file: MeshFile, elements: np.ndarray) -> list[np.ndarray]:
    elements = np.unique(elements)
    starts = np.cumsum([0, *(len(block.nodes) for block in file.blocks)])
    parts = np.split(elements, np.searchsorted(elements, starts[1:-1]))
    return [part - start for part, start in zip(parts, starts[:-1], strict=False)]


def add_tags(file: MeshFile, assembly: Scope) -> None:
    late = []
    for tag, (name, groups) in enumerate(_ordered(assembly, lambda scope: scope.groups["element"]), 1):
        members = rows_in_blocks(file, np.concatenate([group.members for group in groups]))
        if "." in name or groups[0].rank == DERIVED:
            late.append(BoundarySet(name, _take_facets(file, members)))
        file.add_group(name, tag, members)
    for name, groups in _ordered(assembly, lambda scope: scope.groups["node"]):
        file.sets.append(BoundarySet(name, points=np.concatenate([group.members for group in groups])))
    file.sets += [part for part in late if part.facets]
    for name, surfaces in _named(assembly, lambda scope: scope.surfaces):
        _add_surface(file, name, surfaces)


def _take_facets(file: MeshFile, members: list[np.ndarray]) -> list[np.ndarray]:
    """Moves the facets out of `members`: a derived set must not shift the numbers of the node sets."""
    facets = []
    for k, block in enumerate(file.blocks):
        if block.dimension == file.dimension - 1 and len(members[k]):
            facets.append(block.vertices[members[k]])
            members[k] = members[k][:0]
    return facets


def _named(assembly: Scope, table: Callable[[Scope], dict[str, T]]) -> list[tuple[str, list[T]]]:
    """An instance's set is INSTANCE.NAME. It is NAME too, unless the assembly or another part uses that."""
    short: dict[str, list[tuple[str, T]]] = {}
    qualified: list[tuple[str, list[T]]] = []
    for scope in assembly.instances.values():
        for key, entry in table(scope).items():
            short.setdefault(key, []).append((scope.part, entry))
            qualified.append((f"{scope.name}.{entry.name}", [entry]))
    named: dict[str, tuple[str, list[T]]] = {
        key: (found[0][1].name, [entry for _, entry in found])
        for key, found in short.items()
        if len({part for part, _ in found}) == 1
    }
    named |= {key: (entry.name, [entry]) for key, entry in table(assembly).items()}
    return [*named.values(), *qualified]


def _ordered(assembly: Scope, table: Callable[[Scope], dict[str, Group]]) -> list[tuple[str, list[Group]]]:
    def first_named(entry: tuple[str, list[Group]]) -> tuple[bool, int, int]:
        name, groups = entry
        scopes = [assembly, *assembly.instances.values()]
        alike = [table(scope)[name.upper()] for scope in scopes if name.upper() in table(scope)]
        return not alike, *min((group.rank, group.position) for group in alike or groups)

    return sorted(_named(assembly, table), key=first_named)


def _add_surface(file: MeshFile, name: str, surfaces: list[Surface]) -> None:
    if unread := next((surface.unread for surface in surfaces if surface.unread), None):
        if "." not in name:
            file.notices.append(f"defines the *Surface {name} by {unread}, so it is no tag; list its faces")
        return
    nodes = [rows for surface in surfaces for rows in surface.nodes]
    part = BoundarySet(name, points=np.concatenate(nodes) if nodes else None)
    for elements, face in (entry for surface in surfaces for entry in surface.faces):
        for block, rows in zip(file.blocks, rows_in_blocks(file, elements), strict=True):
            if len(rows) and block.dimension == file.dimension - 1:
                part.facets.append(block.vertices[rows])
            elif len(rows) and block.dimension == file.dimension:
                part.facets += _faces(SHAPES[block.kind].name, block.nodes[rows], face, name)
    file.sets.append(part)


def _faces(shape: str, cells: np.ndarray, face: str, owner: str) -> list[np.ndarray]:
    """Without a face, Abaqus takes all free ones; and only the boundary's facets of a tag count here."""
    table = FACES[shape]
    if face in ("SPOS", "SNEG"):  # the sides of a shell, which are no boundary of a plane domain
        return []
    if face in ("", "EDGE"):
        return [cells[:, corners] for corners in table]
    if face[0] not in "SE" or not face[1:].isdecimal() or not 1 <= int(face[1:]) <= len(table):
        raise MeshFault(
            f"names the face {face} in the *Surface {owner}, which a {shape} element does not have"
        )
    return [cells[:, table[int(face[1:]) - 1]]]
