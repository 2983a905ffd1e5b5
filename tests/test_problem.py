import dataclasses

import firedrake as fd
import numpy as np
import pytest
from helpers import distance, mesh_named, nodal, problem_on, saddle

import dbc_reduced as dbc


def spoilt(value):
    return lambda mesh: nodal(mesh, lambda x, y: np.where(x + y == 0, value, 1.0))


BAD = [
    *(({"lam": lam}, "lam", "above 0") for lam in (0, -1, np.nan, np.inf, "1", True)),
    ({"target": np.nan}, "target", "NaN"),
    ({"target": spoilt(np.nan)}, "target", r"NaN at the node \(0, 0\)"),
    ({"target": "x"}, "target", "got str"),
    ({"target": None}, "target", "is needed"),
    ({"target": fd.SpatialCoordinate}, "target", "scalar"),
    ({"source": spoilt(np.inf)}, "source", "infinite"),
    ({"upper": spoilt(np.nan)}, "upper", "NaN"),
    ({"lower": 1, "upper": 0}, "lower", "above upper"),
    ({"lower": np.inf}, "lower", "no control can meet"),
    ({"lower": lambda mesh: nodal(mesh_named("square:2"), saddle)}, "lower", "another mesh"),
    ({"conductivity": 0}, "conductivity", "above 0"),
    ({"degree": 4}, "degree", "from 1 to 3"),
    ({"control_norm": "semi"}, "control_norm", "did you mean 'seminorm'"),
    ({"robin": 0.1}, "robin", "l2 or slobodeckij"),
    ({"control_on": "botom"}, "control_on", r"did you mean 'bottom'.*left \(1\), right \(2\)"),
    ({"control_on": 1, "fixed": {"left": 0}}, "control_on", "also fixed"),
    ({"fixed": {(1, 2, 3, 4): 0}}, "fixed", "no boundary node"),
    ({"observe": 7}, "observe", "no cell tags"),
    ({"objective": lambda mesh: lambda u: u}, "objective", "integral"),
]


@pytest.mark.parametrize(("arguments", "subject", "cause"), BAD)
def test_bad_data_are_named(arguments, subject, cause):
    mesh = mesh_named("square:8")
    arguments = {name: value(mesh) if callable(value) else value for name, value in arguments.items()}
    with pytest.raises(dbc.InputError, match=cause) as caught:
        dbc.Problem(mesh, **{"target": 1, "lam": 1} | arguments)
    assert caught.value.subject == subject


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: fd.ExtrudedMesh(fd.UnitSquareMesh(2, 2), 2), "extruded"),
        (lambda: fd.UnitIcosahedralSphereMesh(0), "no boundary"),
        (lambda: "square.msh", "read_mesh"),
    ],
)
def test_unsuitable_meshes_are_refused(make, cause):
    with pytest.raises(dbc.InputError, match=cause):
        dbc.Problem(make(), target=1, lam=1)


def test_problem_is_immutable_and_keeps_its_own_copy_of_the_data():
    mesh = mesh_named("square:8")
    target = nodal(mesh, saddle)
    problem = dbc.Problem(mesh, target=target, lam=1e-2)
    target.dat.data[:] = 7
    assert distance(dbc.solve(problem), dbc.solve(problem_on())) < 1e-12
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.lam = 2


def test_bounds_may_cross_by_rounding():
    mesh = mesh_named("square:8")
    solution = dbc.solve(problem_on(lower=0, upper=nodal(mesh, lambda x, y: -np.sin(np.pi * (x + 1)))))
    assert solution.converged and solution.summary()["control_min"] == 0
