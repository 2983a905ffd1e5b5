"""The mixed method and `compare` in time."""

import json
from dataclasses import replace

import firedrake as fd
import numpy as np
import problems_in_time
import pytest
from helpers import mesh_named, python
from problems_in_time import flow, heat

import dbc_reduced as dbc
from dbc_reduced import t
from dbc_reduced.solution import details_of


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


def test_two_ranks_give_the_serial_answers():
    run = python(problems_in_time.__file__, ranks=2)
    assert run.returncode == 0, run.stderr
    figures = json.loads(run.stdout)
    assert all(figures[::4]) and figures == pytest.approx(problems_in_time.figures(), rel=1e-8)
