"""What the mixed method claims, and what it returns where it cannot claim an optimum."""

import firedrake as fd
import numpy as np
import pytest
from hard_problems import hard_case, solve_case
from helpers import problem_on, saddle

import dbc_reduced as dbc
from dbc_reduced.history import UNDETERMINED


@pytest.mark.parametrize("rate", [4e3, 6e3])
def test_a_constant_that_the_factors_have_rounded_away_is_not_claimed(rate):
    """It moves the sensor by less than 1e-13 of itself, and costs nothing. Refinement sees no error."""
    coefficient = fd.Constant(rate)
    keywords = {"reaction": lambda u: coefficient * (u - 293), "control_norm": "seminorm"}
    problem = problem_on("square:24", None, lam=1, measurements=[[0.555, 0.408, 293.006]], **keywords)
    with pytest.warns(dbc.ConvergenceWarning, match=UNDETERMINED):
        solution = dbc.solve(problem, method="mixed")
    assert solution.message == UNDETERMINED and np.isfinite(solution.state.dat.data_ro).all()


def test_a_regularisation_below_the_rounding_of_the_matrix_is_not_claimed():
    readings = [[0.3, 0.4, 300.1], [0.6, 0.7, 300.3], [0.2, 0.8, 300.2]]
    with pytest.warns(dbc.ConvergenceWarning, match=UNDETERMINED):
        dbc.solve(problem_on(target=None, measurements=readings, lam=1e-40), method="mixed")


@pytest.mark.parametrize("reaction", [None, lambda u: u**3], ids=["linear", "cubic"])
def test_an_optimum_that_is_zero_to_rounding_converges(reaction):
    solution = dbc.solve(problem_on(target=0.0, reaction=reaction), method="mixed", initial=2)
    assert solution.converged and abs(solution.state.dat.data_ro).max() < 2e-12


@pytest.mark.parametrize(
    "keywords",
    [
        {"lower": 0, "upper": 0},
        {"lower": 0, "upper": 0, "reaction": lambda u: u**3},
        {"state_lower": 0, "target": -1.0},
        {"state_lower": 0, "target": -1.0, "robin": 0.1, "control_norm": "l2"},
    ],
    ids=["no room", "no room, cubic", "state bound", "state bound, Robin"],
)
def test_bounds_that_hold_the_state_at_zero(keywords):
    solution = dbc.solve(problem_on(**keywords), method="mixed")
    assert solution.converged and abs(solution.state.dat.data_ro).max() < 1e-12


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_the_size_of_the_data_changes_nothing(scale):
    plain = dbc.solve(problem_on(lower=0), method="mixed")
    scaled = dbc.solve(problem_on(target=lambda x, y: scale * saddle(x, y), lower=0), method="mixed")
    assert scaled.state.dat.data_ro / scale == pytest.approx(plain.state.dat.data_ro, abs=1e-12)


def test_a_stationary_point_that_is_no_minimum_is_left():
    """The objective is even, so its gradient vanishes at the start."""
    problem = problem_on("square:4", None, objective=lambda u: (u**2 - 1) ** 2 / 4 * fd.dx)
    solution = dbc.solve(problem, method="mixed")
    assert abs(solution.state.dat.data_ro) == pytest.approx(np.sqrt(1 - problem.lam), rel=1e-8)


@pytest.mark.filterwarnings("ignore::dbc_reduced.ConvergenceWarning")
def test_a_solve_that_loses_its_state_keeps_a_finite_iterate():
    """Newton's method for this state fails at most of the trial controls."""
    problem = problem_on(
        target=lambda x, y: 2 * x * (1.1 - y) - 0.5, lam=1e-4, reaction=lambda u: 60 * (u**3 - u)
    )
    solution = dbc.solve(problem, method="mixed")
    costs = [entry.cost for entry in solution.history]
    assert np.isfinite([*costs, solution.residual, *solution.state.dat.data_ro]).all()
    assert solution.cost <= min(costs) * (1 + 1e-6) and solution.cost < 0.7 * costs[0]


def test_a_solve_that_is_cut_short_is_no_worse_than_its_start():
    """The first solve ignores the bounds, and cutting its control to them makes a poor one."""
    readings = [[0.3, 0.4, 0.1], [0.35, 0.4, 0.3], [0.4, 0.45, 0.1], [0.3, 0.5, 0.2]]
    problem = problem_on(target=None, measurements=readings, lam=1e-10, lower=0)
    with pytest.warns(dbc.ConvergenceWarning, match="iteration limit"):
        solution = dbc.solve(problem, method="mixed", max_iterations=0)
    assert solution.cost <= np.sum(np.array(readings)[:, 2] ** 2) / 2 * (1 + 1e-12)


def test_a_line_search_after_a_full_step_starts_from_a_true_state():
    """At 300 K ± 0.01 K, a step that is short beside the state still leaves the equation far behind."""
    assert solve_case(hard_case(238), method="mixed").converged
