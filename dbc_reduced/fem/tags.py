"""Tagged parts of a mesh, by number or by name."""

import unicodedata
from collections.abc import Iterable
from numbers import Integral
from typing import Literal

import firedrake as fd
import numpy as np

from ..errors import InputError, matching_name, suggestion
from .parallel import global_count, global_max
from .spaces import cellwise_space, facet_nodes

Kind = Literal["facet", "cell"]
Tag = int | str
Tags = Tag | Iterable[Tag]
Names = dict[Kind, dict[str, list[int]]]

LABELS: dict[Kind, str] = {"facet": "Face Sets", "cell": "Cell Sets"}
BOX_SIDES = {2: ("left", "right", "bottom", "top"), 3: ("left", "right", "front", "back", "bottom", "top")}
_NAMES = "dbc_reduced_tag_names"


def set_names(mesh: fd.MeshGeometry, names: Names) -> None:
    mesh.topology_dm.setAttr(_NAMES, names)


def names_of(mesh: fd.MeshGeometry) -> Names:
    """The names that came with the mesh; failing that, those of a box's sides."""
    return mesh.topology_dm.getAttr(_NAMES) or {"facet": _box_sides(mesh), "cell": {}}


def _box_sides(mesh: fd.MeshGeometry) -> dict[str, list[int]]:
    """Firedrake's rectangles and boxes tag the planes x = min, x = max, y = min, … as 1, 2, 3, …"""
    sides, parts = BOX_SIDES[mesh.geometric_dimension], _parts(mesh, "facet")
    if list(parts) != list(range(1, len(sides) + 1)):
        return {}
    corners = mesh.coordinates.dat.data_ro_with_halos[facet_nodes(mesh.coordinates.function_space())]
    for tag, facets in parts.items():
        outward = corners[:, :, (tag - 1) // 2] * (-1) ** tag
        far, near = global_max(mesh.comm, outward), -global_max(mesh.comm, -outward)
        if global_count(mesh.comm, outward[facets] < far - 1e-9 * (far - near)):
            return {}
    return {side: [tag] for tag, side in enumerate(sides, 1)}


def _parts(mesh: fd.MeshGeometry, kind: Kind) -> dict[int, np.ndarray]:
    """For each tag in use, a mask of its boundary facets or of its cells, those of the halo included."""
    plex, label = mesh.topology_dm, LABELS[kind]
    local = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
    points = mesh.exterior_facets.facets if kind == "facet" else mesh.cell_closure[:, -1]
    masks = {
        tag: np.isin(points, plex.getStratumIS(label, tag).indices if tag in local else [])
        for tag in sorted(set().union(*mesh.comm.allgather(local)))
    }
    return {tag: mask for tag, mask in masks.items() if global_count(mesh.comm, mask)}


def as_tags(subject: str, tags: object) -> tuple[Tag, ...]:
    listed = tuple(tags) if isinstance(tags, Iterable) and not isinstance(tags, str) else (tags,)
    if not listed or not all(isinstance(t, str | Integral) and not isinstance(t, bool) for t in listed):
        raise InputError(subject, f"expected one or more tag names or numbers, got {tags!r}")
    return listed


def select(mesh: fd.MeshGeometry, kind: Kind, subject: str, tags: Iterable[Tag]) -> dict[str, np.ndarray]:
    """A mask for each of the tags. A string may hold several, between commas."""
    parts, names = _parts(mesh, kind), names_of(mesh)[kind]
    selection = {}
    for entry in map(str, tags):
        for word in [entry] if known_name(entry, names) else map(str.strip, entry.split(",")):
            numbers = [number for number in _numbers(word, names) if number in parts]
            if not numbers:
                raise InputError(subject, _unknown(word, kind, names, parts))
            selection[word] = np.any([parts[number] for number in numbers], axis=0)
    return selection


def known_name(word: str, known: Iterable[str]) -> str | None:
    """As `matching_name`, and an accent may be one character or two."""
    spellings = {unicodedata.normalize("NFC", name): name for name in known}
    found = matching_name(unicodedata.normalize("NFC", word), spellings)
    return None if found is None else spellings[found]


def _numbers(word: str, names: dict[str, list[int]]) -> list[int]:
    if (name := known_name(word, names)) is not None:
        return names[name]
    return [int(word)] if word.isdecimal() else []


def _unknown(word: str, kind: Kind, names: dict[str, list[int]], parts: Iterable[int]) -> str:
    what = "boundary" if kind == "facet" else "cell"
    listing = ", ".join(
        f"{name} ({number})" if name else str(number)
        for number in parts
        for name in [n for n, numbers in names.items() if number in numbers] or [""]
    )
    known = f"the {what} tags are {listing}" if listing else f"the mesh has no {what} tags"
    if word in names:
        return f"{word!r} tags no part of the {'boundary' if kind == 'facet' else 'domain'}; {known}"
    return f"unknown tag {word!r}{suggestion(word, names)}; {known}"


def cell_indicator(mesh: fd.MeshGeometry, subject: str, tags: Iterable[Tag]) -> fd.Function:
    """A function that is 1 on the tagged cells and 0 on the others."""
    space = cellwise_space(mesh)
    cells = np.any(list(select(mesh, "cell", subject, tags).values()), axis=0)
    indicator = fd.Function(space)
    indicator.dat.data_with_halos[space.cell_node_map().values_with_halo[cells]] = 1
    return indicator
