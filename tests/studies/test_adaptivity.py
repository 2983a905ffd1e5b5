import firedrake as fd
import numpy as np
import pytest
from helpers import nodal, problem_on
from mesh_files import gmsh_text, grid, line_where

import dbc_reduced as dbc


def slope(steps):
    dofs, estimates = np.array([(row["dofs"], row["estimate"]) for row in steps.summary()["steps"]]).T
    late = dofs > dofs[-1] / 8
    return np.polyfit(np.log(dofs[late]), np.log(estimates[late]), 1)[0]


def mesh_of(solution):
    return solution.state.function_space().mesh()


def test_adaptivity_restores_the_rate_on_the_l_shape():
    problem = problem_on("lshape:2", lambda x, y: x + y, lam=1)
    adaptive, uniform = (dbc.adapt(problem, max_dofs=7000, uniform=uniform) for uniform in (False, True))
    assert slope(adaptive) == pytest.approx(-0.5, abs=0.03) and -0.43 < slope(uniform) < -1 / 3
    assert 3500 < adaptive[-1].summary()["dofs"] <= 7000


def test_estimate_is_a_steady_multiple_of_the_error_on_the_disk():
    def target(mesh):
        x, y = fd.SpatialCoordinate(mesh)
        return x * x - y * y

    mesh = dbc.read_mesh("disk:2")
    steps = dbc.adapt(dbc.Problem(mesh, target=target(mesh), lam=1), max_dofs=17_000, uniform=True)
    ratios = [step.estimate / fd.errornorm(target(mesh_of(step)) / 14, step.state, "H1") for step in steps]
    assert len(ratios) == 5 and min(ratios) > 5 and max(ratios) < 1.3 * min(ratios)


def test_bounds_on_tetrahedra():
    steps = dbc.adapt(problem_on("cube:3", lower=0), max_dofs=600)
    assert steps.converged and len(steps) > 2 and steps[-1].estimate < 0.8 * steps[0].estimate
    assert steps[-1].summary()["control_min"] == 0


def test_tags_and_data_survive_and_an_exact_state_has_no_residual_at_a_jump(tmp_path):
    points, cells = grid(4)
    left = points[cells].mean(axis=1)[:, 0] < 0.5
    blocks = [("triangle", cells[left], [5]), ("triangle", cells[~left], [6])]
    blocks += [("line", line_where(points, 0, side), [side + 1]) for side in (0, 1)]
    names = [(1, 1, "cold"), (1, 2, "hot"), (2, 5, "wood")]
    (tmp_path / "two.msh").write_text(gmsh_text(points, blocks, names))
    mesh = dbc.read_mesh(tmp_path / "two.msh")
    conductivity = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(
        fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.5, 1, 4)
    )
    data = {"control_on": "hot", "fixed": {"cold": 0}, "observe": "wood", "conductivity": conductivity}
    steps = dbc.adapt(problem_on(mesh, lambda x, y: 1.6 * x, lower=1, upper=1, **data), max_dofs=200)
    exact = nodal(mesh_of(steps[-1]), lambda x, y: np.minimum(1.6 * x, 0.6 + 0.4 * x))
    assert len(steps) > 2 and steps[-1].state.dat.data_ro == pytest.approx(exact.dat.data_ro)
    assert steps[-1].summary()["tracking_cost"] == pytest.approx(0, abs=1e-14)


def test_moved_coordinates_survive():
    mesh = dbc.read_mesh("square:4")
    mesh.coordinates.dat.data[:, 0] *= 3
    steps = dbc.adapt(problem_on(mesh), max_dofs=100)
    assert len(steps) > 1 and fd.assemble(1 * fd.dx(mesh_of(steps[-1]))) == pytest.approx(3)


def test_what_is_not_offered_is_refused_by_name():
    with pytest.raises(dbc.InputError, match="not l2"):
        dbc.adapt(problem_on(control_norm="l2"))
    with pytest.raises(dbc.InputError, match="quadrilateral"):
        dbc.adapt(problem_on(fd.UnitSquareMesh(2, 2, quadrilateral=True)))
