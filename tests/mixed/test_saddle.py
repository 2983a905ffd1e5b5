import firedrake as fd
from helpers import problem_on

import dbc_reduced as dbc


def test_a_factorisation_that_runs_out_of_workspace_is_repeated():
    """Here the first ordering delays too many pivots."""
    comparison = dbc.compare(problem_on(fd.UnitSquareMesh(128, 128), lam=1e-6, control_norm="l2"))
    assert comparison.agree and comparison.mixed.pde_solves == 1
