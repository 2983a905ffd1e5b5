import shutil

import h5py
import pytest
from helpers import ROOT, problem_on

import dbc_reduced as dbc
from dbc_reduced.solution import FIELDS

VERSION_1 = ROOT / "tests/data/solution_v1.h5"


def by_position(solution):
    points = map(tuple, solution.state.function_space().mesh().coordinates.dat.data_ro)
    return dict(
        zip(points, zip(*(getattr(solution, name).dat.data_ro for name in FIELDS), strict=True), strict=True)
    )


def test_round_trip_is_exact_and_serves_as_a_start(tmp_path):
    problem = problem_on("lshape:2", lower=0, control_on="notch")
    solution = dbc.solve(problem)
    solution.save(tmp_path / "new folder/é.h5")
    loaded = dbc.load(tmp_path / "new folder/é.h5")
    assert by_position(loaded) == by_position(solution) and loaded.history == solution.history
    for key, value in solution.summary().items():  # the norms are summed in a new order
        assert loaded.summary()[key] == (pytest.approx(value, rel=1e-14) if "state" in key else value)
    assert dbc.solve(problem, initial=loaded).iterations == 0
    again = problem_on(loaded.state.function_space().mesh(), lower=0, control_on="notch")
    assert dbc.solve(again).cost == pytest.approx(solution.cost)


def test_version_1_still_opens():
    """It holds problem_on("square:2", lower=0)."""
    stored, fresh = dbc.load(VERSION_1), dbc.solve(problem_on("square:2", lower=0))
    assert stored.converged and stored.cost == pytest.approx(fresh.cost)
    for point, values in by_position(fresh).items():
        assert by_position(stored)[point] == pytest.approx(values, abs=1e-8)
    assert stored.plot().axes


def test_other_files_are_refused(tmp_path):
    newer = shutil.copy(VERSION_1, tmp_path / "newer.h5")
    with h5py.File(newer, "a") as file:
        file["dbc_reduced"].attrs["format_version"] = 2
    (tmp_path / "cut.h5").write_bytes(VERSION_1.read_bytes()[:5000])
    for name, cause in {
        "newer.h5": "format version 2",
        "cut.h5": "damaged",
        "none.h5": "no such file",
    }.items():
        with pytest.raises(dbc.InputError, match=cause):
            dbc.load(tmp_path / name)
