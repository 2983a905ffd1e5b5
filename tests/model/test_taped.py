"""Objectives that leave UFL are taped, or refused."""

import dataclasses
import math

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from helpers import distance, mesh_named, nodal, saddle

import dbc_reduced as dbc

MESH = mesh_named("square:8")
SPACE, TARGET = fd.FunctionSpace(MESH, "CG", 1), nodal(MESH, saddle)
POINTS = [[0.3, 0.4], [0.7, 0.2]]


def solved(objective, **keywords):
    return dbc.solve(dbc.Problem(MESH, lam=1e-2, objective=objective, **keywords))


def at_points(u):
    return fd.interpolate(u, fd.FunctionSpace(fd.VertexOnlyMesh(MESH, POINTS), "DG", 0))


def by_a_solve(u):
    copy, v = fd.Function(SPACE), fd.TestFunction(SPACE)
    fd.solve((copy - u) * v * fd.dx == 0, copy, solver_parameters={"snes_type": "ksponly"})
    return 0.5 * (copy - TARGET) ** 2 * fd.dx


TRACKING = {
    "interpolate": lambda u: 0.5 * fd.Function(SPACE).interpolate(u - TARGET) ** 2 * fd.dx,
    "symbolic": lambda u: 0.5 * fd.interpolate(u - TARGET, SPACE) ** 2 * fd.dx,
    "assign": lambda u: 0.5 * fd.Function(SPACE).assign(u - TARGET) ** 2 * fd.dx,
    "half frozen": lambda u: 0.5 * (u - TARGET) * (fd.Function(SPACE).interpolate(u) - TARGET) * fd.dx,
    "number": lambda u: 0.5 * fd.assemble((u - TARGET) ** 2 * fd.dx),
    "solve": by_a_solve,
}


@pytest.mark.parametrize("name", TRACKING)
def test_tracking_by_any_route_gives_one_answer(name):
    exact = dbc.solve(dbc.Problem(MESH, target=TARGET, lam=1e-2, lower=-0.2), method="mixed")
    solution = solved(TRACKING[name], lower=-0.2)
    assert distance(solution, exact) < 1e-6 and solution.cost == pytest.approx(exact.cost, rel=1e-9)
    assert solution.pde_solves < 100


@pytest.mark.parametrize(
    "objective",
    [
        lambda u: 0.5 * (fd.assemble(u * fd.dx) - 2) ** 2,
        lambda u: 0.5 * (fd.assemble(u * fd.dx) - 2) * (u - 2) * fd.dx,
        lambda u: 0.5 * ((u - 2) ** 2 - (u - fd.assemble(u * fd.dx)) ** 2) * fd.dx,
    ],
    ids=["as a number", "as a factor", "in the integrand"],
)
def test_the_squared_error_of_the_mean(objective):
    """The optimum is the constant 2/(1 + λ)."""
    assert solved(objective).state.dat.data_ro == pytest.approx(2 / 1.01, rel=1e-6)


@pytest.mark.parametrize("carry_out", [fd.assemble, lambda symbol: symbol], ids=["assembled", "symbolic"])
def test_values_at_points(carry_out):
    exact = dbc.solve(dbc.Problem(MESH, lam=1e-2, measurements=[[*point, 1] for point in POINTS]))
    assert distance(solved(lambda u: 0.5 * (carry_out(at_points(u)) - 1) ** 2 * fd.dx), exact) < 1e-6


def test_taylor_rates():
    problem = dbc.Problem(MESH, lam=1, objective=lambda u: fd.assemble(fd.exp(u) * fd.dx) ** 2)
    rates = pyadjoint.taylor_to_dict(dbc.reduced_functional(problem), TARGET, nodal(MESH, np.hypot))
    assert min(rates["R1"]["Rate"]) > 1.95 and min(rates["R2"]["Rate"]) > 2.9


UNTAPED = {
    "float": lambda u: (u - 1 + float(fd.assemble(u * fd.dx))) ** 2 * fd.dx,
    "Constant": lambda u: (u - 1 + fd.Constant(fd.assemble(u * fd.dx))) ** 2 * fd.dx,
    "dat": lambda u: (u - 1 + u.dat.data_ro.max()) ** 2 * fd.dx,
    "array": lambda u: float(((u.dat.data_ro - 1) ** 2).sum()),
    "math": lambda u: math.exp(fd.assemble((u - 1) ** 2 * fd.dx)),
    "copy": lambda u: (fd.Function(SPACE, val=u.dat.data_ro.copy()) - 1) ** 2 * fd.dx + u * fd.dx,
    "branch": lambda u: (u - (50 if u.dat.data_ro.min() < 10 else 70)) ** 2 * fd.dx,
    "taped branch": lambda u: fd.assemble((u - (500 if fd.assemble(u * fd.dx) < 100 else 700)) ** 2 * fd.dx),
}


@pytest.mark.parametrize("name", UNTAPED)
def test_what_cannot_be_taped_is_refused(name):
    with pytest.raises(dbc.InputError, match="^objective: cannot be taped"):
        solved(UNTAPED[name])


def test_the_mixed_method_refuses_it_by_name():
    with pytest.raises(dbc.InputError, match="leaves UFL"):
        dbc.compare(dbc.Problem(MESH, lam=1, objective=TRACKING["number"]))


def test_its_data_are_copied_and_left_alone():
    goal, mesh_mark = fd.Function(SPACE), MESH.block_variable.checkpoint
    problems = []
    for value in (1, 2):
        goal.assign(value)
        problems.append(
            dbc.Problem(MESH, lam=1, objective=lambda u: 0.5 * fd.assemble((u - goal) ** 2 * fd.dx))
        )
    goal.assign(7)
    problems.append(dataclasses.replace(problems[0], lam=3))
    assert [dbc.solve(p).state.dat.data_ro.mean() for p in problems] == pytest.approx([0.5, 1, 0.25])
    assert goal.block_variable.checkpoint is None and MESH.block_variable.checkpoint is mesh_mark


@pytest.mark.parametrize("method", ["reduced", "mixed"])
def test_a_maximum_is_not_taken_for_the_optimum(method):
    """g = 0 is stationary. The minima are the constants with 4c² − 4 + λ = 0."""
    problem = dbc.Problem(MESH, lam=0.5, objective=lambda u: (u**2 - 1) ** 2 * fd.dx)
    assert abs(dbc.solve(problem, method=method).state.dat.data_ro) == pytest.approx(
        math.sqrt(3.5 / 4), rel=1e-6
    )
