"""A write that fails raises one clear error, and the earlier file stays."""

import errno
import json
import os
import resource
import signal
import sys
from contextlib import contextmanager
from pathlib import Path

import firedrake as fd
import pytest
from firedrake.petsc import PETSc
from helpers import ROOT, TARGET, problem_on, python

import dbc_reduced as dbc
from dbc_reduced.io.atomic import staged
from dbc_reduced.io.saved import checkpoint, draft

SOLVE = f"solve --mesh square:4 {TARGET} --lam 1e-2 --out"


@pytest.fixture(scope="module")
def solution():
    return dbc.solve(problem_on(lower=0))


@pytest.fixture
def earlier(tmp_path):
    """A file that must outlive the test, with nothing left beside it."""
    path = tmp_path / "solution.h5"
    path.write_text("earlier")
    yield path
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "earlier"


@contextmanager
def size_limit(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


@pytest.mark.parametrize("missing", [100, 4096, 100_000])
def test_too_little_room(solution, earlier, tmp_path_factory, missing):
    solution.save(whole := tmp_path_factory.mktemp("whole") / "a.h5")
    with (
        size_limit(whole.stat().st_size - missing),
        pytest.raises(dbc.InputError, match="limit on file sizes"),
    ):
        solution.save(earlier)


def test_a_disk_that_fills_up_during_the_last_write(solution, earlier, monkeypatch):
    write = checkpoint._write

    def write_short(*arguments):
        with size_limit(50_000):
            write(*arguments)

    monkeypatch.setattr(checkpoint, "_write", write_short)
    with pytest.raises(dbc.InputError, match="solution.h5: cannot be written: File too large"):
        solution.save(earlier)


def test_a_fault_that_shows_only_on_flushing(solution, earlier, monkeypatch):
    monkeypatch.setattr(os, "fsync", raising(OSError(errno.EDQUOT, "Disk quota exceeded")))
    with pytest.raises(dbc.InputError, match="quota"):
        solution.save(earlier)


def test_a_file_that_does_not_read_back(solution, earlier, monkeypatch):
    seal = checkpoint.seal
    monkeypatch.setattr(checkpoint, "seal", lambda content: seal(content[1:]))
    with pytest.raises(dbc.InputError, match="does not read back"):
        solution.save(earlier)


@pytest.mark.parametrize("error", [PETSc.Error(76), RuntimeError("Unable to flush\nthe file")], ids=type)
def test_an_error_of_hdf5_is_one_line(cli, earlier, monkeypatch, error):
    monkeypatch.setattr(fd.CheckpointFile, "save_function", raising(error))
    run = cli(SOLVE, earlier.parent)
    assert (run.status, run.err.count("\n")) == (2, 1) and f"{earlier.parent}: cannot be written" in run.err
    assert "cost" in run.out


@pytest.mark.parametrize("in_memory", [True, False])
def test_the_room_that_is_tried_holds_the_draft(tmp_path, monkeypatch, in_memory):
    if not in_memory:
        monkeypatch.delattr(os, "memfd_create", raising=False)
    mesh = fd.UnitCubeMesh(8, 8, 8)
    functions = {f"f{degree}": fd.Function(fd.FunctionSpace(mesh, "CG", degree)) for degree in (1, 3)}
    with draft.written_by_firedrake(mesh, functions, tmp_path) as path:
        assert 1 < draft.draft_size(mesh, list(functions.values())) / path.stat().st_size < 1.5
    assert not list(tmp_path.iterdir())


def test_earlier_files_that_cannot_move_back_are_kept(tmp_path, monkeypatch):
    (tmp_path / "a").write_text("earlier")
    replace, fail = Path.replace, raising(OSError(errno.EIO, "Input/output error"))
    monkeypatch.setattr(Path, "replace", lambda a, b: replace(a, b) if a.parent == tmp_path else fail())
    with (
        pytest.raises(dbc.InputError, match="earlier files") as caught,
        staged(tmp_path, fd.COMM_SELF) as new,
    ):
        (new / "a").touch()
        (new / "b").touch()
    [kept] = tmp_path.glob("*/old/a")
    assert kept.read_text() == "earlier" and str(kept.parent) in str(caught.value)


TERMINATED = """
import signal, sys
from pathlib import Path
from mpi4py import MPI
from dbc_reduced.io.atomic import staged

folder, number, moment = sys.argv[1:]
signal.signal(int(number), signal.SIG_DFL)  # nohup would hand it down as ignored
replace = Path.replace
if moment == "moving":
    Path.replace = lambda a, b: [replace(a, b), signal.raise_signal(int(number))]
with staged(Path(folder), MPI.COMM_SELF) as new:
    for name in "ab":
        (new / name).write_text("new")
    if moment == "writing":
        signal.raise_signal(int(number))
"""


@pytest.mark.parametrize(
    ("number", "moment", "text"),
    [
        (signal.SIGTERM, "writing", "old"),
        (signal.SIGHUP, "writing", "old"),
        (signal.SIGTERM, "moving", "new"),
    ],
)
def test_a_terminated_process_leaves_one_whole_set_of_files(tmp_path, number, moment, text):
    for name in "ab":
        (tmp_path / name).write_text("old")
    assert python("-c", TERMINATED, tmp_path, int(number), moment).returncode == -number
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": text, "b": text}


def test_the_files_are_written_though_standard_output_fails(cli, tmp_path, monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as broken, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", broken)
        run = cli(SOLVE, tmp_path)
    assert run.status == 2 and "standard output: cannot be written" in run.err
    assert dbc.load(tmp_path / "solution.h5").converged


def test_two_ranks(earlier, tmp_path_factory, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests"), prepend=":")
    run = python(
        Path(__file__).with_name("failing_on_two_ranks.py"), earlier, tmp_path_factory.mktemp("two"), ranks=2
    )
    for rank in json.loads(run.stdout.splitlines()[0]):
        assert "limit on file sizes" in rank["limit on one rank"] and "halo cells" in rank["no halo"]
        assert rank["restored from a draft on disk"] is True
        assert rank["periodic cells"] == pytest.approx([0.5, 0.25])
    # At last the write fails on one rank, while the other waits inside HDF5.
    assert run.returncode == 2 and run.stderr.count("dbc-reduced: error") == 1
    assert "cannot be written" in run.stderr and "Traceback" not in run.stderr
