"""`read_mesh(..., scale=)`."""

import firedrake as fd
import numpy as np
import pytest

import dbc_reduced as dbc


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
