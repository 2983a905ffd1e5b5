import shutil

import firedrake as fd
import h5py
import numpy as np
import pytest
from helpers import ROOT, problem_on

import dbc_reduced as dbc
from dbc_reduced.fem.periodic import seams_of, set_seams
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
        file["dbc_reduced"].attrs["format_version"] = 3
    (tmp_path / "cut.h5").write_bytes(VERSION_1.read_bytes()[:5000])
    for name, cause in {
        "newer.h5": "format version 3",
        "cut.h5": "damaged",
        "none.h5": "no such file",
    }.items():
        with pytest.raises(dbc.InputError, match=cause):
            dbc.load(tmp_path / name)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "a.h5"
    dbc.solve(problem_on("square:64", lower=0)).save(path)
    return path


def test_the_file_is_a_fraction_of_its_contents(saved):
    sizes = []
    with h5py.File(saved) as file:
        file.visititems(lambda _, member: sizes.append(getattr(member, "nbytes", 0)))
    assert saved.stat().st_size < sum(sizes) / 5


def test_one_changed_bit_anywhere_is_found(saved, tmp_path):
    whole = saved.read_bytes()
    for place in range(0, len(whole) - 30, len(whole) // 50):
        (tmp_path / "a.h5").write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        with pytest.raises(dbc.InputError, match="damaged"):
            dbc.load(tmp_path / "a.h5")


@pytest.mark.parametrize("record", [bytes(500), b"[]", b'{"mesh": "another", "inputs": []}'], ids=len)
def test_a_damaged_record_is_named(tmp_path, record):
    with h5py.File(path := shutil.copy(VERSION_1, tmp_path), "a") as file:
        del file["dbc_reduced"]
        file["dbc_reduced"] = np.frombuffer(record, np.uint8)
        file["dbc_reduced"].attrs["format_version"] = 1
    with pytest.raises(dbc.InputError, match="damaged"):
        dbc.load(path)


def test_firedrake_may_add_to_the_file(saved, tmp_path):
    with fd.CheckpointFile(path := shutil.copy(saved, tmp_path), "a") as file:
        file.save_function(file.load_function(file.load_mesh(), "state"), name="mine")
    assert by_position(dbc.load(path)) == by_position(dbc.load(saved))


def test_periodic_seams_are_saved(tmp_path):
    mesh = dbc.read_mesh("square:2")
    solution = dbc.solve(problem_on(mesh))
    set_seams(mesh, seams := [{"name": "left to right", "sides": [1, 2], "map": [[1, 0], [0, 1], [1, 0]]}])
    solution.save(tmp_path / "a.h5")
    assert seams_of(dbc.load(tmp_path / "a.h5").state.function_space().mesh()) == seams
