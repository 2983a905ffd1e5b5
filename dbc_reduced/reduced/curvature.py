"""Reads the objective's curvature near the boundary off its Hessian. It takes no PDE solve."""

from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..fem.algebra import gathered, times
from ..fem.parallel import global_count, global_max
from ..fem.spaces import is_continuous, node_coordinates, nodes_on
from ..model.model import Model
from ..model.regularisation import boundary_mass
from ..model.terms import Support, Term
from ..optimize.nodal_metric import Curvature
from .layer import Layer

NOISE = 1e-9


class CurvatureProbe:
    """Sums are tested with the hat functions, which unlike a basis of higher degree are positive."""

    def __init__(self, model: Model) -> None:
        self._model, self._comm, self._equation = model, model.comm, model.equation
        self._boundary, self._space = self._equation.boundary, self._equation.state_space
        self._own = self._boundary.control_nodes & self._boundary.nodes.distinct

    def at(self, state: np.ndarray) -> Curvature:
        weights, layered = np.zeros((2, 4, int(self._own.sum())))
        certain, on_constants, rough = np.zeros(weights.shape[1]), 0.0, []
        points = node_coordinates(self._boundary.scalars).dat.data_ro[self._own]
        for term in self._model.objective.terms:
            sums, own = self._on_hats(_finite(term.hessian_action(state, np.ones(len(state))))), 0 * weights
            on_constants += self._comm.allreduce(float(sums.sum()))
            if term.support is Support.POINTWISE:
                own[0] = self._at_control_nodes(sums / self._hat_masses)
                certain += own[0]
            elif term.support is Support.SCATTERED:
                own[0] = term.density(points)
            else:
                own = self._split(term, sums, self._nodal(_finite(term.diagonal(state)))[self._own])
            weights += own
            is_rough = global_count(self._comm, own[0 if term.support is Support.SCATTERED else 3]) > 0
            if is_rough and self._space.block_size == 1 and self.layer.is_small:
                rough.append(term)
                layered += own
        return Curvature(
            gathered(self._comm, weights.T).T,
            -global_max(self._comm, -certain),
            max(on_constants, 0),
            self.layer.hessian(rough, state) if rough else None,
            gathered(self._comm, layered.T).T,
        )

    @cached_property
    def layer(self) -> Layer:
        return Layer(self._model)

    def _split(self, term: Term, sums: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
        """The sums show c₀ next to the boundary, and c₂ on it. The diagonal shows the rest."""
        matrices, masses = self._model.matrices, self._hat_masses
        on_edge = boundary_mass(matrices, self._boundary)
        grams = matrices.mass, matrices.stiffness, on_edge
        mass, stiffness, edge = (self._nodal(gram.matrix.getDiagonal().array)[self._own] for gram in grams)
        weights, noise = np.zeros((4, len(diagonal))), NOISE * abs(diagonal)
        if term.support is not Support.FACETS:
            near, near_mass = (
                times(self._neighbours, self._is_inner_hat * values) for values in (sums, masses)
            )
            inside = np.where(near_mass > 0, near / np.where(near_mass > 0, near_mass, 1), sums / masses)
            # An objective of means has large sums, and hardly any diagonal.
            weights[0] = np.minimum(self._at_control_nodes(inside), np.maximum(diagonal, 0) / mass)
            sums = sums - inside * masses
        if term.support is not Support.CELLS:
            lengths = self._on_hats(on_edge.apply(np.ones(self._equation.state_size)))
            weights[2] = np.minimum(
                self._at_control_nodes(sums / np.where(lengths > 0, lengths, np.inf)),
                np.maximum(diagonal, 0) / edge,
            )
        rest = np.maximum(diagonal - weights[0] * mass - weights[2] * edge, 0)
        # The normal derivative of a wave as short as a cell is about that of a basis function.
        units = np.array([mass, stiffness, edge, edge * stiffness / mass / 4])
        slope = 3 if term.support is Support.FACETS else 1
        weights[slope] = rest / units[slope]
        return np.where(weights * units > noise, weights, 0)

    def _nodal(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, self._space.block_size).mean(axis=1)

    def _on_hats(self, dual: np.ndarray) -> np.ndarray:
        return (
            self._nodal(dual) if self._hats is None else times(self._hats, self._nodal(dual), transposed=True)
        )

    def _at_control_nodes(self, on_hats: np.ndarray) -> np.ndarray:
        if not is_continuous(self._space):
            return np.full(int(self._own.sum()), -global_max(self._comm, -on_hats))
        return np.maximum(on_hats if self._hats is None else times(self._hats, on_hats), 0)[self._own]

    @cached_property
    def _hats(self) -> PETSc.Mat | None:
        """Their nodal values, unless they are the basis itself."""
        if self._space.ufl_element().degree() <= 1:
            return None
        hats = fd.FunctionSpace(self._equation.mesh, "CG", 1)
        return fd.assemble(
            fd.interpolate(fd.TrialFunction(hats), self._boundary.scalars), mat_type="aij"
        ).petscmat

    @cached_property
    def _is_inner_hat(self) -> np.ndarray:
        return ~nodes_on(fd.FunctionSpace(self._equation.mesh, "CG", 1), ~self._boundary.periodicity.facets)

    @cached_property
    def _hat_masses(self) -> np.ndarray:
        return self._on_hats(self._model.matrices.mass.apply(np.ones(self._equation.state_size)))

    @cached_property
    def _neighbours(self) -> PETSc.Mat:
        hats = fd.FunctionSpace(self._equation.mesh, "CG", 1)
        return self._model.matrices.of(
            fd.inner(fd.TrialFunction(hats), fd.TestFunction(hats)) * self._equation.rules.dx
        )


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0)
