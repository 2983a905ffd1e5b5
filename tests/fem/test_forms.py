"""Tags in the measures of the user's own forms."""

import dataclasses

import firedrake as fd
import pytest
from helpers import mesh_named, problem_on

import dbc_reduced as dbc


def cooled(measure):
    def residual(u, v):
        return fd.inner(fd.grad(u), fd.grad(v)) * fd.dx + 3 * (u - 1) * v * measure

    return problem_on("square:4", equation=residual, control_on="left")


def observed(measure, carry_out=lambda u: u):
    return dbc.Problem(
        mesh_named("square:4"), lam=1e-2, objective=lambda u: (carry_out(u) - 1) ** 2 * measure
    )


def observed_on_a_tape(measure):
    return observed(measure, lambda u: fd.assemble(fd.interpolate(u, u.function_space())))


posers = pytest.mark.parametrize("pose", [cooled, observed, observed_on_a_tape])


@posers
def test_a_name_in_a_measure_stands_for_its_number(pose):
    expected = dbc.solve(pose(fd.ds((2, 3)))).cost
    for tags in (("right", "bottom"), ("Right", 3), "right, 3"):
        problem = pose(fd.ds(tags))
        assert dbc.solve(problem).cost == pytest.approx(expected, rel=1e-9)
    assert dbc.solve(dataclasses.replace(problem)).cost == pytest.approx(expected, rel=1e-9)
    assert dbc.solve(pose(fd.ds("right"))).cost != pytest.approx(expected, rel=1e-4)


@posers
@pytest.mark.parametrize(
    ("measure", "cause"),
    [
        (fd.ds("rigth"), "did you mean 'right'"),
        (fd.ds(7), r"unknown tag '7'.*left \(1\)"),
        (fd.dx(7), "no cell tags"),
        (fd.dS(2), r"dS\(2\), where the mesh has nothing"),
    ],
)
def test_an_integral_over_nothing_is_refused(pose, measure, cause):
    with pytest.raises(dbc.InputError, match=cause) as caught:
        pose(measure)
    assert caught.value.subject == ("equation" if pose is cooled else "objective")


@pytest.mark.parametrize("measure", [fd.ds("right"), fd.ds(7), fd.dx(7)], ids=["name", "facets", "cells"])
def test_an_objective_that_assembles_over_nothing_is_refused(measure):
    with pytest.raises(dbc.InputError, match="^objective: .*tag"):
        dbc.Problem(mesh_named("square:4"), lam=1, objective=lambda u: fd.assemble(u**2 * measure))
