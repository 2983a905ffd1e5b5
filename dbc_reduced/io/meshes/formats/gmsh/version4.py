"""The sections of MSH 4.1."""

import numpy as np

from .elements import Elements, node_count
from .periodic import Entity, Periodic
from .stream import Encoding, Stream

Groups = dict[Entity, list[int]]  # the physical tags of each entity


def nodes(
    body: bytes, encoding: Encoding, on: dict[Entity, list[np.ndarray]]
) -> tuple[np.ndarray, np.ndarray]:
    """Numbers and points. Adds the numbers to those `on` each entity."""
    stream = Stream("Nodes", body, encoding)
    numbers, points = [np.zeros(0, dtype=int)], [np.zeros((0, 3))]
    for _ in range(stream.sizes(4)[0]):
        dimension, entity, parametric = stream.integers(3).tolist()
        count, width = stream.size(), 3 + dimension * bool(parametric)
        numbers.append(stream.sizes(count))
        on.setdefault((dimension, entity), []).append(numbers[-1])
        points.append(stream.reals(count * width).reshape(count, width)[:, :3])
    stream.finish()
    return np.concatenate(numbers), np.concatenate(points)


def elements(body: bytes, encoding: Encoding) -> list[Elements]:
    stream, found = Stream("Elements", body, encoding, int), []
    for _ in range(stream.sizes(4)[0]):
        _, entity, code = stream.integers(3)
        if count := stream.size():
            table = stream.sizes(count * (1 + node_count(code))).reshape(count, -1)
            found.append(Elements.of(code, table[:, 0], table[:, 1:], np.full(count, entity)))
    stream.finish()
    return found


def entities(body: bytes, encoding: Encoding) -> Groups:
    stream, groups = Stream("Entities", body, encoding), {}
    for dimension, count in enumerate(stream.sizes(4)):
        for _ in range(count):
            entity = int(stream.integers(1)[0])
            groups[dimension, entity] = _physical_tags(stream, dimension)
    stream.finish()
    return groups


def partitioned_entities(
    body: bytes, encoding: Encoding, parents: Groups, on: dict[Entity, list[np.ndarray]]
) -> tuple[Groups, int, set[int]]:
    """Also the number of partitions, and those that have cells in this file. Fills `on` for the parents."""
    stream, groups = Stream("PartitionedEntities", body, encoding), {}
    partitions = stream.size()
    stream.integers(2 * stream.size())  # ghost entities
    present: set[int] = set()
    for dimension, count in enumerate(stream.sizes(4)):
        present = set() if count else present
        for _ in range(count):
            entity, parent_dimension, parent = stream.integers(3).tolist()
            on.setdefault((parent_dimension, parent), []).extend(on.get((dimension, entity), []))
            present.update(stream.integers(stream.size()).tolist())
            tags = _physical_tags(stream, dimension) or parents.get((dimension, parent), [])
            # The interface between two partitions repeats the groups of the region that it cuts.
            groups[dimension, entity] = tags if parent_dimension == dimension else []
    stream.finish()
    return groups, partitions, present


def _physical_tags(stream: Stream, dimension: int) -> list[int]:
    stream.reals(6 if dimension else 3)  # the bounding box
    tags = abs(stream.integers(stream.size())).tolist()  # the sign is an orientation
    if dimension:
        stream.integers(stream.size())  # the entities that bound it
    return tags


def links(body: bytes, encoding: Encoding) -> list[Periodic]:
    stream, found = Stream("Periodic", body, encoding), []
    for _ in range(stream.size()):
        dimension, image, source = stream.integers(3).tolist()
        affine = stream.reals(stream.size())
        found.append(Periodic(dimension, image, source, affine, stream.sizes(2 * stream.size())))
    stream.finish()
    return found
