"""The geometry of the controlled boundary, on rank 0 and in the numbering of the control nodes."""

from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from ..fem.algebra import gathered, gathered_rows, owned_rows
from ..fem.cells import point_tree
from ..fem.spaces import is_continuous, node_coordinates
from ..fem.workarounds import Parameter
from ..model.model import Model
from ..optimize.spectrum import Spectrum

THIN = 1 / 20  # depth over extent, below which opposite walls feel each other


class Surface:
    """All ranks construct it. `depth` is |Ω|/|Γ|."""

    def __init__(self, model: Model) -> None:
        boundary, comm = model.equation.boundary, model.comm
        self._model, self._comm, self._boundary = model, comm, boundary
        self._numbering = boundary.nodes.prolongation(boundary.control_nodes)
        own = boundary.control_nodes & boundary.nodes.distinct
        continuous = is_continuous(boundary.scalars)
        self.exact_mass, self.laplacian = self._conforming() if continuous else self._broken()
        # The scaled diagonal is a lumped mass that stays positive for every degree.
        area, diagonal = comm.bcast(self.exact_mass.sum()), self.exact_mass.diagonal()
        self.mass = diagonal * area / diagonal.sum()
        self.depth = model.matrices.volume / area
        self.cells = self._cells() if continuous else None
        self.points = gathered(comm, node_coordinates(boundary.scalars).dat.data_ro[own])
        self.normals = self._normals if model.equation.solenoidal else None
        extent = comm.bcast(np.ptp(self.points, axis=0).max() if comm.rank == 0 else None)
        self.crossings = self._crossings() if continuous and self.depth < THIN * extent else None
        anchored = boundary.components.touching(boundary.fixed_nodes)
        self._bodies = gathered(comm, np.where(anchored, -1, boundary.components.number)[own])

    @cached_property
    def spectrum(self) -> Spectrum:
        count, piece = connected_components(self.laplacian, directed=False)
        mass = np.bincount(piece, self.mass)
        if self.points.shape[1] == 2:
            lowest = np.pi / mass
        else:
            extents = [
                ndimage.maximum(c, piece, range(count)) - ndimage.minimum(c, piece, range(count))
                for c in self.points.T
            ]
            lowest = 1 / np.maximum(np.linalg.norm(extents, axis=0), np.sqrt(mass))
        laplacian = self.laplacian.copy()
        noise = 1e-13 * np.repeat(laplacian.diagonal(), np.diff(laplacian.indptr))
        laplacian.data[abs(laplacian.data) < noise] = 0
        laplacian.eliminate_zeros()
        return Spectrum(laplacian, self.mass, lowest[piece], self._bodies)

    def _conforming(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The mass and the Laplace–Beltrami matrix, from one kernel."""
        space, weights = self._boundary.scalars, Parameter([1, 0])
        u, v, normal = fd.TrialFunction(space), fd.TestFunction(space), ufl.FacetNormal(space.mesh())
        along = ufl.grad(u) - ufl.dot(ufl.grad(u), normal) * normal
        form = self._on_control(weights[0] * u * v + weights[1] * ufl.inner(along, ufl.grad(v)))
        mass = self._gathered(
            self._numbering.restrict((matrix := fd.assemble(form, mat_type="aij")).petscmat)
        )
        weights.assign([0, 1])
        return mass, self._gathered(self._numbering.restrict(fd.assemble(form, tensor=matrix).petscmat))

    def _broken(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Averaging to the vertices and back diffuses like h²/4 times the Laplacian."""
        space = self._boundary.scalars
        u, hat = fd.TrialFunction(space), fd.TestFunction(fd.FunctionSpace(space.mesh(), "CG", 1))
        mass = self._gathered(
            self._numbering.restrict(self._model.matrices.of(self._on_control(u * fd.TestFunction(space))))
        )
        shared = self._gathered(
            self._model.matrices.of(self._on_control(u * hat)).matMult(self._numbering.matrix)
        )
        if self._comm.rank > 0:
            return mass, mass
        shared.data[abs(shared.data) < 1e-12 * abs(shared.data).max()] = 0
        shared.eliminate_zeros()
        areas = np.maximum(shared.sum(axis=1), 1e-100)
        links = (
            shared.T
            @ sparse.diags_array(4 / areas ** (1 + 2 / (space.mesh().geometric_dimension - 1)))
            @ shared
        )
        return mass, sparse.csr_array(sparse.diags_array(links.sum(axis=1)) - links)

    def _cells(self) -> tuple[np.ndarray, np.ndarray]:
        """Their depth, and the share of each node's stiffness that ties it to held nodes."""
        matrices, boundary = self._model.matrices, self._boundary
        held = boundary.per_component(boundary.control_nodes | boundary.fixed_nodes)
        diagonals = (gram.matrix.getDiagonal().array for gram in (matrices.mass, matrices.stiffness))
        mass, stiffness, to_free_nodes = (
            gathered(self._comm, self._numbering.transposed(values[:: boundary.space.block_size]))
            for values in (*diagonals, matrices.stiffness.apply(1.0 * held))
        )
        return mass / self.mass, np.clip(1 - to_free_nodes / stiffness, 1e-9, 1)

    def _crossings(self) -> sparse.csr_array:
        """C, with ‖Cg‖² = ∫ (g − g opposite)²/thickness: the gradient across a thin domain."""
        boundary, normals = self._boundary, self._normals
        fixed = gathered(self._comm, node_coordinates(boundary.scalars).dat.data_ro[boundary.fixed_nodes])
        count, points = len(self.points), np.concatenate([self.points, fixed])
        if self._comm.rank > 0:
            return sparse.csr_array((0, 0))
        tree, ours, springs, partners = (
            point_tree(points),
            np.arange(count),
            np.zeros(count),
            np.arange(count),
        )
        for reach in (4, 2, 1):
            found = tree.query(self.points - reach * self.depth * normals)[1]
            gaps = self.points - points[found]
            across, is_fixed = (gaps * normals).sum(axis=1), found >= count
            facing = np.where(
                is_fixed,
                across > 0.8 * np.linalg.norm(gaps, axis=1),
                (normals[found % count] * normals).sum(axis=1) < -0.5,
            )
            spring = np.where(facing & (across > 0), across * (1 + is_fixed) / 2, 0) / np.maximum(
                (gaps**2).sum(axis=1), 1e-300
            )
            partners, springs = np.where(spring > springs, found, partners), np.maximum(spring, springs)
        opposite = sparse.csr_array(
            (1.0 * (partners < count), (ours, partners % count)), shape=(count, count)
        )
        return sparse.diags_array(np.sqrt(springs * self.mass)) @ (sparse.eye_array(count) - opposite)

    @cached_property
    def _normals(self) -> np.ndarray:
        """The facets' normals, averaged at the nodes with the weights of the diagonal of the mass matrix."""
        mesh = self._boundary.mesh
        space, normal = (
            fd.VectorFunctionSpace(mesh, self._boundary.scalars.ufl_element()),
            ufl.FacetNormal(mesh),
        )
        products = ufl.elem_mult(fd.TrialFunction(space), fd.TestFunction(space))
        weighted = fd.assemble(self._on_control(ufl.dot(products, normal)), diagonal=True).dat.data_ro
        sums = gathered(
            self._comm, np.column_stack([self._numbering.transposed(part) for part in weighted.T])
        )
        return sums / self.exact_mass.diagonal()[:, None]

    def _on_control(self, integrand: ufl.core.expr.Expr) -> ufl.Form:
        return self._boundary.controlled * integrand * self._model.matrices.rules.ds

    def _gathered(self, matrix: PETSc.Mat) -> sparse.csr_array:
        return gathered_rows(self._comm, owned_rows(matrix))
