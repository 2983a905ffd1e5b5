"""Reads the objective's curvature near the boundary off its Hessian. It takes no PDE solve."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from ...fem.algebra import gathered, padded, times
from ...fem.parallel import global_count, global_max
from ...fem.spaces import is_continuous, node_coordinates, nodes_on
from ...model.model import Model
from ...model.regularisation import boundary_mass
from ...model.terms import PointTerm, Support, Term
from ..layer import Layer

# The rows of the weights.
VALUES, GRADIENTS, BOUNDARY_VALUES, BOUNDARY_GRADIENTS = range(4)

NOISE = 1e-9  # of the Hessian's diagonal; a smaller part is what rounding leaves of a difference
RINGS = 5  # the shortest waves decay by e⁻¹⁵ within these
MOST_LAYER_NODES = {2: 200_000, 3: 25_000}  # by dimension; SuperLU factorises these in seconds


@dataclass(frozen=True)
class Curvature:
    """The objective's second derivative, as ∫ c₀ δu² + ∫ c₁ |∇δu|² + ∫_Γ c₂ δu² + ∫_Γ c₃ |∇δu|².

    No symbol tells how short waves meet scattered sensors, or a difference quotient. So the Hessian of such
    terms is kept as a matrix, on a layer of cells.
    """

    weights: np.ndarray  # c₀ to c₃ at the control nodes
    on_constants: float  # its value for δu = 1
    in_layer: sparse.csr_array | None
    layered: np.ndarray  # the part of the weights that `in_layer` stands for

    @classmethod
    def mean_of(cls, several: Sequence["Curvature"]) -> "Curvature":
        """Of those at several times."""
        layers = [each.in_layer / len(several) for each in several if each.in_layer is not None]
        return cls(
            np.mean([each.weights for each in several], axis=0),
            float(np.mean([each.on_constants for each in several])),
            sum(layers[1:], layers[0]) if layers else None,
            np.mean([each.layered for each in several], axis=0),
        )

    def differs_from(self, other: "Curvature") -> bool:
        """By a factor of three."""
        ours = np.append(self.weights.min(axis=1), self.on_constants)
        theirs = np.append(other.weights.min(axis=1), other.on_constants)
        return bool(((ours > 3 * theirs) | (theirs > 3 * ours)).any())


class CurvatureProbe:
    """Sums are tested with the hat functions, which unlike a basis of higher degree are positive."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._comm = model.comm
        self._equation = model.equation
        self._boundary = model.equation.boundary
        self._space = model.equation.state_space
        self._own = self._boundary.control_nodes & self._boundary.nodes.distinct

    def at(self, state: np.ndarray, with_sensors: bool, terms: Sequence[Term]) -> Curvature:
        """All ranks take part, and rank 0 gets the arrays. Of a flow, only the velocity is probed."""
        size = self._equation.state_size
        weights = np.zeros((4, int(self._own.sum())))
        layered = np.zeros_like(weights)
        on_constants = 0.0
        in_layer = None
        for term in terms:
            if isinstance(term, PointTerm) and not with_sensors:
                continue
            sums = self._on_hats(
                _finite(term.hessian_action(state, padded(np.ones(size), len(state)))[:size])
            )
            on_constants += self._comm.allreduce(float(sums.sum()))
            own = self._weights_of(term, state, sums)
            weights += own
            is_rough = (
                global_count(self._comm, own[VALUES if isinstance(term, PointTerm) else BOUNDARY_GRADIENTS])
                > 0
            )
            if is_rough and self._has_layer():
                layered += own
                for weight, matrix in term.hessians(state):
                    part = weight * self.layer.restricted(matrix)
                    in_layer = part if in_layer is None else in_layer + part
        weights, layered = (gathered(self._comm, array.T).T for array in (weights, layered))
        return Curvature(weights, max(on_constants, 0), in_layer, layered)

    @cached_property
    def layer(self) -> Layer:
        return Layer(self._model, RINGS)

    def _has_layer(self) -> bool:
        most = MOST_LAYER_NODES[self._boundary.mesh.geometric_dimension]
        nodes = min(RINGS * self._boundary.control_count, self._space.dim())
        return self._space.block_size == 1 and nodes <= most and self.layer.size <= most

    def _weights_of(self, term: Term, state: np.ndarray, sums: np.ndarray) -> np.ndarray:
        """`sums` is the Hessian's action on δu = 1."""
        weights = np.zeros((4, int(self._own.sum())))
        if isinstance(term, PointTerm):
            weights[VALUES] = term.density(node_coordinates(self._boundary.scalars).dat.data_ro[self._own])
        elif term.support is Support.POINTWISE:
            weights[VALUES] = self._at_control_nodes(sums / self._hat_masses)
        else:
            diagonal = _finite(term.diagonal(state))[: self._equation.state_size]
            weights = self._split(term.support, sums, self._nodal(diagonal)[self._own])
        return weights

    def _split(self, support: Support, sums: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
        """The sums show c₀ next to the boundary, and c₂ on it. The diagonal shows the rest."""
        matrices = self._model.matrices
        on_boundary = boundary_mass(matrices, self._boundary)
        grams = (matrices.mass, matrices.stiffness, on_boundary)
        mass, stiffness, edge = (self._nodal(gram.matrix.getDiagonal().array)[self._own] for gram in grams)
        # What each weight adds to the diagonal. The normal derivative of a wave as short as a cell is about
        # half the gradient of a basis function.
        units = np.array([mass, stiffness, edge, edge * stiffness / mass / 4])
        most = np.maximum(diagonal, 0) / np.where(
            units > 0, units, np.inf
        )  # an objective of means has large sums only
        weights = np.zeros_like(units)
        if support is not Support.FACETS:
            near = times(self._neighbours, self._is_inner_hat * sums)
            near_mass = times(self._neighbours, self._is_inner_hat * self._hat_masses)
            inside = np.divide(near, near_mass, out=sums / self._hat_masses, where=near_mass > 0)
            weights[VALUES] = np.minimum(self._at_control_nodes(inside), most[VALUES])
            sums = sums - inside * self._hat_masses
        if support is not Support.CELLS:
            lengths = self._on_hats(on_boundary.apply(np.ones(self._equation.state_size)))
            per_length = sums / np.where(lengths > 0, lengths, np.inf)
            weights[BOUNDARY_VALUES] = np.minimum(self._at_control_nodes(per_length), most[BOUNDARY_VALUES])
        rest = np.maximum(diagonal - (weights * units).sum(axis=0), 0)
        row = BOUNDARY_GRADIENTS if support is Support.FACETS else GRADIENTS
        weights[row] = rest / units[row]
        return np.where(weights * units > NOISE * abs(diagonal), weights, 0)

    def _nodal(self, values: np.ndarray) -> np.ndarray:
        """The mean of the components."""
        return values.reshape(-1, self._space.block_size).mean(axis=1)

    def _on_hats(self, dual: np.ndarray) -> np.ndarray:
        nodal = self._nodal(dual)
        return nodal if self._hats is None else times(self._hats, nodal, transposed=True)

    def _at_control_nodes(self, on_hats: np.ndarray) -> np.ndarray:
        if not is_continuous(self._space):  # its nodes are not those of the control, so take the least
            return np.full(int(self._own.sum()), -global_max(self._comm, -on_hats))
        return np.maximum(on_hats if self._hats is None else times(self._hats, on_hats), 0)[self._own]

    @cached_property
    def _hat_space(self) -> fd.functionspaceimpl.WithGeometry:
        return fd.FunctionSpace(self._equation.mesh, "CG", 1)

    @cached_property
    def _hats(self) -> PETSc.Mat | None:
        """Their nodal values, unless they are the basis itself."""
        if self._space.ufl_element().degree() <= 1:
            return None
        interpolation = fd.interpolate(fd.TrialFunction(self._hat_space), self._boundary.scalars)
        return fd.assemble(interpolation, mat_type="aij").petscmat

    @cached_property
    def _is_inner_hat(self) -> np.ndarray:
        return ~nodes_on(self._hat_space, ~self._boundary.periodicity.facets)

    @cached_property
    def _hat_masses(self) -> np.ndarray:
        return self._on_hats(self._model.matrices.mass.apply(np.ones(self._equation.state_size)))

    @cached_property
    def _neighbours(self) -> PETSc.Mat:
        """The hats' mass matrix, as weights for a mean over the neighbours."""
        product = fd.inner(fd.TrialFunction(self._hat_space), fd.TestFunction(self._hat_space))
        return self._model.matrices.of(product * self._equation.rules.dx)


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0)
