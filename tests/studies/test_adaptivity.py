import firedrake as fd
import numpy as np
import pytest
from helpers import moved, nodal, problem_on, saddle
from mesh_files import gmsh_text, grid, line_where

import dbc_reduced as dbc
from dbc_reduced.studies.refinement import Refinement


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


def test_moments_are_not_taken_for_point_values():
    mesh = dbc.read_mesh("square:4")
    moments = fd.FunctionSpace(mesh, "CG", 2, variant="integral")
    nodal_target = nodal(mesh, saddle, degree=2)
    costs = [
        dbc.adapt(dbc.Problem(mesh, target=target, lam=1e-2), max_dofs=150, uniform=True)[-1].cost
        for target in (nodal_target, fd.Function(moments).interpolate(nodal_target))
    ]
    assert costs[1] == pytest.approx(costs[0], rel=1e-9)


@pytest.fixture(scope="module")
def refinement():
    mesh = moved(fd.UnitSquareMesh(2, 2), lambda x, y: (2 * x + y, y))
    marks = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    marks.dat.data[::3] = 1
    return mesh, Refinement(marks)


@pytest.mark.parametrize("kind", ["vector", "Raviart-Thomas", "Morley", "mixed"])
def test_refined_data_are_the_same_functions(refinement, kind):
    mesh, refinement = refinement
    vectors = fd.VectorFunctionSpace(mesh, "CG", 1)
    others = {"Raviart-Thomas": 1, "Morley": 2}
    space = fd.FunctionSpace(mesh, kind, others[kind]) if kind in others else vectors
    coarse = fd.Function(space * fd.FunctionSpace(mesh, "DG", 0) if kind == "mixed" else space)
    for part in coarse.subfunctions:
        part.dat.data[:] = np.random.default_rng(0).random(part.dat.data_ro.shape)
    data = {"left": (1.0, coarse * fd.SpatialCoordinate(mesh)[0])}
    [(number, fine)] = refinement.carried(data).values()
    assert number == 1 and fine.ufl_shape == coarse.ufl_shape
    before, after = (fd.assemble(fd.inner(f, f) * fd.dx(degree=6)) for f in (data["left"][1], fine))
    assert after == pytest.approx(before, rel=1e-13)


@pytest.mark.parametrize("special", [np.nan, -np.inf])
def test_gaps_and_infinite_bounds_do_not_spread(refinement, special):
    mesh, refinement = refinement

    def formula(x, y):
        return np.where(y > 0.5, special, x)

    fine = refinement.function(nodal(mesh, formula)).dat.data_ro
    assert fine == pytest.approx(nodal(refinement.mesh, formula).dat.data_ro, nan_ok=True)


def test_data_with_kinks_inside_cells_are_refused():
    mesh = dbc.read_mesh("square:2")
    bound = fd.Function(fd.FunctionSpace(mesh, "CG", 1, variant="alfeld"))
    with pytest.raises(dbc.InputError, match="lower: .* macro elements"):
        dbc.adapt(problem_on(mesh, lower=bound))


def estimates(problem, **options):
    return [step.estimate for step in dbc.adapt(problem, max_dofs=150, **options)]


def test_the_estimate_does_not_depend_on_the_zero_of_the_scale():
    def problem(zero):
        data = {"fixed": {"left": zero}, "reference": "fixed" if zero else None, "lower": zero - 0.2}
        return problem_on("square:4", lambda x, y: zero + saddle(x, y), **data)

    assert estimates(problem(273.15), method="mixed") == pytest.approx(estimates(problem(0)), rel=1e-5)


def test_a_wall_that_has_its_flux_has_no_residual():
    data = {"conductivity": 3, "control_on": "left", "flux": {"right": 6}, "reference": 1}
    assert max(estimates(problem_on("square:4", lambda x, y: 1 + 2 * x, **data), uniform=True)) < 1e-7


def test_data_by_region_follow_the_cells():
    square = fd.UnitSquareMesh(4, 4)
    x = fd.SpatialCoordinate(square)[0]
    cells = fd.FunctionSpace(square, "DG", 0)
    halves = [fd.Function(cells).interpolate(fd.conditional(side, 1, 0)) for side in (x < 0.5, x > 0.5)]
    mesh = fd.RelabeledMesh(square, halves, [1, 2])
    x = fd.SpatialCoordinate(mesh)[0]
    by_tags = problem_on(mesh, conductivity={1: 4, 2: 0.3 + x}, source={2: 5})
    by_formula = problem_on(
        mesh, conductivity=fd.conditional(x < 0.5, 4, 0.3 + x), source=fd.conditional(x < 0.5, 0, 5)
    )
    found = estimates(by_tags)
    assert len(found) > 2 and found == pytest.approx(estimates(by_formula), rel=1e-5)


def test_an_interval_is_refined_where_the_source_is():
    mesh = dbc.read_mesh("interval:4")
    x = fd.SpatialCoordinate(mesh)[0]
    steps = dbc.adapt(dbc.Problem(mesh, target=x, lam=1, source=100 * x**6, flux={"right": 1}), max_dofs=200)
    assert slope(steps) == pytest.approx(-1, abs=0.1)
    assert np.median(mesh_of(steps[-1]).coordinates.dat.data_ro) > 0.7


def test_a_warning_is_not_repeated_on_each_mesh(recwarn):
    assert len(estimates(problem_on("square:4", fixed={"left": 350}))) > 2 and len(recwarn) == 1


@pytest.mark.parametrize(
    "keywords", [{"actuators": [("top", 1)]}, {"convection": {"top": (1, 0)}}, {"state_upper": 1}], ids=str
)
def test_what_the_estimate_does_not_cover_is_named(keywords):
    with pytest.raises(dbc.InputError, match=f"{next(iter(keywords))}: .* finer mesh"):
        dbc.adapt(problem_on(**keywords))
