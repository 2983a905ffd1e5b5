"""The models of the reduced Hessian for one value per node, from its symbols."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .spectrum import Operator, Spectrum, Symbol

ZONE_RATIO = 20.0


@dataclass(frozen=True)
class Curvature:
    """The objective's second derivative, as ∫ c₀ δu² + ∫ c₁ |∇δu|² + ∫_Γ c₂ δu² + ∫_Γ c₃ |∇δu|²."""

    weights: np.ndarray  # c₀ to c₃ at the control nodes
    certain: float  # a c₀ that it is known not to fall below
    on_constants: float  # its value for δu = 1
    in_layer: sparse.csr_array | None = None  # a part of it, as a matrix on the nodes near the boundary
    layered: np.ndarray | float = 0.0  # the part of the weights that this stands for

    def differs_from(self, other: "Curvature") -> bool:
        """By a factor of three."""
        ours, theirs = (np.array([c.certain, c.on_constants, *c.weights.min(axis=1)]) for c in (self, other))
        return bool(((ours > 3 * theirs) | (theirs > 3 * ours)).any())


@dataclass(frozen=True)
class Symbols:
    """Of a boundary wave with ‖g‖_Γ = 1, as functions of its wave number."""

    penalty: Symbol
    responses: Sequence[Symbol]  # what c₀ to c₃ multiply
    least_mass: Symbol  # ‖δu‖² is not below it
    mass: Symbol  # ‖Eg‖²
    stiffness: Symbol  # ‖∇Eg‖²


@dataclass(frozen=True)
class LocalPart:
    """What the cells change: P = S (p(k) − replaces) S + matrix, with S = diag(scale)."""

    matrix: sparse.csr_array
    scale: np.ndarray
    replaces: float


@dataclass(frozen=True)
class LayerPart:
    """The Hessian for waves that decay within the `thickness`."""

    apply: Operator
    thickness: float


class NodalMetric:
    """For one value per node. P has the symbol p(k) = penalty(k) + Σ cⱼ responseⱼ(k)."""

    def __init__(
        self,
        spectrum: Spectrum,
        symbols: Symbols,
        curvature: Curvature,
        local: LocalPart,
        layer: LayerPart | None = None,
    ) -> None:
        self._local, self._scale, self._mass = local.matrix, local.scale, spectrum.mass
        weights, zero, k = curvature.weights, np.zeros(1), spectrum.local_wave_number
        explicit = weights - curvature.layered
        least, self.layer = explicit.min(axis=1), layer
        if layer is not None:
            self._low_pass = spectrum.low_pass(1 / layer.thickness)
            self._long_waves = [
                (np.sqrt(c), spectrum.operator(response))
                for c, response in zip(weights - explicit, symbols.responses, strict=True)
                if c.any()
            ]

        def symbol(c: np.ndarray) -> Symbol:
            return lambda k: (
                symbols.penalty(k) + sum(w * r(k) for w, r in zip(c, symbols.responses, strict=True))
            )

        on_constants = symbols.penalty(zero)[0] + curvature.on_constants / self._mass.sum()
        if on_constants <= 0:  # constants are free; any small value keeps P definite
            on_constants = 1e-4 * symbols.penalty(k).min() / len(k)

        def at_zero(p: Symbol) -> float:
            """Curvature that sits in one place says nothing about the mean, so it must not stiffen that."""
            return min(on_constants, p(np.array([0, spectrum.lowest_wave_number])).max())

        def inverse_of(p: Symbol) -> Operator:
            return spectrum.operator_with_constants(lambda k: 1 / p(k), 1 / at_zero(p))

        self._uniform = spectrum.operator_with_constants(
            lambda k: symbol(least)(k) - local.replaces, at_zero(symbol(least)) - local.replaces
        )
        self._excesses = [
            (np.sqrt(c - c.min()), spectrum.operator(response))
            for c, response in zip(explicit, symbols.responses, strict=True)
            if c.max() > 1.5 * c.min()
        ]
        level = np.log(symbol(weights)(np.sqrt(k.min() * spectrum.lowest_wave_number) + 0 * k))
        zone = ((level.max() - level) / np.log(ZONE_RATIO)).astype(int)
        self._zones = [
            (zone == z, inverse_of(symbol(weights[:, zone == z].mean(axis=1)))) for z in np.unique(zone)
        ]
        self._lower_inverse = inverse_of(
            lambda k: symbols.penalty(k) + curvature.certain * symbols.least_mass(k)
        )
        self._root_of_weight, self._inflow = np.sqrt(2 * weights[0]), spectrum.operator(symbols.responses[0])
        self._sizes = [
            spectrum.operator_with_constants(s, s(zero)[0]) for s in (symbols.mass, symbols.stiffness)
        ]
        self.diagonal = (
            self._scale**2 * self._mass * (symbol(weights)(k) - local.replaces) + self._local.diagonal()
        )

    def apply(self, step: np.ndarray) -> np.ndarray:
        scaled = self._scale * step
        result = self._uniform(scaled)
        for root, response in self._excesses:
            result += root * response(root * scaled)
        result = self._scale * self._mass * result + (self._local @ step.T).T
        if self.layer is None:
            return result
        long = self._low_pass(step)
        beyond = sum((root * response(root * long) for root, response in self._long_waves), 0 * long)
        return result + self.layer.apply(step) + self._mass * self._low_pass(beyond)

    def approximate_inverse(self, gradient: np.ndarray) -> np.ndarray:
        density = gradient / self._scale / self._mass
        return sum(zone * inverse(zone * density) for zone, inverse in self._zones) / self._scale

    def inflow(self, normal: np.ndarray) -> np.ndarray:
        """In a half-space of Stokes flow a normal wave has three times the mass of a tangential one."""
        return self._mass * self._root_of_weight * self._inflow(self._root_of_weight * normal)

    def lower_inverse(self, gradient: np.ndarray) -> np.ndarray:
        return self._lower_inverse(gradient / self._scale / self._mass) / self._scale

    def squared_sizes(self, step: np.ndarray) -> np.ndarray:
        return np.array([np.sum(step * self._mass * size(step)) for size in self._sizes])
