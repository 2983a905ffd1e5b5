"""The tags of XDMF grids."""

import numpy as np

from ...contents import MOST_TAGS, Block, MeshFile, rows_by_tag
from ..markup import xml_root
from .document import Node


def tag_names(grid: Node) -> list[tuple[int, int, str]]:
    """meshio keeps Gmsh's names as markup in the text of an Information."""
    texts = [(node.element.text or "").strip() for node in grid.children("Information")]
    entries = [entry for text in texts if text.startswith("<main") for entry in xml_root(text.encode())]
    return [(int(entry.attrib["dim"]), int(entry.text), entry.attrib["key"]) for entry in entries]


def tag_by_only_attribute(part: MeshFile) -> None:
    """DOLFINx does not say that its tags are integers."""
    part.tag_by_cell_data()
    for block in part.blocks:
        if len(block.fields) == 1 and not block.tags:
            [values] = block.fields.values()
            if (
                values.shape[1] == 1
                and (values == np.round(values)).all()
                and len(np.unique(values)) <= MOST_TAGS
            ):
                block.tags = rows_by_tag(values[:, 0])


def separate_clashes(mesh: MeshFile, tagged: list[tuple[str, list[Block]]]) -> list[str]:
    """A number that two grids give to different cells is neither's. They get names such as inlet:1."""
    users: dict[tuple[int, int], dict[int, list[Block]]] = {}
    for k, (_, blocks) in enumerate(tagged):
        for block in blocks:
            for tag in block.tags:
                users.setdefault((block.dimension, tag), {}).setdefault(k, []).append(block)
    renamed = []
    for (dimension, tag), grids in users.items():
        if len(grids) == 1 or len({_members(blocks, tag) for blocks in grids.values()}) == 1:
            continue
        for k, blocks in grids.items():
            fresh = max(mesh.free_tag(), 1 + max(number for _, number in users))
            renamed.append(f"{tagged[k][0]}:{tag}")
            mesh.names.append((dimension, fresh, renamed[-1]))
            for block in blocks:
                block.tags[fresh] = block.tags.pop(tag)
    return [f"uses one tag number in two grids, so these tags go by name: {', '.join(renamed)}"] * bool(
        renamed
    )


def _members(blocks: list[Block], tag: int) -> bytes:
    return b"".join(np.unique(np.sort(block.vertices[block.tags[tag]]), axis=0).tobytes() for block in blocks)
