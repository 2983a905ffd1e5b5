"""Builds the optimisers' metric from the boundary's geometry and the problem's symbols."""

from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from ..model.discretisation import Discretisation
from ..model.norms import CONTROL_NORMS, extension_mass
from ..model.topology import bodies_touching, node_coordinates
from ..optimize.metric import Curvature, LocalPart, Metric
from ..optimize.spectrum import Spectrum
from .gathering import ControlLayout

import os
LAYER = float(os.environ.get("LAYER", 0.5))
ROUND = float(os.environ.get("ROUND", 0.7))
EXACT_SHARE = float(os.environ.get("SHARE", 0.95))


class Preconditioner:
    """All ranks construct it; `metric` is for rank 0."""

    def __init__(self, discrete: Discretisation, layout: ControlLayout) -> None:
        self._discrete = discrete
        space, boundary = discrete.space, discrete.boundary
        u, v, normal = fd.TrialFunction(space), fd.TestFunction(space), fd.FacetNormal(discrete.mesh)
        along = fd.grad(u) - fd.dot(fd.grad(u), normal) * normal
        self._laplacian = layout.gather_matrix(discrete.controlled(fd.inner(along, fd.grad(v))))

        # The scaled diagonal is a lumped mass that stays positive for every degree.
        area = fd.assemble(discrete.controlled(fd.Constant(1)))
        diagonal = fd.assemble(discrete.controlled(u * v), diagonal=True).dat.data_ro
        self._mass = layout.gather(diagonal) * area / discrete.comm.allreduce(diagonal.sum())
        self._exact_mass = layout.gather_matrix(discrete.controlled(u * v)) if discrete.norm.boundary else None
        height = abs(ufl.JacobianDeterminant(discrete.mesh) / ufl.classes.FacetJacobianDeterminant(discrete.mesh))
        heights = fd.assemble(discrete.controlled(height * u * v), diagonal=True).dat.data_ro
        self._cell_height = layout.gather(heights) / layout.gather(diagonal) / space.ufl_element().degree()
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
        discrete, depth = self._discrete, self._depth
        return Metric(
            self._spectrum,
            penalty=lambda k: discrete.lam * discrete.norm.symbol(k, depth),
            tracking=lambda k: extension_mass(k, depth) / (1 + (discrete.robin or 0) * k) ** 2,
            norm=lambda k: CONTROL_NORMS["h1"].symbol(k, depth),
            curvature=curvature,
            local=self._local_part(curvature),
        )

    def _local_part(self, curvature: Curvature) -> LocalPart:
        """A wave cannot decay within less than one cell, so deep, narrow cells carry a layer of it."""
        discrete, norm, k = self._discrete, self._discrete.norm, self._spectrum.local_wave_number
        layer = np.maximum(LAYER * self._cell_height - ROUND / k, 0)
        weight = discrete.lam * norm.mass + curvature.nodal / (1 + (discrete.robin or 0) * k) ** 2
        matrix = sparse.diags_array(weight * layer * self._mass).tocsr()
        if norm.stiffness:
            links = sparse.coo_array(self._laplacian)
            links.data = np.maximum(-links.data, 0) * np.sqrt(layer[links.row] * layer[links.col])
            matrix += discrete.lam * (sparse.diags_array(links.sum(axis=1)) - links)
        if self._exact_mass is None:
            return LocalPart(matrix)
        share = EXACT_SHARE * discrete.lam
        return LocalPart(matrix + share * self._exact_mass, share)
