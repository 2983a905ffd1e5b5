"""Forces, the net flux of a closed domain, and continuation in the viscosity."""

import re
from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from helpers import distance, mesh_named

import dbc_reduced as dbc

METHODS = ("reduced", "mixed")
FLOWS = ("stokes", "navier-stokes")
VISCOSITY = 0.1


def velocity(formula):
    """As a Function on square:4, so that all data share kernels."""
    mesh = mesh_named("square:4")
    field = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)).interpolate(mesh.coordinates)
    field.dat.data[:] = np.column_stack(np.broadcast_arrays(*formula(*field.dat.data_ro.T)))
    return field


def flow(equation="stokes", target=lambda x, y: (x + y, y * y), **keywords):
    keywords = {"viscosity": VISCOSITY, "lam": 1e-2} | keywords
    return dbc.Problem(mesh_named("square:4"), equation=equation, target=velocity(target), **keywords)


def channel(equation, **keywords):
    inflow = velocity(lambda x, y: (4 * y * (1 - y), 0))
    return flow(equation, fixed={"left": inflow, "top": 0}, control_on="bottom", **keywords)


def cavity(equation, **keywords):
    lid = {"control_on": "top", "direction": (1, 0), "fixed": {("left", "right", "bottom"): 0}}
    return flow(equation, lambda x, y: (y - 0.5, 0.5 - x), **lid | keywords)


def net_flux(solution):
    return fd.assemble(fd.div(solution.state) * fd.dx)


@pytest.mark.parametrize("equation", FLOWS)
def test_poiseuille_flow_has_its_exact_pressure_and_forces(equation):
    """u = (4y(1 − y), 0) and p = 8ν(1 − x). Each wall touches the inlet."""
    solution = dbc.solve(channel(equation, lower=0, upper=0))
    x = mesh_named("square:4").coordinates.dat.data_ro[:, 0]
    assert solution.pressure.dat.data_ro == pytest.approx(8 * VISCOSITY * (1 - x), abs=1e-12)
    for tag, force in {"bottom": (4, -4), "top": (4, 4), "left": (-8, 0), "right": (0, 0)}.items():
        assert solution.force(tag) == pytest.approx(VISCOSITY * np.array(force), abs=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_forces_add_up_and_carry_the_weight(method):
    solution = dbc.solve(channel("stokes", source=(1, -2)), method=method)
    parts = {tag: solution.force(tag) for tag in ("left", "right", "bottom", "top")}
    assert solution.force(["left", "bottom"]) == pytest.approx(parts["left"] + parts["bottom"], abs=1e-12)
    assert solution.force(["top", "top"]) == pytest.approx(parts["top"], abs=1e-12)
    assert sum(parts.values()) == pytest.approx([1, -2], abs=1e-10)


@pytest.mark.parametrize("equation", FLOWS)
@pytest.mark.parametrize("bounds", [{}, {"lower": (0.6, -1), "upper": (1.2, 0.4)}], ids=["free", "bounded"])
def test_a_closed_domain_has_no_net_flux(equation, bounds):
    """The target has a net flux of 2."""
    comparison = dbc.compare(flow(equation, **bounds))
    assert comparison.agree
    for solution in (comparison.reduced, comparison.mixed):
        assert abs(net_flux(solution)) < 1e-13
        assert abs(fd.assemble(solution.pressure * fd.dx)) < 1e-13
        if bounds:
            g = solution.state.dat.data_ro[
                fd.DirichletBC(solution.state.function_space(), 0, "on_boundary").nodes
            ]
            assert (g >= bounds["lower"]).all() and (g <= bounds["upper"]).all()
            assert solution.summary()["active_lower"] > 0 and solution.summary()["active_upper"] > 0


def test_lbfgsb_alone_keeps_the_flux_and_the_bounds():
    problem = flow(lower=(0.6, -1), upper=(1.2, 0.4))
    solution = dbc.solve(problem, optimizer="lbfgsb")
    assert abs(net_flux(solution)) < 1e-13 and distance(solution, dbc.solve(problem, method="mixed")) < 1e-6


@pytest.mark.parametrize(
    ("keywords", "flux"),
    [
        ({"direction": (1, 0)}, "flux -0.666667"),
        ({"lower": 0, "upper": 0}, "flux -0.666667"),
        # The fixed corners take 1/24 each from the lid's length.
        ({"upper": 0.5}, f"flux at most {0.5 * 11 / 12 - 2 / 3:.6g}"),
        ({"lower": 1}, f"flux at least {11 / 12 - 2 / 3:.6g}"),
    ],
)
def test_a_flux_that_cannot_vanish_is_bad_input(keywords, flux):
    fixed = {"left": velocity(lambda x, y: (4 * y * (1 - y), 0)), ("right", "bottom"): 0}
    with pytest.raises(dbc.InputError, match=f"closed.*{flux}"):
        flow(fixed=fixed, control_on="top", **keywords)


@pytest.mark.parametrize("equation", FLOWS)
def test_a_tangential_lid_drives_a_cavity(equation):
    """No control changes the flux, so the equality drops out."""
    comparison = dbc.compare(cavity(equation, upper=0.4))
    solution, summary = comparison.reduced, comparison.reduced.summary()
    assert comparison.agree and abs(net_flux(solution)) < 1e-13
    assert (summary["control_dofs"], summary["control_max"]) == (7, 0.4)
    assert not solution.state.dat.data_ro[
        fd.DirichletBC(solution.state.function_space(), 0, 4).nodes, 1
    ].any()


def driven(viscosity):
    problem = cavity("navier-stokes", viscosity=viscosity, lower=1, upper=1)
    mesh = mesh_named("square:8")
    return replace(problem, mesh=mesh, target=fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)))


@pytest.mark.parametrize("method", METHODS)
def test_continuation_finds_the_cavity_flow_at_reynolds_number_1000(method):
    solution = dbc.solve(driven(1e-3), method=method)
    u, p, v = solution.state, solution.pressure, fd.TestFunction(solution.state.function_space())
    momentum = 1e-3 * fd.inner(fd.grad(u), fd.grad(v)) + fd.inner(fd.grad(u) * u, v) - p * fd.div(v)
    residual = fd.assemble(momentum * fd.dx, bcs=fd.DirichletBC(u.function_space(), 0, "on_boundary"))
    assert solution.converged and abs(residual.dat.data_ro).max() < 1e-12


@pytest.mark.parametrize("method", METHODS)
def test_a_failed_continuation_says_how_far_it_got(method):
    with pytest.raises(dbc.InputError, match="^viscosity: no steady flow .* 1e-06") as caught:
        dbc.solve(driven(1e-6), method=method)
    assert 1e-6 < float(re.search(r"reached (\S+)\. ", str(caught.value))[1]) < 1e-3
