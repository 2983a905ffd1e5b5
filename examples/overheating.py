"""An objective that is not quadratic: follow a target, and pay steeply for temperatures above a limit."""

import firedrake as fd

import dbc_reduced as dbc

LIMIT = 0.3
mesh = dbc.read_mesh("square:32")
x, y = fd.SpatialCoordinate(mesh)
target = x * (1 - y) - 0.35


def objective(u):
    return (0.5 * (u - target) ** 2 + 1e3 * fd.max_value(u - LIMIT, 0) ** 3) * fd.dx


for name, cost in {
    "tracking alone": {"target": target},
    "with the penalty": {"objective": objective},
}.items():
    solution = dbc.solve(dbc.Problem(mesh, lam=1e-3, lower=-0.3, **cost))
    print(f"{name}: hottest {solution.summary()['control_max']:.3f}, {solution.pde_solves} PDE solves")
