"""Long stages on a terminal."""

import logging
import os
import select
import sys
from contextlib import contextmanager

import firedrake as fd
import numpy as np
import pytest
from helpers import TARGET, mesh_named

from dbc_reduced.cli.status_line import StatusLine
from dbc_reduced.fem.progress import announce


@pytest.fixture
def terminal(monkeypatch):
    """Inside its block, a function that reads the screen up to a text, and fails if that never comes."""

    @contextmanager
    def attached():
        screen, line = os.openpty()
        with (
            open(screen, "rb", buffering=0) as shown,
            open(line, "w") as stream,
            monkeypatch.context() as patch,
        ):

            def read_until(text):
                seen = b""
                while text not in seen:
                    assert select.select([shown], [], [], 300)[0], seen
                    seen += shown.read(4096)
                return seen

            patch.setattr(sys, "stderr", stream)
            yield read_until

    return attached


def test_the_stages_of_a_command_show_and_go_away(cli, terminal, tmp_path):
    with terminal() as read_until:
        assert cli(f"solve --mesh square:4 {TARGET} --lam 1e-2 --json --out", tmp_path).json["converged"]
        print("over", file=sys.stderr, flush=True)
        seen = read_until(b"over")
    assert seen.index(b"reading the mesh") < seen.index(b"iteration 1,") < seen.index(b"writing")
    assert b"\r\033[Kover" in seen


def test_the_clock_goes_on_within_a_stage(terminal):
    with terminal() as read_until, StatusLine(True):
        announce("factorising")
        assert read_until(b"] factorising") != read_until(b"] factorising")


def test_a_kernel_shows_only_while_it_is_compiled(terminal):
    mesh, level = mesh_named("square:4"), logging.getLogger("pyop2").level
    form = np.random.default_rng().random() * fd.dx(mesh)  # no cache has it
    with terminal() as read_until, StatusLine(True) as progress, progress.watching_compilers():
        seen = []
        for _ in range(2):
            announce("assembling")
            fd.assemble(form)
            announce("over")
            seen.append(read_until(b"over"))
    assert b"compiling kernel 1; assembling" in seen[0] and b"compiling" not in seen[1]
    assert b"pyop2" not in seen[0] and logging.getLogger("pyop2").level == level


def test_a_pipe_shows_nothing(capfd):
    announce("factorising")
    with StatusLine(True):
        announce("factorising")
    assert capfd.readouterr() == ("", "")
