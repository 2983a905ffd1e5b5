"""The cost and gradient of `reduced_functional`, against a stock tape of Firedrake's own `solve` blocks.

Each cost is written out here as a user of pyadjoint would write it, with no form taken from the package.
"""

from dataclasses import dataclass, field
from functools import partial

import firedrake as fd
import numpy as np
import pytest
from firedrake import avg, div, dot, dS, ds, dx, grad, inner, jump
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
from pyadjoint import set_working_tape

import dbc_reduced as dbc

CELLS = 4
MESH = fd.UnitSquareMesh(CELLS, CELLS, diagonal="crossed")
X, Y = fd.SpatialCoordinate(MESH)
NORMAL = fd.FacetNormal(MESH)
LEFT, BOTTOM, TOP = 1, 3, 4
EXACT = dx(degree=6)
NEWTON = {"snes_rtol": 1e-13, "ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}

LAM = 0.03
TARGET = X * (1 - Y) - 0.35
SOURCE = 1 + 3 * X
VELOCITY = fd.as_vector([30 * Y, 10 - 5 * X])
SCALARS = fd.FunctionSpace(MESH, "CG", 1)
VECTORS = fd.VectorFunctionSpace(MESH, "CG", 2)


def solved(space, residual, conditions=()):
    w = fd.Function(space)
    fd.solve(residual(w, fd.TestFunction(space)) == 0, w, conditions, solver_parameters=NEWTON)
    return w


def tracking(u):
    return fd.assemble(0.5 * (u - TARGET) ** 2 * EXACT)


def h1_regularisation(space, conditions, kappa=1):
    extension = solved(space, lambda e, v: kappa * inner(grad(e), grad(v)) * EXACT, conditions)
    return fd.assemble(LAM / 2 * (extension**2 + grad(extension) ** 2) * EXACT)


def l2_regularisation(g):
    return fd.assemble(LAM / 2 * g**2 * ds)


def poisson(u, v):
    return (inner(grad(u), grad(v)) - SOURCE * v) * EXACT


def conduction(u, v):
    return ((1 + X) * inner(grad(u), grad(v)) - SOURCE * v) * EXACT


def advection(u, v):
    return poisson(u, v) + dot(VELOCITY, grad(u)) * v * EXACT


def streamline_diffusion(u, v):
    """Each cell's longest edge is a side of its square, and τ is taken at its centroid."""
    h = 1 / CELLS
    tau = fd.Function(fd.FunctionSpace(MESH, "DG", 0))
    tau.interpolate((4 * VELOCITY**2 / h**2 + (12 / h**2) ** 2) ** -0.5)
    return advection(u, v) + tau * (dot(VELOCITY, grad(u)) - SOURCE) * dot(VELOCITY, grad(v)) * EXACT


def reaction(u, v):
    return poisson(u, v) + 10 * u**3 * v * EXACT


def nonlinear_conduction(u, v):
    return ((1 + u**2) * inner(grad(u), grad(v)) - 4 * v) * EXACT


def scalar_cost(residual, g, kappa=1):
    condition = fd.DirichletBC(SCALARS, g, "on_boundary")
    return tracking(solved(SCALARS, residual, condition)) + h1_regularisation(SCALARS, condition, kappa)


def robin_cost(g):
    u = solved(SCALARS, lambda u, v: poisson(u, v) + (u - g) / 0.1 * v * ds)
    return tracking(u) + l2_regularisation(g)


def flow_cost(convection, g):
    """The bottom is controlled, the left side and the top are fixed, and the right side is the outflow."""
    space = VECTORS * fd.FunctionSpace(MESH, "CG", 1)

    def residual(w, test):
        u, p = fd.split(w)
        v, q = fd.split(test)
        stokes = 0.2 * inner(grad(u), grad(v)) - p * div(v) - q * div(u)
        return (stokes + convection * inner(dot(grad(u), u), v)) * EXACT

    def conditions(velocities, inflow):
        parts = [(g, BOTTOM), (fd.Constant(inflow), LEFT), (fd.Constant((0, 0)), TOP)]
        return [fd.DirichletBC(velocities, value, side) for value, side in parts]

    u = fd.split(solved(space, residual, conditions(space.sub(0), (1, 0))))[0]
    dissipation = fd.assemble(0.2 / 2 * grad(u) ** 2 * EXACT)
    return dissipation + h1_regularisation(VECTORS, conditions(VECTORS, (0, 0)))


def raviart_thomas_cost(g):
    def residual(w, test):
        sigma, u = fd.split(w)
        tau, v = fd.split(test)
        inside = inner(sigma, tau) - u * div(tau) + (div(sigma) - SOURCE) * v
        return inside * EXACT + g * dot(tau, NORMAL) * ds

    w = solved(fd.FunctionSpace(MESH, "RT", 1) * fd.FunctionSpace(MESH, "DG", 0), residual)
    return tracking(fd.split(w)[1]) + l2_regularisation(g)


def interior_penalty_cost(g):
    def residual(u, v):
        weight = 10 / fd.FacetArea(MESH)
        between = avg(weight) * jump(u) * jump(v)
        between -= dot(avg(grad(u)), jump(v, NORMAL)) + dot(avg(grad(v)), jump(u, NORMAL))
        outside = weight * (u - g) * v - dot(grad(u), NORMAL) * v - dot(grad(v), NORMAL) * (u - g)
        return poisson(u, v) + between * dS + outside * ds

    return tracking(solved(fd.FunctionSpace(MESH, "DG", 1), residual)) + l2_regularisation(g)


@dataclass
class Case:
    """`cost` takes the control. Its gradient counts on the `controlled` nodes that are not `fixed`."""

    cost: object
    keywords: dict
    controlled: object = "on_boundary"
    fixed: list = field(default_factory=list)


PLAIN = {"target": TARGET, "source": SOURCE}
L2 = PLAIN | {"control_norm": "l2"}
CHANNEL = {
    "objective": "dissipation",
    "viscosity": 0.2,
    "control_on": BOTTOM,
    "fixed": {LEFT: (1, 0), TOP: 0},
}
CASES = {
    "poisson": Case(partial(scalar_cost, poisson), PLAIN),
    "conductivity": Case(partial(scalar_cost, conduction, kappa=1 + X), PLAIN | {"conductivity": 1 + X}),
    "advection": Case(partial(scalar_cost, advection), PLAIN | {"advection": VELOCITY}),
    "supg": Case(partial(scalar_cost, streamline_diffusion), PLAIN | {"advection": VELOCITY, "supg": True}),
    "reaction": Case(partial(scalar_cost, reaction), PLAIN | {"reaction": lambda u: 10 * u**3}),
    "robin": Case(robin_cost, L2 | {"robin": 0.1}),
    "own": Case(
        partial(scalar_cost, nonlinear_conduction), {"target": TARGET, "equation": nonlinear_conduction}
    ),
    "stokes": Case(partial(flow_cost, 0), CHANNEL | {"equation": "stokes"}, BOTTOM, [LEFT]),
    "navier-stokes": Case(partial(flow_cost, 1), CHANNEL | {"equation": "navier-stokes"}, BOTTOM, [LEFT]),
    "raviart-thomas": Case(raviart_thomas_cost, L2 | {"discretisation": "raviart-thomas"}),
    "interior-penalty": Case(interior_penalty_cost, L2 | {"discretisation": "interior-penalty"}),
}


def stock_cost_and_gradient(cost, g):
    with set_working_tape() as tape:
        continue_annotation()
        try:
            value = cost(g)
            functional = ReducedFunctional(value, Control(g), tape=tape)
        finally:
            pause_annotation()
        return float(value), functional.derivative().dat.data_ro


@pytest.mark.parametrize("name", CASES)
@pytest.mark.filterwarnings("ignore:the cell Péclet")
def test_the_gradient_is_that_of_a_stock_tape(name):
    case = CASES[name]
    functional = dbc.reduced_functional(dbc.Problem(MESH, lam=LAM, **case.keywords))
    space = functional.controls[0].control.function_space()
    g = fd.Function(space)
    g.dat.data[:] = np.random.default_rng(0).uniform(-0.5, 1, g.dat.data_ro.shape)
    cost = float(functional(g))
    gradient = functional.derivative().dat.data_ro

    stock_cost, stock_gradient = stock_cost_and_gradient(case.cost, g.copy(deepcopy=True))
    # A stock tape credits a corner to each condition that names it, even where a later one overrides it.
    nodes = fd.DirichletBC(space, 0, case.controlled).nodes
    for side in case.fixed:
        nodes = np.setdiff1d(nodes, fd.DirichletBC(space, 0, side).nodes)
    expected = np.zeros_like(stock_gradient)
    expected[nodes] = stock_gradient[nodes]
    assert cost == pytest.approx(stock_cost, rel=1e-10)
    assert abs(gradient - expected).max() < 1e-9 * abs(expected).max()
