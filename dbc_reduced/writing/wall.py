"""The boundary's side of a solution, alike for a continuous control and for one that lives on the facets."""

from dataclasses import dataclass

import numpy as np

from .samples import Samples


@dataclass(frozen=True)
class Wall:
    """Each array has a row for each corner of each facet, as `Samples.boundary.ravel()` has.

    Attributes:
        nodes: the control's node that gives the corner its values.
        places: where that node lies.
    """

    nodes: np.ndarray
    places: np.ndarray
    values: dict[str, np.ndarray]

    @property
    def controlled(self) -> np.ndarray:
        return self.values["controlled"] > 0

    def only_controlled(self, name: str) -> np.ndarray:
        """NaN at the other corners."""
        return np.where(self.controlled, self.values[name].T, np.nan).T

    def each_node_once(self, corners: np.ndarray) -> np.ndarray:
        """Where in the list of corners each control node comes first."""
        first = np.sort(np.unique(self.nodes[corners], return_index=True)[1])
        return first[self.controlled[corners[first]]]


def wall_of(samples: Samples) -> Wall:
    points, width = samples.boundary.ravel(), samples.boundary.shape[1]
    values = {name: nodal[points] for name, nodal in samples.values.items()}
    values |= {name: rows.ravel() for name, rows in samples.traces.items()}
    if samples.stepwise:
        middles = samples.points[samples.boundary].mean(axis=1)
        return Wall(np.arange(len(points)) // width, middles.repeat(width, axis=0), values)
    return Wall(
        np.arange(len(points)) if samples.traces else samples.nodes[points], samples.points[points], values
    )


def by_position(places: np.ndarray) -> np.ndarray:
    """The order by z, y and x. Rounding errors, which depend on the partition, do not change it."""
    return np.lexsort(np.rint((places - places.min(axis=0)) * 2**30 / (np.ptp(places) or 1)).T)
