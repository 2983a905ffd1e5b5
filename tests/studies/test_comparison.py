import pytest
from helpers import problem_on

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
