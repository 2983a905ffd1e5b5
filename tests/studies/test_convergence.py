import firedrake as fd
import pytest
from helpers import problem_on

import dbc_reduced as dbc


def harmonic(mesh):
    x = fd.SpatialCoordinate(mesh)
    return x[0] ** 4 - 6 * x[0] ** 2 * x[1] ** 2 + x[1] ** 4


@pytest.mark.parametrize("lower", [None, 0])
def test_the_papers_orders_on_the_square(lower):
    study = dbc.convergence_study(problem_on(f"square:{n}", lam=1, lower=lower) for n in (8, 16, 64))
    orders = {name: values[0] for name, values in study.orders.items()}
    assert orders["h1"] == pytest.approx(1, abs=0.1) and orders["l2"] == pytest.approx(2, abs=0.25)
    assert orders["h_half_boundary"] > 1 and orders["l2_boundary"] > 1.5


@pytest.mark.parametrize(("family", "degree"), [("disk", 1), ("disk", 2), ("disk", 3), ("ball", 1)])
def test_orders_against_the_exact_solution(family, degree):
    meshes = [dbc.read_mesh(f"{family}:{level}", degree=degree) for level in (3, 4)]
    factor = 1 + 0.01 + 0.01 * 4 * (8 + meshes[0].geometric_dimension)
    study = dbc.convergence_study(
        [dbc.Problem(mesh, target=harmonic(mesh), lam=0.01, degree=degree) for mesh in meshes],
        exact=lambda mesh: harmonic(mesh) / factor,
    )
    assert study.orders["h1"][0] > degree - 0.1 and study.orders["l2"][0] > degree + 0.8, study


def test_norms_of_a_known_error():
    """The state is 0, so the error is −x, which is its own harmonic extension."""
    problems = [problem_on(f"square:{n}", 0.0) for n in (2, 4)]
    study = dbc.convergence_study(problems, exact=lambda mesh: fd.SpatialCoordinate(mesh)[0])
    assert [errors[0] ** 2 for errors in study.errors.values()] == pytest.approx([4 / 3, 1 / 3, 4 / 3, 5 / 3])


def test_meshes_must_grow():
    with pytest.raises(dbc.InputError, match="finer"):
        dbc.convergence_study([problem_on("square:8"), problem_on("square:4")])


def test_orders_on_an_interval_with_an_actuator_and_a_wall():
    def problem(cells):
        mesh = dbc.read_mesh(f"interval:{cells}")
        data = {"actuators": [("left", 1)], "convection": {"right": (2, 1)}, "reference": 0.5}
        return dbc.Problem(mesh, target=0, lam=0.1, source=fd.SpatialCoordinate(mesh)[0], **data)

    orders = dbc.convergence_study([problem(cells) for cells in (8, 16, 512)]).orders
    assert [*orders["h1"], *orders["l2"]] == pytest.approx([1, 2], abs=0.05)
