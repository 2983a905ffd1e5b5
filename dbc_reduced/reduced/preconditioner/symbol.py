"""The Hessian for one value at each control node, from its symbol.

On a boundary wave of number k with ‖g‖_Γ = 1, the Hessian acts like

    p(k) = λ n(k) + c₀ ‖δu‖² + c₁ ‖∇δu‖² + c₂ ‖δu‖²_Γ + c₃ ‖∇δu‖²_Γ.

n is the symbol of the control norm, the cⱼ are the objective's weights, and δu is the state's response.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...model.model import Model
from ...model.regularisation import extension_mass, extension_stiffness
from ..layer import Layer
from .curvature import Curvature
from .spectrum import Operator, Symbol
from .surface import Surface

# What cells do to short waves. experiments/preconditioner_constants.py fits these to exact Hessians.
LAYER_OFFSET = 0.2
LAYER_MASS = 1.8
LAYER_STIFFNESS = 1.5
CONFINED_MASS = 0.8

STEEPEST = 1.25  # times the mesh's wave number: no state decays faster. It is √3/h for linear elements
EXACT_SHARE = 0.99  # of an L2(Γ) norm is taken as its matrix; the rest keeps the symbol positive
ZONE_RATIO = 20.0  # the inverse uses one symbol where the weights vary by less


@dataclass(frozen=True)
class Frequency:
    """What one mode in time changes.

    Attributes:
        reaction: s in −Δu + su = 0. A boundary wave then decays like exp(−Re √(k² + s)·distance).
        smoothing: The weight of a further ‖g‖²_Γ in the regularisation.
    """

    reaction: complex
    smoothing: float


STEADY = Frequency(0, 0)


@dataclass(frozen=True)
class _LocalPart:
    """What the cells change: P = S (p(k) − replaces) S + matrix, with S = diag(scale)."""

    matrix: sparse.csr_array
    scale: np.ndarray
    replaces: float


class SymbolOperator:
    """P and an approximate inverse, on rank 0. They take a row of nodal values for each vector."""

    def __init__(
        self, model: Model, surface: Surface, curvature: Curvature, layer: Layer | None, frequency: Frequency
    ) -> None:
        self._frequency = frequency
        self._model = model
        self._surface = surface
        self._curvature = curvature
        self._spectrum = spectrum = surface.spectrum
        self._mass = spectrum.mass
        self._local = self._local_part()
        k = spectrum.local_wave_number

        # The least weights act everywhere through the symbol. What some nodes have beyond them is added.
        explicit = curvature.weights - curvature.layered
        least = self._symbol(explicit.min(axis=1))
        replaces = self._local.replaces
        self._uniform = spectrum.operator_with_constants(
            lambda k: least(k) - replaces, self._on_constants(least) - replaces
        )
        self._excesses = [
            (np.sqrt(weight - weight.min()), spectrum.operator(response))
            for weight, response in zip(explicit, self._responses(), strict=True)
            if weight.max() > 1.5 * weight.min()
        ]
        self._layer = layer if curvature.in_layer is not None else None
        if self._layer is not None:
            thickness = self._layer.mass.sum() / self._mass.sum()
            self._low_pass = spectrum.low_pass(1 / thickness)
            self._long_waves = [
                (np.sqrt(weight), spectrum.operator(response))
                for weight, response in zip(curvature.layered, self._responses(), strict=True)
                if weight.any()
            ]
        self._zones = self._inverses_by_zone()
        self._inflow = spectrum.operator(self._responses()[0])
        at_mesh_size = self._symbol(curvature.weights)(k) - replaces
        self.diagonal = self._local.scale**2 * self._mass * at_mesh_size + self._local.matrix.diagonal()

    @property
    def has_layer(self) -> bool:
        return self._layer is not None

    def apply(self, step: np.ndarray) -> np.ndarray:
        scale = self._local.scale
        density = self._uniform(scale * step)
        for root, response in self._excesses:
            density += root * response(root * scale * step)
        result = scale * self._mass * density + (self._local.matrix @ step.T).T
        if self._layer is None:
            return result
        # Short waves decay within the layer. For long ones the symbol stands in.
        long = self._low_pass(step)
        beyond = sum(
            (root * response(root * long) for root, response in self._long_waves), np.zeros_like(long)
        )
        within = self._layer.pulled_back(self._curvature.in_layer, step)
        return result + within + self._mass * self._low_pass(beyond)

    def approximate_inverse(self, gradient: np.ndarray) -> np.ndarray:
        density = gradient / self._local.scale / self._mass
        return sum(zone * inverse(zone * density) for zone, inverse in self._zones) / self._local.scale

    def inflow(self, normal: np.ndarray) -> np.ndarray:
        """In a half-space of Stokes flow a normal wave has three times the mass of a tangential one."""
        root = np.sqrt(2 * self._curvature.weights[0])
        return self._mass * root * self._inflow(root * normal)

    def _regularisation(self, k: np.ndarray) -> np.ndarray:
        return self._model.lam * self._model.norm.symbol(k, self._surface.depth) + self._frequency.smoothing

    def _decay(self, k: np.ndarray) -> np.ndarray:
        """The rate at which the state's response to a wave falls with the distance from the boundary."""
        if self._frequency.reaction == 0:
            return k
        steepest = STEEPEST * np.median(self._spectrum.local_wave_number)
        return np.maximum(k, np.minimum(np.sqrt(k**2 + self._frequency.reaction).real, steepest))

    def _responses(self) -> list[Symbol]:
        """What the weights c₀ to c₃ multiply."""
        damping = self._model.equation.damping
        depth = self._surface.depth
        decay = self._decay
        return [
            lambda k: damping(decay(k)) * extension_mass(decay(k), depth),
            lambda k: damping(decay(k)) * extension_stiffness(decay(k), depth),
            lambda k: damping(decay(k)),
            lambda k: damping(decay(k)) * decay(k) ** 2,
        ]

    def _symbol(self, weights: np.ndarray) -> Symbol:
        pairs = list(zip(weights, self._responses(), strict=True))
        return lambda k: self._regularisation(k) + sum(weight * response(k) for weight, response in pairs)

    def _on_constants(self, symbol: Symbol) -> float:
        """Curvature that sits in one place says nothing about the mean, so it must not stiffen that."""
        spectrum = self._spectrum
        whole = self._regularisation(np.zeros(1))[0] + self._curvature.on_constants / self._mass.sum()
        if whole <= 0:  # constants are free; any small value keeps P definite
            whole = 1e-9 * self._regularisation(spectrum.local_wave_number).min() / len(self._mass)
        return min(whole, symbol(np.array([0, spectrum.lowest_wave_number])).max())

    def _inverses_by_zone(self) -> list[tuple[np.ndarray, Operator]]:
        """Masks of the nodes whose symbols are alike for a wave of middle length, each with 1/p(k)."""
        spectrum = self._spectrum
        weights = self._curvature.weights
        middle = np.sqrt(spectrum.local_wave_number.min() * spectrum.lowest_wave_number)
        level = np.log(self._symbol(weights)(np.full(len(self._mass), middle)))
        zones = ((level.max() - level) / np.log(ZONE_RATIO)).astype(int)

        def inverse(symbol: Symbol) -> Operator:
            return spectrum.operator_with_constants(lambda k: 1 / symbol(k), 1 / self._on_constants(symbol))

        masks = [zones == zone for zone in np.unique(zones)]
        return [(mask, inverse(self._symbol(weights[:, mask].mean(axis=1)))) for mask in masks]

    def _local_part(self) -> _LocalPart:
        surface = self._surface
        lam = self._model.lam
        norm = self._model.norm
        k = self._spectrum.local_wave_number
        exact = EXACT_SHARE * (lam * norm.on_boundary + self._frequency.smoothing)
        if surface.cells is None:
            return _LocalPart(exact * surface.exact_mass, np.ones(len(k)), exact)
        weights = (self._curvature.weights - self._curvature.layered) * self._model.equation.damping(k)
        of_values = weights[0] + (lam if norm.mass else 0)
        of_gradients = weights[1] + (0 if norm.on_boundary else lam * norm.slope)

        # A hat function that is hemmed in by other boundary nodes, as on an edge, hardly spreads.
        free_mass = extension_mass(k, surface.depth)
        mass = np.minimum(free_mass, CONFINED_MASS * surface.cells.depth / surface.cells.confinement)
        whole = (
            self._regularisation(k) + weights[0] * free_mass + weights[1] * k + weights[2] + weights[3] * k**2
        )
        scale = np.sqrt(1 - of_values * (free_mass - mass) / whole)

        # No wave decays within less than one cell, so deep, narrow cells carry a layer of it.
        thickness = np.maximum(surface.cells.depth - LAYER_OFFSET / k, 0)
        root = sparse.diags_array(np.sqrt(LAYER_MASS * of_values * thickness))
        links = sparse.coo_array(surface.laplacian)
        conductance = np.sqrt(of_gradients * thickness)
        links.data = (
            LAYER_STIFFNESS * np.maximum(-links.data, 0) * conductance[links.row] * conductance[links.col]
        )
        matrix = root @ surface.exact_mass @ root + sparse.diags_array(links.sum(axis=1)) - links
        if surface.crossings is not None:
            matrix += surface.crossings.T @ sparse.diags_array(of_gradients) @ surface.crossings
        return _LocalPart(matrix + exact * surface.exact_mass, scale, exact)
