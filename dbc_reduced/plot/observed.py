"""The observed region: where the target counts."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from ..fem.cells import facets_of
from ..io.results.samples import Samples, unshared

_COLOUR = "#e8590c"  # it is in none of the colour scales
_BRIGHTNESS = (0.65, 0.82, 1.0)  # of a facet that faces along each axis
_FADING = 0.2  # with a larger share of the weight outside the outline, the weight has no sharp edge


@dataclass(frozen=True)
class Region:
    """The cells with at least half the largest weight. Of a cell that a condition cuts, the larger part wins.

    Attributes:
        cells: the points of each.
        border: the coordinates of the corners of each facet around them.
        label: what the legend calls it.
    """

    cells: np.ndarray
    border: np.ndarray
    label: str

    def draw(self, axes: Axes) -> None:
        """Shade it in 1D, draw its outline in 2D, and its surface in 3D."""
        dimension = self.border.shape[2]
        if dimension == 1:
            for start, end in np.sort(self.border, axis=None).reshape(-1, 2):
                axes.axvspan(start, end, color=_COLOUR, alpha=0.12, linewidth=0, label=self.label)
        elif dimension == 2:
            lines = LineCollection(list(self.border), colors=_COLOUR, linewidths=1.4, capstyle="round")
            halo = LineCollection(list(self.border), colors="white", linewidths=2.6, capstyle="round")
            lines.set_label(self.label)
            for collection in (halo, lines):
                collection.set(clip_on=False, in_layout=False, zorder=3.5)
                axes.add_collection(collection, autolim=False)
        else:
            colours = _shades(self.border)
            surface = Poly3DCollection(self.border, facecolors=colours, edgecolors=colours, linewidths=0.3)
            axes.add_collection(surface, autolim=False)


def _shades(facets: np.ndarray) -> np.ndarray:
    """Matplotlib's own shading depends on the order of each facet's corners, which is arbitrary here."""
    normals = np.cross(facets[:, 1] - facets[:, 0], facets[:, 2] - facets[:, 0])
    squared_cosines = normals**2 / (normals**2).sum(axis=1, keepdims=True)
    return np.outer(squared_cosines @ _BRIGHTNESS, to_rgb(_COLOUR))


def observed_region(samples: Samples) -> Region | None:
    """The region, if the problem has `observe`."""
    weights = samples.observed
    if weights is None:
        return None
    inside = weights >= (0.5 - 1e-9) * weights.max()  # rounding must not decide on cells that are cut in half
    cells = samples.cells[inside]
    facets = facets_of(samples.shape, cells)
    border = samples.points[facets[unshared(facets)]]
    fades = weights[~inside].sum() > _FADING * weights.sum()
    label = "observed with at least half the largest weight" if fades else "observed region"
    return Region(cells, border, label)
