"""A saved solution holds all levels in time, and all that an inverse problem has found."""

import json
import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest
from kinds import by_place, file_of, problem_of, stored

import dbc_reduced as dbc
from dbc_reduced.fem.sensors import Readings, Sensors
from dbc_reduced.io.saved import levels
from dbc_reduced.solution import CROSS_VALIDATION, Choice, details_of


def test_version_4_keeps_a_schedule():
    solution = stored("furnace")
    assert solution.times == pytest.approx(np.arange(6) / 5)
    assert solution.amplitudes == pytest.approx(dbc.solve(problem_of("furnace")).amplitudes, rel=1e-6)
    assert details_of(solution).control.actuators.upper[:, 1] == pytest.approx(0.2 + solution.times[1:])
    assert solution.at(0).state.dat.data_ro == pytest.approx(0.1)
    for time, amplitudes in zip(solution.times[1:], solution.amplitudes, strict=True):
        level = solution.at(time)
        x = level.state.function_space().mesh().coordinates.dat.data_ro.ravel()
        assert level.state.dat.data_ro[[x.argmin(), x.argmax()]] == pytest.approx(amplitudes)
        assert details_of(level).target.dat.data_ro == pytest.approx(2 * time)


def test_version_4_keeps_the_force_of_each_step(tmp_path):
    """A step's force needs the level before it, which a level that is saved alone must keep too."""
    fresh = dbc.solve(problem_of("stirring"))
    for time in fresh.times[1:]:
        expected = fresh.at(time).force("bottom", total=True)
        assert stored("stirring").at(time).force("bottom", total=True) == pytest.approx(expected, rel=1e-5)
    fresh.at(0.6).save(tmp_path / "a.h5")
    alone = dbc.load(tmp_path / "a.h5")
    assert alone.times is None
    assert alone.force("top", total=True) == pytest.approx(fresh.at(0.6).force("top", total=True), rel=1e-12)
    fresh.at(0).save(tmp_path / "a.h5")
    assert by_place(dbc.load(tmp_path / "a.h5")) == by_place(fresh.at(0))


def test_a_loaded_solution_is_an_initial_state():
    problem = problem_of("furnace")
    later = replace(problem, time=dbc.Time(1, 2, initial_state=stored("furnace").at(0.6)))
    start = dbc.solve(later).at(0).state.dat.data_ro
    assert sorted(start) == pytest.approx(sorted(stored("furnace").at(0.6).state.dat.data_ro))


def test_an_inverse_problem_keeps_what_it_found(tmp_path):
    solution = stored("furnace")
    errors = np.where(solution.amplitudes > 1, np.nan, solution.amplitudes / 7)
    names = ["T₂ [°C]", "deep", "T₂ [°C]"]
    sensors = Sensors(
        [[0.2], [0.7], [0.2]], [1, 2, 3], [1, 1, 2], [4, 4, 5], "a.dat", [0.1, 0.1, 0.9], names, missing=1
    )
    choice = Choice(CROSS_VALIDATION, np.array([1e-3, 1e-2, 1]), np.array([3, 2, 2.5]))
    details = replace(details_of(solution), readings=Readings(sensors, np.array([1.1, 2, 3])), choice=choice)
    solution = replace(solution, noise=0.25, amplitude_errors=errors, _details=details)
    for saved in (solution.at(0.4), solution):
        saved.save(tmp_path / "a.h5")
        loaded = dbc.load(tmp_path / "a.h5")
        np.testing.assert_array_equal(loaded.amplitude_errors, saved.amplitude_errors, strict=True)
    assert np.isnan(errors).any() and loaded.noise == 0.25 and loaded.summary() == solution.summary()
    np.testing.assert_equal(vars(details_of(loaded).choice), vars(choice))
    np.testing.assert_equal(vars(details_of(loaded).readings.sensors), vars(sensors))


def test_levels_travel_in_several_messages(tmp_path, monkeypatch):
    expected = by_place(stored("furnace"))
    monkeypatch.setattr(levels, "_MESSAGE_VALUES", 40)
    stored("furnace").save(tmp_path / "a.h5")
    assert by_place(dbc.load(tmp_path / "a.h5")) == expected


def test_levels_that_are_equal_are_stored_once():
    with h5py.File(file_of("furnace")) as file:
        assert file["dbc_reduced_levels/state/values"].shape == (6, 9)
        assert file["dbc_reduced_levels/state_upper/row_of_level"][:].tolist() == [0, 1, 1, 1, 1, 1]


@pytest.mark.parametrize(
    ("part", "change"),
    [
        ("values", lambda values: values[:, :-1]),
        ("values", lambda values: values[:-1]),
        ("values", np.ravel),
        ("row_of_level", lambda rows: rows[:-1]),
        ("row_of_level", lambda rows: rows - 1),
    ],
)
def test_levels_that_do_not_fit_are_damage(tmp_path, part, change):
    with h5py.File(path := shutil.copy(file_of("furnace"), tmp_path), "a") as file:
        group = file["dbc_reduced_levels/state"]
        group[part] = change(group.pop(part)[...])
    with pytest.raises(dbc.InputError, match=r"damaged.* do not fit"):
        dbc.load(path)


@pytest.mark.parametrize(
    "entry", [{"times": [0, 1]}, {"times": [0, 1, 2, 2, 3, 4]}, {"theta": "1"}, {"columns": {}}], ids=str
)
def test_times_that_do_not_fit_are_damage(tmp_path, entry):
    with h5py.File(path := shutil.copy(file_of("furnace"), tmp_path), "a") as file:
        record = json.loads(file.pop("dbc_reduced")[:].tobytes())
        record["time"] |= entry
        file["dbc_reduced"] = np.frombuffer(json.dumps(record).encode(), np.uint8)
        file["dbc_reduced"].attrs["format_version"] = 4
    with pytest.raises(dbc.InputError, match=r"damaged.* its record"):
        dbc.load(path)
