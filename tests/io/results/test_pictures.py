"""What pictures and result files show of gaps, of periodic meshes and of hexahedra."""

import csv
from dataclasses import replace

import firedrake as fd
import meshio
import numpy as np
import pytest
from helpers import problem_on
from kinds import made_of
from matplotlib.figure import Figure

import dbc_reduced as dbc
from dbc_reduced.fem.cells import HEXAHEDRON, corner_volumes
from dbc_reduced.io.results.directory import write_results
from dbc_reduced.io.results.sampling import sample
from dbc_reduced.io.results.vtu import BLOCK_BYTES, write_vtu
from dbc_reduced.plot.fields import draw_state


@pytest.fixture(scope="module")
def solution():
    return dbc.solve(problem_on(lam=100))


def panels(samples):
    draw_state(figure := Figure(), samples)
    return {axes.get_title(): axes for axes in figure.axes if axes.get_title()}


def with_gap(samples, gap):
    return replace(
        samples, values=samples.values | {"target": np.where(gap, np.nan, samples.values["target"])}
    )


def coloured_area(axes):
    rings = [ring.T for path in axes.collections[0].get_paths() for ring in path.to_polygons()]
    return sum(x[:-1] @ y[1:] - x[1:] @ y[:-1] for x, y in rings) / 2


def ones_in(space):
    return made_of(fd.Function(space, val=np.ones(space.node_set.total_size)))


def test_a_small_state_shares_the_scale_of_its_target(solution):
    state, target = (axes.collections[0] for axes in panels(sample(solution)).values())
    assert np.ptp(solution.state.dat.data_ro) < 0.01 and list(state.levels) == list(target.levels)
    assert state.get_clim() == target.get_clim() == pytest.approx((-0.35, 0.65), abs=0.05)


@pytest.mark.parametrize(("gap_from", "area"), [(0.55, 0.5), (-1, 0)])
def test_gaps_in_the_target_stay_blank(solution, gap_from, area):
    samples = sample(solution)
    state, target = panels(with_gap(samples, samples.points[:, 0] > gap_from)).values()
    assert coloured_area(state) == pytest.approx(1) and target.get_xlim() == state.get_xlim()
    assert (coloured_area(target) if len(target.collections) > 1 else 0) == pytest.approx(area)


def test_gaps_on_a_surface_stay_blank():
    samples = sample(ones_in(fd.FunctionSpace(fd.UnitCubeMesh(2, 2, 2), "CG", 1)))
    shown = panels(with_gap(samples, samples.points[:, 0] > 0.75))
    state, target = (axes.collections[0].get_facecolor() for axes in shown.values())
    blank = (target == 1).all(axis=1)
    assert blank.mean() == 0.5 and (target[~blank] == state[0]).all()


@pytest.mark.parametrize(("quadrilateral", "degree"), [(False, 1), (False, 2), (True, 2)])
def test_periodic_cells_are_drawn_in_place(quadrilateral, degree):
    mesh = fd.PeriodicRectangleMesh(4, 1, 2, 1, direction="x", quadrilateral=quadrilateral)
    samples = sample(ones_in(fd.FunctionSpace(mesh, "CG", degree)))
    assert np.ptp(samples.points[samples.cells], axis=1) == pytest.approx(
        np.tile([0.5 / degree, 1 / degree], (len(samples.cells), 1))
    )
    assert len(samples.points) == (4 * degree + 1) * (degree + 1) and len(samples.boundary) == 8 * degree
    assert coloured_area(panels(samples)["State"]) == pytest.approx(2)


def test_the_files_of_a_periodic_mesh(tmp_path):
    mesh = fd.PeriodicRectangleMesh(4, 2, 2, 1, direction="x")
    wave = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    x = mesh.coordinates.dat.data_ro[mesh.coordinates.cell_node_map().values, 0]
    wave.dat.data[wave.cell_node_map().values] = np.sin(np.pi * x)
    write_results(tmp_path, replace(ones_in(wave.function_space()), control=wave), {}, {})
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
