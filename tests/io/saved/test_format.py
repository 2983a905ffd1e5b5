"""A saved solution holds every kind of problem, and those of earlier versions still open."""

import json
import shutil
from dataclasses import replace

import firedrake as fd
import h5py
import numpy as np
import pytest
from helpers import ROOT
from kinds import KINDS, SENSORS, by_place, file_of, problem_of, stored

import dbc_reduced as dbc
from dbc_reduced.io.saved.record import functions_of
from dbc_reduced.solution import details_of

# The cost, ‖u‖ and the largest control, from an independent solver.
REFERENCE = {
    "flow": [2.1211029901245446, 0.6521870156605525, 0.44522101489329685],
    "raviart-thomas": [0.01392626380068652, 0.1389755474237609, 0.46759264676275464],
    "interior-penalty": [0.013570993892815266, 0.14118088037267687, 0.5123799525152258],
}


@pytest.mark.parametrize("kind", KINDS)
def test_round_trip_is_exact(kind, tmp_path):
    problem = problem_of(kind)
    (solution := dbc.solve(problem)).save(tmp_path / "a.h5")
    loaded = dbc.load(tmp_path / "a.h5")
    assert by_place(loaded) == by_place(solution) and loaded.history == solution.history
    assert list(loaded.summary().items()) == list(solution.summary().items())
    for name, function in functions_of(solution).items():
        assert functions_of(loaded)[name].ufl_element() == function.ufl_element()
    again = dbc.solve(problem, initial=loaded)
    assert again.cost == pytest.approx(solution.cost) and again.history[0].cost == pytest.approx(
        solution.cost
    )
    if solution.pressure is not None:
        for total in (False, True):
            assert loaded.force("bottom", total) == pytest.approx(solution.force("bottom", total), rel=1e-12)


@pytest.mark.parametrize("kind", REFERENCE)
def test_version_2_keeps_its_figures(kind):
    solution = stored(kind)
    figures = [
        solution.cost,
        np.sqrt(fd.assemble(solution.state**2 * fd.dx)),
        solution.summary()["control_max"],
    ]
    assert solution.converged and figures == pytest.approx(REFERENCE[kind], rel=1e-6)


def test_version_2_keeps_a_flow():
    flow, fresh = stored("flow"), dbc.solve(problem_of("flow"))
    assert flow.extension_solves > 0 and flow.state_multiplier is None
    assert flow.force("top") == pytest.approx(fresh.force("top"), rel=1e-6)
    for name in ("pressure", "amplitude"):
        assert np.array(by_place(flow)[name]) == pytest.approx(np.array(by_place(fresh)[name]), abs=1e-6)


def test_version_2_does_not_guess_the_total_force(tmp_path):
    """It does not say whether the flow has inertia, and saving it again cannot add that."""
    stored("flow").save(tmp_path / "a.h5")
    for flow in (stored("flow"), dbc.load(tmp_path / "a.h5")):
        assert "control_on" not in flow.summary() and flow.amplitudes is None
        with pytest.raises(dbc.InputError, match=r"total: .* solve it again"):
            flow.force("bottom", total=True)


def test_version_3_keeps_actuators_and_the_observed_cells():
    solution = stored("actuators")
    figures = solution.summary()
    assert (figures["actuators"], figures["control_on"]) == (["left", "top,right"], ["left", "right", "top"])
    assert solution.amplitudes == pytest.approx(dbc.solve(problem_of("actuators")).amplitudes, rel=1e-6)
    assert details_of(solution).control.actuators.upper.tolist() == [np.inf, 0.4]
    assert figures["active_upper"] == 1
    assert fd.assemble(details_of(solution).observed * fd.dx) == pytest.approx(0.5)


def test_version_3_keeps_the_total_force():
    jets = stored("jets")
    assert jets.force("bottom", total=True)[0] == pytest.approx(jets.summary()["tracking_cost"], rel=1e-10)
    assert jets.force("bottom")[0] != pytest.approx(jets.summary()["tracking_cost"], rel=1e-3)


def test_version_3_keeps_an_interval():
    state = stored("rod").state
    x = state.function_space().mesh().coordinates.dat.data_ro.ravel()
    assert state.dat.data_ro == pytest.approx(7 + 3 * x)


@pytest.mark.parametrize(
    "entry",
    [
        {"has_inertia": "no"},
        {"control_parts": "left"},
        {"control_parts": [1]},
        {"actuators": []},
        {"actuators": ["left"]},
        {"actuators": [{"name": "left", "amplitude": [1, 2], "lower": 0, "upper": 1}]},
        {"actuators": [{"name": 1, "amplitude": 1, "lower": 0, "upper": 1}]},
    ],
    ids=str,
)
def test_an_entry_of_the_wrong_kind_is_damage(tmp_path, entry):
    path = shutil.copy(file_of("actuators"), tmp_path)
    with h5py.File(path, "a") as file:
        record = json.loads(file["dbc_reduced"][:].tobytes()) | entry
        del file["dbc_reduced"]
        file["dbc_reduced"] = np.frombuffer(json.dumps(record).encode(), np.uint8)
        file["dbc_reduced"].attrs["format_version"] = 3
    with pytest.raises(dbc.InputError, match="damaged"):
        dbc.load(path)


def test_version_2_keeps_limits_and_sensors():
    solution = stored("limit_and_sensors")
    readings = details_of(solution).readings
    sensors = readings.sensors
    assert np.column_stack([sensors.points, sensors.values, sensors.weights]).tolist() == SENSORS
    assert sensors.rows.tolist() == [1, 2, 3] and readings.fitted[0] == pytest.approx(3.5)
    [node] = np.flatnonzero(solution.state_multiplier.dat.data_ro)
    assert solution.state_multiplier.dat.data_ro[node] > 0 and solution.summary()["state_violation"] < 1e-8
    assert solution.state.dat.data_ro[node] == pytest.approx(3.5)


@pytest.mark.parametrize("kind", ["raviart-thomas", "interior-penalty"])
def test_a_stored_control_on_the_facets_has_its_cost(kind):
    solution = stored(kind)
    penalty = solution.lam / 2 * fd.assemble(solution.control**2 * fd.ds)
    assert penalty == pytest.approx(solution.summary()["control_cost"], rel=1e-12)


def test_firedrake_finds_every_function_by_its_name():
    for kind in KINDS:
        solution = stored(kind)
        with fd.CheckpointFile(str(file_of(kind)), "r") as file:
            mesh = file.load_mesh()
            for name, function in functions_of(solution).items():
                values = file.load_function(mesh, name).dat.data_ro
                assert sorted(values[~np.isnan(values)]) == sorted(function.dat.data_ro.ravel())


def test_version_1_is_saved_again_as_it_was(tmp_path):
    old = dbc.load(ROOT / "tests/data/solution_v1.h5")
    replace(old, estimate=0.5).save(tmp_path / "a.h5")
    again = dbc.load(tmp_path / "a.h5")
    assert by_place(again) == by_place(old) and again.summary() == old.summary() | {"estimate": 0.5}
