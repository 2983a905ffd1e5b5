"""The files of flows, systems, state bounds, sensors, controls on the facets, seams and hexahedra."""

import csv
from dataclasses import replace

import firedrake as fd
import meshio
import numpy as np
import pytest
from helpers import problem_on
from kinds import SENSORS, made_of, stored, torus

import dbc_reduced as dbc
from dbc_reduced.fem.cells import HEXAHEDRON, corner_volumes
from dbc_reduced.io.results.columns import control_columns, sensor_columns
from dbc_reduced.io.results.directory import write_results
from dbc_reduced.io.results.samples import sample
from dbc_reduced.io.results.vtu import BLOCK_BYTES, write_facets_vtu, write_vtu
from dbc_reduced.plot.solution import separate_pictures
from dbc_reduced.solution import FIELDS, details_of


@pytest.fixture
def paraview(tmp_path):
    def read(samples, write=write_vtu):
        write(tmp_path / "a.vtu", samples)
        return meshio.read(tmp_path / "a.vtu")

    return read


def values_at(function, points):
    return fd.PointEvaluator(function.function_space().mesh(), points[:, :2]).evaluate(function)


@pytest.fixture(scope="module")
def solution():
    return dbc.solve(problem_on(lam=100))


def ones_in(space):
    return made_of(fd.Function(space, val=np.ones(space.node_set.total_size)))


def test_paraview_gets_the_velocity_and_the_pressure(paraview):
    flow = stored("flow")
    fields = paraview(sample(flow))
    assert set(fields.point_data) == {*FIELDS, "pressure", "amplitude", "controlled"}
    assert fields.point_data["state"][:, :2] == pytest.approx(values_at(flow.state, fields.points), abs=1e-12)
    assert fields.point_data["pressure"] == pytest.approx(values_at(flow.pressure, fields.points), abs=1e-12)
    assert not fields.point_data["state"][:, 2].any()


def test_the_bounds_of_a_directed_control_refer_to_its_amplitude():
    columns = control_columns(sample(stored("flow")))
    assert list(columns)[:7] == ["x", "y", "control_x", "control_y", "amplitude", "lower", "upper"]
    assert columns["x"] == pytest.approx(np.arange(1, 13) / 12) and not columns["control_x"].any()
    assert list(columns["control_y"]) == list(columns["amplitude"])
    assert (
        list(columns["active_lower"]) == list(columns["amplitude"] == -0.2) and columns["active_lower"].any()
    )


@pytest.mark.parametrize(("count", "names", "width"), [(1, "0", 1), (2, "xy", 3), (3, "012", 3)])
def test_a_system_keeps_its_components_apart(paraview, count, names, width):
    mesh = fd.UnitSquareMesh(2, 2)
    x = mesh.coordinates.dat.data_ro[:, :1]
    g = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1, dim=count), val=1 + x + np.arange(count))
    solution = made_of(g)
    columns = control_columns(samples := sample(solution))
    for number, name in enumerate(names):
        assert columns[f"control_{name}"] == pytest.approx(1 + columns["x"] + number)
    assert paraview(samples).point_data["state"].size == 9 * width
    titles = [axes.get_title() for axes in solution.plot().axes]
    assert [title[-1] for title in titles if title.startswith("State")] == list(names)


def test_the_limit_and_its_multiplier_are_shown(paraview):
    solution = stored("limit_and_sensors")
    fields = paraview(samples := sample(solution))
    [centre] = np.flatnonzero((fields.points[:, :2] == 0.5).all(axis=1))
    for name in ("state_active_upper", "state_multiplier"):
        assert list(np.flatnonzero(fields.point_data[name] > 0)) == [centre]
    assert "state_lower" not in fields.point_data and not fields.point_data["state_active_lower"].any()
    pictures = separate_pictures(solution, samples)
    for name in ("state", "state_bounds"):
        [marks] = pictures[name].axes[0].lines
        assert marks.get_xydata().tolist() == [[0.5, 0.5]] and "upper limit reached" in marks.get_label()


def test_the_table_of_the_sensors():
    solution = stored("limit_and_sensors")
    columns = sensor_columns(details_of(solution).readings)
    (x, y, measured, weight), fitted = np.transpose(SENSORS), values_at(solution.state, np.array(SENSORS))
    assert list(columns) == ["row", "x", "y", "measured", "fitted", "difference", "weight"]
    expected = [[1, 2, 3], x, y, measured, fitted, fitted - measured, weight]
    assert np.array(list(columns.values())) == pytest.approx(np.array(expected))


@pytest.mark.parametrize("kind", ["raviart-thomas", "interior-penalty"])
def test_a_control_on_the_facets(paraview, kind):
    solution = stored(kind)
    samples, figures = sample(solution), solution.summary()
    columns, facets = control_columns(samples), paraview(samples, write_facets_vtu)
    steps = np.arange(32) + 0.5 if kind == "raviart-thomas" else np.arange(33).repeat(2)[1:-1]
    assert columns["arc_length"] == pytest.approx(steps / 8)
    assert columns["active_lower"].sum() == figures["active_lower"]
    # ∫ x g tells the two ends of an edge apart.
    moment = fd.assemble(
        fd.SpatialCoordinate(solution.control.function_space().mesh())[0] * solution.control * fd.ds
    )
    g = facets.cell_data["control"][0] if facets.cell_data else facets.point_data["control"]
    for x, values in ((columns["x"], columns["control"]), (facets.points[:, 0], g)):
        x, values = x.reshape(32, -1), values.reshape(32, -1)
        slopes = (x[:, -1] - x[:, 0]) * (values[:, -1] - values[:, 0])
        assert (x.mean(axis=1) * values.mean(axis=1) + slopes / 12).sum() / 8 == pytest.approx(moment)


@pytest.mark.parametrize("kind", ["raviart-thomas", "interior-penalty"])
def test_a_discontinuous_state_keeps_its_jumps(paraview, kind):
    fields = paraview(sample(stored(kind)))
    cells, weights = fields.cells_dict["triangle"], [0.6, 0.3, 0.1]
    state = fields.cell_data["state"][0] if fields.cell_data else fields.point_data["state"][cells] @ weights
    assert state == pytest.approx(values_at(stored(kind).state, weights @ fields.points[cells]))
    assert stored(kind).plot().axes[0].get_title() == "State"


@pytest.mark.parametrize(("kind", "cells", "walls"), [("triangle", 4, 8), ("tetra", 2, 16)])
def test_joined_seams_are_no_boundary_and_have_their_nodes_once(tmp_path, kind, cells, walls):
    with pytest.warns(dbc.MeshWarning):
        solution = dbc.solve(problem_on(dbc.read_mesh(torus(tmp_path, kind, cells)), control_on=1))
    columns = control_columns(samples := sample(solution))
    assert len(samples.boundary) == walls and set(samples.points[samples.boundary, 1].ravel()) == {0, 1}
    assert len(columns["x"]) == solution.summary()["control_dofs"] == 4
    assert set(columns["x"]) == set(np.arange(cells) / cells) and solution.plot().axes


def test_the_files_of_a_periodic_mesh(tmp_path):
    mesh = fd.PeriodicRectangleMesh(4, 2, 2, 1, direction="x")
    wave = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    x = mesh.coordinates.dat.data_ro[mesh.coordinates.cell_node_map().values, 0]
    wave.dat.data[wave.cell_node_map().values] = np.sin(np.pi * x)
    write_results(tmp_path, replace(ones_in(wave.function_space()), control=wave), {}, lambda _: {})
    fields = meshio.read(tmp_path / "fields.vtu")
    assert np.ptp(fields.points[fields.cells[0].data], axis=1).max() == pytest.approx(0.5)
    assert fields.point_data["control"] == pytest.approx(np.sin(np.pi * fields.points[:, 0]))
    rows = csv.DictReader((tmp_path / "control.csv").read_text().splitlines())
    table = [[float(row[name]) for name in ("x", "y", "loop", "arc_length", "control")] for row in rows]
    expected = [[x, y, y + 1, x, np.sin(np.pi * x)] for y in (0, 1) for x in (0, 0.5, 1, 1.5)]
    assert np.array(table) == pytest.approx(np.array(expected))


@pytest.mark.parametrize(("periodic", "degree"), [(False, 1), (True, 2)])
def test_hexahedra(tmp_path, periodic, degree):
    sides = {"directions": (True, False, False)} if periodic else {}
    mesh = (fd.PeriodicBoxMesh if periodic else fd.BoxMesh)(3, 1, 1, 3, 1, 1, hexahedral=True, **sides)
    samples = sample(ones_in(fd.FunctionSpace(mesh, "CG", degree)))
    assert (len(samples.surface), len(samples.boundary)) == (14 * degree**2, (14 - 2 * periodic) * degree**2)
    write_vtu(tmp_path / "a.vtu", samples)
    fields = meshio.read(tmp_path / "a.vtu")
    cubes = corner_volumes(HEXAHEDRON, fields.points, fields.cells_dict["hexahedron"])
    assert cubes == pytest.approx(np.ones((3 * degree**3, 8)))


@pytest.mark.parametrize("extra", [0, 1])
def test_paraview_arrays_of_several_blocks_are_exact(solution, tmp_path, extra):
    points = np.random.default_rng(0).random((2 * BLOCK_BYTES // 8 + extra, 2))
    values = np.where(points[:, 0] < 0.1, np.nan, points[:, 1])
    write_vtu(tmp_path / "a.vtu", replace(sample(solution), points=points, values={"target": values}))
    fields = meshio.read(tmp_path / "a.vtu")
    assert np.array_equal(fields.points[:, :2], points)
    assert np.array_equal(fields.point_data["target"], values, equal_nan=True)
