"""The tags of a file's facets, and its periodic seams."""

import numpy as np

from ...fem.periodic import Seam, fitted_map
from ...fem.tags import Names
from .contents import Link, MeshFile, place
from .facets import Facets


def facet_tags(
    file: MeshFile, facets: Facets, same: np.ndarray
) -> tuple[dict[int, np.ndarray], Names, list[str]]:
    """The slots of each tag, the names of all tags, and notices. `same` renumbers the file's points."""
    dimension = facets.shape.dimension
    names: Names = {"facet": {}, "cell": {}}
    for own, tag, name in dict.fromkeys(file.names):
        if own in (dimension, dimension - 1):
            names["cell" if own == dimension else "facet"].setdefault(name, []).append(tag)

    listed = [
        (tag, block.vertices[rows])
        for block in file.blocks
        if block.dimension == dimension - 1
        for tag, rows in block.tags.items()
    ]
    found = _slots([rows for _, rows in listed] + [r for s in file.sets for r in s.facets], facets, same)
    parts: dict[int, list[np.ndarray]] = {}
    for tag, _ in listed:
        parts.setdefault(tag, []).append(found.pop(0))
    tags = {tag: np.concatenate(slots) for tag, slots in parts.items()}

    notices = []
    members: dict[tuple[str | None, int | None, bool], list[np.ndarray]] = {}
    for part in file.sets:
        slots = members.setdefault((part.name, part.number, part.points is None), [np.zeros(0, dtype=int)])
        slots += [found.pop(0) for _ in part.facets]
        if part.points is not None:
            slots.append(facets.between(same[part.points]))
    taken = {*tags, *(part.number for part in file.sets if part.number is not None)}
    for (label, number, of_facets), slots in members.items():
        if label in names["facet"] and not of_facets:
            continue  # a mesher's group, written both as elements and as nodes
        if number is None or number in tags:
            number = 1 + max(taken, default=0)
        taken.add(number)
        tags[number] = np.concatenate(slots)
        if label is None:
            continue
        earlier = np.concatenate([tags[tag] for tag in names["facet"].setdefault(label, [number])])
        if not np.array_equal(np.unique(earlier), np.unique(tags[number])):
            notices.append(f"has two different boundary sets named {label!r}; the second is the tag {number}")

    for tag, slots_of_tag in tags.items():
        if 0 < (lost := np.count_nonzero(slots_of_tag < 0)) < len(slots_of_tag):
            label = next((repr(name) for name, numbers in names["facet"].items() if tag in numbers), str(tag))
            notices.append(
                f"gives the tag {label} to {lost} element(s) that are no facet of a cell, so the tag has "
                "only its other facets; if they should count, mesh them together with the cells"
            )
    return {tag: np.unique(slots[slots >= 0]) for tag, slots in tags.items()}, names, notices


def _slots(lists: list[np.ndarray], facets: Facets, same: np.ndarray) -> list[np.ndarray]:
    """One search for all the lists of rows. What is no facet gets -1."""
    width = facets.rows.shape[1]
    fitting = [rows if rows.shape[1] == width else np.full((len(rows), width), -1) for rows in lists]
    if not fitting:
        return []
    rows = np.concatenate(fitting).astype(np.int64)
    rows = np.where((rows >= 0) & (rows < len(same)), same.take(rows, mode="clip"), -1)
    return np.split(facets.find(rows, len(same)), np.cumsum([len(part) for part in fitting])[:-1])


def seams(
    links: list[Link], facets: Facets, points: np.ndarray
) -> tuple[list[Seam], dict[int, np.ndarray], list[str]]:
    """The links between two sides of the boundary, the slots of each side, and a notice of other links."""
    dimension = facets.shape.dimension
    keys = [link.pairs @ [len(points), 1] for link in links]
    nothing = [np.zeros(0, dtype=int)]
    # A mesher that copies the mesh of a whole region links the region's rim too.
    copied = np.concatenate(
        nothing + [k for k, n in zip(keys, links, strict=True) if n.dimension == dimension]
    )
    found: list[Seam] = []
    sides: dict[int, np.ndarray] = {}
    on_seams = nothing.copy()
    for link, own in zip(links, keys, strict=True):
        if link.dimension not in (None, dimension - 1) or np.isin(own, copied).all():
            continue
        source, image = (facets.between(nodes) for nodes in link.pairs.T)
        if len(source) and len(image):
            values = [len(sides) + 1, len(sides) + 2]
            sides |= dict(zip(values, (source, image), strict=True))
            affine = fitted_map(points[link.pairs[:, 0]], points[link.pairs[:, 1]])
            found.append(Seam(name=link.name, sides=values, map=affine.tolist()))
            on_seams.append(link.pairs.ravel())

    in_use = np.zeros(len(points), dtype=bool)
    in_use[facets.rows if links else []] = True
    in_use[np.concatenate(on_seams)] = False
    loose = [link for link in links if in_use[link.pairs].any()]
    notices = [
        f"links {link.name} as periodic, near {place(points[link.pairs[0, 1]])}, but they are not two sides "
        "of the boundary, so their nodes are not tied"
        for link in sorted(loose, key=lambda link: -len(link.pairs))[:1]
    ]
    return found, sides, notices
