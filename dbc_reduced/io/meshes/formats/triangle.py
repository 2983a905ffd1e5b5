"""Triangle and TetGen: NAME.node and NAME.ele, with boundary markers from NAME.edge, .face or .poly."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ...text import plain_text, read_bytes
from ..contents import Block, BoundarySet, MeshFile, kind_of, rows_by_tag
from .middles import sort_middles
from .numbers import Numbering, ragged, whole


class _Lists:
    """A file is one list or more. Each is a line with the count and the layout, and then a line per entry."""

    def __init__(self, path: Path) -> None:
        self._name, self._line = path.name, 0
        text = re.sub(rb"#.*", b"", plain_text(read_bytes(path))).replace(b",", b" ")
        self._values, self._starts, self._lengths = ragged(text)

    def next(self) -> tuple[list[int], np.ndarray]:
        """The layout, filled up with zeros, and the entries."""
        start, first = self._starts[self._line], self._line + 1
        count, *layout = whole(self._values[start : start + self._lengths[self._line]]).tolist()
        self._line = first + count
        lengths = self._lengths[first : self._line]
        if len(lengths) != count or len(set(lengths.tolist())) > 1:
            raise ValueError(f"{self._name} does not have {count} lines of one length")
        columns = np.arange(lengths[0] if count else 0)
        return [*layout, 0, 0, 0], self._values[self._starts[first : self._line, None] + columns]

    def only(self) -> tuple[list[int], np.ndarray]:
        found = self.next()
        if self._line < len(self._starts):
            raise ValueError(f"{self._name} has more lines than its count says")
        return found


def read(path: Path, data: bytes) -> MeshFile:
    def beside(suffix: str) -> Path:
        return path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix)

    (dimension, attributes, markers, *_), nodes = _Lists(beside(".node")).only()
    (count, regions, *_), cells = _Lists(beside(".ele")).only()
    if dimension not in (2, 3) or nodes.shape[1] != 1 + dimension + attributes + markers:
        raise ValueError("its nodes do not have the numbers that its first line says")
    if cells.shape[1] != 1 + count + regions:
        raise ValueError("its cells do not have the numbers that their first line says")
    numbering, points = Numbering(whole(nodes[:, 0])), nodes[:, 1 : 1 + dimension]
    kind = kind_of("triangle" if count in (3, 6) else "tetra", count)
    block = Block.of(kind, numbering.rows(whole(cells[:, 1 : 1 + count])))
    if count > 4:  # the versions of TetGen disagree
        sort_middles(block, points)
    file = MeshFile(points, [block])

    file.fields = {f"tetgen:attr{k + 1}": nodes[:, 1 + dimension + k] for k in range(attributes)}
    block.fields = {f"tetgen:ref{k + 1 if k else ''}": cells[:, 1 + count + k] for k in range(regions)}
    if regions and (cells[:, -1] == np.round(cells[:, -1])).all():  # -A puts the region's attribute last
        block.tags = rows_by_tag(cells[:, -1])
    if markers:
        file.fields["tetgen:ref"] = nodes[:, -1]

    if facets := _marked_facets(beside, block, numbering):
        file.blocks.append(facets)
    elif markers:
        file.sets = [
            BoundarySet(None, points=rows, number=tag) for tag, rows in rows_by_tag(nodes[:, -1]).items()
        ]
    return file


def _marked_facets(beside: Callable[[str], Path], cells: Block, numbering: Numbering) -> Block | None:
    width = cells.dimension
    listing = beside(".edge" if width == 2 else ".face")
    if listing.is_file():
        (marked, *_), table = _Lists(listing).only()
    elif width == 2 and beside(".poly").is_file():
        lists = _Lists(beside(".poly"))
        if len(lists.next()[1]):  # it has nodes of its own, so it is the mesher's input
            return None
        (marked, *_), table = lists.next()
    else:
        return None
    if not marked or not len(table):
        return None
    facets = Block.of("line" if width == 2 else "triangle", numbering.rows(whole(table[:, 1 : 1 + width])))
    with_middles = cells.kind == "tetra10" and table.shape[1] >= 8
    facets.tags = rows_by_tag(table[:, 7 if with_middles else 1 + width])
    return facets
