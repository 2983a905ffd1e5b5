"""Advection, reaction and equations of your own: where they are singular, oscillate or have no solution."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from helpers import distance, mesh_named, problem_on
from scipy.linalg import eigh

import dbc_reduced as dbc

METHODS = ("reduced", "mixed")


def eigenvalue(k):
    """Of the discrete Laplacian on square:8, with zero boundary values."""
    space = fd.FunctionSpace(mesh_named("square:8"), "CG", 1)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    free = np.setdiff1d(np.arange(space.dim()), fd.DirichletBC(space, 0, "on_boundary").nodes)
    matrices = (
        fd.assemble(form * dx).M.values[np.ix_(free, free)] for form in (inner(grad(u), grad(v)), u * v)
    )
    return eigh(*matrices, eigvals_only=True)[k]


def helmholtz(square):
    return problem_on(reaction=lambda u: fd.Constant(-square) * u)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("mode", [0, 1])
def test_a_resonance_is_named(mode, method):
    with pytest.raises(dbc.InputError, match="^reaction: .*singular.*resonance"):
        dbc.solve(helmholtz(eigenvalue(mode)), method=method)


@pytest.mark.parametrize("factor", [0.999, 1.001])
def test_the_methods_agree_on_both_sides_of_a_resonance(factor):
    assert dbc.compare(helmholtz(factor * eigenvalue(0))).agree


@pytest.mark.parametrize("method", METHODS)
def test_an_equation_that_does_not_determine_the_state_is_named(method):
    """Diffusion along x alone never reaches the controlled bottom."""
    problem = problem_on(fd.UnitSquareMesh(4, 4), equation=lambda u, v: u.dx(0) * v.dx(0) * dx, control_on=3)
    with pytest.raises(dbc.InputError, match="^equation: .*singular"):
        dbc.solve(problem, method=method)


def bratu(strength, **keywords):
    """−Δu = strength·eᵘ has a solution for g = 0 up to a strength of about 6.8."""
    return problem_on(reaction=lambda u: fd.Constant(-strength) * fd.exp(u), **keywords)


@pytest.mark.parametrize("method", METHODS)
def test_a_start_without_a_state_is_named_and_another_cures_it(method):
    problem = bratu(10, target=lambda x, y: 0 * x - 2)
    with pytest.raises(dbc.InputError, match="^reaction: Newton's method finds no state.*initial="):
        dbc.solve(problem, method=method)
    assert dbc.solve(problem, method=method, initial=-2).converged


def test_the_peclet_warning_names_the_number_and_the_cure():
    with pytest.warns(dbc.MeshWarning, match="Péclet.* 6.25.*refine the mesh, or set supg"):
        problem_on(advection=(100, 0))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        problem_on(advection=(16, 0))
        problem_on(advection=(100, 0), supg=True)


def test_supg_damps_the_oscillations_before_a_layer():
    """The exact state lies between 0 and 1."""
    layer = {"advection": (200, 0), "fixed": {"right": 1}, "control_on": "left", "lower": 0, "upper": 0}
    with pytest.warns(dbc.MeshWarning):
        plain = dbc.solve(problem_on(**layer)).state.dat.data_ro
    stabilised = dbc.solve(problem_on(supg=True, **layer)).state.dat.data_ro
    assert plain.min() < -0.5 and stabilised.min() > -0.1 and stabilised.max() == 1


@pytest.mark.parametrize("method", METHODS)
def test_your_own_residual_gives_the_built_in_answer(method):
    def residual(u, v):
        return (inner(grad(u), grad(v)) + (6 * u.dx(0) + 3 * u.dx(1) + 10 * u**3 - 2) * v) * dx

    shared = {"lower": 0, "fixed": {"top": 0.1}}
    built_in = problem_on(advection=(6, 3), reaction=lambda u: 10 * u**3, source=2, **shared)
    assert (
        distance(dbc.solve(problem_on(equation=residual, **shared), method=method), dbc.solve(built_in))
        < 1e-6
    )
