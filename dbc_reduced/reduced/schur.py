"""An approximate inverse of a flow's Schur complement S = −B F⁻¹ Bᵀ, where F = σM + νA + convection.

It has a term for each force that the pressure's gradient may have to balance:

    −S⁻¹ ≈ ν M_p⁻¹  +  L⁻¹  +  L⁻¹ (B W K W Bᵀ) L⁻¹,        L = B W Bᵀ.

- Viscosity, for short waves, gives the pressure's mass matrix M_p (Silvester and Wathen 1994).
- Long waves obey Darcy's law u = −k ∇p, and W is the diagonal matrix for k M⁻¹. In a short time step
  k = 1/σ (Cahouet and Chabard 1988). In a long pipe k is Poiseuille's profile (Meier, Bänsch and Frank 2022).
- Convection is the skew part K of F. Its term is the least-squares commutator (Elman, Howle, Shadid,
  Shuttleworth and Tuminaro 2006), with the weights W.

L comes from B, so it has the right conditions at walls, outflows and periodic seams. To transpose the whole
is to change the sign of K.
"""

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from ..fem.algebra import dot, flat, times, vector
from ..fem.dofs import Dofs
from ..model.equations.equation import Equation
from .multigrid import THOROUGH, Options, prefixed

# The inner solvers. Each is a fixed linear operator, as MINRES needs.
SCHUR_OPTIONS: Options = {
    "pc_type": "python",
    "mass_ksp_type": "chebyshev",
    "mass_ksp_max_it": 3,
    "mass_ksp_norm_type": "none",
    "mass_pc_type": "jacobi",
    "darcy_ksp_type": "preonly",
    **prefixed("darcy_", THOROUGH),
}
PROFILE_ACCURACY = 1e-3  # of Poiseuille's profile, which only weighs


class FlowGeometry:
    """What the approximation needs of the mesh. It serves all Jacobians of one equation.

    Attributes:
        pressure_mass: M_p, for one of each set of pressures that a seam ties. The pinned ones are included.
        constants: For each closed part of the domain, the mask of its pressures and that of its pinned one.
        unpinned: A mask of the others.
        velocity_mass: A diagonal for M, at the free velocities.
        profile: There, the solution of −Δk = 1 that vanishes on the walls.
    """

    def __init__(self, equation: Equation) -> None:
        boundary = equation.boundary
        dx = equation.rules.dx
        pressures = fd.FunctionSpace(equation.mesh, equation.space[1].ufl_element())
        dofs = Dofs(pressures, boundary.periodicity)
        mass = fd.assemble(fd.TrialFunction(pressures) * fd.TestFunction(pressures) * dx, mat_type="aij")
        self.pressure_mass = dofs.prolongation(dofs.distinct).restrict(mass.petscmat)
        own = equation.state_size + np.flatnonzero(dofs.distinct)
        self.constants = [(null.mode[own], null.pinned[own]) for null in equation.nullspace]
        self.unpinned = np.ones(len(own), dtype=bool)
        for _, pinned in self.constants:
            self.unpinned &= ~pinned

        u = fd.TrialFunction(boundary.scalars)
        v = fd.TestFunction(boundary.scalars)
        volumes = flat(fd.assemble(v * dx))
        diagonal = flat(fd.assemble(u * v * dx, diagonal=True))
        free = boundary.nodes.prolongation(~(boundary.control_nodes | boundary.fixed_nodes))
        # Row sums may be negative. So the diagonal is scaled until its inverse is right for a constant force.
        factor = dot(equation.comm, volumes, volumes / diagonal) / equation.comm.allreduce(volumes.sum())
        self.velocity_mass = boundary.per_component(factor * free.transposed(diagonal))

        laplacian = ufl.inner(ufl.grad(u), ufl.grad(v)) * equation.rules.for_stiffness()
        stiffness = free.restrict(fd.assemble(laplacian, mat_type="aij").petscmat)
        profile = _solved(stiffness, free.transposed(volumes))
        least = free.transposed(diagonal) / stiffness.getDiagonal().array_r  # about h², and positive
        self.profile = boundary.per_component(np.maximum(profile, least))


def _solved(stiffness: PETSc.Mat, load: np.ndarray) -> np.ndarray:
    comm = stiffness.comm.tompi4py()
    solver = PETSc.KSP().create(comm)
    solver.setOperators(stiffness)
    solver.setType("cg")
    solver.pc.setType("gamg")
    solver.setTolerances(rtol=PROFILE_ACCURACY)
    solution = vector(comm, np.zeros(len(load)))
    solver.solve(vector(comm, load), solution)
    solver.destroy()
    return solution.array_r.copy()


class SchurInverse:
    """The context of PETSc's preconditioner of the type python, for a matrix that has been scaled to D J D.

    Args:
        blocks: F and Bᵀ of the scaled matrix.
        scales: D, for the velocity and for the pressure.
        prefix: Of the options for the inner solvers.
    """

    def __init__(
        self,
        equation: Equation,
        geometry: FlowGeometry,
        blocks: tuple[PETSc.Mat, PETSc.Mat],
        scales: tuple[np.ndarray, np.ndarray],
        is_symmetric: bool,
        prefix: str,
    ) -> None:
        momentum, scaled_gradient = blocks
        velocity_scale, self._scale = scales
        comm = equation.comm
        self._comm = comm
        self._geometry = geometry
        viscosity = equation.current_viscosity()
        assert viscosity is not None
        self._viscosity = viscosity

        permeability = geometry.profile / (viscosity + equation.step_inertia * geometry.profile)
        weights = permeability / geometry.velocity_mass
        gradient = scaled_gradient.copy()
        gradient.diagonalScale(vector(comm, 1 / velocity_scale), vector(comm, 1 / self._scale))
        flux = gradient.copy()
        flux.diagonalScale(vector(comm, weights))
        darcy = gradient.transposeMatMult(flux)
        darcy.setOption(PETSc.Mat.Option.SPD, True)
        self._darcy = _inner_solver(darcy, prefix + "darcy_")
        self._mass = _inner_solver(geometry.pressure_mass, prefix + "mass_")

        self._convection: PETSc.Mat | None = None
        if not is_symmetric:
            flux.diagonalScale(vector(comm, 1 / velocity_scale))
            product = momentum.ptap(flux)
            self._convection = product.transpose(PETSc.Mat())
            self._convection.aypx(-1, product)
            self._convection.scale(1 / 2)

    def apply(self, pc: PETSc.PC, load: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array_w[:] = self._solved(load.array_r, transposed=False)

    def applyTranspose(self, pc: PETSc.PC, load: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array_w[:] = self._solved(load.array_r, transposed=True)

    def _solved(self, scaled_load: np.ndarray, transposed: bool) -> np.ndarray:
        load = scaled_load / self._scale
        pressure = self._inverse(self._darcy, load)
        if self._convection is not None:
            pressure += self._inverse(self._darcy, times(self._convection, pressure, transposed))
        pressure += self._viscosity * self._by_mass(load)
        return -pressure / self._scale

    def _by_mass(self, load: np.ndarray) -> np.ndarray:
        """M_p⁻¹ up to a constant. Merely to drop the pinned row would leave an eigenvalue near h³."""
        geometry = self._geometry
        whole = np.zeros(len(geometry.unpinned))
        whole[geometry.unpinned] = load
        for mode, pinned in geometry.constants:
            whole[pinned] = -dot(self._comm, mode, whole)
        pressure = self._inverse(self._mass, whole)
        for mode, pinned in geometry.constants:
            pressure -= mode * dot(self._comm, pinned, pressure)
        return pressure[geometry.unpinned]

    def _inverse(self, solver: PETSc.KSP, load: np.ndarray) -> np.ndarray:
        given, solution = solver.getOperators()[0].createVecs()
        given.array_w[:] = load
        solver.solve(given, solution)
        result = solution.array_r.copy()
        given.destroy()
        solution.destroy()
        return result


def _inner_solver(matrix: PETSc.Mat, prefix: str) -> PETSc.KSP:
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOptionsPrefix(prefix)
    solver.setOperators(matrix)
    solver.setFromOptions()
    solver.setUp()
    return solver
