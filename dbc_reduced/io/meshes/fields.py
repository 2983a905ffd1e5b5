"""A file's point and cell data, on the clean mesh's points and cells."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np


@dataclass(frozen=True)
class Field:
    """The last axis of `values` runs over the components."""

    values: np.ndarray = field(default_factory=lambda: np.zeros((0, 1)))
    at: Literal["points", "cells", "nodes of cells"] = "points"
    steps: int = 1
    fault: str | None = None  # what the data are, if they cannot be used


def cell_field(values: np.ndarray, group: np.ndarray, steps: int) -> Field:
    """`group` gives each row's cell: a file may list a cell twice, and give data for only one of the two."""
    merged = np.full((group.max() + 1, values.shape[1]), np.nan)
    known = np.flatnonzero(~np.isnan(values).all(axis=1))
    cells, first = np.unique(group[known], return_index=True)
    merged[cells] = values[known[first]]
    if not _alike(merged[group[known]], values[known]):
        return Field(fault="cell data with two values on a cell that is listed twice")
    return Field(merged, "cells", steps)


def point_field(values: np.ndarray, cells: np.ndarray, same: np.ndarray | None, steps: int) -> Field:
    """If points were merged, as `same` says, data that differ between them stay discontinuous."""
    if same is None:
        return Field(values, "points", steps)
    at_nodes, merged = values[cells], np.full_like(values, np.nan)
    merged[same[cells]] = at_nodes
    if _alike(merged[same[cells]], at_nodes):
        return Field(merged, "points", steps)
    if _alike(at_nodes[:, :1], at_nodes):
        return Field(at_nodes[:, 0], "cells", steps)
    return Field(at_nodes, "nodes of cells", steps)


def _alike(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Equal up to rounding, which for values near zero is that of the typical value."""
    sizes = abs(theirs[np.isfinite(theirs)])
    typical = np.median(sizes) if sizes.size else 0
    return np.allclose(ours, theirs, rtol=1e-12, atol=1e-13 * typical, equal_nan=True)
