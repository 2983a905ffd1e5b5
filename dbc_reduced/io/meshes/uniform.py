"""The cells of full dimension as one block, of one shape and with all their nodes."""

import numpy as np

from ...fem.cells import QUADRILATERAL, SHAPES, TRIANGLE, Shape, corner_volumes
from .contents import Block, MeshFault, unsupported_cells

SPLIT_NOTICE = "mixes triangles with quadrilaterals, so each quadrilateral is split in two"


def single_block(blocks: list[Block], table: np.ndarray) -> tuple[Block, np.ndarray, list[str]]:
    """`table` has a row for each point, coordinates first. Returns it with any new nodes, and notices."""
    if unknown := sorted({block.kind for block in blocks} - set(SHAPES)):
        raise unsupported_cells(unknown[0])
    shapes = {SHAPES[block.kind] for block in blocks}
    if len(shapes) > 1 and TRIANGLE not in shapes:
        raise MeshFault("mixes tetrahedra with hexahedra; mesh it with one of them")
    if len({block.kind == SHAPES[block.kind].name for block in blocks}) > 1:
        raise MeshFault("mixes cells of order 1 and 2; mesh it with one order")

    cells: list[np.ndarray] = []
    tags: dict[int, list[np.ndarray]] = {}
    data: dict[str, list[tuple[int, np.ndarray]]] = {}
    offset = 0
    for block in blocks:
        nodes, table = _completed(SHAPES[block.kind], block.nodes.astype(np.int64, copy=False), table)
        starts = [offset]
        if len(shapes) > 1 and SHAPES[block.kind] is QUADRILATERAL:
            starts.append(offset + len(nodes))
            nodes = _halves(nodes, table[:, :2])
        for tag, rows in block.tags.items():
            tags.setdefault(tag, []).extend(start + rows for start in starts)
        for name, values in block.fields.items():
            data.setdefault(name, []).extend((start, values.reshape(len(values), -1)) for start in starts)
        cells.append(nodes)
        offset += len(nodes)
    notices = [SPLIT_NOTICE] * (len(shapes) > 1)
    shape = TRIANGLE if notices else shapes.pop()
    joined = {tag: np.concatenate(rows) for tag, rows in tags.items()}
    fields = {name: _with_gaps(parts, offset) for name, parts in data.items()}
    return Block(shape.name, shape.dimension, np.concatenate(cells), joined, fields), table, notices


def _with_gaps(parts: list[tuple[int, np.ndarray]], count: int) -> np.ndarray:
    whole = np.full((count, max(values.shape[1] for _, values in parts)), np.nan)
    for start, values in parts:
        whole[start : start + len(values), : values.shape[1]] = values
    return whole


def _completed(shape: Shape, cells: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Adds the face and centre nodes that serendipity cells lack, where their own map puts them."""
    if cells.shape[1] == shape.vertices:
        return cells, table
    edges = [middle for middle in shape.middles if len(middle) == 2]
    for corners in shape.middles[cells.shape[1] - shape.vertices :]:
        middles = [shape.vertices + i for i, edge in enumerate(edges) if set(edge) <= set(corners)]
        added = (
            table[cells[:, middles]].sum(axis=1) * 2 / len(corners) - table[cells[:, corners]].sum(axis=1) / 4
        )
        cells = np.column_stack([cells, len(table) + np.arange(len(cells))])
        table = np.concatenate([table, added])
    return cells, table


def _halves(quads: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Cuts along the shorter diagonal that lies inside. The numbering has no say, even in a tie."""
    corners, volumes = points[quads[:, :4]], corner_volumes(QUADRILATERAL, points, quads)
    first, second = (np.linalg.norm(corners[:, i] - corners[:, i + 2], axis=1) for i in (0, 1))
    lowest = np.lexsort((corners[..., 1], corners[..., 0]))[:, 0]
    turn = np.where(abs(first - second) > 1e-9 * first, second < first, lowest % 2 == 1)
    turn = (turn & (volumes[:, 0] * volumes[:, 2] > 1e-12)) | (volumes[:, 1] * volumes[:, 3] <= 1e-12)
    quads = np.where(turn[:, None], quads[:, [1, 2, 3, 0, 5, 6, 7, 4, 8][: quads.shape[1]]], quads)
    width = 3 if quads.shape[1] == 4 else 6
    return np.concatenate([quads[:, half[:width]] for half in ([0, 1, 2, 4, 5, 8], [0, 2, 3, 8, 6, 7])])
