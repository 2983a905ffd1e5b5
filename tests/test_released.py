"""Scripts as users wrote them against the first release. They must keep working."""

import dataclasses
import inspect
import json

import firedrake as fd
import h5py
import meshio
import pytest
from helpers import ROOT, TARGET

import dbc_reduced as dbc

FIGURES = """method lam converged message cost tracking_cost control_cost state_l2 state_h1 control_min
    control_max dofs control_dofs active_lower active_upper residual iterations pde_solves seconds"""
FIELDS = ["state", "control", "adjoint", "multiplier", "active_lower", "active_upper"]
VALUES = {  # the cost and the fields' L2 norms, without and with Robin penalisation
    False: [0.037713294, 0.11428967, 0.0736748847, 0.00881641466, 0.00174121581, 0.22243913, 0],
    True: [0.0424451602, 0.124720535, 0.0651483693, 0.0126095683, 0.00160361691, 0.25, 0],
}
SIGNATURES = {
    "Problem": "mesh target lam lower upper source control_norm robin degree control_on fixed observe "
    "conductivity objective quadrature_degree",
    "solve": "problem method optimizer tol max_iterations initial callback solver_parameters",
    "compare": "problem options",
    "sweep": "problem lams options",
    "adapt": "problem max_dofs uniform theta options",
    "convergence_study": "problems exact options",
    "read_mesh": "source degree comm",
    "read_field": "mesh name",
    "reduced_functional": "problem",
    "load": "path comm",
}


@pytest.fixture(scope="module")
def problem():
    mesh = fd.UnitSquareMesh(8, 8, diagonal="crossed")
    x, y = fd.SpatialCoordinate(mesh)
    return dbc.Problem(mesh, target=x * (1 - y) - 0.35, lam=1e-2, lower=0, source=1, fixed={"left": 0.1})


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_names(name):
    ours, released = list(inspect.signature(getattr(dbc, name)).parameters), SIGNATURES[name].split()
    assert [argument for argument in ours if argument in released] == released and ours[0] == released[0]


def test_errors_keep_their_kinds():
    assert issubclass(dbc.InputError, ValueError) and issubclass(dbc.LinearSolveError, RuntimeError)
    assert issubclass(dbc.ConvergenceWarning, UserWarning) and issubclass(dbc.MeshWarning, UserWarning)


def test_a_problem_shows_what_it_was_given(problem):
    assert (problem.lam, problem.lower, problem.upper, problem.source) == (1e-2, 0, None, 1)
    assert (problem.degree, problem.control_norm, dict(problem.fixed)) == (1, "h1", {("left",): 0.1})
    assert dataclasses.replace(problem, lam=1, degree=2).degree == 2


@pytest.mark.parametrize("method", ["reduced", "mixed"])
@pytest.mark.parametrize("robin", [False, True])
def test_the_fields_keep_their_values(problem, method, robin):
    if robin:
        problem = dataclasses.replace(problem, robin=0.1, control_norm="l2")
    solution = dbc.solve(problem, method=method)
    assert solution.method == method
    norms = [fd.norm(getattr(solution, name)) for name in FIELDS]
    assert [solution.cost, *norms] == pytest.approx(VALUES[robin], rel=1e-6)
    assert set(FIGURES.split()) <= set(solution.summary()) and solution.estimate is None
    assert {getattr(solution, name).function_space() for name in FIELDS} == {solution.state.function_space()}
    entry = dataclasses.asdict(solution.history[-1])
    assert list(entry) == ["iteration", "cost", "residual", "active", "pde_solves"]


def test_studies_keep_their_keys(problem):
    comparison = dbc.compare(problem).summary()
    assert list(comparison) == ["agree", "differences", "reduced", "mixed"]
    assert list(comparison["differences"]) == ["state", "control", "adjoint", "cost", "active_set"]
    assert {"converged", "steps"} <= set(dbc.sweep(problem, [1, 0.1]).summary())
    assert dbc.adapt(problem, max_dofs=1).summary()["steps"][0]["estimate"] == pytest.approx(4.18830765)


def test_result_files_keep_their_names_and_columns(cli, tmp_path):
    assert cli(f"solve --mesh square:4 {TARGET} --lam 1e-2 --lower 0 --out", tmp_path).status == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert {*FIGURES.split(), "command", "inputs", "ranks", "versions"} <= set(summary)
    headers = [(tmp_path / f"{name}.csv").read_text().partition("\n")[0] for name in ("history", "control")]
    assert headers == [
        "iteration,cost,residual,active,pde_solves",
        "x,y,control,lower,upper,multiplier,active_lower,active_upper,loop,arc_length",
    ]
    assert set(meshio.read(tmp_path / "fields.vtu").point_data) == {*FIELDS, "controlled", "target"}
    with h5py.File(tmp_path / "solution.h5") as file:
        record = json.loads(file["dbc_reduced"][:].tobytes())
    with fd.CheckpointFile(str(tmp_path / "solution.h5"), "r") as file:
        mesh = file.load_mesh(record["mesh"])
        stored = {name: file.load_function(mesh, name) for name in [*FIELDS, "controlled", "lower", "target"]}
    assert fd.norm(stored["state"]) == pytest.approx(summary["state_l2"])


def test_a_problem_file_of_the_first_release(cli):
    assert cli("solve", ROOT / "tests/data/problem_v1.toml").json["cost"] == pytest.approx(0.0205587729)
