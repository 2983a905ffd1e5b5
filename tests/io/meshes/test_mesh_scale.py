"""`read_mesh(..., scale=)`."""

import firedrake as fd
import numpy as np
import pytest
from helpers import boundary_nodes
from mesh_files import periodic_file, write

import dbc_reduced as dbc
from dbc_reduced.solution import details_of


def measure(mesh):
    return fd.assemble(1 * fd.dx(mesh))


@pytest.mark.parametrize(
    ("name", "scale", "size"),
    [
        ("interval:3", 0.2, 0.2),
        ("square:2", 1e-3, 1e-6),
        ("square:2", (2, 0.25), 0.5),
        ("square:2", np.array([3]), 9),
        ("lshape:1", [2, 3], 18),
        ("cube:1", (2, 3, 5), 30),
    ],
)
def test_built_in_meshes_are_scaled(name, scale, size):
    mesh = dbc.read_mesh(name, scale=scale)
    assert measure(mesh) == pytest.approx(size, rel=1e-12)
    assert measure(fd.MeshHierarchy(mesh, 1)[-1]) == pytest.approx(size, rel=1e-12)


@pytest.mark.parametrize(
    "scale",
    [0, -1, (1, -1), np.nan, (np.inf, 1), (), (1, 2, 3), "2", None, True, 1j, [[1, 2]], {1, 2}, 1e200],
)
def test_a_bad_scale_is_refused_by_name(scale):
    with pytest.raises(dbc.InputError, match=r"^scale: "):
        dbc.read_mesh("square:1", scale=scale)


def test_the_sides_of_a_scaled_box_keep_their_names():
    mesh = dbc.read_mesh("square:2", scale=(4, 1e-3))
    solution = dbc.solve(dbc.Problem(mesh, target=0, lam=1, control_on="top", control_norm="l2"))
    controlled = details_of(solution).control.controlled.dat.data_ro > 0
    assert sorted(mesh.coordinates.dat.data_ro[controlled].tolist()) == [[0, 1e-3], [2, 1e-3], [4, 1e-3]]


def test_curved_cells_fields_and_tag_files_follow_the_scale(tmp_path):
    """The long edge of the triangle bulges by a parabolic segment of the area 2/15."""
    points = np.array([[0, 0], [1, 0], [0, 1], [0.5, 0], [0.6, 0.6], [0, 0.5]])
    write(tmp_path / "a.vtu", points, [("triangle6", [range(6)])], point_data={"f": points[:, 0]})
    write(tmp_path / "tags.vtu", points, [("line", [[0, 1]])], cell_data={"cell_tags": [[7]]})
    mesh = dbc.read_mesh(tmp_path / "a.vtu", tags=[tmp_path / "tags.vtu"], scale=(1e-3, 5))
    x, _ = fd.SpatialCoordinate(mesh)
    assert measure(mesh) == pytest.approx(5e-3 * (1 / 2 + 2 / 15), rel=1e-12)
    assert fd.assemble(1 * fd.ds(7, domain=mesh)) == pytest.approx(1e-3, rel=1e-12)
    assert fd.errornorm(1000 * x, dbc.read_field(mesh, "f")) < 1e-14


def test_a_seam_is_scaled_with_its_mesh(tmp_path):
    def sheared(points):
        return points @ [[1, 0.3], [0, 1]]

    def cost(mesh):
        x, y = fd.SpatialCoordinate(mesh)
        with pytest.warns(dbc.MeshWarning, match="solved as periodic"):
            return dbc.solve(dbc.Problem(mesh, target=x * y, lam=0.1)).cost

    scaled = dbc.read_mesh(periodic_file(tmp_path, "triangle", [0], sheared), scale=(3, 0.5))
    as_drawn = dbc.read_mesh(periodic_file(tmp_path, "triangle", [0], lambda p: sheared(p) * [3, 0.5]))
    assert cost(scaled) == pytest.approx(cost(as_drawn), rel=1e-10)


@pytest.mark.parametrize(("name", "scale", "degree"), [("disk:0", (3, 0.5), 2), ("ball:0", (1, 2, 3), 1)])
def test_a_scaled_disk_or_ball_keeps_its_shape_under_refinement(name, scale, degree):
    problem = dbc.Problem(dbc.read_mesh(name, degree=degree, scale=scale), target=1, lam=1, degree=degree)
    adaptation = dbc.adapt(problem, max_dofs=300, uniform=True)
    assert len(adaptation) > 2
    last = adaptation[-1]
    points = last.state.function_space().mesh().coordinates.dat.data_ro[boundary_nodes(last)]
    assert np.linalg.norm(points / scale, axis=1) == pytest.approx(1, abs=1e-14)
