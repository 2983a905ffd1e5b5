"""The mixed method and `compare` in time."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
import ufl
from helpers import mesh_named

import dbc_reduced as dbc
from dbc_reduced import t
from dbc_reduced.solution import details_of

CN = "crank-nicolson"


def heat(case, amplitude=1):
    mesh = mesh_named("square:3")
    x, y = fd.SpatialCoordinate(mesh)
    readings = [[0.1, 0.3, 0.4, 0.2], [0.55, 0.3, 0.4, -0.1], [1.0, 0.8, 0.6, 0.3]]
    keywords = {
        "one step": {"time": dbc.Time(1, 1, CN, initial_state=0.1, smoothing=0.3)},
        "bounds": {"upper": 0.1 + 0.2 * t, "reference": 0.2 * t, "time": dbc.Time(1, 5, smoothing=0.3)},
        "robin": {"robin": 0.1, "control_norm": "l2", "time": dbc.Time(1, 4, CN, initial_state=0.1)},
        "sensors": {"measurements": readings, "time": dbc.Time(1, 4, CN, final_target=0.3)},
        "nonlinear": {
            "reaction": lambda u: u**3,
            "reference": "fixed",
            "fixed": {"right": t * x / 8},
            "time": dbc.Time(1, 4, CN),
        },
        "actuators": {
            "actuators": [("left", 1), ("top", 1)],
            "convection": {"right": (2 + t, t / 8)},
            "state_upper": 0.05 + t / 20,
            "time": dbc.Time(1, 4, CN),
        },
    }[case]
    target = fd.Constant(amplitude) * (t * x * (1 - y / 2) - 0.35 * ufl.sin(3 * t))
    return dbc.Problem(mesh, target=target, lam=1e-2, **keywords)


def flow(case):
    """Where the bounds meet, no control is free to change that level's net flux."""
    mesh = mesh_named("square:3")
    x, y = fd.SpatialCoordinate(mesh)
    gap = 0.3 * (t - 2 / 3) ** 2
    channel = {"control_on": "bottom", "fixed": {"left": (4 * t * y * (1 - y), 0), "top": (0, 0)}}
    keywords = {
        "closed": {"target": (t * x * y, t * (x - y * y)), "lower": -gap, "upper": gap},
        "zero net flux": {"objective": "dissipation", "zero_net_flux": True, "lower": -gap, "upper": gap}
        | channel,
    }[case]
    return dbc.Problem(mesh, equation="stokes", viscosity=0.1, lam=1e-2, time=dbc.Time(1, 3, CN), **keywords)


def levels(solution, name):
    return np.array(details_of(solution).levels.values[name])


def assert_same(comparison, *names):
    assert comparison.agree and max(comparison.differences.values()) < 1e-6, comparison
    for name in names:
        mixed = levels(comparison.mixed, name)
        assert abs(levels(comparison.reduced, name) - mixed).max() < 1e-5 * abs(mixed).max()


@pytest.mark.parametrize(
    ("case", "names"),
    [
        ("one step", []),
        ("bounds", ["multiplier"]),
        ("robin", []),
        ("sensors", []),
        ("nonlinear", []),
        ("actuators", []),
    ],
)
def test_the_methods_agree_on_heat(case, names):
    assert_same(dbc.compare(heat(case)), *names)


@pytest.mark.parametrize("case", ["closed", "zero net flux"])
def test_the_methods_agree_on_a_flow(case):
    comparison = dbc.compare(flow(case))
    assert comparison.agree, comparison
    mixed = levels(comparison.mixed, "pressure")
    assert levels(comparison.reduced, "pressure") == pytest.approx(mixed, abs=1e-5 * abs(mixed).max())


def test_newtons_method_has_the_exact_hessian():
    """It then converges quadratically, though the second derivative of each level enters two steps."""
    solution = dbc.solve(heat("nonlinear", amplitude=10), method="mixed")
    residuals = [entry.residual for entry in solution.history]
    assert solution.converged and len(residuals) > 3
    assert residuals[-2] < 10 * residuals[-3] ** 2


def test_a_difference_at_one_early_level_counts_with_its_weight(monkeypatch):
    problem = heat("robin")
    right = dbc.solve(problem, method="mixed")
    stored = details_of(right).levels
    states = list(stored.values["state"])
    states[1] = 1.001 * states[1]
    wrong = right._with_levels(replace(stored, values=stored.values | {"state": states}))
    answers = {"mixed": right, "reduced": wrong}
    monkeypatch.setattr(
        "dbc_reduced.studies.comparison.solve", lambda problem, method="reduced", **options: answers[method]
    )
    comparison = dbc.compare(problem)
    squares = np.array([fd.norm(right.at(time).state, "H1") ** 2 for time in right.times]) * [1, 2, 2, 2, 1]
    assert not comparison.agree
    assert comparison.differences["state"] == pytest.approx(0.001 * np.sqrt(squares[1] / squares.sum()))


def test_a_system_that_cannot_fit_is_refused_before_any_solve(monkeypatch):
    problem = dbc.Problem(mesh_named("square:16"), target=1.0, lam=1, time=dbc.Time(1, 40))
    monkeypatch.setattr("dbc_reduced.mixed.size.available_memory", lambda comm: 2e8)
    solves = []
    for call in (dbc.compare, lambda *problem, **options: dbc.solve(*problem, method="mixed", **options)):
        with pytest.raises(dbc.InputError, match=r"^method: .* 40 steps of 545 unknowns .* about 0\.3\d+ GB"):
            call(problem, callback=solves.append)
    assert not solves


def test_a_datum_that_is_not_finite_is_named_with_its_time():
    problem = replace(heat("bounds"), source=1 / (t - 0.5), time=dbc.Time(1, 2))
    with pytest.raises(dbc.InputError, match=r"^source: at t = 0\.5"):
        dbc.solve(problem, method="mixed")
