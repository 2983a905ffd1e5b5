"""Tagged parts of a mesh, by number or by name."""

import unicodedata
from collections.abc import Iterable
from numbers import Integral
from typing import Literal

import firedrake as fd
import numpy as np

from ..errors import InputError, MeshWarning, matching_name, printable, suggestion
from .parallel import global_count, global_max, warn_together
from .spaces import cellwise_space, facet_nodes

Kind = Literal["facet", "cell"]
Tag = int | str
Tags = Tag | Iterable[Tag]
Names = dict[Kind, dict[str, list[int]]]  # the numbers that each name stands for

LABELS: dict[Kind, str] = {"facet": "Face Sets", "cell": "Cell Sets"}
BOX_SIDES = {
    1: ("left", "right"),
    2: ("left", "right", "bottom", "top"),
    3: ("left", "right", "front", "back", "bottom", "top"),
}
IN_PLANE = 1e-9  # how far a side of a box may lie from its plane, for the box's width
_NAMES = "dbc_reduced_tag_names"
_CAVEATS = "dbc_reduced_tag_caveats"
# The argument of `Solution.force`. It poses no condition, and the command asks for the force on every tag.
_ONLY_MEASURED = "tags"


def set_names(mesh: fd.MeshGeometry, names: Names) -> None:
    """Attach the names of the tags to the mesh's topology, which moved copies of the mesh share."""
    mesh.topology_dm.setAttr(_NAMES, names)


def set_caveats(mesh: fd.MeshGeometry, caveats: dict[int, str]) -> None:
    """Attach what `select` must say of some facet tags. Each text continues "the tag …"."""
    mesh.topology_dm.setAttr(_CAVEATS, caveats)


def names_of(mesh: fd.MeshGeometry) -> Names:
    """Return the names that came with the mesh; failing that, those of a box's sides."""
    return mesh.topology_dm.getAttr(_NAMES) or {"facet": _box_sides(mesh), "cell": {}}


def boundary_parts(mesh: fd.MeshGeometry) -> list[str]:
    """Return the names of the facets' tags, and the numbers of those on the boundary that have no name."""
    names = names_of(mesh)["facet"]
    unnamed = set(map(int, mesh.exterior_facets.unique_markers)).difference(*names.values())
    return [*names, *map(str, sorted(unnamed))]


def _box_sides(mesh: fd.MeshGeometry) -> dict[str, list[int]]:
    """Firedrake's intervals and boxes tag the planes x = min, x = max, y = min, … as 1, 2, 3, …"""
    sides = BOX_SIDES[mesh.geometric_dimension]
    tagged = _Tagged(mesh, "facet")
    if tagged.numbers != list(range(1, len(sides) + 1)):
        return {}
    points = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    corners = points[facet_nodes(mesh.coordinates.function_space())]
    for tag in tagged.numbers:
        outward = corners[:, :, (tag - 1) // 2] * (-1) ** tag
        far = global_max(mesh.comm, outward)
        near = -global_max(mesh.comm, -outward)
        if global_count(mesh.comm, outward[tagged.mask([tag])] < far - IN_PLANE * (far - near)):
            return {}
    return {side: [tag] for tag, side in enumerate(sides, 1)}


class _Tagged:
    """The tags of the boundary facets or of the cells. `numbers` lists those in use on any rank."""

    def __init__(self, mesh: fd.MeshGeometry, kind: Kind) -> None:
        self._mesh = mesh
        plex = mesh.topology_dm
        label = LABELS[kind]
        local = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
        self._strata = {tag: plex.getStratumIS(label, tag).indices for tag in local}
        self._points = mesh.exterior_facets.facets if kind == "facet" else mesh.cell_closure[:, -1]
        is_candidate = np.zeros(plex.getChart()[1], dtype=bool)
        is_candidate[self._points] = True
        in_use = {tag for tag, points in self._strata.items() if is_candidate[points].any()}
        self.numbers = sorted(set().union(*mesh.comm.allgather(in_use)))

    def _labelled(self, numbers: list[int]) -> np.ndarray:
        return np.concatenate([np.zeros(0, dtype=int), *(self._strata.get(n, []) for n in numbers)]).astype(
            int
        )

    def mask(self, numbers: list[int]) -> np.ndarray:
        """Return a mask of the boundary facets or cells with any of these tags, the halo's included."""
        return np.isin(self._points, self._labelled(numbers))

    def inner_facets(self, numbers: list[int]) -> int:
        """Count the facets with any of these tags that are not on the boundary, over all ranks."""
        plex = self._mesh.topology_dm
        first, end = plex.getHeightStratum(1)
        points = np.setdiff1d(self._labelled(numbers), self._points)
        points = points[(points >= first) & (points < end)]  # the label also holds the facets' vertices
        if self._mesh.comm.size > 1:
            _, of_other_ranks, _ = plex.getPointSF().getGraph()
            points = np.setdiff1d(points, of_other_ranks)
        return self._mesh.comm.allreduce(len(points))


def as_tags(subject: str, tags: object) -> tuple[Tag, ...]:
    """Return one tag or several as a tuple. Anything else is an `InputError` about `subject`."""
    listed = tuple(tags) if isinstance(tags, Iterable) and not isinstance(tags, str) else (tags,)
    if not listed or not all(isinstance(t, str | Integral) and not isinstance(t, bool) for t in listed):
        raise InputError(subject, f"expected one or more tag names or numbers, got {tags!r}")
    return listed


def select(mesh: fd.MeshGeometry, kind: Kind, subject: str, tags: Iterable[Tag]) -> dict[str, np.ndarray]:
    """Return a mask of the boundary facets or of the cells for each tag. Every rank must call this.

    A facet tag that holds more than its boundary facets, such as inner ones, gives a `MeshWarning`.

    Args:
        mesh: The mesh.
        kind: What the tags are on.
        subject: The argument that named them, for messages.
        tags: Names or numbers. A string may hold several, between commas.
    """
    tagged = _Tagged(mesh, kind)
    names = names_of(mesh)[kind]
    selection = {}
    for entry in map(str, tags):
        words = [entry] if known_name(entry, names) else [word.strip() for word in entry.split(",")]
        for word in words:
            numbers = _numbers(word, names)
            if not set(numbers) & set(tagged.numbers):
                raise InputError(subject, _unknown(word, kind, names, tagged.numbers))
            selection[word] = tagged.mask(numbers)
            if kind == "facet" and subject != _ONLY_MEASURED:
                for caveat in _caveats(mesh, tagged, numbers):
                    warn_together(mesh.comm, f"{subject}: the tag {word!r} {caveat}", MeshWarning)
    return selection


def _caveats(mesh: fd.MeshGeometry, tagged: _Tagged, numbers: list[int]) -> list[str]:
    of_file = mesh.topology_dm.getAttr(_CAVEATS) or {}
    caveats = [of_file[number] for number in numbers if number in of_file]
    inner = tagged.inner_facets(numbers)
    if inner:
        caveats.append(
            f"has {inner} inner facet(s), which are left out, since conditions hold only on the boundary; "
            "if they should count, cut the domain open there"
        )
    return caveats


def known_name(word: str, known: Iterable[str]) -> str | None:
    """Return the known name that the word spells. Letter case and the encoding of accents do not matter."""
    spellings = {unicodedata.normalize("NFC", name): name for name in known}
    found = matching_name(unicodedata.normalize("NFC", word), spellings)
    return None if found is None else spellings[found]


def _numbers(word: str, names: dict[str, list[int]]) -> list[int]:
    name = known_name(word, names)
    if name is not None:
        return names[name]
    return [int(word)] if word.isdecimal() else []


def _unknown(word: str, kind: Kind, names: dict[str, list[int]], in_use: list[int]) -> str:
    labels: dict[int, list[str]] = {}
    for name, numbers in names.items():
        for number in numbers:
            labels.setdefault(number, []).append(f"{printable(name)} ({number})")
    listing = ", ".join(label for number in in_use for label in labels.get(number, [str(number)]))
    what = "boundary" if kind == "facet" else "cell"
    known = f"the {what} tags are {listing}" if listing else f"the mesh has no {what} tags"
    if word in names:
        return f"{word!r} tags no part of the {'boundary' if kind == 'facet' else 'domain'}; {known}"
    return f"unknown tag {word!r}{suggestion(word, names)}; {known}"


def cell_indicator(mesh: fd.MeshGeometry, subject: str, tags: Iterable[Tag]) -> fd.Function:
    """Return a function that is 1 on the tagged cells and 0 on the others."""
    space = cellwise_space(mesh)
    cells = np.any(list(select(mesh, "cell", subject, tags).values()), axis=0)
    indicator = fd.Function(space)
    indicator.dat.data_with_halos[space.cell_node_map().values_with_halo[cells]] = 1
    return indicator


def tagged_facets(mesh: fd.MeshGeometry, subject: str, tags: Iterable[Tag]) -> np.ndarray:
    """Return a mask of the boundary facets that have any of the tags."""
    return np.any(list(select(mesh, "facet", subject, tags).values()), axis=0)


def tags_on(mesh: fd.MeshGeometry, facets: np.ndarray) -> list[str]:
    """Return the names, or else the numbers, of the boundary parts that make up the masked facets.

    A part that is masked only in part is listed, with a remark, if no whole one covers those facets.
    """
    tagged = _Tagged(mesh, "facet")
    names = {
        numbers[0]: name for name, numbers in reversed(names_of(mesh)["facet"].items()) if len(numbers) == 1
    }
    masks = {names.get(number, str(number)): tagged.mask([number]) for number in tagged.numbers}
    parts = [name for name, mask in masks.items() if global_count(mesh.comm, mask & ~facets) == 0]
    rest = facets & ~np.any([np.zeros_like(facets), *(masks[name] for name in parts)], axis=0)
    for name, mask in masks.items():
        if global_count(mesh.comm, mask & rest):
            parts.append(f"part of {name}")
            rest = rest & ~mask
    return [*parts, "untagged facets"] if global_count(mesh.comm, rest) else parts
