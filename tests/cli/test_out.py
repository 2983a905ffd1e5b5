"""A folder shows its last run alone, and keeps the user's own files."""

import errno
import json
import os
import shutil
from pathlib import Path

import pytest
from helpers import ROOT, TARGET
from matplotlib.figure import Figure
from mesh_files import grid, write

import dbc_reduced as dbc
from dbc_reduced.cli import commands
from dbc_reduced.io.inputs import note_input
from dbc_reduced.io.results.directory import sha256_of

PROBLEM = f"--mesh square:4 {TARGET} --lam 1e-2"


DATA = "x,y,value\n0.5,0.5,1\n"


@pytest.fixture(autouse=True)
def undrawn(monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda _, path: path.write_bytes(b"\x89PNG"))


def names(folder):
    return {path.name for path in folder.iterdir()}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_only_unchanged_files_of_the_last_run_go(cli, tmp_path):
    (data := tmp_path / "data.csv").write_text(DATA)
    (tmp_path / "pressure.png").write_text("mine")
    cli(f"sweep {PROBLEM} --measurements", data, "--out", tmp_path)
    (tmp_path / "sensors.png").write_text("with my notes")
    before = names(tmp_path)
    assert cli(f"solve {PROBLEM} --out", tmp_path).status == 0
    assert before - names(tmp_path) == {"steps.csv", "lcurve.png", "sensors.csv"}


def test_files_of_the_first_release_go_too(cli, tmp_path):
    cli(f"sweep {PROBLEM} --out", tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    del summary["further_files"]
    (tmp_path / "summary.json").write_text(json.dumps(summary))
    (tmp_path / "adaptation.png").write_bytes(b"\x89PNG")
    before = names(tmp_path)
    cli(f"solve {PROBLEM} --out", tmp_path)
    assert before - names(tmp_path) == {"steps.csv", "lcurve.png"}


def test_a_failed_write_removes_nothing(cli, tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    cli(f"sweep {PROBLEM} --out", tmp_path)
    before = names(tmp_path)
    monkeypatch.setattr(Figure, "savefig", fail)
    assert cli(f"solve {PROBLEM} --out", tmp_path).status == 2 and names(tmp_path) == before


def test_the_measurements_are_never_replaced(cli, tmp_path):
    (data := tmp_path / "sensors.csv").write_text(DATA)
    run = cli(f"solve {PROBLEM} --measurements", data, "--out", tmp_path)
    assert (run.status, run.out, data.read_text()) == (2, "", DATA) and str(data) in run.err
    for _ in range(2):
        assert cli(f"solve {PROBLEM} --measurements", data, "--out", tmp_path / "results").status == 0


@pytest.fixture
def refused(cli, tmp_path, monkeypatch):
    """Checks that a command is refused before any solve, and changes no file."""

    def files():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    def check(line, name):
        for method in ("solve", "compare", "sweep", "adapt"):
            monkeypatch.setattr(commands, method, lambda *_, **__: pytest.fail("it began to solve"))
        before = files()
        run = cli(line)
        assert (run.status, run.out, run.err.count("\n")) == (2, "", 1)
        assert "out: the results would" in run.err and name in run.err and files() == before

    monkeypatch.chdir(tmp_path)
    return check


def write_mesh(name):
    points, cells = grid(2)
    return write(Path(name), points, [("triangle", cells)])


@pytest.mark.parametrize("command", ["solve", "compare", "sweep", "adapt"])
def test_no_command_replaces_its_measurements(refused, command):
    Path("history.csv").write_text(DATA)
    refused(f"{command} {PROBLEM} --measurements history.csv --out .", "history.csv")


def test_the_problem_file_is_spared(refused):
    Path("summary.json").write_text('mesh = "square:2"\ntarget = "x"\nlam = 1\nout = "."')
    refused("solve summary.json", "summary.json")


def test_the_mesh_is_spared(refused):
    refused(f"solve {PROBLEM} --mesh {write_mesh('fields.vtu')} --out new/..", "fields.vtu")


def test_the_meshs_companion_is_spared(refused):
    refused(f"solve {PROBLEM} --mesh {write_mesh('solution.xdmf')} --out .", "solution.h5")


def test_a_file_of_tags_is_read_and_spared(cli, refused):
    shutil.copy(ROOT / "tests/data/inputs/dolfin_mesh.xml", "mesh.xml")
    shutil.copy(ROOT / "tests/data/inputs/dolfin_mesh_facet_region.xml", "tags.xml")
    line = f"solve {PROBLEM} --mesh mesh.xml --control-on 11"
    assert cli(line).status == 2
    assert cli(f"{line} --mesh-tags tags.xml --out first").status == 0
    inputs = json.loads(Path("first/summary.json").read_text())["inputs"]
    assert inputs["mesh-tags"] == [os.path.abspath("tags.xml")]
    os.link("tags.xml", "history.csv")
    refused(f"{line} --mesh-tags tags.xml --out .", "tags.xml")


def test_an_included_file_is_spared(refused):
    Path("control.csv").write_text("*Node\n1, 0, 0\n2, 1, 0\n3, 0, 1\n")
    Path("a.inp").write_text("*Include, input=control.csv\n*Element, type=CPS3\n1, 1, 2, 3\n")
    refused(f"solve {PROBLEM} --mesh a.inp --out .", "control.csv")


@pytest.mark.parametrize("link", [os.link, os.symlink])
@pytest.mark.parametrize("real", ["data.csv", "results/control.csv"])
def test_inputs_are_spared_through_links(refused, link, real):
    Path("results").mkdir()
    Path("view").symlink_to("results")
    Path(real).write_text(DATA)
    [other] = {"data.csv", "results/control.csv"} - {real}
    link(Path(real).absolute(), other)
    refused(f"solve {PROBLEM} --measurements data.csv --out view", "control.csv")


def test_a_leftover_that_the_run_reads_is_not_removed(cli, refused):
    Path("steps.csv").write_text(DATA)
    Path("summary.json").write_text(
        json.dumps({"further_files": {"steps.csv": sha256_of(Path("steps.csv"))}})
    )
    refused(
        f"solve {PROBLEM} --measurements steps.csv --out .", f"remove your file {Path('steps.csv').resolve()}"
    )


def test_an_input_with_a_name_that_this_run_does_not_write_may_stay(cli, tmp_path):
    (tmp_path / "steps.csv").write_text(DATA)
    assert cli(f"solve {PROBLEM} --measurements", tmp_path / "steps.csv", "--out", tmp_path).status == 0
    assert (tmp_path / "steps.csv").read_text() == DATA


def test_a_file_that_is_read_only_during_the_solve_is_spared_too(cli, tmp_path, monkeypatch):
    def reading(problem, **options):
        note_input(tmp_path / "history.csv")
        return dbc.solve(problem, **options)

    (tmp_path / "history.csv").write_text(DATA)
    monkeypatch.setattr(commands, "solve", reading)
    assert cli(f"solve {PROBLEM} --out", tmp_path).status == 2
    assert contents(tmp_path) == {"history.csv": DATA.encode()}


@pytest.mark.parametrize(
    "line",
    [
        f"compare {PROBLEM} --state-upper 9 --measurements data.csv",
        f"sweep {PROBLEM} --discretisation raviart-thomas --control-norm l2",
        f"adapt {PROBLEM} --max-dofs 50",
        f"solve {PROBLEM} --actuator left=1",
        "solve --mesh square:4 --equation stokes --target y,0 --lam 1",
        "solve --mesh square:4 --equation stokes --target y,0 --lam 1 --end-time 1 --steps 2",
    ],
    ids=lambda line: line.split()[0],
)
def test_the_files_of_a_run_are_known_before_it_solves(cli, tmp_path, monkeypatch, line):
    foreseen = []
    monkeypatch.setattr(commands, "require_spared", lambda inputs, folder, names: foreseen.extend(names))
    monkeypatch.chdir(tmp_path)
    Path("data.csv").write_text(DATA)
    assert cli(f"{line} --out results").status == 0
    assert set(foreseen) == names(tmp_path / "results")
