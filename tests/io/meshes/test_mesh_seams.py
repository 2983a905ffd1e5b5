import json

import firedrake as fd
import numpy as np
import pytest
from helpers import ROOT, python
from mesh_files import periodic_file

import dbc_reduced as dbc
from dbc_reduced.fem.periodic import Periodicity, seams_of, set_seams
from dbc_reduced.fem.spaces import node_coordinates
from dbc_reduced.fem.tags import select

INPUTS = ROOT / "tests/data/inputs"


def joined(mesh):
    return Periodicity(mesh, np.zeros(len(mesh.exterior_facets.facets), dtype=bool))


def classes(mesh, degree, period):
    """Their number. Each node must lie a whole number of periods from its master."""
    space = fd.FunctionSpace(mesh, "CG", degree)
    masters = np.concatenate(mesh.comm.allgather(joined(mesh).masters(space)))
    points = np.concatenate(mesh.comm.allgather(node_coordinates(space).dat.data_ro))
    shifts = (points - points[masters]) / period
    assert shifts == pytest.approx(shifts.round(), abs=1e-9)
    return len(np.unique(masters))


@pytest.mark.parametrize(
    ("kind", "degree"), [("triangle", 1), ("triangle", 3), ("quad", 2), ("tetra", 2), ("hexahedron", 2)]
)
def test_a_torus_has_as_many_nodes_as_its_grid(tmp_path, kind, degree):
    dimension = 2 if kind in ("triangle", "quad") else 3
    mesh = dbc.read_mesh(periodic_file(tmp_path, kind, range(dimension)))
    mesh.coordinates.dat.data[:] *= 1e-6
    periodicity = joined(mesh)
    assert periodicity.joined and periodicity.facets.all() and not periodicity.rotated
    assert classes(mesh, degree, 1e-6) == (3 * degree) ** dimension


@pytest.mark.parametrize(
    ("name", "count"),
    [("periodic_41.msh", 51), ("meshers/periodic_22.msh", 18), ("meshers/periodic_41.msh", 18)],
)
def test_gmshs_seams(name, count):
    assert classes(dbc.read_mesh(INPUTS / name), 1, 2) == count


def test_a_named_side_keeps_its_seam_open():
    mesh = dbc.read_mesh(INPUTS / "periodic_41.msh")
    sides = select(mesh, "facet", "", ["left", "right", "top"])
    assert (Periodicity(mesh, sides["top"]).facets == sides["left"] | sides["right"]).all()
    for side in ("left", "right"):
        periodicity = Periodicity(mesh, sides[side])
        assert not periodicity.joined and not periodicity.facets.any()


def test_a_sector_is_rotated(tmp_path):
    def sector(points):
        return (1 + points[:, 1:]) * np.c_[np.cos(points[:, 0]), np.sin(points[:, 0])]

    assert joined(dbc.read_mesh(periodic_file(tmp_path, "triangle", [0], sector))).rotated


def test_sides_that_do_not_match_are_refused(tmp_path):
    def graded(points):
        return np.c_[points[:, 0], points[:, 1] ** (1 + points[:, 0])]

    moved = dbc.read_mesh(periodic_file(tmp_path, "triangle", [0]))
    moved.coordinates.dat.data[:] = graded(moved.coordinates.dat.data_ro)
    for mesh in (moved, dbc.read_mesh(periodic_file(tmp_path, "triangle", [0], graded))):
        with pytest.raises(dbc.InputError, match="seam curve 2 = curve 1 do not match"):
            joined(mesh)


def test_seams_survive_new_coordinates_and_a_checkpoint(tmp_path):
    mesh = dbc.read_mesh(INPUTS / "periodic_41.msh")
    with fd.CheckpointFile(str(tmp_path / "a.h5"), "w") as file:
        file.save_mesh(fd.Mesh(mesh.coordinates.copy(deepcopy=True)))
    with fd.CheckpointFile(str(tmp_path / "a.h5"), "r") as file:
        loaded = file.load_mesh()
    set_seams(loaded, json.loads(json.dumps(seams_of(mesh))))
    assert classes(loaded, 1, 2) == classes(fd.Mesh(mesh.coordinates.copy(deepcopy=True)), 1, 2) == 51
    assert seams_of(dbc.read_mesh("square:2")) == []


def test_two_ranks_read_seams_fields_and_their_own_output(tmp_path):
    periodic_file(tmp_path, "triangle", [0, 1], n=6)
    run = python("-c", TWO_RANKS, tmp_path, ROOT / "tests", ranks=2)
    assert run.returncode == 0, run.stderr
    assert json.loads(run.stdout) == [12**2, 13**2, pytest.approx(0, abs=1e-14)]


TWO_RANKS = """
import json, sys
folder, tests = sys.argv[1:]
sys.argv[1:], sys.path[:0] = [], [tests, f"{tests}/io/meshes"]
from test_mesh_seams import classes, dbc, fd, node_coordinates
mesh = dbc.read_mesh(f"{folder}/a.msh")
x = fd.Function(fd.FunctionSpace(mesh, "CG", 2), name="x")
x.dat.data[:] = node_coordinates(x.function_space()).dat.data_ro[:, 0]
fd.VTKFile(f"{folder}/x.pvd").write(x)
mesh.comm.barrier()
again = dbc.read_mesh(f"{folder}/x.pvd")
x = dbc.read_field(again, "x")
error = max(mesh.comm.allgather(abs(x.dat.data_ro - again.coordinates.dat.data_ro[:, 0]).max()))
figures = [classes(mesh, 2, 1), x.function_space().dim(), error]
if mesh.comm.rank == 0:
    print(json.dumps(figures))
"""
