import errno
import os
import re
import sys
import warnings

import pytest
from firedrake.petsc import PETSc
from helpers import TARGET, python
from mesh_files import gmsh_text, grid, line_where

import dbc_reduced as dbc
from dbc_reduced.errors import warn_user

PROBLEM = f"--mesh square:4 {TARGET} --lam 1e-2"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--lam -1", "--lam: must be a finite number above 0"),
        ("--lam 0,01", "--lam: expected a number, got '0,01'; decimals take a point: write 0.01"),
        ("--lam 1e-1,1e-2", "a list is for sweep"),
        ("--target sqrt(x-0.5)", "--target: is NaN at the node (0, 0)"),
        ("--target z", "--target: at character 1 of 'z': z does not exist on a 2D mesh"),
        ("--target 'a\nb'", "--target: at character 3"),
        ("--lower 1 --upper 0", "--lower: is above upper"),
        ("--mesh square:0", "--mesh: 'square:0' needs a whole number"),
        ("--mesh sqare:4", "did you mean 'square'"),
        ("--mesh cube:100000", "--mesh: cube:100000 is too large"),
        ("--mesh disk:99999999999", "too large"),
        ("--mesh nowhere.msh", "nowhere.msh: no such file"),
        ("--mesh-tags tags.xml", "--mesh-tags: tag files belong to a mesh file"),
        ("--mesh-tags ''", "--mesh-tags: is empty"),
        ("--fixed left", "--fixed: expected TAGS=EXPR"),
        ("--control-on north", "--control-on: unknown tag 'north'; the boundary tags are left (1)"),
        ("--degree 1.5", "--degree: must be a whole number"),
        ("--max-iterations many", "--max-iterations: expected a number"),
        ("--lamda 1", "--lamda: unknown option (did you mean '--lam'?)"),
        ("--uniform", "--uniform: is an option of adapt"),
        ("--tol", "--tol: expected one argument"),
    ],
)
def test_bad_input_gets_status_2_and_one_line(cli, options, message):
    run = cli(f"solve {PROBLEM} --json {options}")
    assert (run.status, run.out, run.err.count("\n")) == (2, "", 1) and message in run.err


def test_a_missing_option_is_named(cli):
    assert "--target: is required" in cli("solve --mesh square:4 --lam 1").err


def test_values_may_start_with_a_minus(cli):
    run = cli("solve --mesh square:4 --target -x --lam 1 --lower -1e-2 --upper inf --json")
    assert run.status == 0 and run.json["control_min"] == -0.01


def test_a_bound_may_be_infinite_in_places(cli):
    run = cli(f"compare {PROBLEM} --lower 'where(y<0.5, 0, -inf)' --json")
    assert run.json["agree"] and run.json["reduced"]["active_lower"] > 0 > run.json["reduced"]["control_min"]


def test_status_1_for_no_convergence_and_for_disagreement(cli):
    run = cli(f"solve {PROBLEM} --max-iterations 1 --json")
    assert (run.status, run.json["converged"]) == (1, False) and "did not converge" in run.err
    run = cli(f"compare {PROBLEM} --tol 1e-2 --json")
    assert (run.status, run.json["agree"]) == (1, False)


def test_sweep_and_adapt_list_their_steps(cli, tmp_path):
    run = cli(f"sweep {PROBLEM} --lam 1,0.1,1e-2 --json --out", tmp_path)
    assert [step["lam"] for step in run.json["steps"]] == [1, 0.1, 0.01] and (
        tmp_path / "lcurve.png"
    ).exists()
    steps = cli(f"adapt {PROBLEM} --uniform --max-dofs 200 --json --out", tmp_path).json["steps"]
    assert [step["dofs"] for step in steps] == [41, 145] and steps[1]["estimate"] < steps[0]["estimate"]
    assert (tmp_path / "adaptation.png").exists()


def test_progress_shows_on_a_terminal(cli, monkeypatch):
    screen, line = os.openpty()  # it reports no size
    with (
        open(screen, "rb", buffering=0) as shown,
        open(line, "w") as terminal,
        monkeypatch.context() as patch,
    ):
        patch.setattr(sys, "stderr", terminal)
        assert cli(f"solve {PROBLEM} --lower 0 --json").json["converged"]
        print(file=terminal, flush=True)
        assert re.search(rb"iteration 1, residual \S+ \d+ active nodes", shown.readline())


def test_help_does_not_import_the_numerics():
    run = python("-X", "importtime", "-m", "dbc_reduced", "solve", "--help")
    assert run.returncode == 0 and "--control-norm" in run.stdout
    assert "argparse" in run.stderr and "numpy" not in run.stderr


def raised_from(error, cause):
    error.__cause__ = cause
    return error


@pytest.mark.parametrize(
    ("place", "error"),
    [
        ("dbc_reduced.cli.settings.read_mesh", MemoryError()),
        ("dbc_reduced.cli.settings.Problem", PETSc.Error(55)),
        ("dbc_reduced.cli.commands.solve", MemoryError("Unable to allocate 8 GiB\nfor an array")),
        ("dbc_reduced.cli.commands.solve", MemoryError("out of memory; use a coarser mesh")),
        ("dbc_reduced.cli.commands.solve", raised_from(PETSc.Error(101), MemoryError())),
        (
            "dbc_reduced.cli.commands.solve",
            ImportError("libvtk.so: failed to map segment from shared object"),
        ),
        ("firedrake.CheckpointFile.save_function", PETSc.Error(55)),
        ("matplotlib.figure.Figure.savefig", OSError(errno.ENOMEM, "Cannot allocate memory")),
    ],
    ids=lambda value: type(value).__name__,
)
def test_running_out_of_memory_says_so_in_one_line(cli, tmp_path, monkeypatch, place, error):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(place, fail)
    run = cli(f"solve {PROBLEM} --out", tmp_path)
    assert (run.status, run.err.count("\n"), run.err.count("memory ran out")) == (1, 1, 1)
    assert "out of memory" not in run.err and not list(tmp_path.iterdir())


def test_another_error_of_petsc_is_not_taken_for_memory(cli, monkeypatch):
    def fail(*_, **__):
        raise PETSc.Error(63)

    monkeypatch.setattr("dbc_reduced.cli.commands.solve", fail)
    with pytest.raises(PETSc.Error):
        cli(f"solve {PROBLEM}")


def test_no_control_character_reaches_the_terminal(cli, tmp_path):
    name = "é\x1b]0;title\x07\u009b2J\u202e"
    spelt_out = r"é\x1b]0;title\x07\x9b2J\u202e"
    points, cells = grid(2)
    blocks = [("triangle", cells, [1]), ("line", line_where(points, 0, 0), [1])]
    (tmp_path / "a.msh").write_text(gmsh_text(points, blocks, [(1, 1, name)]))
    flow = "solve --equation stokes --target y,0 --lam 1 --mesh"
    texts = [
        cli(flow, tmp_path / "a.msh").out,
        cli(flow, tmp_path / "a.msh", "--control-on", "north").err,
        cli(flow, f"{name}.msh").err,
        cli("solve", f"--{name}").err,
    ]
    with pytest.raises(dbc.InputError) as caught:
        dbc.load(name)
    with warnings.catch_warnings(record=True, action="always") as given:
        warn_user(name, dbc.MeshWarning)
    for text in [*texts, str(caught.value), str(given[0].message)]:
        assert spelt_out in text and text.replace("\n", "").isprintable()
