"""The hydrostatic pressure of a flow: the part of its source that moves nothing.

In slow water, gravity and the pressure's gradient are 10¹² times the viscous force, and cancel. Their
rounding errors alone would drive a flow of ε g L²/ν, which is 1e-9 m/s in a tank of one metre. So for a
fixed discrete pressure p₀, we solve for p − p₀ instead of p, with the load

    r(v) = (f, v) + (p₀, div v).

That is the same discrete problem for any p₀. We take the p₀ that makes r least. Where only rounding
errors are left of r, the source is a discrete gradient, and r is set to zero.

A small force that is added to gravity must not be lost in the rounding of that sum. So each component of
the source's constant part is balanced by itself, and so is the part that varies.
"""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc

from ...errors import LinearSolveError, MeshWarning
from ...fem.algebra import Prolongation, dot, flat, times, vector, with_diagonal
from ...fem.data import split_off_constant
from ...fem.dofs import Dofs
from ...fem.memory import raise_if_out_of_memory
from ...fem.nodal import largest_at_nodes
from ...fem.parallel import global_count, global_max, warn_together
from ...fem.spaces import cell_diameters, geometry_degree, is_continuous
from ...fem.workarounds import Parameter
from .equation import Equation, Source

# At a node whose cells have the size h, rounding leaves an error of about ε |p₀| h^(d−1) in r.
# The factor that stands for ε was at most 6.2e-16 on graded, thin, distorted and distant meshes.
ROUNDING = 1e-14
# Added to the diagonal of the normal equations, for its size. They are singular only if the mesh is too
# coarse for the elements, which is for the flow's own solver to report.
SHIFT = 1e-15
MOST_REFINEMENTS = 10  # two or three reach the rounding error, unless the cells are very thin
GAIN = 1e-8  # of each, if multigrid stands in for the factors


@dataclass(frozen=True)
class Balance:
    """A source, split into a pressure and what remains. The arrays are flat.

    Attributes:
        pressure: p₀. Its mean is zero in a component of the domain that has no outflow.
        remainder: r at the velocity's free unknowns, and zero at the others.
        wall_load: r at the Dirichlet unknowns, where it is the weight that the walls carry.
        drives_flow: Whether the remainder differs from zero on any rank.
    """

    pressure: np.ndarray
    remainder: np.ndarray
    wall_load: np.ndarray
    drives_flow: bool


class Hydrostatics:
    """Finds p₀ by least squares: it minimises Σ rᵢ² / hᵢ^d over the free unknowns, which resembles ‖r‖²_L2.

    Args:
        flow: The equation, with its nullspace.
        pressures: The space of its pressure.
    """

    def __init__(self, flow: Equation, pressures: WithGeometry) -> None:
        self._flow = flow
        self._comm = flow.comm
        self._pressures = pressures
        boundary = flow.boundary
        self._dirichlet = flow.dirichlet[: flow.state_size]
        self._free_velocities = boundary.dofs.prolongation(~self._dirichlet)
        self._owned_free = ~self._dirichlet & boundary.dofs.distinct
        self._free_pressures = self._unpinned_pressures()

        coupling = fd.TrialFunction(pressures) * ufl.div(fd.TestFunction(flow.state_space))
        self._coupling = fd.assemble(coupling * flow.rules.for_stiffness(), mat_type="aij").petscmat

        dimension = flow.mesh.geometric_dimension
        h = boundary.dofs.most(boundary.per_component(_sizes_at_nodes(boundary.scalars)))
        self._facet_sizes = h ** (dimension - 1)
        self._row_weights = h[self._owned_free] ** (-dimension / 2)
        free_rows = self._free_velocities.matrix.transposeMatMult(self._coupling)
        self._weighted = free_rows.matMult(self._free_pressures.matrix)
        self._weighted.diagonalScale(vector(self._comm, self._row_weights))
        self._normal_equations = _solver_for(
            self._weighted.transposeMatMult(self._weighted), flow.factors_fit
        )

    def balance(self, source: Source) -> Balance:
        """Return the sum of the balances of the source's parts."""
        constant, varying = split_off_constant(source.f)
        coordinates = self._flow.mesh.coordinates.dat.data_ro
        reach = global_max(self._comm, abs(coordinates))
        parts = []
        for force in np.diag(constant):
            # Far from the origin, the rounding of the coordinates counts too.
            parts.append(self._balance_of(Source(Parameter(force), source.dx), abs(force).max() * reach))
        if any(part.drives_flow for part in parts):
            self._warn_of_curved_cells()
        if varying is not None:
            parts.append(self._balance_of(Source(varying, source.dx), 0.0))
        return Balance(
            pressure=np.sum([part.pressure for part in parts], axis=0),
            remainder=np.sum([part.remainder for part in parts], axis=0),
            wall_load=np.sum([part.wall_load for part in parts], axis=0),
            drives_flow=any(part.drives_flow for part in parts),
        )

    def _balance_of(self, source: Source, pressure_offset: float) -> Balance:
        """Rounding errors are taken to be those of a pressure that is larger by `pressure_offset`."""
        flow = self._flow
        load = flat(fd.assemble(source.tested_with(fd.TestFunction(flow.state_space))))
        pressure = self._least_squares(load)
        pressure = flow.without_nullspace(np.pad(pressure, (flow.state_size, 0)))[flow.state_size :]
        unbalanced = load + times(self._coupling, pressure)

        # The large shares of nodes that a seam ties cancel, so one of those nodes gets their sum.
        remainder = np.zeros(flow.state_size)
        remainder[self._owned_free] = self._free_velocities.transposed(unbalanced)
        pressure_size = global_max(self._comm, abs(pressure)) + pressure_offset
        significant = abs(remainder) > ROUNDING * pressure_size * self._facet_sizes
        significant_nodes = significant.reshape(-1, flow.state_space.block_size).any(axis=1)
        driven = flow.boundary.per_component(flow.boundary.components.touching(significant_nodes))
        return Balance(
            pressure=pressure,
            remainder=np.where(driven, remainder, 0),
            wall_load=np.where(self._dirichlet, unbalanced, 0),
            drives_flow=global_count(self._comm, significant) > 0,
        )

    def _least_squares(self, load: np.ndarray) -> np.ndarray:
        """Return p₀. The normal equations square the condition number, which iterative refinement undoes."""
        weighted_load = self._row_weights * self._free_velocities.transposed(load)
        pressure = np.zeros(self._free_pressures.size)
        residual = weighted_load
        for _ in range(MOST_REFINEMENTS):
            square = dot(self._comm, residual, residual)
            gradient = vector(self._comm, times(self._weighted, residual, transposed=True))
            correction = gradient.duplicate()
            self._normal_equations.solve(gradient, correction)
            if not (self._flow.factors_fit or self._normal_equations.is_converged):
                raise LinearSolveError(
                    "multigrid did not find the pressure that balances the source; use a mesh of rounder "
                    "cells, or one so coarse that its factors fit into memory"
                )
            pressure -= correction.array_r
            residual = weighted_load + times(self._weighted, pressure)
            if not dot(self._comm, residual, residual) < square / 2:
                break
        return self._free_pressures.apply(pressure)

    def _unpinned_pressures(self) -> Prolongation:
        flow = self._flow
        dofs = Dofs(self._pressures, flow.boundary.periodicity)
        pinned = np.zeros(dofs.size, dtype=bool)
        for null_mode in flow.nullspace:
            pinned |= null_mode.pinned[flow.state_size :]
        return dofs.prolongation(~pinned)

    def _warn_of_curved_cells(self) -> None:
        """Without an outflow or a seam, a constant source moves nothing but by a discretisation error."""
        mesh = self._flow.mesh
        boundary = self._flow.boundary
        is_periodic = boundary.periodicity.joined or not is_continuous(mesh.coordinates.function_space())
        is_closed = global_count(self._comm, boundary.free_facets) == 0 and not is_periodic
        if is_closed and geometry_degree(mesh) >= self._flow.rules.degree:
            warn_together(
                self._comm,
                "on curved cells the pressure cannot balance a constant source exactly, and the rest drives "
                "a spurious flow that grows like 1/viscosity; in this closed domain that source changes only "
                "the pressure, so leave it out, or use straight cells",
                MeshWarning,
            )


def _sizes_at_nodes(scalars: WithGeometry) -> np.ndarray:
    """Return the diameter of the largest cell at each owned node."""
    diameters = cell_diameters(scalars.mesh())
    of_cells = diameters.dat.data_ro[diameters.cell_node_map().values]
    nodes = scalars.cell_node_map().values
    return largest_at_nodes(scalars, nodes, np.broadcast_to(of_cells, nodes.shape))


def _solver_for(matrix: PETSc.Mat, factorise: bool) -> PETSc.KSP:
    """Return Cholesky's method or multigrid for a semidefinite matrix, which `SHIFT` makes definite."""
    matrix = with_diagonal(matrix)
    diagonal = matrix.getDiagonal().array_r
    comm = matrix.comm.tompi4py()
    matrix.setDiagonal(vector(comm, np.where(diagonal > 0, (1 + SHIFT) * diagonal, 1)))
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    solver = PETSc.KSP().create(comm)
    solver.setOperators(matrix)
    if factorise:
        solver.setType("preonly")
        solver.pc.setType("cholesky")
        solver.pc.setFactorSolverType("mumps")
    else:
        solver.setType("cg")
        solver.pc.setType("gamg")
        solver.setTolerances(rtol=GAIN, atol=0, max_it=2000)
    solver.setUp()
    raise_if_out_of_memory(solver.pc)
    return solver
