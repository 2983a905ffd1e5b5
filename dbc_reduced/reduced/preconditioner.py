"""Builds the optimisers' metric from the boundary's geometry and the model' symbols."""

import numpy as np
from scipy import sparse

from ..fem.algebra import gathered
from ..model.model import Model
from ..model.regularisation import extension_mass, extension_stiffness
from ..optimize.metric import Metric
from ..optimize.nodal_metric import Curvature, LayerPart, LocalPart, NodalMetric, Symbols
from .curvature import CurvatureProbe
from .surface import Surface

# Fitted to the exact Hessians of uniform, graded and stretched meshes.
LAYER_OFFSET, LAYER_MASS, LAYER_STIFFNESS, CONFINED_MASS = 0.2, 1.8, 1.5, 0.8
EXACT_SHARE = 0.99  # of an L2(Γ) penalty; the rest keeps the symbol positive


class Preconditioner:
    """All ranks construct it; `metric` is for rank 0."""

    def __init__(self, model: Model, probe: CurvatureProbe) -> None:
        self._probe = probe
        self._model, self._surface = model, Surface(model)
        frame = model.control.frame
        self._frame = None if frame is None else gathered(model.comm, frame)

    def metric(self, curvature: Curvature) -> Metric:
        damping = self._model.equation.damping
        responses = [
            lambda k: self._mass(k) * damping(k),
            lambda k: self._stiffness(k) * damping(k),
            damping,
            lambda k: k**2 * damping(k),
        ]
        symbols = Symbols(self._penalty, responses, self._least_mass, self._mass, self._stiffness)
        nodal = NodalMetric(
            self._surface.spectrum,
            symbols,
            curvature,
            self._local_part(curvature),
            self._layer_part(curvature),
        )
        return Metric(
            nodal,
            curvature,
            self._model.equation.boundary.space.block_size,
            self._frame,
            self._surface.normals,
        )

    def _mass(self, k: np.ndarray) -> np.ndarray:
        return extension_mass(k, self._surface.depth)

    def _stiffness(self, k: np.ndarray) -> np.ndarray:
        return extension_stiffness(k, self._surface.depth)

    def _least_mass(self, k: np.ndarray) -> np.ndarray:
        """Whatever the equation, a boundary value fills its share of the cells next to it."""
        equation = self._model.equation
        shortest = k if equation.superposes else np.maximum(k, self._surface.spectrum.local_wave_number.max())
        return self._mass(shortest) * equation.damping(shortest)

    def _penalty(self, k: np.ndarray) -> np.ndarray:
        return self._model.lam * self._model.norm.symbol(k, self._surface.depth)

    def _layer_part(self, curvature: Curvature) -> LayerPart | None:
        if (hessian := curvature.in_layer) is None:
            return None
        layer = self._probe.layer
        return LayerPart(
            lambda waves: layer.pulled_back(hessian, waves), layer.volume / self._surface.mass.sum()
        )

    def _local_part(self, curvature: Curvature) -> LocalPart:
        surface, lam, norm = self._surface, self._model.lam, self._model.norm
        exact, k = EXACT_SHARE * lam * norm.on_boundary, surface.spectrum.local_wave_number
        if surface.cells is None:
            return LocalPart(exact * surface.exact_mass, np.ones(len(k)), exact)
        cell_depth, confinement = surface.cells
        tracking, slope, edge, flux = (curvature.weights - curvature.layered) * self._model.equation.damping(
            k
        )
        weight, free_mass = lam * norm.mass + tracking, self._mass(k)

        # A hat function that is hemmed in by other boundary nodes, as on an edge, hardly spreads.
        mass = np.minimum(free_mass, CONFINED_MASS * cell_depth / confinement)
        whole = self._penalty(k) + tracking * free_mass + slope * k + edge + flux * k**2
        scale = np.sqrt(1 - weight * (free_mass - mass) / whole)

        # No wave decays within less than one cell, so deep, narrow cells carry a layer of it.
        layer = np.maximum(cell_depth - LAYER_OFFSET / k, 0)
        root = sparse.diags_array(np.sqrt(LAYER_MASS * weight * layer))
        slope = slope + (0 if norm.on_boundary else lam * norm.slope)
        links, layer = sparse.coo_array(surface.laplacian), layer * slope
        links.data = (
            LAYER_STIFFNESS * np.maximum(-links.data, 0) * np.sqrt(layer[links.row] * layer[links.col])
        )
        matrix = root @ surface.exact_mass @ root + sparse.diags_array(links.sum(axis=1)) - links
        if surface.crossings is not None:
            matrix += surface.crossings.T @ sparse.diags_array(slope) @ surface.crossings
        return LocalPart(matrix + exact * surface.exact_mass, scale, exact)
