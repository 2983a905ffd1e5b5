"""Slow water under gravity, in SI units: the pressure cancels a source 10¹² times the viscous force."""

import warnings
from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from helpers import distance, mesh_named, moved, python
from mesh_files import periodic_file

import dbc_reduced as dbc
from dbc_reduced.fem.data import split_off_constant

methods = pytest.mark.parametrize("method", ["reduced", "mixed"])
flows = pytest.mark.parametrize("equation", ["stokes", "navier-stokes"])
G = 9.81
WATER = 1e-6  # its viscosity, and the speed of these flows


def field(mesh, formula, degree=2):
    """As a Function, so that all data share kernels."""
    result = fd.Function(fd.VectorFunctionSpace(mesh, "CG", degree)).interpolate(mesh.coordinates)
    result.dat.data[:] = np.column_stack(np.broadcast_arrays(*formula(*result.dat.data_ro.T)))
    return result


def water(mesh, equation="stokes", **keywords):
    def stream(x, y, *z):
        return [WATER * x * y, WATER * (x - y * y), *(WATER * x for _ in z)]

    keywords = {"target": field(mesh, stream), "lam": 1e-2} | keywords
    return dbc.Problem(mesh, equation=equation, viscosity=WATER, **keywords)


def assert_changes_only_the_pressure(problem, source, method="reduced"):
    """Returns the change of the pressure."""
    without = dbc.solve(problem, method=method)
    under_gravity = dbc.solve(replace(problem, source=source), method=method)
    assert without.converged and under_gravity.converged
    assert distance(under_gravity, without) < 1e-12
    assert under_gravity.pde_solves == without.pde_solves
    adjoint = without.adjoint.dat.data_ro
    assert under_gravity.adjoint.dat.data_ro == pytest.approx(adjoint, abs=1e-10 * abs(adjoint).max())
    return under_gravity.pressure.dat.data_ro - without.pressure.dat.data_ro


@methods
@pytest.mark.parametrize(
    ("options", "cost", "state_h1"),
    [
        (
            "--equation stokes --target 1e-06*x*y,1e-06*(x-y*y) --lam 0.01",
            1.6724517272328928e-14,
            1.5551552823463079e-06,
        ),
        (
            "--equation navier-stokes --fixed left,right=0,0 --fixed top=4e-4*x*(1-x),0 --direction 1,0 "
            "--objective vorticity --lam 0.1",
            2.697839830394274e-08,
            0.00023376745892274048,
        ),
    ],
    ids=["stokes", "navier-stokes"],
)
def test_known_values(cli, method, options, cost, state_h1):
    run = cli(f"solve --json --mesh square:8 --viscosity 1e-6 --source 0,-9.81 --method {method} {options}")
    assert run.json["converged"]
    assert (run.json["cost"], run.json["state_h1"]) == pytest.approx((cost, state_h1), rel=1e-6, abs=0)


@methods
@flows
@pytest.mark.parametrize("controlled", [True, False], ids=["controlled", "uncontrolled"])
def test_in_a_closed_tank_gravity_changes_only_the_pressure(method, equation, controlled):
    mesh = mesh_named("square:4")
    lid = {"fixed": {"top": field(mesh, lambda x, y: (WATER * x * (1 - x), 0))}, "lower": 0, "upper": 0}
    problem = water(mesh, equation, **({} if controlled else lid))
    change = assert_changes_only_the_pressure(problem, (1, -G), method)
    x, y = mesh.coordinates.dat.data_ro.T
    assert change == pytest.approx((x - 0.5) - G * (y - 0.5), abs=1e-13)


def distorted(mesh, shift=0.0):
    random = np.random.default_rng(0)
    return moved(mesh, lambda *axes: [shift + x + random.uniform(-0.03, 0.03, len(x)) for x in axes])


@pytest.mark.parametrize(
    ("make_mesh", "degree"),
    [
        (lambda: distorted(fd.UnitSquareMesh(4, 4)), 3),
        (lambda: distorted(fd.UnitSquareMesh(4, 4), shift=1e3), 2),
        (lambda: distorted(fd.UnitSquareMesh(3, 3, quadrilateral=True)), 2),
        (lambda: distorted(fd.UnitCubeMesh(2, 2, 2)), 2),
        (lambda: dbc.read_mesh("disk:1", degree=2), 3),
    ],
    ids=["degree 3", "far from the origin", "quadrilaterals", "3D", "curved below the pressure's degree"],
)
def test_on_other_cells(make_mesh, degree):
    mesh = make_mesh()
    assert_changes_only_the_pressure(water(mesh, degree=degree), (0.3, -G, 2)[: mesh.geometric_dimension])


def test_under_a_level_outflow_the_pressure_starts_from_zero():
    mesh = mesh_named("square:4")
    problem = water(mesh, control_on="bottom", fixed={("left", "right"): 0})
    change = assert_changes_only_the_pressure(problem, (0, -G))
    assert change == pytest.approx(G * (1 - mesh.coordinates.dat.data_ro[:, 1]), abs=1e-13)


def test_layers_of_different_density_stay_at_rest():
    """On this mesh the discrete pressure balances a linear density too, though it is no exact gradient."""
    mesh = fd.UnitSquareMesh(4, 4)
    y = fd.SpatialCoordinate(mesh)[1]
    for density in (fd.conditional(y < 0.5, 1.025, 1), 1 - 0.01 * y):
        assert_changes_only_the_pressure(water(mesh), (0, -G * density))


@methods
@pytest.mark.parametrize("spelling", ["sum", "product", "Function"])
def test_a_small_force_beside_gravity_keeps_its_digits(method, spelling):
    mesh = mesh_named("square:4")
    x = fd.SpatialCoordinate(mesh)[0]
    small = 2.0**-36  # so that G + small·x has no rounding error at the nodes
    source = {
        "sum": (0, -G + fd.Constant(small) * x),
        "product": (1 - fd.Constant(small) * x / G) * fd.Constant((0, -G)),
        "Function": field(mesh, lambda x, y: (0, -G + small * x)),
    }[spelling]
    alone = water(mesh, source=field(mesh, lambda x, y: (0, small * x)), lower=0, upper=0)
    expected = dbc.solve(alone, method=method)
    assert distance(dbc.solve(replace(alone, source=source), method=method), expected) < 1e-10


@pytest.mark.filterwarnings("ignore:.*solved as periodic")
@pytest.mark.parametrize("seam", ["of a file", "Firedrake's"])
def test_a_slight_slope_drives_a_periodic_channel(tmp_path, seam):
    if seam == "of a file":
        mesh = dbc.read_mesh(periodic_file(tmp_path, "triangle", [0], n=4))
    else:
        mesh = fd.PeriodicRectangleMesh(4, 4, 1, 1, direction="x")
    slope = 8e-12
    solution = dbc.solve(water(mesh, source=(slope, -G), lower=0, upper=0))
    poiseuille = field(mesh, lambda x, y: (slope / WATER * y * (1 - y) / 2, 0)).dat.data_ro
    assert solution.state.dat.data_ro == pytest.approx(poiseuille, abs=1e-12 * WATER)


def test_a_closed_tank_stays_at_rest_beside_one_that_drains():
    square = fd.UnitSquareMesh(3, 3)
    points = square.coordinates.dat.data_ro
    cells = square.coordinates.cell_node_map().values
    both = np.vstack([cells, cells + len(points)]), np.vstack([points, points + [2, 0.3]])
    plex = fd.mesh.plex_from_cell_list(2, *both, square.comm)
    plex.markBoundaryFaces("boundary")
    for facet in plex.getStratumIS("boundary", 1).indices:
        is_outflow = plex.computeCellGeometryFVM(facet)[1][0] > 2.99
        plex.setLabelValue("Face Sets", facet, 2 if is_outflow else 1)
    mesh = fd.Mesh(plex)
    solution = dbc.solve(water(mesh, source=(0, -G), control_on=1, lower=0, upper=0))
    in_closed_tank = field(mesh, lambda x, y: (x, y)).dat.data_ro[:, 0] < 1.5
    speed = abs(solution.state.dat.data_ro).max(axis=1)
    assert speed[in_closed_tank].max() == 0
    assert speed[~in_closed_tank].max() > 1e4


def plain_solve(mesh, source, walls):
    """Firedrake's own solve of Stokes's equation with ν = 1, the source left whole."""
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    w = fd.Function(space)
    u, p = fd.split(w)
    v, q = fd.TestFunctions(space)
    form = (fd.inner(fd.grad(u), fd.grad(v)) - p * fd.div(v) - q * fd.div(u)) * fd.dx(degree=6)
    form -= fd.inner(source, v) * fd.dx(degree=6)
    options = {"snes_type": "ksponly", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_24": 1}
    options |= {"ksp_type": "preonly", "pc_type": "lu", "mat_type": "aij"}
    fd.solve(form == 0, w, fd.DirichletBC(space.sub(0), 0, walls), solver_parameters=options)
    return w.subfunctions


def test_through_an_upright_outflow_gravity_drives_the_flow():
    mesh = mesh_named("square:4")
    source = field(mesh, lambda x, y: (y * y, x - G))
    walls = {"control_on": ["left", "top", "bottom"], "lower": 0, "upper": 0}
    solution = dbc.solve(dbc.Problem(mesh, equation="stokes", source=source, target=0, lam=1, **walls))
    u, p = plain_solve(mesh, source, (1, 3, 4))
    assert abs(u.dat.data_ro).max() > 0.1
    assert solution.state.dat.data_ro == pytest.approx(u.dat.data_ro, abs=1e-12)
    assert solution.pressure.dat.data_ro == pytest.approx(p.dat.data_ro, abs=1e-11)
    assert solution.force(walls["control_on"]) == pytest.approx([1 / 3, 0.5 - G], abs=1e-12)


def test_on_curved_cells_the_spurious_flow_is_that_of_the_discrete_problem_and_is_warned_of():
    mesh = dbc.read_mesh("disk:1", degree=2)
    with pytest.warns(dbc.MeshWarning, match="curved cells.*spurious flow"):
        problem = dbc.Problem(mesh, equation="stokes", source=(0, -G), target=0, lam=1, lower=0, upper=0)
    u = plain_solve(mesh, fd.Constant((0, -G)), "on_boundary")[0].dat.data_ro
    assert abs(u).max() > 1e-5
    assert dbc.solve(problem).state.dat.data_ro == pytest.approx(u, abs=1e-13)
    with warnings.catch_warnings():
        warnings.simplefilter("error", dbc.MeshWarning)
        replace(problem, degree=3)


@methods
@flows
@pytest.mark.parametrize("initial", [None, (WATER, 0)], ids=["from rest", "from a stream"])
def test_water_at_rest_presses_on_its_walls(method, equation, initial):
    problem = water(mesh_named("square:4"), equation, target=0, source=(0, -G))
    solution = dbc.solve(problem, method=method, initial=initial)
    assert solution.converged
    assert abs(solution.state.dat.data_ro).max() <= (0 if initial is None else 1e-6 * WATER)
    for tag, force in {"bottom": (0, -G / 2), "top": (0, -G / 2), "left": (0, 0)}.items():
        assert solution.force(tag) == pytest.approx(force, abs=1e-13)


def test_the_constant_and_the_rest_of_an_expression_add_up_to_it():
    mesh = mesh_named("square:4")
    x = fd.SpatialCoordinate(mesh)
    temperature = field(mesh, lambda x, y: (293 + 0.01 * x, y))
    turn = fd.Constant([[0, 1], [-1, 0]])
    for expression, expected in (
        (fd.as_vector([fd.sin(x[0]) + 2, fd.cos(fd.Constant(0)) - x[1] * x[0]]), (2, 1)),
        (3 * (turn * (x + fd.Constant((1, 2)))) / 2, (3, -1.5)),
        ((temperature[0] - 293) * fd.Constant((0, 2)), (0, 0.01)),
        (temperature, (293.005, 0)),
        (fd.conditional(fd.Constant(1) > 0, fd.Constant((1, 2)), fd.Constant((3, 4))) + x, (0, 0)),
    ):
        constant, rest = split_off_constant(expression)
        assert constant == pytest.approx(expected)
        assert fd.norm(rest + fd.Constant(constant) - expression) < 1e-12


def test_on_two_ranks():
    script = """
import dbc_reduced as dbc, firedrake as fd
mesh = dbc.read_mesh("square:8")
x, y = fd.SpatialCoordinate(mesh)
target = 1e-6 * fd.as_vector([x * y, x - y * y])
problem = dbc.Problem(mesh, equation="stokes", viscosity=1e-6, target=target, lam=0.01, source=(0, -9.81))
for method in ("reduced", "mixed"):
    solution = dbc.solve(problem, method=method)
    assert abs(solution.summary()["state_h1"] / 1.5551552823463079e-06 - 1) < 1e-6
    assert abs(solution.force("bottom")[1] + 9.81 / 2) < 1e-9
"""
    run = python("-m", "mpi4py", "-c", script, ranks=2)
    assert run.returncode == 0, run.stderr


@methods
@pytest.mark.parametrize("equation", ["flow", "reaction"])
def test_newtons_method_reaches_a_state_that_is_exactly_zero(method, equation):
    """The target pulls the control from 1 onto its bound 0, where nothing else drives the state."""
    mesh = mesh_named("square:4")
    if equation == "flow":
        lid = {"control_on": "top", "direction": (1, 0), "fixed": {("left", "right", "bottom"): 0}}
        target = field(mesh, lambda x, y: (-100 * y, 0))
        keywords = {"equation": "navier-stokes", "source": (0, -G), "target": target, **lid}
    else:
        keywords = {"reaction": lambda u: 10 * u**3, "target": -1}
    solution = dbc.solve(dbc.Problem(mesh, lam=1, lower=0, **keywords), initial=1, method=method)
    assert solution.converged and solution.pde_solves <= 40
    assert solution.summary()["control_max"] == 0 and abs(solution.state.dat.data_ro).max() < 1e-13
