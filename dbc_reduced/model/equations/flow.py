"""Incompressible flow, on Taylor–Hood elements:

ν(∇u, ∇v) + ((∇u)u, v) − (p, div v) = (f, v)   and   (div u, q) = 0.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ...errors import InputError
from ...fem.algebra import dot, flat, function_of, padded
from ...fem.clock import holds_time
from ...fem.data import split_off_constant
from ...fem.dofs import ConnectedComponents, Dofs
from ...fem.memory import Footprint
from ...fem.quadrature import Quadrature
from ...fem.spaces import nodes_on
from ...fem.traction import WallReaction, Walls, pseudo_traction, rest_of_total_force
from ...fem.workarounds import Parameter
from .equation import CONTINUOUS_KEYWORDS, Equation, NullMode, Source, boundary_of, source_of
from .hydrostatic import Hydrostatics
from .scalar import Diffusion

if TYPE_CHECKING:
    from ...problem import Problem


class Stokes(Equation):
    """The flow without its inertia ((∇u)u, v).

    The unknowns are the velocity and the dynamic pressure: p less the hydrostatic pressure, which balances
    as much of the source as a pressure can. The `load` is what remains of the source. If the source holds
    `t`, only its constant part is balanced, and the rest stands in the residual.
    """

    takes = CONTINUOUS_KEYWORDS | {"source", "viscosity", "direction", "zero_net_flux"}
    default_degree = 2
    has_vector_state = True
    well_posed = True
    solenoidal = True
    has_inertia = False
    reduced_footprint = Footprint(fill_2d=270, linear_3d=1000, fill_3d=380)
    krylov_footprint = Footprint(linear_3d=2500)
    mixed_footprint = Footprint(fill_2d=1400, linear_3d=2000, fill_3d=3300)

    def __init__(self, problem: "Problem") -> None:
        mesh = problem.mesh
        if mesh.geometric_dimension == 1:
            raise InputError("equation", "a flow needs a mesh in 2D or 3D; in 1D its velocity is a constant")
        degree = problem.degree or self.default_degree
        if degree < 2:
            raise InputError("degree", "is that of the velocity in a flow, and must be 2 or 3")
        velocities = fd.VectorFunctionSpace(mesh, "CG", degree)
        self._pressures = fd.FunctionSpace(mesh, "CG", degree - 1)
        boundary = boundary_of(problem, velocities)
        super().__init__(velocities * self._pressures, Quadrature(mesh, degree), boundary)
        self.require_memory(saddle=False)  # before the hydrostatic pressure is solved for
        self._viscosity = problem.viscosity or 1.0
        self._nu = Parameter(self._viscosity)  # continuation changes it
        self.nullspace = self._constant_pressures()

        self._hydrostatic_pressure = np.zeros(self.dofs.size - self.state_size)
        self._wall_load = np.zeros(self.state_size)
        self._varying_source: Source | None = None
        if (source := source_of(problem, self)) is not None:
            if holds_time(source.f):
                constant, varying = split_off_constant(source.f)
                self._varying_source = Source(varying, source.dx)
                source = Source(Parameter(constant), source.dx)
            balance = Hydrostatics(self, self._pressures).balance(source)
            self._hydrostatic_pressure = balance.pressure
            self._wall_load = balance.wall_load
            if balance.drives_flow:
                self.load = padded(balance.remainder, self.dofs.size)
        self.homogeneous = self.load is None and self._varying_source is None

    def residual(self, w: fd.Function, v: fd.Argument, g: fd.Function) -> ufl.Form:
        u, p = ufl.split(w)
        v, q = ufl.split(v)
        viscous = self._nu * ufl.inner(ufl.grad(u), ufl.grad(v))
        form = (viscous - p * ufl.div(v) - q * ufl.div(u)) * self.rules.for_stiffness()
        return form if self._varying_source is None else form - self._varying_source.tested_with(v)

    def extension(self) -> Equation:
        return Diffusion(self.rules, self.boundary)

    def current_viscosity(self) -> float:
        return float(self._nu)

    def dissipation(self, u: Expr) -> ufl.Form:
        return Parameter(self._viscosity / 2) * ufl.grad(u) ** 2 * self.rules.for_stiffness()

    def pressure(self, w: np.ndarray) -> fd.Function:
        return function_of(self._pressures, w[self.state_size :] + self._hydrostatic_pressure, "pressure")

    def hydrostatic_offset(self) -> np.ndarray:
        return np.pad(self._hydrostatic_pressure, (self.state_size, 0))

    def drag(self, w: fd.Function) -> tuple[ufl.Form, float]:
        """It is `traction.force_on` as a form, so it tests the momentum residual with the same function."""
        walls = self._controlled_walls
        test = self.drag_test()
        u, p = ufl.split(w)
        pressure = p + function_of(self._pressures, self._hydrostatic_pressure)
        traction = pseudo_traction(u, pressure, self._nu)
        rest = rest_of_total_force(u, self._nu, self.has_inertia)
        integrand = walls.on_part * (rest - traction)[0] + walls.on_walls * ufl.dot(
            traction, ufl.split(test)[0]
        )
        form = integrand * walls.ds - self.residual(w, test, w)
        return form, dot(self.comm, self._wall_load, flat(test)[: self.state_size])

    def drag_test(self) -> fd.Function:
        along_x = np.zeros((self.boundary.nodes.size, self.mesh.geometric_dimension))
        along_x[:, 0] = self._controlled_walls.shares
        return function_of(self.space, padded(along_x.ravel(), self.dofs.size))

    def wall_load(self) -> np.ndarray:
        return self._wall_load

    def wall_reaction(self, w: np.ndarray) -> WallReaction:
        unknowns = function_of(self.space, w)
        form = self.residual(unknowns, fd.TestFunction(self.space), unknowns)
        momentum = flat(fd.assemble(form))[: self.state_size] - self._wall_load
        reaction = np.where(self.dirichlet[: self.state_size], momentum, 0)
        dirichlet_nodes = self.boundary.control_nodes | self.boundary.fixed_nodes
        return WallReaction(
            self._viscosity,
            function_of(self.state_space, reaction, "reaction"),
            function_of(self.boundary.scalars, dirichlet_nodes, "held"),
            self.has_inertia,
        )

    @cached_property
    def _controlled_walls(self) -> Walls:
        boundary = self.boundary
        return Walls(
            boundary.scalars, boundary.control_nodes | boundary.fixed_nodes, boundary.controlled_facets
        )

    def _constant_pressures(self) -> list[NullMode]:
        """Return a null mode for each connected component of the domain that has no outflow."""
        dofs = Dofs(self._pressures, self.boundary.periodicity)
        components = ConnectedComponents(self._pressures, dofs)
        outflow_nodes = components.sums(nodes_on(self._pressures, self.boundary.free_facets))
        closed = np.flatnonzero(outflow_nodes == 0)
        return [self._constant_pressure(components.number == number, dofs) for number in closed]

    def _constant_pressure(self, component: np.ndarray, dofs: Dofs) -> NullMode:
        """The pressure gets the mean zero on the masked nodes, and the net flux ∫ div u must vanish there."""
        indicator = function_of(self._pressures, component)
        dx = self.rules.for_stiffness()
        weight = flat(fd.assemble(indicator * fd.TestFunction(self._pressures) * dx))
        flux = flat(fd.assemble(indicator * ufl.div(fd.TestFunction(self.state_space)) * dx))

        candidates = np.flatnonzero(component & dofs.distinct)
        first_rank = np.flatnonzero(self.comm.allgather(len(candidates)))[0]
        pinned = np.zeros(len(component), dtype=bool)
        if self.comm.rank == first_rank:
            pinned[candidates[0]] = True

        after_velocity = (self.state_size, 0)
        return NullMode(
            mode=np.pad(component.astype(float), after_velocity),
            weight=np.pad(weight, after_velocity),
            pinned=np.pad(dofs.most(pinned), after_velocity),
            row=flux,
            offset=dot(self.comm, flux, self.fixed_values()[: self.state_size]),
        )


class NavierStokes(Stokes):
    """The flow with its inertia. Where Newton's method needs it, it continues from a higher viscosity."""

    subject = "viscosity"
    has_inertia = True
    reduced_footprint = Footprint(fill_2d=350, linear_3d=1000, fill_3d=450)
    krylov_footprint = Footprint(linear_3d=4000)
    mixed_footprint = Footprint(fill_2d=2600, linear_3d=2000, fill_3d=3300)

    def residual(self, w: fd.Function, v: fd.Argument, g: fd.Function) -> ufl.Form:
        u = ufl.split(w)[0]
        inertia = ufl.inner(ufl.grad(u) * u, ufl.split(v)[0])
        return super().residual(w, v, g) + self.rules.integral(inertia)

    @contextmanager
    def continuation(self, parameter: float) -> Iterator[bool]:
        self._nu.assign(self._viscosity / parameter)
        try:
            yield True
        finally:
            self._nu.assign(self._viscosity)

    def no_state(self, reached: float, singular: bool) -> InputError:
        if self.step_inertia:
            return InputError("steps", "Newton's method finds no flow; take more steps, or refine the mesh")
        if reached:
            outcome = f"reached {self._viscosity / reached:.3g}"
        else:
            outcome = "found none at a higher one either"
        return InputError(
            self.subject,
            f"no steady flow was found at the viscosity {self._viscosity:.3g}; continuation in the viscosity "
            f"{outcome}. Refine the mesh, or raise the viscosity",
        )
