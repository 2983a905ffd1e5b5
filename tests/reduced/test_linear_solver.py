import pytest
from helpers import distance, factorisation, problem_on

import dbc_reduced as dbc
from dbc_reduced.reduced import linear_solver, solver_choice


@pytest.mark.parametrize("lam", [1, 1e-6])
def test_multigrid_keeps_the_accuracy(lam, monkeypatch):
    monkeypatch.setitem(solver_choice.DIRECT_LIMIT, 3, 100)
    comparison = dbc.compare(problem_on("cube:10", lam=lam, lower=0))
    assert comparison.agree and factorisation(comparison.reduced).solver.ksp.pc.getType() == "gamg"


def test_a_loose_override_does_not_loosen_the_result():
    problem = problem_on("square:16")
    solution = dbc.solve(problem, solver_parameters={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-4})
    assert factorisation(solution).solver.ksp.pc.getType() == "jacobi"
    assert distance(solution, dbc.solve(problem, method="mixed")) < 1e-6


@pytest.mark.parametrize("method", ["reduced", "mixed"])
@pytest.mark.parametrize(
    "parameters",
    [
        {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2},
        {"ksp_type": "preonly", "pc_type": "jacobi"},
        {"pc_type": "no_such_thing"},
    ],
    ids=str,
)
def test_a_failed_linear_solve_is_an_error(method, parameters):
    with pytest.raises(dbc.LinearSolveError):
        dbc.solve(problem_on(), method=method, solver_parameters=parameters)


def test_cholesky_takes_over_from_a_slow_multigrid(monkeypatch):
    monkeypatch.setitem(solver_choice.DIRECT_LIMIT, 3, 100)
    monkeypatch.setattr(linear_solver, "SLOW", 2)
    comparison = dbc.compare(problem_on("cube:10", lower=0))
    assert comparison.agree and factorisation(comparison.reduced).solver.ksp.pc.getType() == "cholesky"


@pytest.mark.filterwarnings("ignore::dbc_reduced.ConvergenceWarning")
@pytest.mark.parametrize(
    "options", [{}, {"tol": 1e-2}, {"max_iterations": 2}, {"optimizer": "lbfgsb"}], ids=str
)
def test_no_result_rests_on_a_rough_solve(options, monkeypatch):
    with monkeypatch.context() as patched:
        patched.setitem(solver_choice.DIRECT_LIMIT, 3, 100)
        solution = dbc.solve(problem_on("cube:10"), **options)
    exact = dbc.solve(problem_on("cube:10", lower=solution.control, upper=solution.control))
    assert distance(solution, exact) < 1e-10 and solution.cost == pytest.approx(exact.cost, rel=1e-10)
    assert solution.multiplier.dat.data_ro == pytest.approx(exact.multiplier.dat.data_ro, abs=1e-13)
