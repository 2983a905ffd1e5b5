import firedrake as fd
import numpy as np
import pytest
from helpers import boundary_nodes, distance, mesh_named, nodal, problem_on, saddle
from pyadjoint import taylor_test

import dbc_reduced as dbc

optimizers = pytest.mark.parametrize("optimizer", ["preconditioned", "lbfgsb"])


def overheating(**bounds):
    mesh = mesh_named("square:8")
    target = nodal(mesh, saddle)

    def objective(u):
        return (0.5 * (u - target) ** 2 + 100 * fd.max_value(u - 0.1, 0) ** 3) * fd.dx

    return dbc.Problem(mesh, lam=1e-3, objective=objective, **bounds)


def test_taylor_rate():
    mesh = mesh_named("square:8")
    point, direction = nodal(mesh, saddle), nodal(mesh, lambda x, y: np.cos(3 * x + y))
    assert taylor_test(dbc.reduced_functional(overheating()), point, direction) > 1.95


@optimizers
def test_kkt_conditions(optimizer):
    problem = overheating(lower=-0.3)
    solution = dbc.solve(problem, optimizer=optimizer)
    functional, nodes = dbc.reduced_functional(problem), boundary_nodes(solution)
    at_zero = abs(functional.derivative().dat.data_ro).max()
    functional(solution.control)
    gradient, held = functional.derivative().dat.data_ro[nodes], solution.active_lower.dat.data_ro[nodes] > 0
    assert held.any() and (gradient[held] > 0).all() and abs(gradient[~held]).max() < 1e-7 * at_zero
    assert 0.1 < solution.state.dat.data_ro.max() < 0.3  # 0.6 without the penalty


@optimizers
def test_tracking_as_an_objective_gives_the_default_answer(optimizer):
    mesh = mesh_named("square:8")
    target = nodal(mesh, saddle)
    problem = dbc.Problem(mesh, lam=1e-2, lower=0, objective=lambda u: 0.5 * (u - target) ** 2 * fd.dx)
    assert (
        distance(dbc.solve(problem, optimizer=optimizer), dbc.solve(problem_on(lower=0), method="mixed"))
        < 1e-6
    )


@optimizers
@pytest.mark.parametrize("initial", [-5.0, 30.0, 35.0])
def test_far_from_quadratic(optimizer, initial):
    """The optimum is the constant c with exp(c) − 3 + λc = 0."""
    problem = dbc.Problem(mesh_named("square:8"), lam=0.1, objective=lambda u: (fd.exp(u) - 3 * u) * fd.dx)
    c = dbc.solve(problem, optimizer=optimizer, initial=initial).state.dat.data_ro
    assert abs(np.exp(c) - 3 + 0.1 * c).max() < 1e-6
