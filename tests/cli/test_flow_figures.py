"""What the command says of a flow."""

import json

import pytest

import dbc_reduced as dbc

CHANNEL = """solve --mesh square:6 --equation stokes --objective dissipation --control-norm l2 --lam 1
    --control-on bottom --fixed left=4*y*(1-y),0 --fixed top=0,0"""


def test_the_flow_without_control_is_poiseuilles(cli, tmp_path):
    """u = 4y(1 − y) and p = 8(1 − x), so each wall has the drag 4."""
    printed = cli(f"{CHANNEL} --json --out", tmp_path).json
    solution = dbc.load(tmp_path / "solution.h5")
    assert list(printed) == [*solution.summary(), "forces", "total_forces", "uncontrolled"]
    assert printed["uncontrolled"]["cost"] == pytest.approx(8 / 3)
    expected = {"left": [-8, 0], "right": [0, 0], "bottom": [4, -4], "top": [4, 4]}
    assert list(printed["forces"]) == list(printed["uncontrolled"]["forces"]) == list(expected)
    for part, force in expected.items():
        assert printed["uncontrolled"]["forces"][part] == pytest.approx(force, abs=1e-10)
        assert printed["forces"][part] == pytest.approx(solution.force(part), abs=1e-10)
        assert printed["total_forces"][part] == pytest.approx(solution.force(part, total=True), abs=1e-10)
    assert printed.items() <= json.loads((tmp_path / "summary.json").read_text()).items()

    rows = dict(line.split(maxsplit=1) for line in cli(CHANNEL).out.splitlines())
    assert list(map(float, rows["forces.top"].split(","))) == pytest.approx(printed["forces"]["top"])
    assert "uncontrolled.cost" not in rows


def test_a_flow_that_needs_its_control_is_written_all_the_same(cli, tmp_path):
    run = cli(f"{CHANNEL} --fixed right=0,0 --json --out", tmp_path)
    assert run.status == 0 and "uncontrolled" not in run.json and (tmp_path / "state.png").exists()
    assert run.err.count("\n") == 1 and "without control" in run.err and "net flux" in run.err
