"""The reference of the control: the regularisation is λ/2 ‖g − reference‖²."""

from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..errors import InputError, LinearSolveError
from ..fem.algebra import times, vector
from ..fem.data import with_shape
from ..fem.memory import raise_if_out_of_memory
from ..fem.nodal import at_nodes, finite_at_nodes, first_place, reject_nodes
from ..fem.parallel import global_count, global_max, warn_together
from .equations.equation import Equation
from .regularisation import ControlNorm

if TYPE_CHECKING:
    from ..problem import Problem

FIXED = "fixed"
SAME = 1e-9  # the relative difference below which a fixed value equals the reference
FACTORISED_IN_3D = 40_000  # unknowns; beyond these, multigrid is the faster solver


def reference_of(problem: "Problem", equation: Equation, norm: ControlNorm) -> np.ndarray | None:
    """Return the `nodal_reference`, and warn if it is likely to surprise the user."""
    if not (isinstance(problem.reference, str) or norm.on_boundary):
        _warn_of_drag(problem, equation, norm)
    return nodal_reference(problem, equation)


def nodal_reference(problem: "Problem", equation: Equation) -> np.ndarray | None:
    """Return the reference in the space of g: its values at the control nodes, and zero at the others."""
    boundary = equation.boundary
    controlled = boundary.per_component(boundary.control_nodes)
    if isinstance(problem.reference, str):
        return np.where(controlled, _extended_fixed_values(equation), 0)
    if problem.reference is None:
        return None
    datum = with_shape("reference", problem.reference, boundary.space.value_shape)
    values = finite_at_nodes("reference", datum, boundary.space, controlled)
    return np.where(controlled, boundary.dofs.most(np.where(boundary.dofs.distinct, values, -np.inf)), 0)


def _extended_fixed_values(equation: Equation) -> np.ndarray:
    """Solve −div(κ∇u) = 0 with the fixed values, and with zero flux everywhere else."""
    boundary = equation.boundary
    comm = equation.comm
    if global_count(comm, boundary.fixed_nodes) == 0:
        raise InputError("reference", '"fixed" extends the fixed values, and there are none; give a value')
    unreached = boundary.control_nodes & ~boundary.components.touching(boundary.fixed_nodes)
    reject_nodes("reference", boundary.scalars, unreached, "no fixed part is connected to the control")

    # From their mean, equal fixed values are extended without rounding.
    fixed = boundary.per_component(boundary.fixed_nodes)
    given = boundary.fixed_values.reshape(-1, boundary.space.block_size)[boundary.fixed_nodes]
    middle = [(global_max(comm, column) - global_max(comm, -column)) / 2 for column in given.T]
    offset = np.tile(middle, boundary.nodes.size)
    lifted = np.where(fixed, boundary.fixed_values - offset, 0)

    u = fd.Function(boundary.space)
    form = equation.extension().residual(u, fd.TestFunction(boundary.space), u)
    matrix = fd.assemble(fd.derivative(form, u), mat_type="aij").petscmat
    free = boundary.dofs.prolongation(~fixed)
    load = -free.transposed(times(matrix, lifted))
    return (
        offset + lifted + free.apply(_solved(free.restrict(matrix), load, equation.mesh.geometric_dimension))
    )


def _solved(matrix: PETSc.Mat, load: np.ndarray, dimension: int) -> np.ndarray:
    comm = matrix.comm.tompi4py()
    solver = PETSc.KSP().create(comm)
    solver.setOperators(matrix)
    solver.setType("cg")
    solver.setTolerances(rtol=1e-14, atol=0, max_it=1000)
    if dimension == 3 and matrix.getSize()[0] > FACTORISED_IN_3D:
        solver.pc.setType("gamg")
    else:
        solver.pc.setType("cholesky")
        solver.pc.setFactorSolverType("mumps")
    solution = vector(comm, np.zeros(len(load)))
    if global_count(comm, load):
        solver.solve(vector(comm, load), solution)
        raise_if_out_of_memory(solver.pc)
        if not solver.is_converged:
            raise LinearSolveError('the solve for reference="fixed" has failed')
    return solution.array_r.copy()


def _warn_of_drag(problem: "Problem", equation: Equation, norm: ControlNorm) -> None:
    """The extension of g − reference is zero on the fixed parts, whatever their values."""
    boundary = equation.boundary
    comm = equation.comm
    space = boundary.space
    if global_count(comm, boundary.fixed_nodes) == 0:
        return
    reference = np.zeros(boundary.dofs.size)
    if problem.reference is not None:
        reference = at_nodes(
            "reference", with_shape("reference", problem.reference, space.value_shape), space
        )
    gaps = abs(boundary.fixed_values - reference)
    is_off = gaps > SAME * global_max(comm, abs(boundary.fixed_values))
    nodes = is_off.reshape(-1, space.block_size).any(axis=1) & boundary.fixed_nodes
    # Without fixed parts a seminorm ignores the zero of a scalar's scale, and its users rely on that.
    is_surprise_anywhere = problem.reference is None and not norm.mass and not space.value_shape
    if not is_surprise_anywhere:
        nodes &= boundary.nodes_on(boundary.controlled_facets)
    if global_count(comm, nodes):
        goal = "0" if problem.reference is None else "its reference"
        warn_together(
            comm,
            f"the regularisation pulls the control towards {goal}, away from the fixed value at "
            f'{first_place(space, nodes)}; set reference="fixed", or a reference that has that value there',
            UserWarning,
        )
