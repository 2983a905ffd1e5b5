"""A nonlinear step starts from an extrapolation of the levels before it."""

import pytest
import ufl
from helpers import distance, mesh_named

import dbc_reduced as dbc
from dbc_reduced.reduced.time import stepping


def with_and_without(monkeypatch, value, time):
    mesh = mesh_named("interval:8")
    problem = dbc.Problem(
        mesh, target=0, lam=1, reaction=lambda u: 10 * u**3, lower=value, upper=value, time=time
    )
    predicted = dbc.solve(problem)
    monkeypatch.setattr(stepping, "DECAY", 0)
    return predicted, dbc.solve(problem)


def test_it_saves_solves_and_leaves_the_state(monkeypatch):
    predicted, plain = with_and_without(monkeypatch, 1 + ufl.sin(dbc.t), dbc.Time(4, 80, initial_state=1))
    assert predicted.pde_solves < 0.85 * plain.pde_solves
    assert predicted.cost == pytest.approx(plain.cost, rel=1e-11)
    assert distance(predicted, plain) < 1e-11


def test_steps_that_do_not_resolve_the_state_are_not_extrapolated(monkeypatch):
    predicted, plain = with_and_without(monkeypatch, 2 * ufl.cos(2 * dbc.t), dbc.Time(10, 10))
    assert predicted.pde_solves == plain.pde_solves
    assert predicted.cost == plain.cost
