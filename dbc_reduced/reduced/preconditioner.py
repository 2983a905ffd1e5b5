"""Builds the optimisers' metric from the boundary's geometry and the problem's symbols."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from ..domain.topology import bodies_touching, node_coordinates
from ..model.discretisation import Discretisation
from ..model.norms import CONTROL_NORMS, extension_mass
from ..optimize.metric import Curvature, LocalPart, Metric
from ..optimize.spectrum import Spectrum
from .gathering import ControlLayout

# Fitted to the exact Hessians of uniform, graded and stretched meshes.
LAYER_OFFSET, LAYER_MASS, LAYER_STIFFNESS, CONFINED_MASS = 0.2, 1.8, 1.5, 0.8
EXACT_SHARE = 0.99  # of an L2(Γ) penalty; the rest keeps the symbol positive


class Preconditioner:
    """All ranks construct it; `metric` is for rank 0."""

    def __init__(self, discrete: Discretisation, layout: ControlLayout) -> None:
        self._discrete = discrete
        space, boundary = discrete.space, discrete.boundary
        u, v, normal = fd.TrialFunction(space), fd.TestFunction(space), fd.FacetNormal(discrete.mesh)
        along = fd.grad(u) - fd.dot(fd.grad(u), normal) * normal
        self._laplacian = layout.gather_matrix(discrete.controlled(fd.inner(along, fd.grad(v))))

        self._exact_mass = layout.gather_matrix(discrete.controlled(u * v))
        # The scaled diagonal is a lumped mass that stays positive for every degree.
        area, diagonal = discrete.comm.bcast(self._exact_mass.sum()), self._exact_mass.diagonal()
        self._mass = diagonal * area / diagonal.sum()
        self._cell_depth = layout.gather(_diagonal(u * v * discrete.dx)) / self._mass
        self._confinement = layout.gather(_confinement(discrete))
        self.volume = fd.assemble(1 * discrete.dx)
        self._depth = self.volume / area

        self._points = layout.gather(node_coordinates(space).dat.data_ro)
        anchored = bodies_touching(space, boundary.bodies, boundary.fixed_nodes)
        self._bodies = layout.gather(np.where(anchored, -1, boundary.bodies))

    @cached_property
    def _spectrum(self) -> Spectrum:
        count, piece = connected_components(self._laplacian, directed=False)
        mass = np.bincount(piece, self._mass)
        if self._points.shape[1] == 2:
            lowest = np.pi / mass
        else:
            extents = [
                ndimage.maximum(c, piece, range(count)) - ndimage.minimum(c, piece, range(count))
                for c in self._points.T
            ]
            lowest = 1 / np.maximum(np.linalg.norm(extents, axis=0), np.sqrt(mass))
        laplacian = self._laplacian.copy()
        laplacian.data[
            abs(laplacian.data) < 1e-13 * np.repeat(laplacian.diagonal(), np.diff(laplacian.indptr))
        ] = 0
        laplacian.eliminate_zeros()
        return Spectrum(laplacian, self._mass, lowest[piece], self._bodies)

    def metric(self, curvature: Curvature) -> Metric:
        return Metric(
            self._spectrum,
            penalty=self._penalty,
            tracking=lambda k: extension_mass(k, self._depth) * self._robin_damping(k),
            norm=lambda k: CONTROL_NORMS["h1"].symbol(k, self._depth),
            curvature=curvature,
            local=self._local_part(curvature),
        )

    def _penalty(self, k: np.ndarray) -> np.ndarray:
        return self._discrete.lam * self._discrete.norm.symbol(k, self._depth)

    def _robin_damping(self, k: np.ndarray) -> np.ndarray:
        return 1 / (1 + (self._discrete.robin or 0) * k) ** 2

    def _local_part(self, curvature: Curvature) -> LocalPart:
        lam, norm, k = self._discrete.lam, self._discrete.norm, self._spectrum.local_wave_number
        tracking = curvature.nodal * self._robin_damping(k)
        weight, free_mass = lam * norm.mass + tracking, extension_mass(k, self._depth)

        # A hat function that is hemmed in by other boundary nodes, as on an edge, hardly spreads.
        mass = np.minimum(free_mass, CONFINED_MASS * self._cell_depth / self._confinement)
        scale = np.sqrt(1 - weight * (free_mass - mass) / (self._penalty(k) + tracking * free_mass))

        # No wave decays within less than one cell, so deep, narrow cells carry a layer of it.
        layer = np.maximum(self._cell_depth - LAYER_OFFSET / k, 0)
        root = sparse.diags_array(np.sqrt(LAYER_MASS * weight * layer))
        matrix = root @ self._exact_mass @ root
        if norm.stiffness:
            links = sparse.coo_array(self._laplacian)
            links.data = np.maximum(-links.data, 0) * np.sqrt(layer[links.row] * layer[links.col])
            matrix += LAYER_STIFFNESS * lam * (sparse.diags_array(links.sum(axis=1)) - links)
        exact = EXACT_SHARE * lam * norm.boundary
        return LocalPart(matrix + exact * self._exact_mass, scale, exact)


def _diagonal(form: Any) -> np.ndarray:
    return fd.assemble(form, diagonal=True).dat.data_ro


def _confinement(discrete: Discretisation) -> np.ndarray:
    """The share of each node's stiffness that ties it to control nodes and fixed nodes."""
    held, v = fd.Function(discrete.space), fd.TestFunction(discrete.space)
    held.dat.data[:] = discrete.boundary.control_nodes | discrete.boundary.fixed_nodes
    to_free_nodes = fd.assemble(discrete.stiffness(held, v)).dat.data_ro
    return np.clip(
        1 - to_free_nodes / _diagonal(discrete.stiffness(fd.TrialFunction(discrete.space), v)), 1e-9, 1
    )
