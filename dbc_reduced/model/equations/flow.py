"""ν(∇u, ∇v) + ((∇u)u, v) − (p, div v) = (f, v) and (div u, q) = 0, on Taylor–Hood elements."""

from collections.abc import Iterator
from contextlib import contextmanager

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ...errors import InputError
from ...fem.algebra import dot, flat, function_of, padded
from ...fem.dofs import ConnectedComponents, Dofs
from ...fem.memory import available_memory
from ...fem.nodal import at_nodes
from ...fem.parallel import global_max
from ...fem.quadrature import Quadrature
from ...fem.spaces import nodes_on
from ...fem.traction import WallReaction
from ...fem.workarounds import Parameter
from ..statement import Statement
from .equation import CONTINUOUS_KEYWORDS, Equation, NullMode, boundary_of, source_of
from .scalar import Diffusion


class Stokes(Equation):
    takes = CONTINUOUS_KEYWORDS | {"source", "viscosity", "direction"}
    default_degree, has_vector_state = 2, True
    well_posed = solenoidal = True
    # The peak memory in 3D is a·N + b·N^(4/3) for N velocity unknowns. Measured on cubes, with a margin.
    state_bytes, saddle_bytes = (2e3, 420), (4e3, 3800)

    def __init__(self, statement: Statement) -> None:
        mesh, degree = statement.mesh, statement.degree or self.default_degree
        if degree < 2:
            raise InputError("degree", "is that of the velocity in a flow, and must be 2 or 3")
        velocities = fd.VectorFunctionSpace(mesh, "CG", degree)
        self._pressures = fd.FunctionSpace(mesh, "CG", degree - 1)
        super().__init__(
            velocities * self._pressures, Quadrature(mesh, degree), boundary_of(statement, velocities)
        )
        self.require_memory(saddle=False)
        self._viscosity = statement.viscosity or 1.0
        self._nu, self._source = Parameter(self._viscosity), source_of(statement, self)
        self.homogeneous = self._source is None
        if statement.source is not None:  # the pressure may balance all of it
            force = global_max(self.comm, abs(at_nodes("source", statement.source, velocities)))
            points = mesh.coordinates.dat.data_ro
            extent = max(global_max(self.comm, axis) + global_max(self.comm, -axis) for axis in points.T)
            self.negligible = 1e-7 * force * extent**2 / self._viscosity
        self.nullspace = self._closed_bodies()

    def residual(self, w: fd.Function, v: fd.Argument, g: fd.Function) -> ufl.Form:
        (u, p), (v, q) = ufl.split(w), ufl.split(v)
        form = self._nu * ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)
        form *= self.rules.for_stiffness()
        return form if self._source is None else form - ufl.inner(self._source[0], v) * self._source[1]

    def extension(self) -> Equation:
        return Diffusion(self.rules, self.boundary)

    def require_memory(self, saddle: bool) -> None:
        if self.mesh.geometric_dimension == 2:
            return
        count, (matrices, fill) = self.state_space.dim(), self.saddle_bytes if saddle else self.state_bytes
        needed = (self.rules.degree / 2) ** 2 * matrices * count + fill * count ** (4 / 3)
        if needed > (available := available_memory(self.comm)):
            raise InputError(
                "method" if saddle else "mesh",
                f"a 3D flow with {count:,} velocity unknowns needs about {needed / 2**30:.0f} GiB of memory"
                f"{' by the mixed method' * saddle}, and there are {available / 2**30:.0f} GiB; "
                "use a coarser mesh",
            )

    def dissipation(self, u: Expr) -> ufl.Form:
        return Parameter(self._viscosity / 2) * ufl.grad(u) ** 2 * self.rules.for_stiffness()

    def pressure(self, w: np.ndarray) -> fd.Function:
        return function_of(self._pressures, w[self.state_size :], "pressure")

    def wall_reaction(self, w: np.ndarray) -> WallReaction:
        unknowns, test = function_of(self.space, w), fd.TestFunction(self.space)
        residual = flat(fd.assemble(self.residual(unknowns, test, unknowns)))
        held = self.boundary.control_nodes | self.boundary.fixed_nodes
        return WallReaction(
            self._viscosity,
            function_of(self.state_space, (residual * self.dirichlet)[: self.state_size], "reaction"),
            function_of(self.boundary.scalars, held, "held"),
        )

    def _closed_bodies(self) -> list[NullMode]:
        """Without an outflow the pressure has a free constant, and the net flux must vanish."""
        boundary, dofs = self.boundary, Dofs(self._pressures, self.boundary.periodicity)
        bodies = ConnectedComponents(self._pressures, dofs)
        outflows = bodies.sums(nodes_on(self._pressures, boundary.free_facets))
        return [self._gauge(bodies.number == body, dofs) for body in np.flatnonzero(outflows == 0)]

    def _gauge(self, body: np.ndarray, dofs: Dofs) -> NullMode:
        one, dx = function_of(self._pressures, body), self.rules.for_stiffness()
        weight = flat(fd.assemble(one * fd.TestFunction(self._pressures) * dx))
        flux = flat(fd.assemble(one * ufl.div(fd.TestFunction(self.state_space)) * dx))
        candidates, pinned = np.flatnonzero(body & dofs.distinct), np.zeros(len(body), dtype=bool)
        if self.comm.rank == np.flatnonzero(self.comm.allgather(len(candidates)))[0]:
            pinned[candidates[0]] = True
        mode, weight, pinned = (
            np.pad(a, (self.state_size, 0)) for a in (1.0 * body, weight, dofs.most(pinned))
        )
        offset = dot(self.comm, padded(flux, self.dofs.size), self.fixed_values())
        return NullMode(mode, weight, pinned, flux, offset)


class NavierStokes(Stokes):
    subject = "viscosity"
    state_bytes = (2e3, 840)

    def residual(self, w: fd.Function, v: fd.Argument, g: fd.Function) -> ufl.Form:
        u, test = ufl.split(w)[0], ufl.split(v)[0]
        return super().residual(w, v, g) + self.rules.integral(ufl.inner(ufl.grad(u) * u, test))

    @contextmanager
    def continuation(self, share: float) -> Iterator[bool]:
        self._nu.assign(self._viscosity / share)
        try:
            yield True
        finally:
            self._nu.assign(self._viscosity)

    def no_state(self, share: float, singular: bool) -> InputError:
        reached = f"reached {self._viscosity / share:.3g}" if share else "found none at a higher one either"
        return InputError(
            self.subject,
            f"no steady flow was found at the viscosity {self._viscosity:.3g}; continuation in the viscosity "
            f"{reached}. Refine the mesh, or raise the viscosity",
        )
