"""The Krylov methods give the answers of the factors, in few iterations, or say that they have failed."""

import json

import firedrake as fd
import pytest
from helpers import distance, factorisation, mesh_named, nodal, problem_on, saddle

import dbc_reduced as dbc
from dbc_reduced.fem import memory
from dbc_reduced.model.equations.equation import Equation
from dbc_reduced.reduced import linear_solver, solver_choice

KRYLOV = {"ksp_type": "gmres"}


def flow(mesh="cube:3", **keywords):
    mesh = mesh_named(mesh) if isinstance(mesh, str) else mesh
    formulas = (saddle, lambda x, y, z=0: x - y * y, lambda x, y, z: z * x)[: mesh.geometric_dimension]
    target = tuple(nodal(mesh, formula) for formula in formulas)
    return problem_on(mesh, target, **{"equation": "stokes"} | keywords)


def preconditioner(solution):
    return factorisation(solution).solver.ksp.pc.getType()


def iterations_per_solve(problem):
    solution = dbc.solve(problem, solver_parameters=KRYLOV, max_iterations=1)
    return factorisation(solution).solver.iterations / solution.pde_solves


@pytest.fixture
def no_room_for_factors(monkeypatch):
    return lambda: monkeypatch.setattr(Equation, "factors_fit", False)


PROBLEMS = {
    "closed stokes": lambda: flow(lower=-0.2),
    "stokes with an outflow": lambda: flow(control_on="left,top", fixed={"bottom,front,back": 0}),
    "navier-stokes": lambda: flow("square:4", equation="navier-stokes", viscosity=0.02, lam=1),
    "advection": lambda: problem_on("cube:10", advection=(8, 5, 3), lower=0),
    "cubic reaction": lambda: problem_on(advection=(3, 1), reaction=lambda u: 10 * u**3),
    "degree 2": lambda: problem_on(degree=2),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_both_routes_give_the_same_optimum(name, monkeypatch):
    problem = PROBLEMS[name]()
    direct = dbc.solve(problem)
    stages = set()
    monkeypatch.setattr(linear_solver, "announce", stages.add)
    iterated = dbc.solve(problem, solver_parameters=KRYLOV)
    assert "preconditioning" in stages
    assert direct.converged and iterated.converged and distance(iterated, direct) < 2e-8
    if direct.pressure is not None:
        assert iterated.pressure.dat.data_ro == pytest.approx(direct.pressure.dat.data_ro, abs=1e-5)


CRANK_NICOLSON = dbc.Time(0.3, 3, scheme="crank-nicolson")
PROBLEMS_IN_TIME = {
    "closed stokes": lambda: flow(time=CRANK_NICOLSON),
    "navier-stokes": lambda: flow(
        "square:4", equation="navier-stokes", viscosity=0.02, lam=1, time=dbc.Time(1, 2)
    ),
    "advection": lambda: problem_on(advection=(8, 5), lower=0, time=CRANK_NICOLSON),
    "changing advection": lambda: problem_on(advection=(20 * dbc.t, 5), time=CRANK_NICOLSON),
}


@pytest.mark.parametrize("name", PROBLEMS_IN_TIME)
def test_both_routes_give_the_same_schedule(name, monkeypatch):
    problem = PROBLEMS_IN_TIME[name]()
    direct = dbc.solve(problem)
    stages = set()
    monkeypatch.setattr(linear_solver, "announce", stages.add)
    iterated = dbc.solve(problem, solver_parameters=KRYLOV)
    assert "preconditioning" in stages and direct.converged and iterated.converged
    assert max(distance(iterated.at(time), direct.at(time)) for time in direct.times[1:]) < 5e-8


@pytest.mark.filterwarnings("ignore::dbc_reduced.ConvergenceWarning")
def test_short_steps_take_no_more_iterations():
    steady = iterations_per_solve(flow("square:16"))
    counts = [iterations_per_solve(flow("square:16", time=dbc.Time(end, 1))) for end in (1, 1e-2, 1e-6)]
    assert min(counts) > 5 and max(counts) <= 4 / 3 * steady, (steady, counts)


@pytest.mark.parametrize("name", PROBLEMS_IN_TIME)
def test_a_failure_in_a_step_names_the_option_to_try(name):
    with pytest.raises(dbc.LinearSolveError, match='Krylov method failed after 1 .*"pc_type": "lu"'):
        dbc.solve(PROBLEMS_IN_TIME[name](), solver_parameters=KRYLOV | {"ksp_max_it": 1})


@pytest.mark.parametrize(
    ("parameters", "chosen"),
    [
        ({}, "cholesky"),
        ({"pc_type": "fieldsplit"}, "fieldsplit"),
        ({"ksp_type": "minres"}, "fieldsplit"),
        (
            {"pc_type": "fieldsplit", "fieldsplit_0_pc_type": "lu", "fieldsplit_1_pc_type": "ilu"},
            "fieldsplit",
        ),
        ({"ksp_type": "gmres", "pc_factor_mat_solver_type": "mumps"}, "cholesky"),
    ],
    ids=str,
)
def test_the_options_choose_the_route(parameters, chosen):
    solution = dbc.solve(flow("square:4"), solver_parameters=parameters)
    assert solution.converged and preconditioner(solution) == chosen
    assert distance(solution, dbc.solve(flow("square:4"))) < 2e-8


def test_a_flow_iterates_if_its_factors_do_not_fit(monkeypatch):
    mesh_named("cube:3")
    monkeypatch.setattr(memory, "available_memory", lambda comm: 5.8e6)
    assert preconditioner(dbc.solve(flow(), tol=1e-2)) == "fieldsplit"
    with pytest.raises(dbc.InputError, match="^solver_parameters: .* if it is factorised, needs"):
        dbc.solve(flow(), solver_parameters={"pc_type": "lu"})


def test_it_iterates_if_the_factors_run_out_of_memory(monkeypatch):
    problem = problem_on("cube:16", advection=(8, 5, 3))
    direct = dbc.solve(problem)
    monkeypatch.setitem(solver_choice.PIVOTING, "mat_mumps_icntl_23", 1)  # megabytes
    iterated = dbc.solve(problem)
    assert (preconditioner(direct), preconditioner(iterated)) == ("lu", "gamg")
    assert iterated.converged and distance(iterated, direct) < 2e-8


def test_gravity_moves_nothing_without_factors_either(no_room_for_factors):
    slow_water = {"viscosity": 1e-6, "control_on": "top", "fixed": {"left,right,front,back,bottom": 0}}
    without = dbc.solve(flow(**slow_water))
    no_room_for_factors()
    heavy = dbc.solve(flow(source=(0, 0, -9.81), **slow_water))
    assert heavy.converged and preconditioner(heavy) == "fieldsplit" and distance(heavy, without) < 2e-8


@pytest.mark.filterwarnings("ignore::dbc_reduced.ConvergenceWarning")
def test_the_iterations_depend_on_neither_mesh_nor_units_nor_length():
    counts = [
        iterations_per_solve(flow("square:8")),
        iterations_per_solve(flow("square:32")),
        iterations_per_solve(flow("square:8", viscosity=1e-6)),
        iterations_per_solve(flow(fd.RectangleMesh(200, 4, 50, 1, diagonal="crossed"))),
    ]
    assert min(counts) > 5 and max(counts) <= 4 / 3 * counts[0] < 60, counts


@pytest.mark.parametrize("name", ["closed stokes", "navier-stokes", "advection", "cubic reaction"])
def test_a_failure_names_the_option_to_try(name):
    with pytest.raises(dbc.LinearSolveError, match='Krylov method failed after 2 .*"pc_type": "lu"'):
        dbc.solve(PROBLEMS[name](), solver_parameters=KRYLOV | {"ksp_max_it": 2})


def test_without_factors_the_advice_works(no_room_for_factors):
    no_room_for_factors()
    problem = PROBLEMS["advection"]()
    with pytest.raises(dbc.LinearSolveError, match="try solver_parameters=") as failure:
        dbc.solve(problem, solver_parameters={"ksp_max_it": 2})
    advice, _ = json.JSONDecoder().raw_decode(str(failure.value).partition("solver_parameters=")[2])
    assert dbc.solve(problem, solver_parameters=advice).converged


@pytest.mark.parametrize(
    "lie", [{"ksp_atol": 1.0}, {"ksp_convergence_test": "skip", "ksp_max_it": 1}], ids=str
)
def test_petsc_is_not_taken_at_its_word(lie):
    with pytest.raises(dbc.LinearSolveError, match="Krylov method did not reach"):
        dbc.solve(flow("square:4"), solver_parameters=KRYLOV | lie)


@pytest.mark.parametrize("solves", [12, 30, 45])
def test_a_failure_in_the_midst_of_the_search_is_no_result(solves, monkeypatch):
    apply = linear_solver._Inverse.apply
    calls = iter(range(10**6))

    def starved(self, *arguments):
        if self.is_iterative and next(calls) >= solves:
            self.ksp.setTolerances(max_it=1)
        return apply(self, *arguments)

    monkeypatch.setattr(linear_solver._Inverse, "apply", starved)
    with pytest.raises(dbc.LinearSolveError, match="Krylov method"):
        dbc.solve(PROBLEMS["navier-stokes"](), solver_parameters=KRYLOV)
