"""The count of PDE solves is bounded, and hardly grows with the mesh."""

import firedrake as fd
import numpy as np
import pytest
from helpers import mesh_named, nodal, saddle

import dbc_reduced as dbc


def flux_like(d):
    normal = fd.FacetNormal(d.function_space().mesh())
    return lambda u: fd.dot(fd.grad(u - d), normal) ** 2 / 2 * fd.ds


CASES = {
    "advection": (100, lambda d: {"target": d, "advection": (10, 5)}),
    "reaction": (100, lambda d: {"target": d, "reaction": lambda u: 100 * u}),
    "cubic": (200, lambda d: {"target": d, "reaction": lambda u: 10 * u**3}),
    "gradients": (100, lambda d: {"objective": lambda u: fd.grad(u - d) ** 2 / 2 * fd.dx}),
    "boundary": (100, lambda d: {"objective": lambda u: (u - d) ** 2 / 2 * fd.ds}),
    "flux": (130, lambda d: {"objective": flux_like(d)}),
    "stokes": (100, lambda d: {"equation": "stokes", "target": (d, d)}),
}


@pytest.mark.parametrize("name", CASES)
def test_counts(name):
    """Without the preconditioner, a mesh twice as fine would take 1.4 to 2 times the solves."""
    most, keywords = CASES[name]
    meshes = [mesh_named(f"square:{size}") for size in ((16, 32) if name == "stokes" else (32, 64))]
    for lam, lower in ((1, None), (1e-6, None), (1e-6, 0)):
        coarse, fine = (
            dbc.solve(dbc.Problem(mesh, lam=lam, lower=lower, **keywords(nodal(mesh, saddle)))).pde_solves
            for mesh in meshes
        )
        assert max(coarse, fine) <= most and fine <= 1.25 * coarse + 6, (lam, lower, coarse, fine)


def readings(count):
    random = np.random.default_rng(count)
    points = random.uniform(0.1, 0.9, (count, 2))
    return np.column_stack([points, saddle(*points.T) + 0.05 * random.normal(size=count)])


@pytest.mark.parametrize("count", [3, 40])
@pytest.mark.parametrize("lam", [1e-4, 1e-9, 1e-14])
@pytest.mark.parametrize(
    "bounds", [{}, {"lower": -0.5, "upper": 0.8}, {"state_upper": 0.7, "source": 1.0}], ids=str
)
def test_a_few_sensors_take_at_most_100_solves(count, lam, bounds):
    problem = dbc.Problem(mesh_named("square:24"), measurements=readings(count), lam=lam, **bounds)
    assert dbc.solve(problem).pde_solves <= 100


@pytest.mark.parametrize("lam", [1, 1e-2])
def test_a_search_that_goes_well_spends_no_solve_on_each_sensor(lam):
    assert (
        dbc.solve(dbc.Problem(mesh_named("square:48"), measurements=readings(100), lam=lam)).pde_solves < 80
    )


def test_a_thousand_sensors_take_at_most_500_solves():
    comparison = dbc.compare(dbc.Problem(mesh_named("square:64"), measurements=readings(1000), lam=1e-6))
    assert comparison.agree and comparison.reduced.pde_solves <= 500


@pytest.mark.parametrize("lam", [1e-8, 1e-10])
def test_more_sensors_than_control_nodes(lam):
    mesh = mesh_named("square:16")
    problem = dbc.Problem(mesh, measurements=readings(400), lam=lam, degree=2, control_norm="seminorm")
    assert dbc.solve(problem).converged


def test_lbfgsb_finishes_with_sensors():
    problem = dbc.Problem(mesh_named("square:24"), measurements=readings(40), lam=1e-6)
    assert dbc.compare(problem, optimizer="lbfgsb").agree
