"""Multigrid for one field on Lagrange elements: a scalar state, an extension, or a flow's velocity.

Algebraic multigrid coarsens elements of a higher degree badly. So their first coarse level is that of
degree 1 on the same mesh (p-multigrid), and PETSc's GAMG takes it from there.
"""

from collections.abc import Mapping

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy import sparse

from ..fem.algebra import from_rows, function_of, vector
from ..fem.boundary import Boundary
from ..fem.spaces import basis_at, reference_nodes

Options = Mapping[str, object]

WEIGHT_ROUNDING = 1e-10  # above what rounding leaves of a basis function at a node where it vanishes

# For a positive definite matrix. The smoother is Chebyshev's iteration on Jacobi's.
DEFINITE: Options = {"pc_type": "gamg", "mg_levels_ksp_max_it": 1}
# A level with an eighth of the unknowns can afford more. Then the iterations hardly grow with the mesh.
THOROUGH: Options = {"pc_type": "gamg", "pc_gamg_aggressive_coarsening": 0, "mg_levels_ksp_max_it": 2}
TWO_CYCLES: Options = {"ksp_type": "richardson", "ksp_max_it": 2, "ksp_norm_type": "none"}
# With advection the diagonal need not dominate, and the usual smoothers diverge. GMRES cannot (Elman, Ernst
# and O'Leary 2001). With incomplete factors in place of Jacobi's method it fails in a strong vortex.
GMRES_SMOOTHER: Options = {
    "mg_levels_ksp_type": "gmres",
    "mg_levels_ksp_max_it": 2,
    "mg_levels_pc_type": "jacobi",
}
GENERAL: Options = {**THOROUGH, **GMRES_SMOOTHER, "pc_gamg_coarse_eq_limit": 500}


def prefixed(prefix: str, options: Options) -> dict[str, object]:
    """Return the options for an inner solver of PETSc's."""
    return {prefix + key: value for key, value in options.items()}


def algebraic_options(definite: bool) -> dict[str, object]:
    """Return the options of a V-cycle on elements of degree 1."""
    return dict(DEFINITE if definite else GENERAL)


def two_level_options(definite: bool, degree: int) -> dict[str, object]:
    """Return those of a V-cycle on elements of a higher degree. It still needs its `vertex_interpolation`."""
    return {
        "pc_type": "mg",
        "pc_mg_levels": 2,
        "pc_mg_galerkin": "both",
        "mg_levels_ksp_type": "chebyshev" if definite else "gmres",
        "mg_levels_ksp_max_it": degree,
        "mg_levels_pc_type": "jacobi",
        **prefixed("mg_coarse_", {**THOROUGH, **TWO_CYCLES} if definite else GENERAL),
    }


def constants(comm: MPI.Comm, scale: np.ndarray, width: int) -> PETSc.NullSpace:
    """Return what GAMG's coarse levels must hold of D J D: a constant in each of `width` components."""
    vectors = []
    for component in range(width):
        constant = vector(comm, (np.arange(len(scale)) % width == component) / scale)
        constant.normalize()
        vectors.append(constant)
    return PETSc.NullSpace().create(vectors=vectors, comm=comm)


def vertex_interpolation(boundary: Boundary, free: np.ndarray) -> PETSc.Mat:
    """Return the interpolation from degree 1, from the free values at the vertices to all free values.

    Args:
        boundary: It has the field's space, and its periodic ties.
        free: A mask of the nodes that have no Dirichlet condition.
    """
    scalars = boundary.scalars
    cells = scalars.cell_node_map().values_with_halo
    weights = basis_at(fd.FunctionSpace(boundary.mesh, "CG", 1), reference_nodes(scalars))
    weights[abs(weights) < WEIGHT_ROUNDING] = 0
    corners = cells[:, weights.argmax(axis=0)]

    is_vertex = np.isin(np.arange(len(free)), corners)
    vertices = boundary.nodes.prolongation(free & is_vertex)
    numbers = function_of(scalars, vertices.columns).dat.data_ro_with_halos.astype(int)

    # Each node takes its row from the first cell that holds it.
    first_places = np.unique(cells, return_index=True)[1][: len(free)]
    cell, local_node = np.divmod(first_places[free & boundary.nodes.distinct], cells.shape[1])
    columns = numbers[corners[cell]]
    entries = weights[local_node]
    used = (columns >= 0) & (entries != 0)
    shape = (len(cell), vertices.rows.shape[1])
    rows = sparse.csr_array((entries[used], (np.nonzero(used)[0], columns[used])), shape=shape)

    width = boundary.space.block_size
    by_component = sparse.kron(rows, sparse.eye_array(width), format="csr")
    interpolation = from_rows(boundary.mesh.comm, by_component, width * vertices.size)
    interpolation.setBlockSizes(1, width)  # so that GAMG keeps the components apart
    return interpolation
