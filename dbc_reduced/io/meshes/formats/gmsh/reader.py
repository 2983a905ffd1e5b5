"""An MSH file as a `MeshFile`.

Gmsh's library would run a script that poses as a mesh. PETSc's reader and meshio each drop some of the
groups, the data and the periodic links. So the sections are parsed here.
"""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from ....text import plain_text
from ...contents import MeshFault, MeshFile, rows_by_value
from ..numbers import Numbering, decoded
from . import version2, version4
from .elements import Elements
from .periodic import Entity, links_of
from .stream import Encoding, sections
from .views import View, last_steps

_NAME = re.compile(rb'\s*(\d+)\s+-?(\d+)\s+(?:"(.*)"|([^"].*?))\s*')


def read(path: Path, data: bytes) -> MeshFile:
    bodies: dict[str, list[bytes]] = defaultdict(list)
    for name, body in sections(plain_text(data)):
        bodies[name].append(body)
    for name in ("MeshFormat", "Nodes", "Elements"):
        if not bodies[name] and not bodies[f"Parametric{name}"]:
            raise MeshFault(f"has no ${name} section; mesh the geometry, and save it as MSH 2.2 or 4.1")
    encoding = Encoding.of(bodies["MeshFormat"][0])
    version = version4 if encoding.modern else version2

    on: dict[Entity, list[np.ndarray]] = {}  # the numbers of each entity's nodes
    listed = [
        version4.nodes(body, encoding, on) if encoding.modern else version2.nodes(body, encoding)
        for body in bodies["Nodes"]
    ]
    listed += [version2.nodes(body, encoding, parametric=True) for body in bodies["ParametricNodes"]]
    numbers, points = (np.concatenate(parts) for parts in zip(*listed, strict=True))
    numbering = Numbering(numbers)
    latest = numbering.rows(numbers)
    if (moved := (latest != np.arange(len(latest))) & (points[latest] != points).any(axis=1)).any():
        raise MeshFault(f"lists the node {numbers[moved][0]} twice, in two places; save one mesh in one file")

    elements = [part for body in bodies["Elements"] for part in version.elements(body, encoding)]
    periodic = [entry for body in bodies["Periodic"] for entry in version.links(body, encoding)]
    for part in elements if periodic else []:
        for entity, rows in rows_by_value(part.entities).items():
            on.setdefault((part.block.dimension, entity), []).append(part.block.nodes[rows].ravel())
    file = MeshFile(points, [part.block for part in elements])
    for block in file.blocks:
        block.nodes = numbering.rows(block.nodes)
    if encoding.modern:
        _tag_by_entities(file, elements, bodies, encoding, on)
    file.names = [name for body in bodies["PhysicalNames"] for name in _names(body)]
    file.links = links_of(periodic, numbering, points, on)

    if bodies["ElementData"] and elements:
        every = np.concatenate([part.numbers for part in elements])
        fields, file.steps = last_steps(bodies["ElementData"], encoding, every)
        ends = np.cumsum([len(part.numbers) for part in elements])
        for block, end in zip(file.blocks, ends, strict=True):
            block.fields = {name: values[end - len(block.nodes) : end] for name, values in fields.items()}
    file.fields, steps = last_steps(bodies["NodeData"], encoding, numbers)
    file.steps |= steps
    file.unreadable = {View.of(body).name: "$ElementNodeData" for body in bodies["ElementNodeData"]}
    return file


def _tag_by_entities(
    file: MeshFile,
    elements: list[Elements],
    bodies: dict[str, list[bytes]],
    encoding: Encoding,
    on: dict[Entity, list[np.ndarray]],
) -> None:
    groups: version4.Groups = {}
    for body in bodies["Entities"]:
        groups |= version4.entities(body, encoding)
    for body in bodies["PartitionedEntities"]:
        parts, count, present = version4.partitioned_entities(body, encoding, groups, on)
        groups |= parts
        if len(present) == 1 < count and len(bodies["PartitionedEntities"]) == 1:
            file.notices.append(
                f"holds only one of its {count} partitions, so the domain is that part; "
                "for the whole, save it with Mesh.PartitionSplitMeshFiles = 0"
            )
    for part in elements:
        tags = groups.get((part.block.dimension, int(part.entities[0])), [])
        part.block.tags = dict.fromkeys(tags, np.arange(len(part.numbers)))


def _names(body: bytes) -> list[tuple[int, int, str]]:
    names = []
    for line in filter(bytes.strip, body.strip().splitlines()[1:]):
        if not (entry := _NAME.fullmatch(line)):
            raise ValueError(
                f"{decoded(line.strip())!r} in $PhysicalNames is not a dimension, a tag and a name"
            )
        names.append((int(entry[1]), int(entry[2]), decoded(entry[3] or entry[4] or b"")))
    return names
