"""A folder shows its last run alone, and keeps the user's own files."""

import errno
import json

import pytest
from helpers import TARGET
from matplotlib.figure import Figure

PROBLEM = f"--mesh square:4 {TARGET} --lam 1e-2"
DATA = "x,y,value\n0.5,0.5,1\n"


@pytest.fixture(autouse=True)
def undrawn(monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda _, path: path.write_bytes(b"\x89PNG"))


def names(folder):
    return {path.name for path in folder.iterdir()}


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
