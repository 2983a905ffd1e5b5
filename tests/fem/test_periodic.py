"""A mesh file's seams give what Firedrake's own periodic meshes give."""

import firedrake as fd
import numpy as np
import pytest
from helpers import ROOT, problem_on
from mesh_files import periodic_file

import dbc_reduced as dbc

pytestmark = pytest.mark.filterwarnings("ignore:.*solved as periodic")
KEYS = ("cost", "state_h1", "control_max", "dofs", "control_dofs", "active_lower")


@pytest.mark.parametrize("method", ["reduced", "mixed"])
@pytest.mark.parametrize(
    "keywords",
    [
        {"lower": 0},
        {"source": 20.0, "state_upper": 2, "control_norm": "l2"},
        {"equation": "stokes", "lower": -0.1},
    ],
    ids=["bounds", "state bounds", "flow"],
)
def test_a_seam_ties_its_nodes(tmp_path, method, keywords):
    figures = []
    for mesh in (
        dbc.read_mesh(periodic_file(tmp_path, "quad", [0], n=4)),
        fd.PeriodicRectangleMesh(4, 4, 1, 1, direction="x", quadrilateral=True),
    ):
        x, y = fd.SpatialCoordinate(mesh)
        target = fd.sin(2 * fd.pi * x) + y
        problem = dbc.Problem(
            mesh, lam=1e-2, target=(target, target) if "equation" in keywords else target, **keywords
        )
        summary = dbc.solve(problem, method=method).summary()
        figures.append([summary[key] for key in KEYS])
    assert figures[0] == pytest.approx(figures[1], rel=1e-6)


@pytest.mark.parametrize("option", ["--control-on left,right,top,bottom", "--fixed left=0"])
def test_a_seam_that_is_named_stays_boundary(cli, option):
    run = cli(f"solve --target x --lam 1 --json {option} --mesh", ROOT / "tests/data/inputs/periodic_41.msh")
    assert (run.status, run.err, run.json["dofs"]) == (0, "", 56)


def test_what_a_seam_rules_out_is_refused_by_name(tmp_path):
    def sector(points):
        angle, radius = points[:, 0], 1 + points[:, 1]
        return np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])

    mesh = dbc.read_mesh(periodic_file(tmp_path, "triangle", [0], sector))
    assert dbc.solve(problem_on(mesh, 3.0, 0.5)).state.dat.data_ro == pytest.approx(2)
    with pytest.raises(dbc.InputError, match="rotated"):
        problem_on(mesh, 0.0, equation="stokes")
    with pytest.raises(dbc.InputError, match="periodic"):
        dbc.adapt(problem_on(mesh))
    with pytest.raises(dbc.InputError, match="periodic on all sides"):
        problem_on(dbc.read_mesh(periodic_file(tmp_path, "triangle", [0, 1])))
