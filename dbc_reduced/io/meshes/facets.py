"""The facets of a mesh's cells. A slot is one facet of one cell: cell × facets per cell + local number."""

import numpy as np

from ...fem.cells import Shape, distinct_rows, facets_of
from .contents import MeshFault, place


class Facets:
    def __init__(self, shape: Shape, corners: np.ndarray) -> None:
        self.shape = shape
        self.rows = facets_of(shape, corners)  # the vertices of each slot
        self.first, self.count, self.group = distinct_rows(self.rows)
        self.boundary = self.first[self.count == 1]

    def find(self, wanted: np.ndarray, points: int) -> np.ndarray:
        """The first slot of the facet that has each row's vertices, or -1 if there is none."""
        named = np.zeros(points + 1, dtype=bool)
        named[wanted] = True
        slots = np.flatnonzero(named[self.rows[:, 0]])
        slots = slots[named[self.rows[slots]].all(axis=1)]
        first, _, group = distinct_rows(np.concatenate([self.rows[slots], wanted]))
        return np.concatenate([slots, np.full(len(wanted), -1)])[first[group[len(slots) :]]]

    def between(self, points: np.ndarray) -> np.ndarray:
        """The slots of the boundary facets whose vertices are all among the points."""
        return self.boundary[np.isin(self.rows[self.boundary], points).all(axis=1)]

    def reject_overlaps(self, points: np.ndarray, right_handed: np.ndarray) -> None:
        """A facet has one cell on each side at most. Then the two run through it in opposite senses."""
        if self.count.max() > 2:
            where = place(points[self.rows[self.first[self.count.argmax()]]].mean(axis=0))
            raise MeshFault(
                f"has overlapping cells: {self.count.max()} share the facet at {where}; mesh again"
            )
        forward = _runs_forward(self.rows) == np.repeat(right_handed, len(self.shape.facets))
        folded = (self.count == 2) & (np.bincount(self.group, weights=forward) != 1)
        if folded.any():
            where = place(points[self.rows[self.first[folded.argmax()]]].mean(axis=0))
            raise MeshFault(
                f"has overlapping cells: the two at the facet {where} lie on the same side of it; mesh again"
            )


def _runs_forward(rows: np.ndarray) -> np.ndarray:
    """A mark that stays if a facet's vertices are rotated, and changes if they are reversed."""
    columns = rows.T
    if len(columns) == 2:
        return columns[0] < columns[1]
    if len(columns) == 3:
        return (columns[0] < columns[1]) ^ (columns[1] < columns[2]) ^ (columns[0] < columns[2])
    lowest, every = rows.argmin(axis=1), np.arange(len(rows))
    return rows[every, (lowest + 1) % 4] < rows[every, lowest - 1]
