"""Saved solutions and their files do not depend on the number of ranks. Two ranks run this as a script."""

import json
from pathlib import Path

from helpers import ROOT, python
from kinds import KINDS, by_place, file_of, stored

import dbc_reduced as dbc
from dbc_reduced.io.results.columns import control_columns
from dbc_reduced.io.results.samples import sample
from dbc_reduced.io.results.wall import by_position


def in_time(samples):
    if samples.series is None:
        return {}
    pressure = "pressure" if samples.series.forces else "state"
    arrays = {pressure: samples.series.values(pressure, points=by_position(samples.points))}
    return arrays | {part: forces.total for part, forces in samples.series.forces.items()}


def contents(solution):
    """On rank 0."""
    values, figures, samples = by_place(solution), solution.summary(), sample(solution)
    if samples is not None:
        arrays = control_columns(samples) | in_time(samples)
        return [values, figures, {name: array.round(10).tolist() for name, array in arrays.items()}]


def test_two_ranks_read_and_write_every_kind(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests"), prepend=":")
    run = python(__file__, ranks=2, cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    for kind in KINDS:
        solution = stored(kind)
        on_two = json.loads((tmp_path / f"{kind}.json").read_text())
        assert contents(solution) == on_two == contents(dbc.load(tmp_path / f"{kind}.h5")), kind


if __name__ == "__main__":
    for kind in KINDS:
        solution = dbc.load(file_of(kind))
        solution.save(f"{kind}.h5")
        if found := contents(solution):
            Path(f"{kind}.json").write_text(json.dumps(found))
