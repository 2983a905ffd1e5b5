import firedrake as fd
import pytest
from helpers import distance, problem_on, saddle

import dbc_reduced as dbc
from dbc_reduced.mixed import direct


def test_right_triangles_and_a_small_lam_delay_no_pivot(monkeypatch):
    """Without spare workspace, delayed pivots would end the factorisation."""
    monkeypatch.setitem(direct.DIRECT, "mat_mumps_icntl_14", 20)
    monkeypatch.setitem(direct.MORE_WORKSPACE, "mat_mumps_icntl_14", 20)
    comparison = dbc.compare(problem_on(fd.UnitSquareMesh(128, 128), lam=1e-6, control_norm="l2"))
    assert comparison.agree and comparison.mixed.pde_solves == 1


@pytest.mark.parametrize("scale", [1, 1e-9])
def test_the_solvers_own_tolerance_does_not_pass_for_accuracy(scale):
    problem = problem_on(target=lambda x, y: scale * saddle(x, y))
    parameters = {"ksp_type": "minres", "pc_type": "none", "ksp_atol": 1e-9, "ksp_max_it": 100_000}
    solution = dbc.solve(problem, method="mixed", solver_parameters=parameters)
    assert solution.residual > 0 and distance(solution, dbc.solve(problem, method="mixed")) < 1e-8


@pytest.mark.parametrize("equation", ["poisson", "stokes"])
def test_running_out_of_memory_says_so(monkeypatch, equation):
    """ICNTL(23) limits MUMPS to so many megabytes."""
    monkeypatch.setitem(direct.DIRECT, "mat_mumps_icntl_23", 1)
    problem = problem_on("square:48", target=0.0, fixed={"top": 0}, source=None, equation=equation, lower=-1)
    with pytest.raises(MemoryError, match=r"^out of memory[^\n]*$"):
        dbc.solve(problem, method="mixed", initial=1)


def test_an_exhausted_workspace_is_enlarged(monkeypatch):
    problem = problem_on(fd.UnitSquareMesh(32, 32), lam=1e-6, control_norm="l2")
    expected = dbc.solve(problem, method="mixed")
    monkeypatch.setitem(direct.MINIMUM_FILL, "mat_mumps_icntl_14", -90)
    assert distance(dbc.solve(problem, method="mixed"), expected) < 1e-9
