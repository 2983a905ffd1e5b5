"""The sections of MSH 2.2."""

import struct
from dataclasses import replace

import numpy as np

from ...contents import rows_by_tag, rows_by_value
from ..numbers import ragged, repeats, whole
from .elements import Elements, node_count
from .periodic import Periodic
from .stream import Encoding, Stream


def nodes(body: bytes, encoding: Encoding, parametric: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """A parametric node goes on with its entity's dimension and number, and its place on that."""
    count, rest = _counted(body)
    if encoding.text:
        values, starts, lengths = ragged(rest)
        if len(starts) != count or (lengths < 6 if parametric else lengths != 4).any():
            raise ValueError(f"$Nodes does not have {count} lines of a number and three coordinates")
        return whole(values[starts]), values[starts[:, None] + [1, 2, 3]]
    record = np.dtype([("number", f"{encoding.order}i4"), ("point", f"{encoding.order}f8", 3)])
    if parametric:
        heads, position = [], 0
        for _ in range(count):
            heads.append(rest[position : position + record.itemsize])
            [dimension] = struct.unpack_from(f"{encoding.order}i", rest, position + record.itemsize)
            position += record.itemsize + 8 + 8 * (dimension % 3)
        rest = b"".join(heads)
    table = np.frombuffer(rest, record, count)
    return whole(table["number"]), table["point"]


def elements(body: bytes, encoding: Encoding) -> list[Elements]:
    count, rest = _counted(body)
    values, starts, codes, tag_counts, first_tags = (
        _text_rows(rest) if encoding.text else _binary_rows(rest, encoding)
    )
    if len(starts) != count:
        raise ValueError(f"$Elements has {len(starts)} elements, and says {count}")
    found = []
    for code, rows in rows_by_value(codes).items():
        first_nodes = first_tags[rows] + tag_counts[rows]
        nodes = values[first_nodes[:, None] + np.arange(node_count(code))]
        entities = np.where(tag_counts[rows] > 1, values.take(first_tags[rows] + 1, mode="clip"), 0)
        part = Elements.of(code, values[starts[rows]], nodes, entities)
        part.block.tags = rows_by_tag(np.where(tag_counts[rows] > 0, abs(values[first_tags[rows]]), -1))
        found.append(part)
    return found


def _text_rows(text: bytes) -> tuple[np.ndarray, ...]:
    """A line is the element's number, its type, the number of its tags, the tags and the nodes."""
    values, starts, lengths = ragged(text, int)
    codes, tag_counts = values[starts + 1], values[starts + 2]
    for code, rows in rows_by_value(codes).items():
        if (wrong := rows[lengths[rows] != 3 + tag_counts[rows] + node_count(code)]).size:
            raise ValueError(f"the element {values[starts[wrong[0]]]} has too few or too many numbers")
    return values, starts, codes, tag_counts, starts + 3


def _binary_rows(data: bytes, encoding: Encoding) -> tuple[np.ndarray, ...]:
    """A type, a count and a number of tags come before each group. Gmsh writes groups of one element."""
    values = np.frombuffer(data, f"{encoding.order}i4", len(data) // 4).astype(np.int64)
    position, runs = 0, [np.zeros((3, 0), dtype=int)]
    while position < len(values):
        code, count, tags = values[position : position + 3].tolist()
        if count < 0 or tags < 0:
            raise ValueError("$Elements has a negative count")
        width = 1 + tags + node_count(code)
        stride = 3 + count * width
        groups = repeats(values, position, stride, 3)
        starts = (position + 3 + stride * np.arange(groups)[:, None] + width * np.arange(count)).ravel()
        runs.append(np.stack(np.broadcast_arrays(starts, code, tags)))
        position += groups * stride
    starts, codes, tag_counts = np.hstack(runs)
    return values, starts, codes, tag_counts, starts + 1


def links(body: bytes, encoding: Encoding) -> list[Periodic]:
    """This section is text in binary files too. The word Affine becomes a count of -16."""
    stream, found = Stream("Periodic", body.replace(b"Affine", b"-16"), replace(encoding, text=True)), []
    for _ in range(stream.size()):
        dimension, image, source = stream.integers(3).tolist()
        count, affine = stream.size(), np.zeros(0)
        if count == -16:
            affine, count = stream.reals(16), stream.size()
        found.append(Periodic(dimension, image, source, affine, stream.sizes(2 * count)))
    stream.finish()
    return found


def _counted(body: bytes) -> tuple[int, bytes]:
    count, _, rest = body.lstrip().partition(b"\n")
    return int(count), rest
