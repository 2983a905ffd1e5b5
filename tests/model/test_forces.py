"""The total force, drag, objectives of the pressure, zero net flux, and the named directions."""

import dataclasses

import firedrake as fd
import numpy as np
import pytest
from helpers import ROOT, distance, mesh_named

import dbc_reduced as dbc

methods = pytest.mark.parametrize("method", ["reduced", "mixed"])


def channel(mesh="square:4", **keywords):
    mesh = mesh_named(mesh)
    y = fd.SpatialCoordinate(mesh)[1]
    fixed = {"left": (4 * y * (1 - y), 0), "top": 0}
    data = {"equation": "stokes", "lam": 0.1, "control_on": "bottom", "objective": "dissipation"}
    return dbc.Problem(mesh, fixed=fixed, **data | keywords)


def held_at(mesh, velocity, **keywords):
    return dbc.solve(dbc.Problem(mesh, target=0, lam=1, lower=velocity, upper=velocity, **keywords))


def test_a_rigid_rotation_has_no_viscous_force():
    mesh = mesh_named("square:4")
    x, y = fd.SpatialCoordinate(mesh)
    solution = held_at(mesh, (-y, x), equation="stokes")
    assert solution.force("bottom") == pytest.approx([-1, 0], abs=1e-12)
    assert solution.force("bottom", total=True) == pytest.approx([0, 0], abs=1e-12)


def test_the_total_force_is_what_a_control_volume_loses():
    """The cylinder blows and sucks. A test function that fades out around it marks the volume."""
    mesh = mesh_named(str(ROOT / "examples/cylinder.msh"))
    x, y = fd.SpatialCoordinate(mesh)
    jets = [("cylinder", fd.as_vector([0.2 + 2 * (y - 0.5) - 2 * (x - 0.8), 3 * (x - 0.8) - 2 * (y - 0.5)]))]
    fixed = {"inlet": (4 * y * (1 - y), 0), "walls": 0}
    data = {
        "viscosity": 0.01,
        "fixed": fixed,
        "actuators": jets,
        "lower": 1,
        "upper": 1,
        "control_norm": "l2",
    }
    solution = dbc.solve(dbc.Problem(mesh, equation="navier-stokes", objective="drag", lam=1, **data))
    u, p = solution.state, solution.pressure
    fading = fd.min_value(1, fd.max_value(0, (0.45 - fd.sqrt((x - 0.8) ** 2 + (y - 0.5) ** 2)) / 0.2))
    volume = fd.Function(p.function_space()).interpolate(fading)
    momentum = fd.outer(u, u) - 0.02 * fd.sym(fd.grad(u)) + p * fd.Identity(2)
    lost = [fd.assemble(fd.dot(momentum[i, :], fd.grad(volume)) * fd.dx) for i in range(2)]
    total = solution.force("cylinder", total=True)
    assert total == pytest.approx(lost, abs=2e-3 * np.linalg.norm(lost))
    assert np.linalg.norm(total - solution.force("cylinder")) > 0.02 * np.linalg.norm(lost)
    assert solution.summary()["tracking_cost"] == pytest.approx(total[0], rel=1e-10)


@pytest.mark.parametrize("equation", ["stokes", "navier-stokes"])
def test_drag_is_the_total_force_on_the_control(equation):
    problem = channel(equation=equation, objective="drag", lam=10, source=(1, -9.81), zero_net_flux=True)
    comparison = dbc.compare(problem)
    assert comparison.agree, comparison
    for solution in (comparison.reduced, comparison.mixed):
        assert solution.summary()["tracking_cost"] == pytest.approx(solution.force("bottom", total=True)[0])
        # The corner's basis function reaches into the outflow, where its integral is h/6.
        corner = fd.PointEvaluator(problem.mesh, [(1, 0)]).evaluate(solution.state)[0]
        assert fd.assemble(solution.state[1] * fd.ds(3)) == pytest.approx(corner[0] / 24, abs=1e-12)


@pytest.mark.parametrize("closed", [False, True])
def test_an_objective_of_the_pressure(closed):
    mesh = mesh_named("square:4")
    x = fd.SpatialCoordinate(mesh)[0]

    def objective(u, p):
        return (p - 1 - x) ** 2 / 2 * fd.dx + u**2 / 2 * fd.dx + p * fd.ds(1)

    parts = {"control_on": None} if closed else {}
    problem = dataclasses.replace(channel(objective=objective, source=(0, -2), **parts), lam=0.2)
    comparison = dbc.compare(problem)
    assert comparison.agree, comparison
    for solution in (comparison.reduced, comparison.mixed):
        value = fd.assemble(objective(solution.state, solution.pressure))
        assert solution.summary()["tracking_cost"] == pytest.approx(value)


@methods
def test_named_directions(method):
    for name, vector in (("normal", (0, 1)), ("tangent", (-1, 0))):
        named, given = (dbc.solve(channel(direction=d, upper=0.01), method=method) for d in (name, vector))
        assert distance(named, given) < 1e-7


def test_a_tangential_control_turns_a_disk():
    mesh = dbc.read_mesh("disk:3", degree=2)
    solution = held_at(mesh, 1, equation="stokes", direction="tangent")
    x, y = fd.SpatialCoordinate(mesh)
    assert fd.errornorm(fd.as_vector([y, -x]), solution.state) < 1e-3


def test_a_shape_may_hold_the_normal():
    inwards = -fd.FacetNormal(mesh_named("square:4"))
    ours, theirs = (dbc.solve(channel(control_on=None, actuators=[("bottom", s)])) for s in (inwards, (0, 1)))
    assert ours.amplitudes == pytest.approx(theirs.amplitudes)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"zero_net_flux": True, "direction": (0, 1), "lower": 0.1}, "lower: zero_net_flux cannot be met"),
        ({"zero_net_flux": True, "control_on": None}, "zero_net_flux: zero_net_flux cannot be met"),
        ({"zero_net_flux": "yes"}, "must be True or False"),
        ({"direction": "inwards"}, "direction: expected a datum or 'normal' or 'tangent'"),
        ({"objective": lambda u, p, q: p * fd.dx}, "objective: must take the state alone"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_named(keywords, message):
    with pytest.raises(dbc.InputError, match=message):
        channel(**keywords)


@pytest.mark.parametrize(
    "keywords", [{"objective": "drag"}, {"zero_net_flux": True}, {"direction": "normal"}], ids=str
)
def test_these_need_a_flow(keywords):
    with pytest.raises(dbc.InputError, match=next(iter(keywords))):
        dbc.Problem(mesh_named("square:4"), target=0, lam=1, **keywords)


def test_a_driven_cavity_has_zero_net_flux_by_itself():
    mesh = mesh_named("square:4")
    x = fd.SpatialCoordinate(mesh)[0]
    data = {
        "equation": "stokes",
        "objective": "vorticity",
        "fixed": {"top": (0.3 * x * (1 - x), 0)},
        "lam": 0.1,
    }
    asked, plain = (dbc.solve(dbc.Problem(mesh, zero_net_flux=flag, **data)) for flag in (True, False))
    assert distance(asked, plain) < 1e-12
