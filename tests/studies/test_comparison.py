from dataclasses import replace

import firedrake as fd
import pytest
from helpers import distance, mesh_named, problem_on

import dbc_reduced as dbc


def test_reports_differences_and_work():
    comparison = dbc.compare(problem_on(lower=0))
    assert comparison.agree and (comparison.reduced.method, comparison.mixed.method) == ("reduced", "mixed")
    assert list(comparison.differences) == ["state", "control", "adjoint", "cost", "active_set"]
    assert max(comparison.differences.values()) < 1e-6
    assert all(word in str(comparison) for word in ("pde_solves", "seconds", "The methods agree."))


def test_disagrees_with_a_loose_solve_that_converged():
    comparison = dbc.compare(problem_on(), tol=1e-2)
    assert comparison.reduced.converged and not comparison.agree and "disagree" in str(comparison)
    assert comparison.differences["state"] > 1e-5


def test_disagrees_with_an_unfinished_solve():
    with pytest.warns(dbc.ConvergenceWarning):
        comparison = dbc.compare(problem_on(lower=0), max_iterations=0)
    assert not comparison.agree and comparison.differences["active_set"] > 0


def test_the_differences_are_the_true_ones_for_a_state_far_below_its_data():
    comparison = dbc.compare(problem_on(lam=1e8, fixed={"top": 0}, control_norm="seminorm"), tol=1e-2)
    reduced = comparison.reduced
    mixed = comparison.mixed
    assert fd.norm(mixed.state) < 1e-8
    assert comparison.differences["state"] == pytest.approx(distance(reduced, mixed), rel=1e-6, abs=0)
    gap = fd.Function(mixed.adjoint.function_space()).assign(reduced.adjoint - mixed.adjoint)
    true_difference = fd.norm(gap, "H1") / fd.norm(mixed.adjoint, "H1")
    assert comparison.differences["adjoint"] == pytest.approx(true_difference, rel=1e-6, abs=0)


def compare_with_a_changed_answer(monkeypatch, problem, change):
    """The mixed method's answer, changed, stands for that of the reduced method."""
    right = dbc.solve(problem, method="mixed")
    answers = {"mixed": right, "reduced": change(right)}
    monkeypatch.setattr(
        "dbc_reduced.studies.comparison.solve", lambda problem, method="reduced", **options: answers[method]
    )
    return dbc.compare(problem)


@pytest.mark.parametrize(("lam", "agree"), [(1e-14, True), (1e-6, False)])
def test_rounding_may_explain_a_difference_of_costs_but_does_not_hide_it(monkeypatch, lam, agree):
    """A constant fits the sensors but for 1e-4 K, and the rest is nearly free."""
    readings = [[0.3, 0.4, 300.0], [0.6, 0.7, 300.0001], [0.2, 0.8, 300.0]]
    problem = problem_on(target=None, measurements=readings, lam=lam, control_norm="seminorm")
    comparison = compare_with_a_changed_answer(
        monkeypatch, problem, lambda right: replace(right, cost=1.008 * right.cost)
    )
    assert comparison.differences["cost"] == pytest.approx(0.008)
    assert comparison.agree == agree and ("rounding" in str(comparison)) == agree


@pytest.mark.parametrize("reaction", [None, lambda u: u**3], ids=["convex", "not convex"])
def test_local_optima_are_blamed_only_where_there_may_be_some(monkeypatch, reaction):
    def doubled(right):
        return replace(right, state=fd.Function(right.state.function_space()).assign(2 * right.state))

    comparison = compare_with_a_changed_answer(monkeypatch, problem_on(reaction=reaction), doubled)
    assert not comparison.agree and ("several optima" in str(comparison)) == (reaction is not None)


@pytest.mark.parametrize(
    ("keywords", "initial"),
    [
        ({"target": 0.0}, 5.0),
        ({"target": 3.0}, None),
        ({"target": 3.0, "control_norm": "seminorm"}, None),
        ({"target": -1.0, "source": 10.0, "lower": 0}, None),
    ],
    ids=["state", "adjoint", "cost", "control"],
)
def test_a_quantity_that_is_zero_to_rounding_makes_no_difference(keywords, initial):
    comparison = dbc.compare(problem_on(**keywords), initial=initial)
    assert comparison.agree and max(comparison.differences.values()) < 1e-6


def test_with_actuators_the_amplitudes_are_compared():
    problem = problem_on(target=1.0, actuators=[("left", 1), ("top", 1)], upper=(0.5, 9))
    with pytest.warns(dbc.ConvergenceWarning):
        comparison = dbc.compare(problem, initial=(0.25, 1), max_iterations=0)
    gap = abs(comparison.reduced.amplitudes - comparison.mixed.amplitudes).max()
    assert comparison.differences["control"] == pytest.approx(gap / comparison.mixed.amplitudes.max())
    assert comparison.differences["active_set"] == 1 and "1 actuators" in str(comparison)


@pytest.mark.parametrize("mesh", ["interval:1", "interval:20"])
@pytest.mark.parametrize(
    "keywords",
    [
        {"lower": 0.3},
        {"actuators": [("left", 2)], "convection": {"right": (3, 1)}, "state_upper": 0.7},
        {"target": None, "source": 8.0, "flux": {"right": 1}, "reference": 300, "state_upper": 300.5},
    ],
    ids=["bounded", "actuator", "no target"],
)
def test_the_methods_agree_on_an_interval(mesh, keywords):
    mesh = mesh_named(mesh)
    x = fd.SpatialCoordinate(mesh)[0]
    comparison = dbc.compare(dbc.Problem(mesh, lam=1e-2, **{"target": x * x} | keywords))
    assert comparison.agree and max(comparison.differences.values()) < 1e-6, comparison
