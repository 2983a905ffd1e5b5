import os
import shutil

import firedrake as fd
import h5py
import numpy as np
import pytest
from firedrake.cython import dmcommon
from helpers import ROOT, problem_on
from kinds import made_of

import dbc_reduced as dbc
from dbc_reduced.fem.periodic import seams_of, set_seams
from dbc_reduced.fem.workarounds.checkpoints import OneMeshCheckpointFile
from dbc_reduced.io.saved.draft import written_by_firedrake
from dbc_reduced.io.saved.record import storable_functions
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
        file["dbc_reduced"].attrs["format_version"] = 5
    (tmp_path / "cut.h5").write_bytes(VERSION_1.read_bytes()[:5000])
    for name, cause in {
        "newer.h5": "format version 5",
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
        mesh = file.load_mesh()
        file.save_function(file.load_function(mesh, "state"), name="mine")
        file.save_function(file.load_function(mesh, "state"), name="steps", idx=0)
        mixed = fd.FunctionSpace(mesh, "DG", 0) * fd.TensorFunctionSpace(mesh, "CG", 1)
        file.save_function(fd.Function(mixed), name="mixed")
        file.save_mesh(fd.UnitIntervalMesh(2, name="another"))
        file.set_attr("/", "author", "me")
    assert by_position(dbc.load(path)) == by_position(dbc.load(saved))


def test_periodic_seams_are_saved(tmp_path):
    mesh = dbc.read_mesh("square:2")
    solution = dbc.solve(problem_on(mesh))
    set_seams(mesh, seams := [{"name": "left to right", "sides": [1, 2], "map": [[1, 0], [0, 1], [1, 0]]}])
    solution.save(tmp_path / "a.h5")
    assert seams_of(dbc.load(tmp_path / "a.h5").state.function_space().mesh()) == seams


@pytest.mark.parametrize("in_memory", [True, False], ids=["draft in memory", "draft on disk"])
@pytest.mark.parametrize(
    "name",
    [
        "d" * 200 + "/" + "e" * 200 + "/a.h5",
        "n" * 252 + ".h5",
        "${HOME}/lam_${lam}.h5",
        "a",
        os.fsdecode(b"temp\xe9rature/\xff.h5"),
        "~/ufs:a b\n%s%n.h5 ",
    ],
    ids=["long path", "long name", "variables", "one letter", "not UTF-8", "symbols"],
)
def test_whatever_saves_loads(tmp_path, monkeypatch, name, in_memory):
    solution = dbc.load(VERSION_1)
    monkeypatch.chdir(tmp_path)
    if not in_memory:
        monkeypatch.delattr(os, "memfd_create", raising=False)
    solution.save(name)
    assert by_position(dbc.load(name)) == by_position(solution)
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == [tmp_path / name]


@pytest.mark.parametrize("path", [3, None, "a\0b"], ids=repr)
def test_a_path_must_be_one(path):
    for action in (dbc.load, dbc.load(VERSION_1).save):
        with pytest.raises(dbc.InputError, match="path: expected the name of a file"):
            action(path)


def test_a_file_that_is_no_solution_is_told_so(tmp_path):
    (tmp_path / "empty").touch()
    (tmp_path / "summary.json").write_text("{}")
    os.mkfifo(tmp_path / "pipe")
    with fd.CheckpointFile(str(tmp_path / "mesh.h5"), "w") as file:
        file.save_mesh(fd.UnitSquareMesh(1, 1))
    for path in tmp_path.iterdir():
        with pytest.raises(dbc.InputError, match="is not a saved solution") as caught:
            dbc.load(path)
        assert "damaged" not in str(caught.value)


def with_coordinates(mesh, *element, **variant):
    space = fd.VectorFunctionSpace(mesh, *element, **variant)
    return fd.Mesh(fd.Function(space).interpolate(mesh.coordinates))


MESHES = {
    "quadrilaterals": lambda: fd.UnitSquareMesh(2, 3, quadrilateral=True),
    "tetrahedra": lambda: dbc.read_mesh("cube:2"),
    "hexahedra": lambda: fd.UnitCubeMesh(2, 1, 2, hexahedral=True),
    "curved": lambda: dbc.read_mesh("disk:1", degree=3),
    "periodic": lambda: fd.PeriodicRectangleMesh(3, 2, 2, 1, direction="x"),
    "periodic box": lambda: fd.PeriodicBoxMesh(3, 1, 1, 3, 1, 1, (True, False, False), hexahedral=True),
    "named": lambda: fd.UnitSquareMesh(2, 2, name="my plates/é"),
    "refined": lambda: fd.MeshHierarchy(fd.UnitSquareMesh(1, 1), 1)[-1],
    "split cells": lambda: with_coordinates(fd.UnitSquareMesh(2, 2), "CG", 1, variant="iso(2)"),
}


def contents_of(file):
    found = {"/": set(file.attrs)}
    file.visititems(lambda name, member: found.update({name: set(member.attrs)}))
    return found


@pytest.mark.parametrize("kind", MESHES)
def test_the_allow_list_passes_all_that_firedrake_writes(tmp_path, kind):
    function = fd.Function(fd.VectorFunctionSpace(MESHES[kind](), "CG", 3))
    function.dat.data[:] = np.random.default_rng(0).random(function.dat.data.shape)
    solution = made_of(function)
    mesh = function.function_space().mesh()
    with (
        written_by_firedrake(mesh, storable_functions(solution), tmp_path) as draft,
        draft.open("rb") as stream,
        h5py.File(stream) as file,
    ):
        expected = contents_of(file) | {"dbc_reduced": {"format_version"}}
    solution.save(tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5") as file:
        assert contents_of(file) == expected
    loaded = dbc.load(tmp_path / "a.h5").state
    assert np.array_equal(loaded.dat.data_ro, function.dat.data_ro)
    assert np.array_equal(
        loaded.function_space().mesh().coordinates.dat.data_ro, mesh.coordinates.dat.data_ro
    )


def test_firedrake_still_counts_the_cones_for_each_function(tmp_path, monkeypatch):
    """When it no longer does, fem/workarounds/checkpoints.py can go."""
    function = dbc.load(VERSION_1).state
    count = dmcommon.compute_point_cone_global_sizes
    counted = []
    monkeypatch.setattr(dmcommon, count.__name__, lambda plex: counted.append(plex) or count(plex))
    for kind, expected in ((OneMeshCheckpointFile, False), (fd.CheckpointFile, True)):
        with kind(str(tmp_path / "a.h5"), "w") as file:
            file.save_mesh(function.function_space().mesh())
            file.save_function(function)
        assert bool(counted) == expected
