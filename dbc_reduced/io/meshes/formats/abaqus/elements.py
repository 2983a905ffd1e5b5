"""Abaqus's element types, their node order and their faces."""

import re

import numpy as np

from ...contents import KINDS, Block, MeshFault, kind_of, unsupported_cells
from ..numbers import ragged
from .cards import Card

_IGNORED = re.compile(r"MASS|ROTARYI|HEATCAP|(SPRING|DASHPOT|CONN|DCOUP|D?GAP|JOINT|ITS)\w*")
_LINE = re.compile(r"(?:T[23]D|DC1D|DCC1D|R2D|RB[23]D|F2D)([23])[A-Z]*")
_BEAM = re.compile(r"(?:B|PIPE)[23]([123])[A-Z]*")
# meshio writes every quadrilateral as CAX4P, and means a plane one.
_PLANE = re.compile(r"(?:CPS|CPEG?|DCC?2D|AC2D|EMC2D|WARP2D|S?F?M3D|R3D|D?S|STRI|CAX(?=4P))(\d)5?[A-Z]*5?")
_SOLID = re.compile(r"(?:(?:DC?|A|EM|E|F|Q)?C?3D|SC|CSS)(\d+)[A-Z]*")
_HEXAHEDRON27 = [*range(20), 26, 24, 23, 25, 21, 22, 20]
FACES = {
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quad": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetra": [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
    "hexahedron": [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]],
}


def read_elements(card: Card) -> tuple[np.ndarray, Block]:
    """The labels of the elements, and a block with the labels of their nodes."""
    name = card.required("TYPE").upper()
    if _IGNORED.fullmatch(name):  # masses, springs and connectors fill no space
        return np.zeros(0, dtype=int), Block.of("vertex", np.zeros(0))
    kind = _kind(name)
    dimension, count = KINDS[kind]
    values, starts, lengths = ragged(card.blank_separated(), int)
    if dimension == 1 and (lengths > count).all():  # a beam may name one more node, to orient its section
        table = values[starts[:, None] + np.arange(1 + count)]
    elif len(values) % (1 + count) or not np.isin(np.arange(0, len(values), 1 + count), starts).all():
        raise ValueError(f"an element of the type {name} does not have {count} nodes")
    else:
        table = values.reshape(-1, 1 + count)
    nodes = table[:, 1:]
    return table[:, 0], Block.of(kind, nodes[:, _HEXAHEDRON27] if kind == "hexahedron27" else nodes)


def ends_first(lines: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Abaqus lists a line's middle node between the ends, and some converters after them."""
    first, second, third = points[lines.T]
    between = np.linalg.norm(third - first, axis=1) >= np.linalg.norm(second - first, axis=1)
    return np.where(between[:, None], lines[:, [0, 2, 1]], lines)


def _kind(name: str) -> str:
    if line := _LINE.fullmatch(name):
        return kind_of("line", int(line[1]))
    if beam := _BEAM.fullmatch(name):
        return "line3" if beam[1] == "2" else "line"
    if plane := _PLANE.fullmatch(name):
        return kind_of("triangle" if plane[1] in "36" else "quad", int(plane[1]))
    if (solid := _SOLID.fullmatch(name)) and int(solid[1]) in (4, 10, 8, 20, 27):
        return kind_of("tetra" if int(solid[1]) in (4, 10) else "hexahedron", int(solid[1]))
    if "AX" in name:
        raise MeshFault(
            f"has the axisymmetric elements {name}, but the problem is posed in the plane or in space"
        )
    raise unsupported_cells(f"{name} (prism or pyramid)" if solid else name)
