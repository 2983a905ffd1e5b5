"""The examples do what their first lines say."""

import re
import runpy

import firedrake as fd
import numpy as np
import pytest
from helpers import ROOT, boundary_nodes

import dbc_reduced as dbc

EXAMPLES = ROOT / "examples"
UNCONTROLLED = "--lower 0 --upper 0"


@pytest.fixture
def solve(cli):
    def run(name, options="", out=None):
        """The JSON figures, or with a folder the solution that is written there."""
        result = cli(f"solve --json {options}", EXAMPLES / f"{name}.toml", *(["--out", out] if out else []))
        assert (result.status, result.err) == (0, "")
        return dbc.load(out / "solution.h5") if out else result.json

    return run


def test_the_walls_hold_the_plume_down(solve):
    assert solve("plume")["tracking_cost"] < solve("plume", UNCONTROLLED)["tracking_cost"] / 10


def test_the_cylinder_loses_total_drag_and_no_fluid(solve, tmp_path):
    before = solve("cylinder", UNCONTROLLED)["total_forces"]["cylinder"][0]
    after = solve("cylinder", out=tmp_path)
    assert 1 - after.force("cylinder", total=True)[0] / before == pytest.approx(0.29, abs=0.005)
    assert fd.assemble(after.state[0] * fd.ds(2)) == pytest.approx(2 / 3, rel=1e-10)


def test_the_heated_plate_is_the_same_in_kelvin(solve):
    celsius = solve("heated_plate")
    kelvin = solve("heated_plate", "--target 333.15 --lower 313.15 --upper 348.15 --fixed pipe=293.15")
    assert kelvin["cost"] == pytest.approx(celsius["cost"], rel=1e-6)


def test_the_vortex_behind_the_step_shrinks(solve, tmp_path):
    before, after = (
        fd.assemble(fd.conditional(solve("step", options, tmp_path).state[0] < 0, 1, 0) * fd.dx(degree=4))
        for options in (UNCONTROLLED, "")
    )
    assert after < before / 4


def test_the_plate_reaches_its_limit_inside_and_on_the_edge(solve, tmp_path):
    solution = solve("overheating", out=tmp_path)
    pressed = np.flatnonzero(solution.state_multiplier.dat.data_ro > 0)
    assert solution.state.dat.data_ro.max() == pytest.approx(80, rel=1e-8)
    assert set(np.isin(pressed, boundary_nodes(solution))) == {True, False}


def test_the_sensors_give_back_the_boundary_temperature(solve, tmp_path):
    made, solution = runpy.run_path(EXAMPLES / "make_readings.py"), solve("sensors", out=tmp_path)
    assert np.loadtxt(EXAMPLES / "readings.csv", delimiter=",", skiprows=2) == pytest.approx(
        made["readings"]()
    )
    nodes = boundary_nodes(solution)
    true = made["temperature"](*solution.state.function_space().mesh().coordinates.dat.data_ro[nodes].T)
    assert np.sqrt(np.mean((solution.control.dat.data_ro[nodes] - true) ** 2)) < 0.03 * np.ptp(true)
    assert solution.summary()["misfit"] < made["NOISE"]


def test_both_methods_agree_on_the_nonlinear_conduction(capsys):
    summary = runpy.run_path(EXAMPLES / "nonlinear_conduction.py")["comparison"].reduced.summary()
    assert "The methods agree." in capsys.readouterr().out
    assert (summary["control_min"], summary["control_max"]) == (0, 1.5)


def test_moving_the_end_levels_the_beam(capsys):
    assert runpy.run_path(EXAMPLES / "elasticity.py")["comparison"].agree
    clamped, moved = map(float, re.findall(r"norm is (\S+)", capsys.readouterr().out))
    assert moved < clamped / 3
