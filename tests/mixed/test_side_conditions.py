"""The Lagrangian's linear side conditions, and unknowns whose unit is not the state's."""

import firedrake as fd
import numpy as np
import pytest
from helpers import distance, mesh_named, nodal, problem_on

import dbc_reduced as dbc


def heaters(sizes=(1, 1), **keywords):
    mesh = mesh_named("square:8")
    bump = nodal(mesh, lambda x, y: sizes[0] * (1 + np.sin(3 * x)))
    ramp = nodal(mesh, lambda x, y: sizes[1] * (1 + y))
    return problem_on(mesh, 1.0, actuators=[("top", bump), ("left", ramp)], **keywords)


def test_a_bound_on_the_state_at_a_control_node_has_its_multiplier():
    """The multipliers add up to what a higher limit saves."""
    solution, relaxed = (dbc.solve(heaters(state_upper=limit), method="mixed") for limit in (0.5, 0.5 + 1e-6))
    multiplier = solution.state_multiplier.dat.data_ro
    assert solution.state.dat.data_ro[multiplier != 0] == pytest.approx(0.5, rel=1e-11)
    assert multiplier.sum() == pytest.approx((solution.cost - relaxed.cost) / 1e-6, rel=1e-4)


def test_the_size_of_a_shape_changes_only_its_amplitude():
    sizes = np.array([3e9, 7e-10])
    plain = dbc.solve(heaters(upper=(0.1, 5), state_upper=0.5), method="mixed")
    scaled = dbc.solve(heaters(sizes, upper=np.array([0.1, 5]) / sizes, state_upper=0.5), method="mixed")
    assert scaled.converged and distance(scaled, plain) < 1e-9
    assert scaled.amplitudes[0] == 0.1 / sizes[0]
    assert scaled.multiplier.dat.data_ro == pytest.approx(plain.multiplier.dat.data_ro, abs=1e-7)


@pytest.mark.parametrize("bounds", [{}, {"lower": -0.01, "upper": 0.01}, {"lower": 0}], ids=str)
@pytest.mark.parametrize("control", ["nodal", "normal", "jets"])
def test_zero_net_flux_under_bounds(control, bounds):
    """With the lower bound 0, no control that changes the flux is left free."""
    mesh = mesh_named("square:4")
    swirl = (nodal(mesh, lambda x, y: y), nodal(mesh, lambda x, y: 1 + np.sin(6 * x)))
    jets = [
        ("bottom", (nodal(mesh, lambda x, y: 0 * x), nodal(mesh, lambda x, y, k=k: x**k))) for k in range(3)
    ]
    controls = {
        "nodal": {"control_on": "bottom"},
        "normal": {"control_on": "bottom", "direction": "normal"},
        "jets": {"actuators": jets},
    }
    data = {"equation": "stokes", "fixed": {"left": (1, 0)}, "zero_net_flux": True, "reference": "fixed"}
    comparison = dbc.compare(problem_on(mesh, swirl, **data, **controls[control], **bounds))
    assert comparison.agree, comparison
    g = fd.Function(comparison.mixed.control.function_space())
    fd.DirichletBC(g.function_space(), comparison.mixed.control, 3).apply(g)
    assert fd.assemble(fd.div(g) * fd.dx) == pytest.approx(0, abs=1e-13)


@pytest.mark.parametrize("equation", ["stokes", "navier-stokes"])
def test_drag_in_a_closed_flow_sees_the_pressure_of_mean_zero(equation):
    mesh = mesh_named("square:4")
    fixed = {"top": (1, 0), "right,bottom": 0}
    problem = dbc.Problem(mesh, equation=equation, objective="drag", lam=30, fixed=fixed, reference="fixed")
    comparison = dbc.compare(problem)
    assert comparison.agree, comparison
    mixed = comparison.mixed
    assert fd.assemble(mixed.pressure * fd.dx) == pytest.approx(0, abs=1e-12)
    assert mixed.summary()["tracking_cost"] == pytest.approx(mixed.force("left", total=True)[0])
