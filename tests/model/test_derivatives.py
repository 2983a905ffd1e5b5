"""Taylor tests of the gradient and the Hessian that UFL derives for each equation."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import div, dx, grad, inner, sym
from helpers import mesh_named, nodal, saddle

import dbc_reduced as dbc


def conduction(u, v):
    return ((1 + u**2) * inner(grad(u), grad(v)) - 4 * v) * dx


def elasticity(u, v):
    return (2 * inner(sym(grad(u)), sym(grad(v))) + 3 * div(u) * div(v) + v[1]) * dx


OPEN = {"fixed": {"left": (1, 0), "top": 0}, "control_on": "bottom"}
QUADRATIC = {
    "advection": {"advection": (6, 3)},
    "supg": {"advection": (60, 30), "supg": True, "source": 1},
    "indefinite reaction": {"reaction": lambda u: -30 * u},
    "own vector": {"equation": elasticity, "target": (1, 2), **OPEN},
    "stokes, closed": {"equation": "stokes", "target": (1, 2)},
    "stokes, open": {"equation": "stokes", "objective": "dissipation", "target": None, **OPEN},
    "raviart-thomas": {"discretisation": "raviart-thomas", "control_norm": "l2", "source": 1},
    "interior-penalty": {"discretisation": "interior-penalty", "control_norm": "l2", "source": 1},
}
NONLINEAR = {
    "cubic reaction": {"reaction": lambda u: 10 * u**3},
    "supg with a cubic reaction": {"advection": (60, 30), "supg": True, "reaction": lambda u: 10 * u**3},
    "own scalar": {"equation": conduction},
    "navier-stokes, closed": {"equation": "navier-stokes", "viscosity": 0.1, "target": (1, 2)},
    "navier-stokes, along a direction": {
        "equation": "navier-stokes",
        "viscosity": 0.1,
        "objective": "vorticity",
        "target": None,
        "direction": (1, 2),
        **OPEN,
    },
}


def remainders(keywords, steps):
    """Of Taylor's polynomials of degree 1 and 2, relative to the cost, at a random control."""
    mesh, generator = mesh_named("square:4"), np.random.default_rng(0)
    problem = dbc.Problem(mesh, lam=1e-2, **{"target": nodal(mesh, saddle)} | keywords)
    functional = dbc.reduced_functional(problem)
    g, d, trial = (fd.Function(functional.controls[0].control.function_space()) for _ in range(3))
    g.dat.data[:], d.dat.data[:] = generator.uniform(0, 1, (2, *g.dat.data_ro.shape))
    cost = functional(g)
    slope = np.vdot(functional.derivative().dat.data_ro, d.dat.data_ro)
    curvature = np.vdot(functional.hessian(d).dat.data_ro, d.dat.data_ro)
    first = []
    for step in steps:
        trial.dat.data[:] = g.dat.data_ro + step * d.dat.data_ro
        first.append(functional(trial) - cost - step * slope)
    return abs(np.array(first)) / cost, abs(first - steps**2 / 2 * curvature) / cost


def rates(values):
    return -np.diff(np.log2(values))


@pytest.mark.parametrize("name", QUADRATIC)
def test_a_linear_equation_leaves_no_second_remainder(name):
    first, second = remainders(QUADRATIC[name], 0.5 ** np.arange(3))
    assert rates(first) == pytest.approx([2, 2], abs=1e-6)
    assert second.max() < 1e-12


@pytest.mark.parametrize("name", NONLINEAR)
def test_a_nonlinear_equation_has_the_rates_two_and_three(name):
    first, second = remainders(NONLINEAR[name], 0.01 * 0.5 ** np.arange(3))
    assert rates(first) == pytest.approx([2, 2], abs=0.02)
    assert rates(second) == pytest.approx([3, 3], abs=0.05)
