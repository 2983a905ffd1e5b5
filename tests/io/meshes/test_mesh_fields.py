import unicodedata
import warnings

import firedrake as fd
import meshio
import numpy as np
import pytest
from helpers import ROOT
from mesh_files import grid, in_3d, write

import dbc_reduced as dbc
from dbc_reduced.fem.spaces import cellwise_space, node_coordinates

POINTS, CELLS = grid(3)
CENTRES = POINTS[CELLS].mean(axis=1)


def cell_centres(mesh):
    return mesh.coordinates.dat.data_ro[mesh.coordinates.cell_node_map().values].mean(axis=1)


def by_cell(function):
    return function.dat.data_ro[function.cell_node_map().values[:, 0]]


@pytest.mark.parametrize("name", ["a.vtu", "a.vtk", "a.xdmf", "a.med"])
def test_scalars_and_vectors_at_points_and_cells(tmp_path, name):
    point_data = {"T": np.where(POINTS[:, 0] > 0.5, np.nan, POINTS[:, 1]), "v": in_3d(POINTS)}
    cell_data = {"k": [CENTRES[:, 0]], "w": [in_3d(CENTRES)]}
    path = write(tmp_path / name, POINTS, [("triangle", CELLS)], point_data=point_data, cell_data=cell_data)
    mesh = dbc.read_mesh(path)
    points, centres = mesh.coordinates.dat.data_ro.copy(), cell_centres(mesh)
    mesh.coordinates.dat.data[:] *= -3  # data stay with their nodes
    gaps = np.where(points[:, 0] > 0.5, np.nan, points[:, 1])
    assert dbc.read_field(mesh, "T").dat.data_ro == pytest.approx(gaps, nan_ok=True)
    assert dbc.read_field(mesh, "v").dat.data_ro == pytest.approx(points)
    assert by_cell(dbc.read_field(mesh, "k")) == pytest.approx(centres[:, 0])
    assert by_cell(dbc.read_field(mesh, "w")) == pytest.approx(centres)


@pytest.mark.parametrize("name", ["a.vtu", "a.vtk"])
def test_gaps_in_text_files(tmp_path, name):
    gaps = np.where(POINTS[:, 0] > 0.5, np.nan, 1)
    meshio.Mesh(in_3d(POINTS), [("triangle", CELLS)], point_data={"T": gaps}).write(
        tmp_path / name, binary=False
    )
    mesh = dbc.read_mesh(tmp_path / name)
    assert (
        np.isnan(dbc.read_field(mesh, "T").dat.data_ro) == (mesh.coordinates.dat.data_ro[:, 0] > 0.5)
    ).all()


@pytest.mark.parametrize("name", ["Temperature (K)", "T-meas", unicodedata.normalize("NFD", "température")])
def test_names_with_spaces_and_accents(name):
    mesh = dbc.read_mesh(ROOT / "tests/data/inputs/measured.vtu")
    assert (dbc.read_field(mesh, name).dat.data_ro == dbc.read_field(mesh, "T").dat.data_ro).all()


def test_data_that_are_no_scalar_and_no_vector_are_refused(tmp_path):
    data = {"up": np.ones((len(POINTS), 3)), "stress": np.ones((len(POINTS), 9))}
    mesh = dbc.read_mesh(write(tmp_path / "a.vtu", POINTS, [("triangle", CELLS)], point_data=data))
    for name, cause in {"up": "third component", "stress": "9 components"}.items():
        with pytest.raises(dbc.InputError, match=cause):
            dbc.read_field(mesh, name)


def test_a_time_series_gives_its_last_step_with_a_warning(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with meshio.xdmf.TimeSeriesWriter("a.xdmf") as writer:
        writer.write_points_cells(POINTS, [("triangle", CELLS)])
        for time in range(3):
            writer.write_data(time, point_data={"T": np.full(len(POINTS), 1.0 * time)})
    mesh = dbc.read_mesh("a.xdmf")
    with pytest.warns(dbc.MeshWarning, match="3 time steps"):
        assert (dbc.read_field(mesh, "T").dat.data_ro == 2).all()


@pytest.mark.parametrize(
    ("kind", "family", "degree"),
    [
        *((kind, "CG", degree) for kind in ("triangle", "quad", "tetra", "hexahedron") for degree in (1, 2)),
        *(("triangle", "DG", degree) for degree in (0, 1, 2)),
        ("quad", "DG", 1),
    ],
)
def test_what_firedrake_writes_comes_back(tmp_path, kind, family, degree):
    def values(function):
        """A polynomial of the degree, which for DG jumps by the x of the cell's centre."""
        space = function.function_space()
        nodes = space.cell_node_map().values
        jump = cell_centres(space.mesh())[:, :1] * (family == "DG")
        if degree == 0:
            return nodes, jump
        x, y = np.moveaxis(node_coordinates(space).dat.data_ro[nodes], -1, 0)[:2]
        return nodes, (x + 2 * y) ** degree + jump

    points, cells = grid(2, kind)
    source = dbc.read_mesh(write(tmp_path / "a.vtu", points, [(kind, cells)]))
    space = fd.FunctionSpace(source, "CG", degree) if family == "CG" else cellwise_space(source, degree)
    written = fd.Function(space, name="u")
    nodes, expected = values(written)
    written.dat.data[nodes] = expected
    fd.VTKFile(tmp_path / "u.pvd").write(written)
    with warnings.catch_warnings(record=True, action="always", category=dbc.MeshWarning) as notices:
        mesh = dbc.read_mesh(tmp_path / "u.pvd")
    assert sum("merged" in str(notice.message) for notice in notices) == (family == "DG")
    assert len(mesh.exterior_facets.facets) == len(source.exterior_facets.facets)
    read = dbc.read_field(mesh, "u")
    nodes, expected = values(read)
    assert read.function_space().dim() == space.dim() and read.dat.data_ro[nodes] == pytest.approx(expected)
