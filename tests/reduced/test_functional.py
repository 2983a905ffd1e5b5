import gc
import re

import firedrake as fd
import firedrake.adjoint  # lets the stock solve tape its numbers
import numpy as np
import pyadjoint
import pytest
from helpers import mesh_named, nodal, problem_on, python, saddle

import dbc_reduced as dbc


def wave(x, y):
    return np.cos(3 * x + y)


@pytest.mark.parametrize(
    "keywords",
    [{}, {"control_norm": "slobodeckij", "robin": 0.1}, {"fixed": {"left": 1}, "source": 2}],
    ids=str,
)
def test_taylor_rate_is_two(keywords):
    mesh, functional = mesh_named("square:8"), dbc.reduced_functional(problem_on(**keywords))
    assert pyadjoint.taylor_test(functional, nodal(mesh, saddle), nodal(mesh, wave)) == pytest.approx(
        2, abs=0.01
    )


def test_second_order_taylor_rate_is_three():
    mesh = mesh_named("square:8")
    functional = dbc.reduced_functional(
        dbc.Problem(mesh, lam=1, objective=lambda u: (fd.exp(u) - 3 * u) * fd.dx)
    )
    rates = pyadjoint.taylor_to_dict(functional, nodal(mesh, saddle), nodal(mesh, wave))
    assert rates["R2"]["Rate"] == pytest.approx([3] * 3, abs=0.05)


def test_block_matches_the_stock_taped_solve():
    mesh, problem = mesh_named("square:8"), problem_on()
    g, direction = nodal(mesh, lambda x, y: x * x - y), nodal(mesh, wave)
    space = g.function_space()
    with pyadjoint.set_working_tape() as tape:
        pyadjoint.continue_annotation()
        try:
            u, v = fd.Function(space), fd.TestFunction(space)
            fd.solve(
                fd.inner(fd.grad(u), fd.grad(v)) * fd.dx == 0, u, fd.DirichletBC(space, g, "on_boundary")
            )
            cost = fd.assemble(((u - problem.target) ** 2 + 1e-2 * (u**2 + fd.grad(u) ** 2)) / 2 * fd.dx)
            stock = pyadjoint.ReducedFunctional(cost, pyadjoint.Control(g), tape=tape)
        finally:
            pyadjoint.pause_annotation()
    ours = dbc.reduced_functional(problem)
    assert ours(g) == pytest.approx(float(cost), rel=1e-12)
    assert ours.derivative().dat.data_ro == pytest.approx(stock.derivative().dat.data_ro, abs=1e-13)
    assert ours.hessian(direction).dat.data_ro == pytest.approx(
        stock.hessian(direction).dat.data_ro, abs=1e-13
    )
    assert ours.tlm(direction) == pytest.approx(float(stock.tlm(direction)), rel=1e-10)


def live_functions():
    gc.collect()
    return sum(type(thing) in (fd.Function, fd.Cofunction) for thing in gc.get_objects())


def test_nothing_grows_over_200_evaluations():
    functional, g = dbc.reduced_functional(problem_on()), nodal(mesh_named("square:8"), wave)
    sizes = []
    for count in (5, 200):
        for _ in range(count):
            functional(g)
            functional.derivative()
        sizes.append((len(functional.tape.get_blocks()), live_functions()))
    assert sizes[1] == sizes[0]


def test_nothing_grows_over_50_solves():
    problem, sizes = problem_on(lower=2), []
    for count in (3, 50):
        for _ in range(count):
            dbc.solve(problem)
        sizes.append(live_functions())
    assert sizes[1] == sizes[0]


@pytest.mark.parametrize("optimizer", ["preconditioned", "lbfgsb"])
def test_every_evaluated_control_is_feasible(optimizer, monkeypatch):
    seen, call = [], pyadjoint.ReducedFunctional.__call__
    monkeypatch.setattr(
        pyadjoint.ReducedFunctional,
        "__call__",
        lambda self, x: seen.append(x.values.copy()) or call(self, x),
    )
    dbc.solve(problem_on(lower=0.05, upper=0.2), optimizer=optimizer)
    controls = np.array(seen)
    assert len(seen) > 3 and (controls.min(), controls.max()) == (0.05, 0.2)


OPTIMISERS = """
import firedrake as fd, pyadjoint, dbc_reduced as dbc
mesh = dbc.read_mesh("square:4")
problem = dbc.Problem(mesh, target=fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(3), lam=0.5)
for method in ("Newton-CG", "L-BFGS-B", "TAO"):
    functional = dbc.reduced_functional(problem)
    if method == "TAO":
        g = pyadjoint.TAOSolver(pyadjoint.MinimizationProblem(functional), {"tao_type": "nls"}).solve()
    else:
        g = pyadjoint.minimize(functional, method=method, tol=1e-12)
    print("cost", functional(g))
"""


def test_pyadjoints_own_optimisers_take_it_as_it_comes():
    run = python("-c", OPTIMISERS)
    assert run.returncode == 0, run.stderr
    assert [float(cost) for cost in re.findall(r"cost (\S+)", run.stdout)] == pytest.approx([1.5] * 3)
