"""Where nodes lie: their own coordinates, *System, and the position of an *Instance."""

import numpy as np
from scipy.spatial.transform import Rotation

from ...contents import MeshFault
from ..numbers import ragged, whole
from .cards import Card


def read_nodes(card: Card, system: Card | None) -> tuple[np.ndarray, np.ndarray]:
    """Labels and points. A line has up to three coordinates, and then perhaps a normal."""
    values, starts, lengths = ragged(card.blank_separated())
    with_normal = values.take(starts[lengths > 4, None] + [4, 5, 6], mode="clip")
    with_normal[np.arange(4, 7) >= lengths[lengths > 4, None]] = 0
    size = np.linalg.norm(with_normal, axis=1)
    if (lengths > 7).any() or ((size > 0) & (abs(size - 1) > 0.01)).any():
        raise ValueError("a line of *Node has more than three coordinates; are there decimal commas?")
    points = values.take(starts[:, None] + [1, 2, 3], mode="clip")
    points[np.arange(1, 4) >= lengths[:, None]] = 0

    kind = card.options.get("SYSTEM", "R").upper()
    radius, around, third = points[:, 0], np.radians(points[:, 1]), points[:, 2]
    if kind == "S":
        radius, third = radius * np.cos(np.radians(third)), radius * np.sin(np.radians(third))
    if kind in ("C", "S"):
        points = np.column_stack([radius * np.cos(around), radius * np.sin(around), third])
    elif kind != "R":
        raise MeshFault(f"has *Node with SYSTEM={kind}, which is none of R, C and S")
    return whole(values[starts]), points if system is None else _from_system(points, system)


def _from_system(points: np.ndarray, system: Card) -> np.ndarray:
    """The data are the origin and a point on the x-axis, and then a point in the x-y plane."""
    rows = system.rows(6)
    if not rows:
        return points
    origin, x = rows[0][:3], rows[0][3:] - rows[0][:3]
    if len(system.blank_separated().strip().splitlines()[0].split()) <= 3:
        return points + origin
    z = np.cross(x, rows[1][:3] - origin) if len(rows) > 1 else np.array([0.0, 0, 1])
    y = np.cross(z, x)
    if not y.any():
        raise MeshFault("has a *System whose points do not span a plane")
    axes = np.array([np.cross(y, z), y, z])
    return origin + points @ (axes / np.linalg.norm(axes, axis=1, keepdims=True))


def placed(points: np.ndarray, instance: Card) -> np.ndarray:
    """A translation, and then a rotation: two points on its axis, and degrees."""
    rows = instance.rows(7)
    if len(rows) > 2 or (rows and rows[0][3:].any()):
        raise MeshFault("has an *Instance whose data are not a line of translation and a line of rotation")
    if rows:
        points = points + rows[0][:3]
    if len(rows) == 2 and rows[1][6]:
        start, axis = rows[1][:3], rows[1][3:6] - rows[1][:3]
        if not axis.any():
            raise MeshFault("has an *Instance that is rotated about an axis of no length")
        turn = Rotation.from_rotvec(rows[1][6] * axis / np.linalg.norm(axis), degrees=True).as_matrix()
        turn = np.where(abs(turn - np.round(turn)) < 1e-15, np.round(turn), turn)  # right angles are exact
        points = start + (points - start) @ turn.T
    return points
