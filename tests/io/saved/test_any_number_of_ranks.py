"""Saved solutions and their files do not depend on the number of ranks. Two ranks run this as a script."""

import json
from pathlib import Path

from helpers import ROOT, python
from kinds import KINDS, by_place, stored

import dbc_reduced as dbc
from dbc_reduced.io.results.directory import control_columns
from dbc_reduced.io.results.samples import sample


def contents(solution):
    """On rank 0."""
    values, figures, samples = by_place(solution), solution.summary(), sample(solution)
    if samples is not None:
        return [values, figures, {name: c.round(12).tolist() for name, c in control_columns(samples).items()}]


def test_two_ranks_read_and_write_every_kind(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests"), prepend=":")
    run = python(__file__, ranks=2, cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    for kind in KINDS:
        solution = stored(kind)
        on_two = json.loads((tmp_path / f"solution_v2_{kind}.json").read_text())
        assert contents(solution) == on_two == contents(dbc.load(tmp_path / f"solution_v2_{kind}.h5")), kind


if __name__ == "__main__":
    for path in sorted(ROOT.glob("tests/data/solution_v2_*.h5")):
        (solution := dbc.load(path)).save(path.name)
        if found := contents(solution):
            Path(f"{path.stem}.json").write_text(json.dumps(found))
