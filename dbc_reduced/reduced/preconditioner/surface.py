"""The geometry of the controlled boundary, on rank 0 and in the numbering of the control nodes."""

from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from ...fem.algebra import gathered, gathered_rows, owned_rows
from ...fem.cells import point_tree
from ...fem.spaces import is_continuous, node_coordinates
from ...fem.workarounds import Parameter
from ...model.model import Model
from .spectrum import Spectrum

THIN = 1 / 20  # depth over extent, below which opposite walls feel each other


@dataclass(frozen=True)
class Cells:
    """What the cells at each control node are like."""

    depth: np.ndarray  # the basis function's mass in the domain, over that on the boundary
    confinement: np.ndarray  # the share of its stiffness that ties it to other Dirichlet nodes


class Surface:
    """All ranks construct it.

    Attributes:
        exact_mass, laplacian: The mass and the Laplace–Beltrami matrix.
        mass: The lumped mass.
        depth: |Ω|/|Γ|.
        cells: None for a control that lives on the facets alone.
        normals: Only if the state is solenoidal.
        crossings: Only in a thin domain.
    """

    def __init__(self, model: Model) -> None:
        boundary = model.equation.boundary
        comm = model.comm
        self._model = model
        self._comm = comm
        self._boundary = boundary
        self._numbering = boundary.nodes.prolongation(boundary.control_nodes)
        own = boundary.control_nodes & boundary.nodes.distinct
        continuous = is_continuous(boundary.scalars)
        self.exact_mass, self.laplacian = self._conforming() if continuous else self._broken()
        # The scaled diagonal is a lumped mass that stays positive for every degree.
        area = comm.bcast(self.exact_mass.sum())
        diagonal = self.exact_mass.diagonal()
        self.mass = diagonal * area / diagonal.sum()
        self.depth = model.matrices.volume / area
        self.cells = self._cells() if continuous else None
        self.points = gathered(comm, node_coordinates(boundary.scalars).dat.data_ro[own])
        self.normals = self._normals if model.equation.solenoidal else None
        extent = comm.bcast(np.ptp(self.points, axis=0).max() if comm.rank == 0 else None)
        self.crossings = self._crossings() if continuous and self.depth < THIN * extent else None
        anchored = boundary.components.touching(boundary.fixed_nodes)
        self._components = gathered(comm, np.where(anchored, -1, boundary.components.number)[own])

    @cached_property
    def spectrum(self) -> Spectrum:
        count, piece = connected_components(self.laplacian, directed=False)
        area = np.bincount(piece, self.mass)
        if self.points.shape[1] == 2:
            lowest = np.pi / area  # half a wave along the curve
        else:
            pieces = range(count)
            extents = [
                ndimage.maximum(c, piece, pieces) - ndimage.minimum(c, piece, pieces) for c in self.points.T
            ]
            lowest = 1 / np.maximum(np.linalg.norm(extents, axis=0), np.sqrt(area))
        laplacian = self.laplacian.copy()
        noise = 1e-13 * np.repeat(laplacian.diagonal(), np.diff(laplacian.indptr))
        laplacian.data[abs(laplacian.data) < noise] = 0
        laplacian.eliminate_zeros()
        return Spectrum(laplacian, self.mass, lowest[piece], self._components)

    def _conforming(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The mass and the Laplace–Beltrami matrix, from one kernel."""
        space = self._boundary.scalars
        u = fd.TrialFunction(space)
        v = fd.TestFunction(space)
        normal = ufl.FacetNormal(space.mesh())
        along = ufl.grad(u) - ufl.dot(ufl.grad(u), normal) * normal
        weights = Parameter([1, 0])
        form = self._on_control(weights[0] * u * v + weights[1] * ufl.inner(along, ufl.grad(v)))
        matrix = fd.assemble(form, mat_type="aij")
        mass = self._gathered(self._numbering.restrict(matrix.petscmat))
        weights.assign([0, 1])
        return mass, self._gathered(self._numbering.restrict(fd.assemble(form, tensor=matrix).petscmat))

    def _broken(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The same for values on the facets. Averaging to the vertices and back diffuses like h²Δ/4."""
        space = self._boundary.scalars
        matrices = self._model.matrices
        u = fd.TrialFunction(space)
        hat = fd.TestFunction(fd.FunctionSpace(space.mesh(), "CG", 1))
        mass = self._gathered(
            self._numbering.restrict(matrices.of(self._on_control(u * fd.TestFunction(space))))
        )
        shared = self._gathered(matrices.of(self._on_control(u * hat)).matMult(self._numbering.matrix))
        if self._comm.rank > 0:
            return mass, mass
        shared.data[abs(shared.data) < 1e-12 * abs(shared.data).max()] = 0
        shared.eliminate_zeros()
        areas = np.maximum(shared.sum(axis=1), 1e-100)  # inner vertices have none
        h = areas ** (1 / (space.mesh().geometric_dimension - 1))
        links = shared.T @ sparse.diags_array(4 / (areas * h**2)) @ shared
        return mass, sparse.csr_array(sparse.diags_array(links.sum(axis=1)) - links)

    def _cells(self) -> Cells:
        matrices = self._model.matrices
        boundary = self._boundary

        def at_control_nodes(values: np.ndarray) -> np.ndarray:
            return gathered(self._comm, self._numbering.transposed(values[:: boundary.space.block_size]))

        dirichlet = boundary.per_component(boundary.control_nodes | boundary.fixed_nodes)
        mass = at_control_nodes(matrices.mass.matrix.getDiagonal().array)
        stiffness = at_control_nodes(matrices.stiffness.matrix.getDiagonal().array)
        to_inner_nodes = at_control_nodes(matrices.stiffness.apply(dirichlet.astype(float)))
        return Cells(mass / self.mass, np.clip(1 - to_inner_nodes / stiffness, 1e-9, 1))

    def _crossings(self) -> sparse.csr_array:
        """C, with ‖Cg‖² = ∫ (g − g opposite)²/thickness: the gradient across a thin domain."""
        boundary = self._boundary
        normals = self._normals
        fixed = gathered(self._comm, node_coordinates(boundary.scalars).dat.data_ro[boundary.fixed_nodes])
        if self._comm.rank > 0:
            return sparse.csr_array((0, 0))
        count = len(self.points)
        points = np.concatenate([self.points, fixed])
        tree = point_tree(points)
        partners = np.arange(count)
        conductances = np.zeros(count)
        for depths in (4, 2, 1):  # a strip is two depths thick
            found = tree.query(self.points - depths * self.depth * normals)[1]
            gaps = self.points - points[found]
            distances = np.linalg.norm(gaps, axis=1)
            across = (gaps * normals).sum(axis=1)
            is_fixed = found >= count
            is_opposed = (normals[found % count] * normals).sum(axis=1) < -0.5
            is_facing = np.where(is_fixed, across > 0.8 * distances, is_opposed) & (across > 0)
            share = np.where(is_fixed, 1.0, 0.5)  # two control nodes each count their link
            conductance = np.divide(share * across, distances**2, out=np.zeros(count), where=is_facing)
            partners = np.where(conductance > conductances, found, partners)
            conductances = np.maximum(conductance, conductances)
        entries = (partners < count).astype(float), (np.arange(count), partners % count)
        opposite = sparse.csr_array(entries, shape=(count, count))
        return sparse.diags_array(np.sqrt(conductances * self.mass)) @ (sparse.eye_array(count) - opposite)

    @cached_property
    def _normals(self) -> np.ndarray:
        """The facets' normals, averaged at the nodes with the weights of the diagonal of the mass matrix."""
        mesh = self._boundary.mesh
        space = fd.VectorFunctionSpace(mesh, self._boundary.scalars.ufl_element())
        products = ufl.elem_mult(fd.TrialFunction(space), fd.TestFunction(space))
        weighted = fd.assemble(self._on_control(ufl.dot(products, ufl.FacetNormal(mesh))), diagonal=True)
        sums = np.column_stack([self._numbering.transposed(part) for part in weighted.dat.data_ro.T])
        return gathered(self._comm, sums) / self.exact_mass.diagonal()[:, None]

    def _on_control(self, integrand: ufl.core.expr.Expr) -> ufl.Form:
        return self._boundary.controlled * integrand * self._model.matrices.rules.ds

    def _gathered(self, matrix: PETSc.Mat) -> sparse.csr_array:
        return gathered_rows(self._comm, owned_rows(matrix))
