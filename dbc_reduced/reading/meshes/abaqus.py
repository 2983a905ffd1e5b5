"""Abaqus input, rewritten into the subset that meshio reads correctly."""

import re
from pathlib import Path

import meshio
import numpy as np

from .contents import MeshFault

# For each family and node count, a type of the same shape that meshio knows.
_PLANE = {3: "CPS3", 4: "CPS4", 6: "CPE6", 8: "S8R"}
_SOLID = {4: "C3D4", 8: "C3D8", 10: "C3D10", 20: "C3D20"}
_FAMILY = re.compile(r"(?:(CPS|CPE|DC2D|M3D)|D?C3D)(\d+)[A-Z]*")
_FLAGS = re.IGNORECASE | re.MULTILINE


def read_abaqus(data: bytes, scratch: Path) -> meshio.Mesh:
    text = re.sub(r"^\s*\*\*.*\n|^\s+", "", data.decode(errors="replace"), flags=_FLAGS)
    if len(re.findall(r"^\*(?:NODE\s*(?:,|$)|INCLUDE)", text, _FLAGS)) > 1:
        raise MeshFault("has several parts or included files; export it as one part with one *NODE list")
    # meshio gives the cells of a set of sets to the wrong blocks.
    text = re.sub(r"^\*(?:EL|N)SET.*\n(?:[a-z\"].*\n)+", "", text, flags=_FLAGS)
    block_sets: list[str | None] = []

    def plain_block(line: re.Match[str]) -> str:
        options = {key.upper(): value.strip() for key, value in re.findall(r"(\w+)\s*=([^,]*)", line[0])}
        block_sets.append(options.get("ELSET"))
        kind = options["TYPE"].upper()
        if family := _FAMILY.fullmatch(kind):
            kind = (_PLANE if family[1] else _SOLID).get(int(family[2]), kind)
        return f"*ELEMENT, TYPE={kind}"

    scratch.write_text(re.sub(r"^\*ELEMENT\s*,.*", plain_block, text, flags=_FLAGS), encoding="utf-8")
    with scratch.open(encoding="utf-8") as file:
        mesh = meshio.abaqus.read(file)
    for block in mesh.cells:
        if block.type == "line3":  # Abaqus lists the middle node between the ends
            block.data = block.data[:, [0, 2, 1]]
    for number, name in enumerate(block_sets):
        if name is not None:
            members = mesh.cell_sets.setdefault(name, [])
            members += [np.zeros(0, dtype=int)] * (len(mesh.cells) - len(members))
            members[number] = np.arange(len(mesh.cells[number]))
    return mesh
