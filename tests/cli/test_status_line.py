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
from kinds import problem_of

import dbc_reduced as dbc
from dbc_reduced.cli.status_line import StatusLine
from dbc_reduced.fem import progress
from dbc_reduced.fem.progress import announce, counted_sweep, listening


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
    with terminal() as read_until, StatusLine(True) as line, line.watching_compilers():
        seen = []
        for _ in range(2):
            announce("assembling")
            fd.assemble(form)
            announce("over")
            seen.append(read_until(b"over"))
    assert b"compiling kernel 1; assembling" in seen[0] and b"compiling" not in seen[1]
    assert b"pyop2" not in seen[0] and logging.getLogger("pyop2").level == level


def test_a_sweep_and_its_step_stand_before_the_iteration(cli, terminal):
    with terminal() as read_until:
        run = cli(f"solve --mesh square:4 {TARGET} --lam 1e-2 --actuator left=1 --end-time 1 --steps 30")
        print("over", file=sys.stderr, flush=True)
        seen = read_until(b"over")
    assert b"] sweep 1, step 1/30; " in seen and b"] sweep 2, step 30/30; " in seen
    assert b"/30; iteration 0, residual" in seen
    assert [line.split()[0] for line in run.out.splitlines() if "amplitudes" in line] == [
        "amplitudes.left.min",
        "amplitudes.left.max",
    ]


def test_quick_steps_are_not_all_shown(monkeypatch):
    monkeypatch.setattr(progress, "monotonic", iter(np.arange(1000) * 0.00041).__next__)
    seen = []
    with listening(seen.append):
        announce("iteration 1")
        for _ in counted_sweep(3, range(1, 501)):
            announce("factorising")
        announce("writing")
    steps = [f"sweep 3, step {step}/500; iteration 1" for step in (1, 245, 489)]
    assert seen == ["iteration 1", *steps, "iteration 1", "writing"]


def test_ctrl_c_within_a_sweep_is_answered(ctrl_c):
    def press_once(text):
        if text.startswith("sweep 1, step 1/"):
            ctrl_c()

    seen = []
    with listening(press_once), listening(seen.append), pytest.warns(dbc.ConvergenceWarning):
        solution = dbc.solve(problem_of("furnace"))
    assert solution.message.startswith("interrupted") and solution.iterations == 0
    assert "sweep 2, step 5/5; finishing the iteration; Ctrl-C stops now" in seen


def test_a_pipe_shows_nothing(capfd):
    announce("factorising")
    with StatusLine(True):
        announce("factorising")
    assert capfd.readouterr() == ("", "")
