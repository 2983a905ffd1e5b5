"""The links of $Periodic. For a transfinite surface Gmsh writes the affine map, but no pairs of nodes."""

from dataclasses import dataclass

import numpy as np

from .....fem.cells import point_tree
from ...contents import Link, MeshFault
from ..numbers import Numbering

Entity = tuple[int, int]  # dimension and number


@dataclass
class Periodic:
    dimension: int
    image: int
    source: int
    affine: np.ndarray  # 16 numbers, or none
    pairs: np.ndarray  # node numbers, each image before its source


def links_of(
    listed: list[Periodic], numbering: Numbering, points: np.ndarray, nodes: dict[Entity, list[np.ndarray]]
) -> list[Link]:
    """`nodes` has the numbers of each entity's nodes, perhaps without those of its rim."""
    links = []
    for entry in listed:
        rows = numbering.rows(entry.pairs.reshape(-1, 2)[:, ::-1])
        kind = ("point", "curve", "surface", "volume")[entry.dimension]
        name = f"{kind} {entry.image} = {kind} {entry.source}"
        links.append(Link(name, rows[(rows >= 0).all(axis=1)], entry.dimension))  # some nodes are not saved
    for entry, link in zip(listed, links, strict=True):
        own = numbering.rows(
            np.concatenate([np.zeros(0, dtype=int), *nodes.get((entry.dimension, entry.image), [])])
        )
        own = np.unique(own[own >= 0])
        if len(link.pairs) and (len(entry.affine) != 16 or np.isin(own, link.pairs[:, 1]).all()):
            continue
        rim = [
            other.pairs.ravel()
            for other, e in zip(links, listed, strict=True)
            if e.dimension < entry.dimension
        ]
        if len(entry.affine) == 16:
            link.pairs = np.concatenate([link.pairs, _by_map(entry, link, points, own, rim)])
        elif len(own):
            raise MeshFault(
                f"links {link.name} in $Periodic with neither nodes nor a map; save it as MSH 4.1"
            )
    return links


def _by_map(
    entry: Periodic, link: Link, points: np.ndarray, own: np.ndarray, rim: list[np.ndarray]
) -> np.ndarray:
    images = np.unique(np.concatenate([own, *rim]))
    affine = entry.affine.reshape(4, 4)
    gaps, sources = point_tree(points).query(
        np.linalg.solve(affine[:3, :3], (points[images] - affine[:3, 3]).T).T
    )
    # A node of the entity itself keeps its nearest partner, so that a mismatch is found and not skipped.
    kept = (gaps <= 1e-7 * np.ptp(points, axis=0).max()) | np.isin(images, own)
    return np.column_stack([sources, images])[kept & (sources != images) & ~np.isin(images, link.pairs[:, 1])]
