import dataclasses

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from helpers import mesh_named, nodal, problem_on, saddle

import dbc_reduced as dbc

methods = pytest.mark.parametrize("method", ["reduced", "mixed"])


def waves(mesh, count):
    return [
        (side, nodal(mesh, lambda x, y, k=k: np.cos(k * (x + y))))
        for k in range(count // 2)
        for side in (1, 3)
    ]


@methods
def test_two_neighbours_meet_in_their_mean(method):
    problem = problem_on(actuators=[("left", 1), ("top", 1)], lower=(2, 4), upper=(2, 4))
    solution = dbc.solve(problem, method=method)
    points = [[0, 0.5], [0, 1], [0.5, 1], [0, 0]]
    assert fd.PointEvaluator(problem.mesh, points).evaluate(solution.state) == pytest.approx([2, 3, 4, 2])
    figures = solution.summary()
    assert (figures["actuators"], figures["amplitudes"], figures["control_dofs"]) == (
        ["left", "top"],
        [2, 4],
        2,
    )
    assert (figures["control_min"], figures["control_max"], figures["active_upper"]) == (2, 4, 2)


@pytest.mark.parametrize("count", [2, 8])
@pytest.mark.parametrize("lam", [1, 1e-10])
@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"lower": -0.1, "source": 1.0, "reference": 0.2},
        {"reaction": lambda u: 30 * u, "control_norm": "seminorm"},
    ],
    ids=["plain", "bounded", "reaction"],
)
def test_a_linear_problem_takes_few_solves(count, lam, keywords):
    for name in ("square:8", "square:64"):
        mesh = mesh_named(name)
        comparison = dbc.compare(problem_on(mesh, lam=lam, actuators=waves(mesh, count), **keywords))
        assert comparison.agree and comparison.reduced.pde_solves <= 2 * count + 10


CASES = {
    "cubic": lambda mesh: {"reaction": lambda u: 10 * u**3, "upper": 0.05},
    "sensors": lambda mesh: {"target": None, "measurements": [[0.3, 0.4, 1], [0.7, 0.2, -1]], "lam": 1e-9},
    "robin": lambda mesh: {"robin": 0.1, "control_norm": "l2"},
    "a limit inside": lambda mesh: {"source": 5.0, "state_upper": 1.0},
    "a limit on the control nodes": lambda mesh: {"state_upper": 0.05},
    "many": lambda mesh: {
        "actuators": [(3, nodal(mesh, lambda x, y, k=k: np.cos(k * np.pi * x))) for k in range(9)]
    },
    "closed flow": lambda mesh: {
        "equation": "stokes",
        "target": (1, 0.3),
        "fixed": {"top,bottom": 0},
        "actuators": [("left", (1, 0)), ("right", (1, 0)), ("right", (0, 1))],
    },
}


@pytest.mark.parametrize("optimizer", ["preconditioned", "lbfgsb"])
@pytest.mark.parametrize("name", CASES)
def test_the_methods_agree(name, optimizer):
    mesh = mesh_named("square:8")
    comparison = dbc.compare(
        problem_on(mesh, **{"actuators": waves(mesh, 4)} | CASES[name](mesh)), optimizer=optimizer
    )
    assert comparison.agree, comparison
    assert comparison.reduced.amplitudes == pytest.approx(comparison.mixed.amplitudes, rel=1e-5, abs=1e-7)
    assert comparison.reduced.summary().get("state_violation", 0) < 1e-10


def test_lbfgsb_takes_as_few_solves():
    problem = problem_on(actuators=waves(mesh_named("square:8"), 4), lam=1e-6)
    assert dbc.solve(problem, optimizer="lbfgsb").pde_solves <= 18


def test_starts():
    mesh = mesh_named("square:8")
    problem = problem_on(mesh, actuators=waves(mesh, 4))
    solution = dbc.solve(problem)
    for initial in (solution, solution.amplitudes, solution.control):
        assert dbc.solve(problem, initial=initial).iterations == 0
    assert dbc.sweep(dataclasses.replace(problem, lower=(-1, -1, 0, 0)), [1, 1e-3]).converged


def test_the_reduced_functional_takes_the_amplitudes():
    mesh = mesh_named("square:8")
    problem = problem_on(mesh, saddle, actuators=waves(mesh, 2), reaction=lambda u: u**3)
    functional = dbc.reduced_functional(problem)
    point, direction = ([pyadjoint.AdjFloat(a) for a in pair] for pair in ((0.5, 1), (1, -2)))
    assert pyadjoint.taylor_to_dict(functional, point, direction)["R2"]["Rate"] == pytest.approx(
        [3] * 3, abs=0.1
    )


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (lambda x: {"actuators": [("left", x)]}, "the shape of left is zero"),
        (lambda x: {"actuators": [("right", fd.sin(np.pi * x))]}, "the shape of right is zero"),
        (lambda x: {"actuators": [("top", 1), ("top", x), ("top", 2 - x)]}, "linearly dependent.* top #3"),
        (lambda x: {"actuators": [("top", (1, 0))]}, "actuators: must be scalar"),
        (lambda x: {"actuators": ["top"]}, "actuators: expected a list of pairs"),
        (lambda x: {"actuators": [("tpo", 1)]}, "actuators: unknown tag"),
        (lambda x: {"actuators": [("top", 1)], "fixed": {"top": 0}}, "actuators: 'top' is also fixed"),
        (
            lambda x: {"actuators": [("top", 1)], "control_on": "left"},
            "control_on: does not go with actuators",
        ),
        (lambda x: {"actuators": [("top", 1)], "lower": (1, 2)}, "lower: has 2 entries for 1 actuator"),
        (lambda x: {"actuators": [("top", 1)], "upper": x}, "upper: .* plain numbers"),
        (lambda x: {"actuators": [("top", 1)], "lower": 2, "upper": 1}, "lower: is above upper by 1 .* top"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_named(keywords, message):
    with pytest.raises(dbc.InputError, match=message):
        problem_on(**keywords(fd.SpatialCoordinate(mesh_named("square:8"))[0]))
