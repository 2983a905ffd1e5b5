"""A result directory is written whole or not at all."""

import csv
import errno
import json
from pathlib import Path

import meshio
import numpy as np
import pytest
from helpers import TARGET
from matplotlib.figure import Figure

from dbc_reduced.fem.cells import SHAPES
from dbc_reduced.io.report import as_json

SOLVE = f"solve --mesh square:4 {TARGET} --lam 1e-2 --lower 0 --json --out"


FILES = [
    "control.csv",
    "control.png",
    "fields.vtu",
    "history.csv",
    "history.png",
    "solution.h5",
    "state.png",
    "summary.json",
]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_directory_holds_the_solution_and_what_repeats_it(cli, tmp_path):
    printed = cli(SOLVE, tmp_path).json
    assert sorted(contents(tmp_path)) == FILES
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert printed.items() <= summary.items() and "firedrake" in summary["versions"]
    again = cli("solve --json", *(f"--{name}={text}" for name, text in summary["inputs"].items()))
    assert again.json["cost"] == printed["cost"]
    rows = list(csv.DictReader((tmp_path / "control.csv").read_text().splitlines()))
    assert [float(row["arc_length"]) for row in rows] == [k / 4 for k in range(16)]
    assert (float(rows[4]["x"]), float(rows[4]["y"]), float(rows[4]["control"])) == (
        1,
        0,
        printed["control_max"],
    )


@pytest.mark.parametrize(("mesh", "degree"), [("square:4", 2), ("cube:2", 1), ("cube:1", 3)])
def test_paraview_cells_fill_the_domain(cli, tmp_path, mesh, degree):
    run = cli(f"solve --mesh {mesh} --degree {degree} {TARGET} --lam 1e-2 --json --out", tmp_path)
    fields = meshio.read(tmp_path / "fields.vtu")
    [block] = fields.cells
    corners = fields.points[block.data][..., : SHAPES[block.type].dimension]
    volumes = np.linalg.det(corners[:, 1:] - corners[:, :1]) / (2 if block.type == "triangle" else 6)
    assert len(fields.points) == run.json["dofs"] and volumes.min() > 0 and volumes.sum() == pytest.approx(1)
    x, y, _ = fields.points.T
    assert fields.point_data["target"] == pytest.approx(x * (1 - y) - 0.35)


@pytest.mark.parametrize("failure", ["disk full", "Ctrl-C", "rename"])
def test_a_failed_write_leaves_earlier_results_whole(cli, tmp_path, monkeypatch, failure):
    for name in FILES:
        (tmp_path / name).write_text("earlier")
    before, replace = contents(tmp_path), Path.replace

    def fail(*_):
        raise KeyboardInterrupt if failure == "Ctrl-C" else OSError(errno.ENOSPC, "No space left on device")

    if failure == "rename":
        monkeypatch.setattr(
            Path, "replace", lambda a, b: fail() if a.match("new/state.png") else replace(a, b)
        )
    else:
        monkeypatch.setattr(Figure, "savefig", fail)
    run = cli(SOLVE, tmp_path)
    assert run.status == (130 if failure == "Ctrl-C" else 2) and contents(tmp_path) == before


def test_an_unwritable_directory_is_found_before_the_solve(cli, tmp_path):
    (tmp_path / "file").touch()
    run = cli(SOLVE, tmp_path / "file/results")
    assert (run.status, run.out) == (2, "") and "--out" in run.err and "cannot be written" in run.err


def test_json_is_valid_for_any_figure_and_text():
    assert json.loads(as_json({'"$é': [np.nan, -np.inf, 1.5]})) == {'"$é': [None, None, 1.5]}
