"""The tags of the cells and facets, from the mesh file and from tag files, and the periodic seams."""

from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...fem.cells import point_tree
from ...fem.periodic import Seam, fitted_map
from ...fem.tags import Kind, Names
from .contents import BoundarySet, Link, MeshFault, MeshFile, place
from .geometry import Facets, matching_rows

TAG_LIMIT = 2**31  # PETSc's labels have 32 bits
SAME_PLACE = 1e-5  # for the size of the coordinates: a tag file may have six digits where the mesh has 16
_NOTHING = np.zeros(0, dtype=int)


@dataclass
class Tags:
    """The members of each tag: cells by their numbers, and facets by their first slots."""

    members: dict[Kind, dict[int, np.ndarray]]
    names: Names
    caveats: dict[int, str] = field(default_factory=dict)  # what to tell whoever uses a facet tag
    notices: list[str] = field(default_factory=list)


def tags_of(file: MeshFile, cell_tags: dict[int, np.ndarray], facets: Facets, same: np.ndarray) -> Tags:
    """Return the tags of a file.

    Args:
        file: The file.
        cell_tags: Its tags on the cells of `facets`.
        facets: Those of the mesh.
        same: For each point of the file, the mesh's point, or −1.
    """
    dimension = facets.shape.dimension
    tags = Tags({"facet": {}, "cell": cell_tags}, {"facet": {}, "cell": {}})
    for own, number, name in dict.fromkeys(file.names):
        if own in (dimension, dimension - 1):
            tags.names["cell" if own == dimension else "facet"].setdefault(name, []).append(number)

    blocks = [block for block in file.blocks if block.dimension == dimension - 1]
    lists = [block.vertices[rows] for block in blocks for rows in block.tags.values()]
    lists += [rows for part in file.sets for rows in (*part.facets, *part.free_facets)]
    found = iter(_slots(lists, facets, same))
    of_elements = defaultdict(list)
    for block in blocks:
        for number in block.tags:
            of_elements[number].append(next(found))
    slots = {number: np.concatenate(parts) for number, parts in of_elements.items()}

    sets: dict[_SetKey, _Set] = defaultdict(_Set)
    for part in file.sets:
        listed = [next(found) for _ in part.facets]
        candidates = np.concatenate([_NOTHING, *(next(found) for _ in part.free_facets)])
        free = candidates[(candidates < 0) | (facets.count[facets.group[candidates]] == 1)]
        sets[_SetKey(part.name, part.number, part.points is not None)].add(part, [*listed, free], same)
    _number_sets(tags, slots, sets, facets, file)

    _note_lost_facets(tags, slots)
    tags.members["facet"] = {number: np.unique(own[own >= 0]) for number, own in slots.items()}
    largest = max([0, *slots, *cell_tags])
    if largest >= TAG_LIMIT:
        raise MeshFault(f"has the tag {largest}; number the tags below {TAG_LIMIT}")
    return tags


def _renumbered(rows: np.ndarray, same: np.ndarray) -> np.ndarray:
    rows = rows.astype(np.int64, copy=False)
    return np.where((rows >= 0) & (rows < len(same)), same.take(rows, mode="clip"), -1)


def _slots(lists: list[np.ndarray], facets: Facets, same: np.ndarray) -> list[np.ndarray]:
    """Find all the lists of rows in one search. What is no facet gets −1."""
    if not lists:
        return []
    width = facets.rows.shape[1]
    fitting = [rows if rows.shape[1] == width else np.full((len(rows), width), -1) for rows in lists]
    slots = facets.find(_renumbered(np.concatenate(fitting), same))
    return np.split(slots, np.cumsum([len(rows) for rows in lists])[:-1])


def _note_lost_facets(tags: Tags, slots: dict[int, np.ndarray]) -> None:
    labels = {
        number: repr(name) for name, numbers in reversed(tags.names["facet"].items()) for number in numbers
    }
    for number, own in slots.items():
        lost = np.count_nonzero(own < 0)
        if 0 < lost < len(own):
            tags.notices.append(
                f"gives the tag {labels.get(number, number)} to {lost} element(s) that are no facet of a "
                "cell, so the tag has only its other facets; if they should count, mesh them with the cells"
            )


# Sets of facets and of nodes


class _SetKey(NamedTuple):
    """Sets that agree in all of this are one: each piece of a file lists its own share."""

    name: str | None
    number: int | None
    of_nodes: bool


@dataclass
class _Set:
    slots: list[np.ndarray] = field(default_factory=list)
    points: list[np.ndarray] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)

    def add(self, part: BoundarySet, slots: list[np.ndarray], same: np.ndarray) -> None:
        self.slots += slots
        if part.points is not None:
            self.points.append(_renumbered(part.points, same))
        if part.caveat:
            self.caveats.append(part.caveat)


def _number_sets(
    tags: Tags, slots: dict[int, np.ndarray], sets: dict[_SetKey, _Set], facets: Facets, file: MeshFile
) -> None:
    """Add the sets to `slots`, and their names and caveats to `tags`."""
    names = tags.names["facet"]
    stated = [key.number for key in sets if key.number is not None]
    fresh = max(file.first_set_number, 1 + max([0, *slots, *stated]))
    node_sets = _NodeSets(facets, len(file.points)) if any(key.of_nodes for key in sets) else None
    for key, part in sets.items():
        if key.of_nodes and key.name in names:
            continue  # a mesher's group, written both as elements and as nodes
        if node_sets and key.of_nodes:
            node_sets.add_facets(part)
        number = key.number
        if number is None or number in slots:
            number = fresh
            fresh += 1
        slots[number] = np.concatenate(part.slots)
        if part.caveats:
            tags.caveats[number] = ", and ".join(dict.fromkeys(part.caveats))
        if key.name is not None:
            earlier = np.concatenate([slots[other] for other in names.setdefault(key.name, [number])])
            if not np.array_equal(np.unique(earlier), np.unique(slots[number])):
                tags.notices.append(
                    f"has two different boundary sets named {key.name!r}; the second is the tag {number}"
                )


class _NodeSets:
    """Turns sets of nodes into the boundary facets whose nodes they list."""

    def __init__(self, facets: Facets, listed_points: int) -> None:
        self._facets = facets
        self._listed_points = listed_points  # those beyond were added to serendipity cells
        # The last entries stand for the point −1.
        self._in_use = np.zeros(facets.point_count + 1, dtype=bool)
        self._in_use[facets.cells] = True
        self._is_vertex = np.zeros(facets.point_count + 1, dtype=bool)
        self._is_vertex[facets.rows] = True

    def add_facets(self, part: _Set) -> None:
        facets = self._facets
        points = np.unique(np.concatenate(part.points))
        points = points[self._in_use[points]]
        slots = facets.between(points)
        middles = facets.middles(slots)
        if not self._is_vertex[points].all():
            is_complete = (np.isin(middles, points) | (middles >= self._listed_points)).all(axis=1)
            slots = slots[is_complete]
            middles = middles[is_complete]
        elif middles.size:
            part.caveats.append(
                "lists no second-order nodes, so it is taken as the facets between its vertices"
            )
        part.slots.append(slots)
        lone = np.setdiff1d(points, np.hstack([facets.rows[slots], middles]))
        if len(lone):
            part.caveats.append(
                f"has {len(lone)} lone node(s) on none of its boundary facets, which are left out"
            )


# Tag files


class TagFile(NamedTuple):
    """A file that only adds tags to a mesh."""

    path: Path
    contents: MeshFile


def add_tag_files(
    tags: Tags, tag_files: list[TagFile], facets: Facets, points: np.ndarray, same: np.ndarray, listed: int
) -> None:
    """Add the tags of other files. A number that two files give to different parts goes by name in both.

    Args:
        tags: Those of the mesh file.
        tag_files: The other files.
        facets, points: Those of the mesh.
        same: For each point, the one that stands for it in the cells.
        listed: How many of the points the mesh file lists.
    """
    sources = [("mesh", tags)]
    for path, contents in tag_files:
        try:
            own = _tags_in(contents, facets, _matching_points(contents.points, points[:listed], same))
        except MeshFault as fault:
            raise InputError(str(path), str(fault)) from None
        tags.notices += [f"its tag file {path.name} {notice}" for notice in (*contents.notices, *own.notices)]
        sources.append((path.stem, own))
    caveats: dict[int, str] = {}
    for kind in tags.members:
        tags.members[kind], tags.names[kind] = _merged(sources, kind, caveats)
    tags.caveats = caveats


def _matching_points(theirs: np.ndarray, ours: np.ndarray, same: np.ndarray) -> np.ndarray:
    """Return the mesh's point for each of theirs, or −1. The same order is kept, as a slit needs it."""
    theirs = np.nan_to_num(theirs[:, : ours.shape[1]])
    ours = np.nan_to_num(ours)
    if theirs.shape[1] != ours.shape[1]:
        return np.full(len(theirs), -1)
    reach = SAME_PLACE * abs(ours).max()
    in_order = theirs.shape == ours.shape and abs(theirs - ours).max() <= reach
    if in_order and np.array_equal(theirs, ours):
        return same[: len(ours)]
    gaps, nearest = point_tree(ours).query(theirs)
    if in_order:  # of two points in one place, keep the one with the same number
        is_nearest = np.linalg.norm(ours[nearest] - ours, axis=1) == 0
        nearest = np.where(is_nearest, np.arange(len(ours)), nearest)
    return np.where(gaps <= reach, same[nearest], -1)


def _tags_in(file: MeshFile, facets: Facets, same: np.ndarray) -> Tags:
    """Return the tags of a tag file, all of whose tagged cells and facets must be the mesh's."""
    shape = facets.shape
    cells = defaultdict(list)
    for block in file.blocks:
        if not block.tags or block.dimension < shape.dimension - 1:
            continue
        is_cell = block.dimension >= shape.dimension
        known = facets.cells[:, : shape.vertices] if is_cell else facets.rows
        found = np.full(len(block.nodes), -1)
        if block.vertices.shape[1] == known.shape[1]:
            found = matching_rows(known, _renumbered(block.vertices, same), facets.point_count)
        for number, rows in block.tags.items():
            if (found[rows] < 0).any():
                raise MeshFault(
                    f"gives the tag {number} to a {block.kind} that the mesh does not have, "
                    "so its tags are for another mesh"
                )
            if is_cell:
                cells[number].append(found[rows])
    tags = tags_of(
        file, {number: np.unique(np.concatenate(own)) for number, own in cells.items()}, facets, same
    )
    if not any(tags.members.values()):
        raise MeshFault("has no tags on cells or facets; a tag is a whole number of 0 or more")
    return tags


def _merged(
    sources: list[tuple[str, Tags]], kind: Kind, caveats: dict[int, str]
) -> tuple[dict[int, np.ndarray], dict[str, list[int]]]:
    """Return the members and the names of all the sources' tags. The first source gets the notice."""
    versions = defaultdict(set)
    for _, source in sources:
        for number, own in source.members[kind].items():
            versions[number].add(own.astype(np.int64).tobytes())
    fresh = 1 + max(versions, default=0)
    members = {}
    names = defaultdict(list)
    renamed: list[str] = []
    for label, source in sources:
        moved = {}
        for number, own in source.members[kind].items():
            if len(versions[number]) > 1:
                moved[number] = fresh + len(renamed)
                renamed.append(f"{label}:{number}")
                names[renamed[-1]].append(moved[number])
            members[moved.get(number, number)] = own
            if kind == "facet" and number in source.caveats:
                caveats[moved.get(number, number)] = source.caveats[number]
        for name, numbers in source.names[kind].items():
            names[name] += [moved.get(number, number) for number in numbers]
    if renamed:
        sources[0][1].notices.append(
            f"gets one {kind} tag for different parts from two files, so they go by name: "
            + ", ".join(renamed)
        )
    return members, {name: list(dict.fromkeys(numbers)) for name, numbers in names.items()}


# Periodic seams


class Seams(NamedTuple):
    """The links between two sides of the boundary, the slots of each side, and a notice of other links."""

    seams: list[Seam]
    sides: dict[int, np.ndarray]
    notices: list[str]


def seams_of(links: list[Link], facets: Facets, points: np.ndarray) -> Seams:
    """Return the seams that the periodic links of a file make."""
    found = Seams([], {}, [])
    if not links:
        return found
    if any(((link.pairs < 0) | (link.pairs >= len(points))).any() for link in links):
        raise MeshFault("has periodic links to points that it does not list; export it again")
    dimension = facets.shape.dimension
    # A mesher that copies the mesh of a whole region links the region's rim too.
    copied = {(a, b) for link in links if link.dimension == dimension for a, b in link.pairs.tolist()}
    untied = np.zeros(len(points), dtype=bool)
    untied[facets.rows] = True
    for link in links:
        if link.dimension not in (None, dimension - 1) or copied.issuperset(map(tuple, link.pairs.tolist())):
            continue
        sources, images = link.pairs.T
        sides = [facets.between(sources), facets.between(images)]
        if all(len(side) for side in sides):
            numbers = [len(found.sides) + 1, len(found.sides) + 2]
            found.sides.update(zip(numbers, sides, strict=True))
            affine = fitted_map(points[sources], points[images])
            found.seams.append(Seam(name=link.name, sides=numbers, map=affine.tolist()))
            untied[link.pairs] = False

    loose = [link for link in links if untied[link.pairs].any()]
    if loose:
        link = max(loose, key=lambda link: len(link.pairs))
        found.notices.append(
            f"links {link.name} as periodic, near {place(points[link.pairs[0, 1]])}, but they are not "
            "two sides of the boundary, so their nodes are not tied"
        )
    return found
