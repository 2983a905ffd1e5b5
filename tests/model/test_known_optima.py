"""Convergence to exact optimal states, and to a public benchmark. The experiments pose the problems."""

import runpy

import firedrake as fd
import numpy as np
import pytest
from helpers import ROOT, mesh_named

import dbc_reduced as dbc

KNOWN = runpy.run_path(ROOT / "experiments/common/known_optima.py")
CYLINDER = runpy.run_path(ROOT / "experiments/common/cylinder_benchmark.py")


@pytest.mark.parametrize(
    ("equation", "degree"), [*((name, 1) for name in KNOWN["EQUATIONS"]), ("reaction", 2)]
)
def test_manufactured_optima_are_reached_at_full_order(equation, degree):
    posed = [KNOWN["manufactured"](equation, mesh_named(f"square:{n}"), 1, degree) for n in (8, 16)]
    study = dbc.convergence_study(posed, exact=KNOWN["optimum"])
    assert study.orders["h1"] == pytest.approx([degree], abs=0.1)
    assert study.orders["l2"] == pytest.approx([degree + 1], abs=0.1)


@pytest.mark.parametrize(("discretisation", "order"), [("raviart-thomas", 1), ("interior-penalty", 2)])
def test_a_weak_discretisation_reaches_a_smooth_optimum(discretisation, order):
    """With λ = 1 and the adjoint p = −x(1 − x)y(1 − y), the optimum has u = ∂ₙp on Γ and u − u_d = −Δp."""
    errors = []
    for mesh in map(mesh_named, ("square:8", "square:16")):
        x, y = fd.SpatialCoordinate(mesh)
        u = x * (1 - x) + y * (1 - y)
        problem = dbc.Problem(
            mesh, target=3 * u, source=4, lam=1, control_norm="l2", discretisation=discretisation
        )
        errors.append(fd.norm(dbc.solve(problem).state - u))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)


def rotation(mesh):
    x, y = fd.SpatialCoordinate(mesh)
    return fd.as_vector([-y, x])


@pytest.mark.parametrize("equation", ["stokes", "navier-stokes"])
def test_the_disk_rotates_rigidly(equation):
    """The polygon's distance from the circle sets the orders."""
    lam, errors = 0.5, []
    for mesh in map(mesh_named, ("disk:2", "disk:3")):
        problem = dbc.Problem(mesh, equation=equation, viscosity=0.1, target=rotation(mesh), lam=lam)
        error = dbc.solve(problem).state - rotation(mesh) / (1 + 5 * lam)
        errors.append([fd.norm(error), fd.norm(error, "H1")])
    l2_order, h1_order = np.log2(np.divide(*errors))
    assert l2_order > 1.9 and h1_order > 1.5 and errors[1][0] < 1e-3


def test_the_benchmark_of_schaefer_and_turek():
    found = CYLINDER["figures"](dbc.solve(CYLINDER["uncontrolled"](CYLINDER["channel"](48))))
    for name, tolerance in {"drag": 1e-3, "lift": 2e-2, "pressure_difference": 5e-3}.items():
        assert found[name] == pytest.approx(CYLINDER["REFERENCE"][name], rel=tolerance)
