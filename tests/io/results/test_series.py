"""The files and the figures of a solution in time, against its levels as `Solution.at` gives them."""

import json
from dataclasses import replace

import firedrake as fd
import numpy as np
import pandas as pd
import pytest
from kinds import stored
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOHDF import vtkHDFReader

import dbc_reduced as dbc
from dbc_reduced.fem.sensors import Readings, Sensors
from dbc_reduced.io.report import as_json, with_named_amplitudes
from dbc_reduced.io.results.columns import amplitude_columns, control_columns, sensor_columns
from dbc_reduced.io.results.directory import write_results
from dbc_reduced.io.results.samples import sample


def written(solution, folder):
    write_results(folder, solution, solution.summary(), lambda _: {})
    return folder


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    return {kind: written(stored(kind), tmp_path_factory.mktemp(kind)) for kind in ("furnace", "stirring")}


def levels_in(path):
    """The time, the points and the fields of each level, as ParaView's reader finds them."""
    reader = vtkHDFReader()
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    for step in range(reader.GetNumberOfSteps()):
        reader.SetStep(step)
        reader.Update()
        grid = reader.GetOutput()
        data = grid.GetPointData()
        arrays = [data.GetArray(number) for number in range(data.GetNumberOfArrays())]
        yield reader.GetTimeValue(), grid, {array.GetName(): vtk_to_numpy(array).copy() for array in arrays}


def require_levels(solution, path):
    levels = 0
    for time, grid, fields in levels_in(path):
        assert time == solution.times[levels]
        steady = sample(solution.at(time))
        dimension = steady.shape.dimension
        assert vtk_to_numpy(grid.GetPoints().GetData())[:, :dimension] == pytest.approx(steady.points)
        cells = vtk_to_numpy(grid.GetCells().GetConnectivityArray()).reshape(steady.cells.shape)
        assert np.array_equal(np.sort(cells), np.sort(steady.cells))
        assert fields.keys() == steady.values.keys() - {"lower", "upper", "state_lower"}
        for name, values in fields.items():
            expected = np.where(np.isinf(steady.values[name]), np.nan, steady.values[name])
            found = values[:, :dimension] if values.ndim == 2 else values
            assert found == pytest.approx(expected, abs=1e-14, nan_ok=True), (time, name)
        levels += 1
    assert levels == len(solution.times)


@pytest.mark.parametrize("kind", ["furnace", "stirring"])
def test_paraview_finds_every_level(folders, kind):
    require_levels(stored(kind), folders[kind] / "fields.vtkhdf")


def test_a_periodic_mesh_is_unfolded_at_every_level(tmp_path):
    mesh = fd.PeriodicRectangleMesh(3, 2, 1, 1, direction="x")
    x, y = fd.SpatialCoordinate(mesh)
    target = dbc.t * y * fd.cos(2 * np.pi * x)
    solution = dbc.solve(dbc.Problem(mesh, target=target, lam=1e-2, control_norm="l2", time=dbc.Time(1, 2)))
    require_levels(solution, written(solution, tmp_path) / "fields.vtkhdf")


@pytest.mark.parametrize("kind", ["furnace", "stirring"])
def test_the_table_of_the_control_has_each_level_after_the_start(folders, kind):
    solution = stored(kind)
    table = pd.read_csv(folders[kind] / "control.csv")
    assert table.columns[0] == "t" and table.t.unique() == pytest.approx(solution.times[1:])
    for time, rows in table.groupby("t"):
        expected = pd.DataFrame(control_columns(sample(solution.at(time))))
        pd.testing.assert_frame_equal(rows.drop(columns="t").reset_index(drop=True), expected)


def test_the_table_of_amplitudes(folders):
    table = pd.read_csv(folders["furnace"] / "amplitudes.csv")
    assert list(table) == ["t", "actuator", "amplitude", "lower", "upper"]
    assert (folders["furnace"] / "amplitudes.csv").read_text().splitlines()[5].startswith("0.6,left,")
    wide = table.pivot(index="t", columns="actuator")
    assert wide.amplitude.to_numpy() == pytest.approx(stored("furnace").amplitudes)
    assert wide.upper.right.to_numpy() == pytest.approx(0.2 + wide.index) and np.isinf(wide.upper.left).all()


def test_a_force_belongs_to_the_middle_of_its_step(folders):
    solution = stored("stirring")
    table = pd.read_csv(folders["stirring"] / "forces.csv")
    assert table.part.unique().tolist() == ["left", "right", "bottom", "top"]
    for part in ("left", "bottom"):
        rows = table[table.part == part]
        assert rows.t.to_numpy() == pytest.approx([1 / 6, 1 / 2, 5 / 6])
        for name, total in (("force", False), ("total_force", True)):
            expected = np.array([solution.at(time).force(part, total) for time in solution.times[1:]])
            assert rows[[f"{name}_x", f"{name}_y"]].to_numpy() == pytest.approx(expected, abs=1e-13)


def test_standard_errors_in_the_table_the_text_and_the_json():
    errors = np.column_stack([[0.1, 0.3, 0.2, np.nan, np.nan], np.full(5, np.nan)])
    solution = replace(stored("furnace"), amplitude_errors=errors)
    np.testing.assert_array_equal(amplitude_columns(solution)["standard_error"], errors.ravel())
    assert json.loads(as_json(solution.summary()))["amplitude_errors"][1] == [0.3, None]
    named = with_named_amplitudes(solution.summary())
    assert (named["amplitude_errors.left.min"], named["amplitude_errors.left.max"]) == (0.1, 0.3)
    assert np.isnan(named["amplitude_errors.right.max"])
    assert (named["amplitudes.right.min"], named["amplitudes.right.max"]) == pytest.approx((0.4, 1.2))
    assert with_named_amplitudes(solution.at(0.4).summary())["amplitude_errors.left"] == 0.3


def test_readings_have_their_times_and_names():
    sensors = Sensors([[0.2], [0.7]], [1, 2], [1, 1], [4, 5], "a.dat", [10, 20], ["T1", "T2"])
    columns = sensor_columns(Readings(sensors, np.array([1.5, 2])))
    assert list(columns)[:4] == ["row", "t", "sensor", "x"]
    assert (columns["t"].tolist(), columns["sensor"].tolist()) == ([10, 20], ["T1", "T2"])
