import firedrake as fd
import numpy as np
import pytest
from helpers import distance, mesh_named, problem_on, saddle

import dbc_reduced as dbc


def sensing(rows, mesh="square:8", lam=1e-3, **keywords):
    return dbc.Problem(
        mesh_named(mesh) if isinstance(mesh, str) else mesh, measurements=rows, lam=lam, **keywords
    )


def noisy(count):
    random = np.random.default_rng(count)
    points = random.random((count, 2))
    return np.column_stack([points, saddle(*points.T) + 0.01 * random.normal(size=count)])


@pytest.mark.parametrize(("mesh", "degree"), [("square:4", 1), ("square:4", 2), ("cube:3", 1)])
def test_the_cost_is_that_of_the_values_at_the_sensors(mesh, degree):
    random = np.random.default_rng(0)
    points, (values, weights) = (
        random.random((7, mesh_named(mesh).geometric_dimension)),
        random.random((2, 7)),
    )
    solution = dbc.solve(sensing(np.column_stack([points, values, weights]), mesh, degree=degree))
    misfit = fd.PointEvaluator(mesh_named(mesh), points).evaluate(solution.state) - values
    assert solution.summary()["tracking_cost"] == pytest.approx(weights @ misfit**2 / 2)
    assert solution.summary()["misfit"] == pytest.approx(np.sqrt(np.mean(misfit**2)))


def test_two_sensors_in_one_place_both_count():
    twice = dbc.solve(sensing([[0.3, 0.3, 1], [0.3, 0.3, 3], [0.8, 0.5, 0]]))
    assert distance(twice, dbc.solve(sensing([[0.3, 0.3, 2, 2], [0.8, 0.5, 0, 1]]))) < 1e-7


def test_measurements_add_to_a_target():
    rows, target = noisy(5), problem_on().target
    g = dbc.solve(sensing(rows, target=target)).control
    both, sensors, tracking, neither = (
        dbc.reduced_functional(problem)(g)
        for problem in (
            sensing(rows, target=target),
            sensing(rows),
            problem_on(lam=1e-3),
            sensing([[0.5, 0.5, 0, 0], [0.5, 0.5, 0, 1e-300]]),
        )
    )
    assert both == pytest.approx(sensors + tracking - neither)


def test_sensors_on_the_boundary_and_just_outside_count():
    angles = np.linspace(0, 6, 25)
    on_circle = np.column_stack([np.cos(angles), np.sin(angles), np.ones(25)])
    for rows, mesh in (([[0, 0, 1], [1, 0.3, 1], [0.5, 1 + 1e-7, 1]], "square:8"), (on_circle, "disk:1")):
        volume = fd.assemble(1 * fd.dx(mesh_named(mesh)))
        solution = dbc.solve(sensing(rows, mesh, lam=1e3, control_norm="seminorm"))
        assert solution.state.dat.data_ro == pytest.approx(1) and volume < np.pi
        assert (
            dbc.reduced_functional(sensing(rows, mesh)).functional.block_variable.saved_output
            == len(rows) / 2
        )


@pytest.mark.parametrize(
    ("mesh", "point"),
    [("square:8", (1.01, 0.5)), ("square:8", (7, 7)), ("lshape:2", (0.05, -0.05)), ("disk:3", (0.72, 0.72))],
)
def test_a_sensor_outside_is_an_error_with_its_row(mesh, point):
    with pytest.raises(dbc.InputError, match="measurements: the sensor in row 2, .* outside"):
        sensing([[0.5, 0.5, 1], [*point, 1]], mesh)


@pytest.mark.parametrize("count", [30, 100_000])
@pytest.mark.parametrize("lam", [1e-2, 1e-6])
def test_the_count_of_solves_is_bounded(count, lam):
    comparison = dbc.compare(sensing(noisy(count), "square:64", lam))
    assert comparison.agree and comparison.reduced.pde_solves <= 100
