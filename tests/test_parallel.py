import json

import numpy as np
import pytest
import two_ranks
import two_ranks_in_time
from helpers import ROOT, python
from mesh_files import grid, write

import dbc_reduced as dbc


@pytest.mark.filterwarnings("ignore:.*solved as periodic")
def test_two_ranks_give_the_serial_answers(tmp_path):
    serial, _ = two_ranks.run(tmp_path)
    run = python(two_ranks.__file__, tmp_path, ranks=2)
    assert run.returncode == 0, run.stderr
    parallel, owned_control_nodes = json.loads(run.stdout)
    assert owned_control_nodes == [32, 0]
    for name, figures in serial.items():
        assert parallel[name][0] is True and parallel[name] == pytest.approx(figures, rel=1e-6), name
    assert two_ranks.figures(dbc.load(tmp_path / "2.h5")) == pytest.approx(parallel["reduced"], rel=1e-13)


def test_two_ranks_give_the_serial_answers_in_time():
    run = python(two_ranks_in_time.__file__, ranks=2)
    assert run.returncode == 0, run.stderr
    parallel = json.loads(run.stdout)
    for name, figures in two_ranks_in_time.run().items():
        assert parallel[name][0] is True and parallel[name] == pytest.approx(figures, rel=1e-6), name


def test_the_command_prints_and_writes_once(cli, tmp_path):
    points, cells = grid(6)
    mesh = write(tmp_path / "a.vtu", points, [("triangle", cells)], point_data={"T": points @ [1, -1]})
    line = [
        *["compare", "--target", "field:T", "--lam", "1e-2", "--lower", "0", "--json", "--mesh"],
        mesh,
        "--out",
    ]
    run = python("-m", "dbc_reduced", *line, tmp_path / "two", ranks=2)
    assert (run.returncode, run.stderr) == (0, "") and json.loads(run.stdout)["agree"]
    cli("", *line, tmp_path / "one")
    one, two = (
        np.loadtxt(tmp_path / name / "control.csv", delimiter=",", skiprows=1) for name in ("one", "two")
    )
    assert two == pytest.approx(one, abs=1e-7)


def test_a_fault_that_one_rank_finds_ends_both():
    run = python(
        "-m", "dbc_reduced", *["solve", "--mesh", "nowhere.msh", "--target", "x", "--lam", "1"], ranks=2
    )
    assert run.returncode == 2 and run.stderr.count("no such file") == 1


def test_no_rank_is_left_waiting(tmp_path):
    (tmp_path / "history.csv").write_text("x,y,value\n0.5,0.5,1\n")
    run = python(ROOT / "tests/ranks_in_step.py", tmp_path, ranks=2)
    assert run.stdout, run.stderr
    first, second = json.loads(run.stdout.splitlines()[0])
    assert set(first.pop("warnings")) == set(second.pop("warnings")) == {"MeshWarning"}
    assert first == second
    assert first == {
        "swallowed": 2,
        "not swallowed": "StopIteration",
        "callback as on one rank": True,
        "interrupted": [130, 130],
        "interrupted in Problem": "KeyboardInterrupt",
        "input in the way": 2,
    }
    # At last one rank runs out of memory, while the other waits for it.
    assert run.returncode == 1 and run.stderr.count("memory ran out") == 1 and "Traceback" not in run.stderr
