import firedrake as fd
import pytest
from helpers import distance, problem_on, saddle

import dbc_reduced as dbc


def test_a_factorisation_that_runs_out_of_workspace_is_repeated():
    """Here the first ordering delays too many pivots."""
    comparison = dbc.compare(problem_on(fd.UnitSquareMesh(128, 128), lam=1e-6, control_norm="l2"))
    assert comparison.agree and comparison.mixed.pde_solves == 1


@pytest.mark.parametrize("scale", [1, 1e-9])
def test_the_solvers_own_tolerance_does_not_pass_for_accuracy(scale):
    problem = problem_on(target=lambda x, y: scale * saddle(x, y))
    parameters = {"ksp_type": "minres", "pc_type": "none", "ksp_atol": 1e-9, "ksp_max_it": 100_000}
    solution = dbc.solve(problem, method="mixed", solver_parameters=parameters)
    assert 0 < solution.residual and distance(solution, dbc.solve(problem, method="mixed")) < 1e-8
