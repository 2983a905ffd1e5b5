"""A reference for the control, walls, materials by region, and bounds on the state without a target."""

import dataclasses
import warnings

import firedrake as fd
import numpy as np
import pytest
from helpers import distance, mesh_named, nodal, problem_on, saddle

import dbc_reduced as dbc

methods = pytest.mark.parametrize("method", ["reduced", "mixed"])


@methods
@pytest.mark.parametrize("norm", ["h1", "seminorm", "l2"])
@pytest.mark.parametrize("keywords", [{}, {"advection": (3, 1)}], ids=["poisson", "advection"])
def test_the_zero_of_the_scale_does_not_matter(method, norm, keywords):
    def solved(zero):
        data = {"reference": zero + 0.1, "lower": zero - 0.2, "fixed": {"left": zero + 0.1}}
        problem = problem_on(target=lambda x, y: zero + saddle(x, y), control_norm=norm, **data, **keywords)
        return dbc.solve(problem, method=method, tol=1e-10)

    celsius, kelvin = solved(0), solved(273.15)
    assert kelvin.state.dat.data_ro - 273.15 == pytest.approx(celsius.state.dat.data_ro, abs=1e-6)
    assert kelvin.cost == pytest.approx(celsius.cost, rel=1e-7)


@methods
def test_the_control_stays_at_the_fixed_value(method):
    problem = problem_on(target=350.0, fixed={"left": 350}, control_norm="seminorm", reference="fixed")
    solution = dbc.solve(problem, method=method)
    assert solution.state.dat.data_ro == pytest.approx(350, abs=1e-9)
    assert solution.control.dat.data_ro.min() == 0  # it is still Eg, which vanishes on the fixed part


@pytest.mark.parametrize(
    ("keywords", "warns"),
    [
        ({}, True),
        ({"control_norm": "l2"}, False),
        ({"reference": "fixed"}, False),
        ({"reference": 350}, False),
        ({"reference": 300}, True),
        ({"fixed": {"left": 0}}, False),
        ({"control_on": "right"}, False),
        ({"control_on": "right", "control_norm": "seminorm"}, True),
    ],
    ids=str,
)
def test_the_warning_that_the_control_is_dragged(keywords, warns):
    with warnings.catch_warnings(record=True, action="always") as caught:
        problem_on(**{"fixed": {"left": 350}} | keywords)
    assert [('reference="fixed"' in str(warning.message)) for warning in caught] == [True] * warns


@methods
def test_a_wall_with_a_known_profile(method):
    """With u = 1 + 2x, κ∂ₙu is 6 on the right: by a flux, or as h (u∞ − u)."""
    for wall in ({"flux": {"right": 6}}, {"convection": {"right": (4, 4.5)}}):
        problem = problem_on(target=0.0, conductivity=3, control_on="left", lower=1, upper=1, **wall)
        solution = dbc.solve(problem, method=method)
        assert solution.state.dat.data_ro == pytest.approx(
            nodal(problem.mesh, lambda x, y: 1 + 2 * x).dat.data_ro
        )


def test_walls_are_never_controlled():
    solution = dbc.solve(problem_on(convection={"top": (5, 1)}, flux={"left": 1}))
    assert solution.summary()["control_on"] == ["right", "bottom"]


def two_layers():
    mesh = fd.UnitSquareMesh(4, 4)
    cells, x = fd.FunctionSpace(mesh, "DG", 0), fd.SpatialCoordinate(mesh)[0]
    parts = [fd.Function(cells).interpolate(fd.conditional(side, 1, 0)) for side in (x < 0.5, x > 0.5)]
    return fd.RelabeledMesh(mesh, parts, [1, 2])


def test_data_by_region():
    mesh = two_layers()
    x = fd.SpatialCoordinate(mesh)[0]
    by_tags = {"conductivity": {1: 400, 2: 0.3 + x}, "source": {2: fd.sqrt(x - 0.5) ** 2}}
    by_formula = {"conductivity": fd.conditional(x < 0.5, 400, 0.3 + x), "source": fd.max_value(x - 0.5, 0)}
    ours, theirs = (dbc.Problem(mesh, target=x, lam=1e-2, **data) for data in (by_tags, by_formula))
    assert distance(dbc.solve(dataclasses.replace(ours, lam=1e-2)), dbc.solve(theirs)) < 1e-7


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"conductivity": {1: 2}}, "conductivity: is not given for 16 cell"),
        ({"source": {1: 2, (1, 2): 3}}, "source: is given twice"),
        ({"conductivity": {7: 2}}, "conductivity: unknown tag"),
        ({"convection": {1: (-1, 0)}}, "convection: .* must not be negative"),
        ({"convection": {1: 50}}, "convection: expected a transfer coefficient and an ambient value"),
        ({"convection": {1: (1, 0)}, "flux": {1: 2}}, "flux: .* already has a convection"),
        ({"flux": {1: 2}, "fixed": {1: 0}}, "flux: shares facets with fixed"),
        ({"flux": {1: 2}, "control_on": 1}, "flux: shares facets with control_on"),
        ({"flux": {(1, 2, 3, 4): 2}}, "flux: leaves no boundary node"),
        ({"flux": {1: np.inf}}, "flux: is NaN, infinite"),
        ({"flux": {1: 2}, "equation": "stokes"}, "flux: does not go with the equation stokes"),
        ({"reference": "fixed"}, "reference: .* there are none"),
        ({"reference": "zero"}, "reference: expected a datum or 'fixed'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_named(keywords, message):
    with pytest.raises(dbc.InputError, match=message):
        dbc.Problem(two_layers(), target=0, lam=1, **keywords)


@methods
def test_the_least_control_that_keeps_a_limit(method):
    def solved(limit):
        problem = dbc.Problem(mesh_named("square:8"), lam=1, source=20.0, reference=300, state_upper=limit)
        return dbc.solve(problem, method=method).summary()

    idle, cooling = solved(310), solved(301)
    assert idle["cost"] == pytest.approx(0, abs=1e-18) and idle["control_min"] == pytest.approx(300)
    assert cooling["tracking_cost"] == 0 and cooling["state_max"] == pytest.approx(301, rel=1e-10)
