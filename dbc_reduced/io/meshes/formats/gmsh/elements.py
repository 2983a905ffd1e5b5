"""Gmsh's element types, and its elements by the file's own node numbers."""

from dataclasses import dataclass

import numpy as np

from ...contents import KINDS, Block, unsupported_cells

_TYPES = {
    15: "vertex",
    1: "line",
    8: "line3",
    2: "triangle",
    9: "triangle6",
    3: "quad",
    16: "quad8",
    10: "quad9",
    4: "tetra",
    11: "tetra10",
    5: "hexahedron",
    17: "hexahedron20",
    12: "hexahedron27",
}
_REFUSED = {"prism (wedge)": (6, 13, 18), "pyramid": (7, 14, 19)}
_HEXAHEDRON = [*range(8), 8, 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15, 22, 23, 21, 24, 20, 25, 26]
_TO_VTK = {"tetra10": [*range(8), 9, 8], "hexahedron20": _HEXAHEDRON[:20], "hexahedron27": _HEXAHEDRON}


@dataclass
class Elements:
    numbers: np.ndarray
    block: Block
    entities: np.ndarray

    @classmethod
    def of(cls, code: int, numbers: np.ndarray, nodes: np.ndarray, entities: np.ndarray) -> "Elements":
        kind = _kind(code)
        return cls(numbers, Block.of(kind, nodes[:, _TO_VTK.get(kind, slice(None))]), entities)


def node_count(code: int) -> int:
    return KINDS[_kind(code)][1]


def _kind(code: int) -> str:
    if code not in _TYPES:
        known = (name for name, codes in _REFUSED.items() if code in codes)
        raise unsupported_cells(next(known, f"Gmsh type {code} (order 3 or above, or polygonal)"))
    return _TYPES[code]
