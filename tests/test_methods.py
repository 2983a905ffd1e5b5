"""`solve` as a citizen of the user's script."""

import inspect
import signal
import warnings

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from firedrake.adjoint_utils import checkpointing
from helpers import boundary_nodes, distance, factorisation, mesh_named, nodal, problem_on, python, saddle
from mesh_files import periodic_file

import dbc_reduced as dbc

solvers = pytest.mark.parametrize("options", [{}, {"optimizer": "lbfgsb"}, {"method": "mixed"}], ids=str)


@solvers
def test_leaves_the_callers_tape_and_functions_alone(options, capfd):
    mesh = mesh_named("square:8")
    target = nodal(mesh, saddle)
    before, stamp = target.dat.data_ro.copy(), target.block_variable
    with pyadjoint.set_working_tape() as tape, warnings.catch_warnings(action="error"):
        pyadjoint.continue_annotation()
        try:
            dbc.solve(dbc.Problem(mesh, target=target, lam=1, lower=0), initial=target, **options).summary()
            assert pyadjoint.annotate_tape() and pyadjoint.get_working_tape() is tape
        finally:
            pyadjoint.pause_annotation()
    assert tape.get_blocks() == [] and target.block_variable is stamp
    assert (target.dat.data_ro == before).all()
    assert capfd.readouterr() == ("", "")


@solvers
def test_too_few_iterations_warn_and_stay_feasible(options):
    with pytest.warns(dbc.ConvergenceWarning, match="iteration limit"):
        solution = dbc.solve(problem_on(lower=0), max_iterations=1, **options)
    assert not solution.converged and solution.residual > 1e-8
    assert solution.control.dat.data_ro[boundary_nodes(solution)].min() >= 0


@solvers
def test_a_tolerance_below_rounding_is_not_claimed(options):
    with pytest.warns(dbc.ConvergenceWarning):
        assert not dbc.solve(problem_on(), tol=1e-30, **options).converged


@solvers
def test_ctrl_c_keeps_the_last_feasible_iterate(options):
    def press(entry):
        if entry.iteration == 1:
            signal.raise_signal(signal.SIGINT)

    problem, previous = problem_on(lower=0), signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.warns(dbc.ConvergenceWarning, match="interrupted"):
        solution = dbc.solve(problem, callback=press, **options)
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler
    assert not solution.converged and solution.iterations == 1 and solution.summary()["control_min"] >= 0
    assert dbc.reduced_functional(problem)(solution.control) == pytest.approx(solution.cost, rel=1e-10)


@solvers
def test_callback_sees_the_history(options):
    seen = []
    solution = dbc.solve(problem_on(lower=0), callback=seen.append, **options)
    assert tuple(seen) == solution.history and seen[-1].pde_solves == solution.pde_solves


@pytest.mark.parametrize(
    "options",
    [
        {"method": "fast"},
        {"optimizer": "bfgs"},
        {"tol": 0},
        {"max_iterations": -1},
        {"initial": "a"},
        {"callback": 1},
    ],
    ids=str,
)
def test_bad_options_are_named(options):
    with pytest.raises(dbc.InputError) as caught:
        dbc.solve(problem_on(), **options)
    assert [caught.value.subject] == list(options)


def test_warm_start_from_a_coarser_mesh():
    fine = problem_on("square:32", lower=0)
    cold, warm = dbc.solve(fine), dbc.solve(fine, initial=dbc.solve(problem_on("square:16", lower=0)))
    assert warm.history[0].residual < 0.1 * cold.history[0].residual
    assert distance(warm, cold) < 1e-6


def test_factorisation_is_lent_only_to_the_same_operator():
    mesh = dbc.read_mesh("square:8")
    first = dbc.solve(problem_on(mesh))
    assert factorisation(dbc.solve(problem_on(mesh, lam=1), initial=first)) is factorisation(first)
    assert dbc.compare(problem_on(mesh, conductivity=nodal(mesh, lambda x, y: 1 + x)), initial=first).agree
    assert dbc.compare(problem_on(mesh, control_on="left"), initial=first).agree
    mesh.coordinates.dat.data[:, 0] *= 3
    assert dbc.compare(problem_on(mesh), initial=first).agree


def test_solve_does_not_move_the_mesh_back():
    mesh = fd.UnitSquareMesh(4, 4)
    dbc.solve(problem_on(mesh))
    mesh.coordinates.dat.data[:] *= 2
    dbc.solve(problem_on(mesh))
    assert np.ptp(mesh.coordinates.dat.data_ro) == 2


@pytest.mark.parametrize("has_file", [False, True])
def test_the_callers_disk_checkpointing_is_left_alone(tmp_path, has_file):
    expected = dbc.solve(problem_on()).cost
    target = nodal(mesh_named("square:8"), saddle)
    with pyadjoint.set_working_tape(), checkpointing.stop_disk_checkpointing():
        if has_file:
            checkpointing.enable_disk_checkpointing(dirname=tmp_path, cleanup=False)
        checkpointing.continue_disk_checkpointing()
        taped = problem_on(objective=lambda u: fd.assemble(0.5 * (u - target) ** 2 * fd.dx))
        assert dbc.solve(taped).cost == pytest.approx(expected)
        comparison = dbc.compare(problem_on())
        comparison.reduced.save(tmp_path / "solution.h5")
        assert comparison.agree and dbc.load(tmp_path / "solution.h5").cost == pytest.approx(expected)
        functional = dbc.reduced_functional(problem_on())
        assert checkpointing.disk_checkpointing()
    assert functional(fd.Function(target.function_space())) == pytest.approx(fd.norm(target) ** 2 / 2)


def test_a_warning_that_is_an_error_ends_all_ranks(tmp_path):
    script = """
import sys, warnings, dbc_reduced as dbc
from mpi4py import MPI
periodic = dbc.read_mesh(sys.argv[1])
square = dbc.read_mesh("square:4")
if MPI.COMM_WORLD.rank == 0:
    warnings.simplefilter("error", dbc.MeshWarning)
    warnings.simplefilter("error", dbc.ConvergenceWarning)
for action in (
    lambda: dbc.Problem(periodic, target=1, lam=1),
    lambda: dbc.Problem(square, target=1, lam=1, advection=(100, 0)),
    lambda: dbc.solve(dbc.Problem(square, target=1, lam=1), max_iterations=0),
):
    try:
        action()
    except UserWarning as warning:
        names = MPI.COMM_WORLD.gather(type(warning).__name__)
        if names:
            print(*names)
"""
    run = python("-m", "mpi4py", "-c", script, periodic_file(tmp_path, "triangle", [0]), ranks=2)
    assert run.stdout.split() == 4 * ["MeshWarning"] + 2 * ["ConvergenceWarning"], run.stderr


@pytest.mark.parametrize("public", [dbc.Problem, dbc.solve, dbc.Solution])
def test_help_describes_every_argument_and_attribute(public):
    names = [name for name in inspect.signature(public).parameters if not name.startswith("_")]
    assert [name for name in names if f"\n    {name}: " not in inspect.getdoc(public)] == []
