"""Triangle and TetGen: NAME.node and NAME.ele, with boundary markers from NAME.edge, .face or .poly."""

import re
from pathlib import Path

import numpy as np

from ..contents import Block, BoundarySet, MeshFile, cut_short, kind_of, rows_by_tag
from .parsing import Lines, Numbering, Source, check_last_number, whole


class _Lists:
    """A file is one list or more. Each is a line with the count and the layout, and then a line per entry."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self._lines = Lines.of(re.sub(rb"#.*", b"", source.text()).replace(b",", b" "))
        self._line = 0

    def next(self) -> tuple[list[int], np.ndarray]:
        """Return the layout, filled up with zeros, and the entries."""
        values, starts, lengths = self._lines
        name = self.source.path.name
        if self._line >= len(starts):
            raise cut_short(f"needs one more list in {name}")
        start = starts[self._line]
        count, *layout = whole(values[start : start + lengths[self._line]]).tolist()
        entries = slice(self._line + 1, self._line + 1 + count)
        self._line = entries.stop
        if len(lengths[entries]) != count or len(np.unique(lengths[entries])) > 1:
            raise ValueError(f"{name} does not have {count} lines of one length")
        columns = np.arange(lengths[entries][0] if count else 0)
        return [*layout, 0, 0, 0], values[starts[entries, None] + columns]

    def only(self) -> tuple[list[int], np.ndarray]:
        """As `next`, for a file of one list."""
        found = self.next()
        if self._line < len(self._lines.starts):
            raise ValueError(f"{self.source.path.name} has more lines than its count says")
        return found


def read(source: Source) -> MeshFile:
    """Read the files that share this one's name."""
    node_file = _Lists(source.companion(_beside(source, ".node")))
    cell_file = _Lists(source.companion(_beside(source, ".ele")))
    (dimension, attributes, markers, *_), nodes = node_file.only()
    (width, regions, *_), cells = cell_file.only()
    if dimension not in (2, 3) or nodes.shape[1] != 1 + dimension + attributes + markers:
        raise ValueError("its nodes do not have the numbers that its first line says")
    if cells.shape[1] != 1 + width + regions:
        raise ValueError("its cells do not have the numbers that their first line says")

    numbering = Numbering(whole(nodes[:, 0]))
    kind = kind_of("triangle" if width in (3, 6) else "tetra", width)
    block = Block.of(kind, numbering.rows(whole(cells[:, 1 : 1 + width])))
    block.order_is_known = False  # the versions of TetGen disagree
    block.fields = {f"tetgen:ref{k + 1 if k else ''}": cells[:, 1 + width + k] for k in range(regions)}
    if regions and (cells[:, -1] == np.round(cells[:, -1])).all():  # -A puts the region's attribute last
        block.tags = rows_by_tag(cells[:, -1])
    file = MeshFile(nodes[:, 1 : 1 + dimension], [block])
    file.fields = {f"tetgen:attr{k + 1}": nodes[:, 1 + dimension + k] for k in range(attributes)}
    if markers:
        file.fields["tetgen:ref"] = nodes[:, -1]
    check_last_number(file, node_file.source)
    check_last_number(file, cell_file.source)

    facets = _marked_facets(file, source, numbering)
    if facets:
        file.blocks.append(facets)
    elif markers:
        marked = rows_by_tag(nodes[:, -1])
        file.sets = [BoundarySet(None, points=rows, number=tag) for tag, rows in marked.items()]
    return file


def _beside(source: Source, suffix: str) -> Path:
    return source.path.with_suffix(suffix.upper() if source.path.suffix.isupper() else suffix)


def _marked_facets(file: MeshFile, source: Source, numbering: Numbering) -> Block | None:
    [cells] = file.blocks
    width = cells.dimension  # the vertices of a facet
    listing = _beside(source, ".edge" if width == 2 else ".face")
    if listing.is_file():
        lists = _Lists(source.companion(listing))
        (marked, *_), table = lists.only()
    elif width == 2 and _beside(source, ".poly").is_file():
        lists = _Lists(source.companion(_beside(source, ".poly")))
        _, own_nodes = lists.next()
        if len(own_nodes):  # then it is the mesher's input
            return None
        (marked, *_), table = lists.next()
    else:
        return None
    if not marked or not len(table):
        return None
    check_last_number(file, lists.source)
    facets = Block.of("line" if width == 2 else "triangle", numbering.rows(whole(table[:, 1 : 1 + width])))
    with_middles = cells.kind == "tetra10" and table.shape[1] >= 8
    facets.tags = rows_by_tag(table[:, 7 if with_middles else 1 + width])
    return facets
