"""What `converged` promises."""

import firedrake as fd
import numpy as np
import pytest
from helpers import boundary_nodes, distance, mesh_named, moved, nodal, problem_on, saddle
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_files import grid
from random_problems import eigenvalues, square

import dbc_reduced as dbc
from dbc_reduced.fem.workarounds import Parameter
from dbc_reduced.io.meshes.building import build
from dbc_reduced.io.meshes.cleaning import clean
from dbc_reduced.io.meshes.contents import Block, MeshFile

optimizers = pytest.mark.parametrize("optimizer", ["preconditioned", "lbfgsb"])
methods = pytest.mark.parametrize("method", ["reduced", "mixed"])


@optimizers
@pytest.mark.parametrize("lam", [1e-6, 1e-2, 100])
@pytest.mark.parametrize(("scale", "offset"), [(1e-8, 0), (1e8, 0), (1, 300)])
@pytest.mark.parametrize("bounded", [False, True])
def test_state_is_within_1e_6_at_any_scale(optimizer, lam, scale, offset, bounded):
    lower = offset / (1 + lam) if bounded else None
    problem = problem_on("square:16", lambda x, y: offset + scale * saddle(x, y), lam, lower=lower)
    solution = dbc.solve(problem, optimizer=optimizer)
    assert solution.converged
    assert distance(solution, dbc.solve(problem, method="mixed")) < 1e-6


@settings(max_examples=25)
@given(
    seed=st.integers(0, 2**31),
    power=st.floats(-6, 2, allow_subnormal=False),  # Firedrake's kernels make the processor flush them
    width=st.floats(0, 2, allow_subnormal=False),
    source=st.booleans(),
)
def test_methods_agree_on_random_data_and_bounds(seed, power, width, source):
    mesh, random = mesh_named("square:8"), np.random.default_rng(seed)

    def noise():
        return nodal(mesh, lambda x, y: random.normal(size=len(x)))

    lower, upper = noise(), noise()
    lower.dat.data[:] = 0.3 * lower.dat.data_ro - width / 2
    upper.dat.data[:] = lower.dat.data_ro + width * np.maximum(
        upper.dat.data_ro + 1, 0
    )  # they touch in places
    data = {"target": noise(), "lower": lower, "upper": upper, "source": noise() if source else None}
    comparison = dbc.compare(dbc.Problem(mesh, lam=10**power, **data))
    assert comparison.agree, comparison


@methods
def test_kkt_conditions(method):
    problem = problem_on(lower=-0.1, upper=0.2)
    solution = dbc.solve(problem, method=method)
    nodes = boundary_nodes(solution)
    functional = dbc.reduced_functional(problem)
    assert functional(solution.control) == pytest.approx(solution.cost, rel=1e-10)
    g, gradient = solution.control.dat.data_ro[nodes], functional.derivative().dat.data_ro[nodes]
    low, high = solution.active_lower.dat.data_ro[nodes] > 0, solution.active_upper.dat.data_ro[nodes] > 0
    assert low.any() and high.any() and (g[low] == -0.1).all() and (g[high] == 0.2).all()
    assert (gradient[low] > 0).all() and (gradient[high] < 0).all()
    assert abs(gradient[~low & ~high]).max() < 1e-9
    assert solution.multiplier.dat.data_ro[nodes] == pytest.approx(gradient, abs=1e-12)


@methods
def test_maximum_principle_in_experiment_2(method):
    assert dbc.solve(problem_on("square:16", lam=1, lower=0), method=method).state.dat.data_ro.min() >= 0


@methods
@pytest.mark.parametrize("mesh", ["square:8", "lshape:2", "cube:3"])
def test_constant_target_gives_c_over_1_plus_lam(method, mesh):
    solution = dbc.solve(problem_on(mesh, 3.0, lam=0.5), method=method)
    assert solution.state.dat.data_ro == pytest.approx(2, rel=1e-7)


@optimizers
@pytest.mark.parametrize("initial", [None, 5.0])
def test_zero_target_converges(optimizer, initial):
    solution = dbc.solve(problem_on(target=0.0), optimizer=optimizer, initial=initial)
    assert solution.converged and abs(solution.state.dat.data_ro).max() < 1e-9


@optimizers
@pytest.mark.parametrize("bounds", [{"lower": 2}, {"lower": 2, "upper": 2}, {"upper": -3}])
def test_every_node_at_a_bound_converges(optimizer, bounds):
    comparison = dbc.compare(problem_on(**bounds), optimizer=optimizer)
    assert comparison.agree
    assert comparison.reduced.state.dat.data_ro == pytest.approx(next(iter(bounds.values())))


def test_experiment_3_converges_to_its_tiny_optimum():
    mesh = mesh_named("square:16")
    x, y = fd.pi * fd.SpatialCoordinate(mesh)
    target = 2 * fd.pi**2 * (fd.cos(2 * x) * fd.sin(y) ** 2 + fd.sin(x) ** 2 * fd.cos(2 * y))
    comparison = dbc.compare(dbc.Problem(mesh, target=target, lam=1))
    assert comparison.agree
    assert fd.norm(comparison.reduced.state) == pytest.approx(5.57e-4, rel=2e-3)


def _with_holes():
    points, cells = grid(24)
    centres = points[cells].mean(axis=1)
    holes = [abs(centres - middle).max(axis=1) < size for middle, size in ((0.25, 0.125), (0.75, 1 / 24))]
    return build(
        clean(MeshFile(points, [Block("triangle", 2, cells[~np.any(holes, axis=0)])])), fd.COMM_WORLD
    )[0]


SHAPES = {
    "square:32": (lambda: dbc.read_mesh("square:32"), 60),
    "square:64": (lambda: dbc.read_mesh("square:64"), 60),
    "graded": (lambda: moved(dbc.read_mesh("square:24"), lambda x, y: (x**3, y**3)), 80),
    "stretched cells": (lambda: fd.RectangleMesh(32, 32, 100, 1), 80),
    "graded cube": (lambda: moved(dbc.read_mesh("cube:8"), lambda x, y, z: (x**2, y**2, z**2)), 80),
    "holes": (_with_holes, 80),
    "small": (lambda: moved(dbc.read_mesh("square:24"), lambda x, y: (1e-3 * x, 1e-3 * y)), 80),
    "large": (lambda: moved(dbc.read_mesh("square:24"), lambda x, y: (1e3 * x, 1e3 * y)), 80),
    "strip 1:10": (lambda: fd.RectangleMesh(80, 8, 10, 1, diagonal="crossed"), 80),
    "strip 1:100": (lambda: fd.RectangleMesh(400, 4, 100, 1, diagonal="crossed"), 130),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_solve_count_is_bounded_on_any_shape(shape):
    make, most = SHAPES[shape]
    mesh = make()
    low, size = mesh.coordinates.dat.data_ro.min(axis=0), np.ptp(mesh.coordinates.dat.data_ro, axis=0)
    target = nodal(mesh, lambda x, y, z=0: saddle((x - low[0]) / size[0], (y - low[1]) / size[1]))
    for lam in (1, 1e-2, 1e-6):
        for lower in (None, 0):
            comparison = dbc.compare(dbc.Problem(mesh, target=target, lam=lam, lower=lower))
            assert comparison.agree and comparison.reduced.pde_solves <= most, (lam, lower, comparison)


def test_the_optimum_is_recognised_despite_a_weight_of_twelve_decades():
    mesh = mesh_named("square:24")
    x, y = fd.SpatialCoordinate(mesh)
    weight = 1e-6 + fd.conditional(fd.And(x < 0.125, y < 0.125), 1e6, 0)
    comparison = dbc.compare(dbc.Problem(mesh, target=x * (1 - y) - 0.35, lam=1e-6, observe=weight))
    assert comparison.agree and comparison.reduced.pde_solves <= 100


@methods
@pytest.mark.parametrize("size", [1e-6, 1e4])
@pytest.mark.parametrize("lower", [None, 0])
def test_the_unit_of_length_changes_nothing(method, size, lower):
    """With the seminorm and λ ∝ size², it is one problem."""
    solutions = []
    for unit in (1, size):
        mesh = dbc.read_mesh("square:12")
        target = nodal(mesh, saddle)
        mesh.coordinates.dat.data[:] *= unit
        problem = dbc.Problem(mesh, target=target, lam=1e-3 * unit**2, lower=lower, control_norm="seminorm")
        solutions.append(dbc.solve(problem, method=method))
    plain, scaled = solutions
    assert scaled.state.dat.data_ro == pytest.approx(plain.state.dat.data_ro, abs=1e-8)
    assert scaled.cost == pytest.approx(size**2 * plain.cost, rel=1e-9, abs=0)


@methods
@pytest.mark.parametrize("lam", [1e-6, 1, 100])
def test_the_mass_term_counts_on_a_tiny_part(method, lam):
    """There the penalty on gradients leaves only constants, and the best is the mean over 1 + λ.

    On finer cells, the last digit of the nodal values has a gradient as large as the tolerance.
    """
    mesh = dbc.read_mesh("square:32")
    target = nodal(mesh, lambda x, y: 1 + saddle(x, y))
    mesh.coordinates.dat.data[:] *= 1e-6
    solution = dbc.solve(dbc.Problem(mesh, target=target, lam=lam), method=method)
    assert solution.state.dat.data_ro == pytest.approx(0.9 / (1 + lam), rel=1e-6)


@pytest.mark.parametrize("control_on", [None, "bottom"])
@pytest.mark.parametrize("lam", [1e-2, 1e-8])
def test_a_strip_that_is_observed_at_one_end(control_on, lam):
    mesh = fd.RectangleMesh(300, 3, 100, 1)
    keywords = {"control_norm": "seminorm", "observe": fd.SpatialCoordinate(mesh)[0] < 10}
    comparison = dbc.compare(problem_on(mesh, lam=lam, control_on=control_on, **keywords))
    assert comparison.agree and comparison.reduced.pde_solves <= 120


@methods
@pytest.mark.parametrize("equation", ["stokes", "navier-stokes"])
def test_a_fluid_at_rest_under_gravity(method, equation):
    solution = dbc.solve(problem_on("square:4", 0.0, equation=equation, source=(0, -1)), method=method)
    height = mesh_named("square:4").coordinates.dat.data_ro[:, 1]
    assert abs(solution.state.dat.data_ro).max() < 1e-13
    assert solution.pressure.dat.data_ro == pytest.approx(0.5 - height, abs=1e-12)


@methods
def test_a_resonance_that_leaves_nothing_of_the_matrix(method):
    with pytest.raises(dbc.InputError, match="singular"):
        dbc.solve(problem_on(fd.UnitSquareMesh(2, 2), 1.0, reaction=lambda u: -32 * u), method=method)


def test_trials_without_a_state_shorten_the_step():
    """Beyond a fold there is no state, and the optimum lies close to it."""
    comparison = dbc.compare(problem_on("square:4", 1.5, lam=1e-2, reaction=lambda u: -3 * fd.exp(u)))
    assert comparison.agree, comparison


@optimizers
@pytest.mark.parametrize(("rate", "mesh"), [(60, "square:8"), (100, "square:12")])
def test_a_search_that_ends_at_a_fold_returns_its_best_iterate(optimizer, rate, mesh):
    rate = Parameter(rate)
    problem = problem_on(
        mesh, lambda x, y: 2 * x * (1.1 - y) - 0.5, 1e-4, reaction=lambda u: rate * (u**3 - u)
    )
    with pytest.warns(dbc.ConvergenceWarning):
        solution = dbc.solve(problem, optimizer=optimizer, max_iterations=100)
    costs = [entry.cost for entry in solution.history]
    assert np.isfinite(costs).all() and np.isfinite(solution.state.dat.data_ro).all()
    assert solution.cost == pytest.approx(min(costs), rel=1e-9) and solution.cost < costs[0]


def test_a_warm_start_with_sensors_and_state_bounds_ends_like_a_cold_one():
    random = np.random.default_rng(0)
    points = random.uniform(0.1, 0.9, (20, 2))
    readings = np.column_stack([points, saddle(*points.T) + 0.05 * random.normal(size=20)])
    data = {"measurements": readings, "advection": (10, 5), "source": 3.0, "state_upper": 0.5}
    warm = dbc.sweep(problem_on("square:24", None, 1e-6, **data), [1e-6, 1e-7])[-1]
    assert distance(warm, dbc.solve(problem_on("square:24", None, 1e-7, **data), method="mixed")) < 1e-6
    assert warm.pde_solves <= 100


def test_an_optimum_that_is_not_unique_is_not_claimed():
    """Adding a constant changes neither the objective nor the seminorm."""
    objective = lambda u: (u.dx(0) - 1) ** 2 * fd.dx  # noqa: E731
    with pytest.warns(dbc.ConvergenceWarning, match="undetermined"):
        dbc.solve(problem_on(target=None, objective=objective, control_norm="seminorm"))


@pytest.mark.parametrize("upper", [0, 1e-30])
def test_a_state_that_a_resonance_leaves_few_digits_is_not_claimed(upper):
    rate = Parameter(-eigenvalues(6)[0] * (1 + 3e-11))
    problem = problem_on(square(6), 0.0, reaction=lambda u: rate * u, source=1.0, lower=0, upper=upper)
    with pytest.warns(dbc.ConvergenceWarning, match="undetermined"):
        dbc.solve(problem)
