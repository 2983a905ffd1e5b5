"""What a problem in time accepts, what it refuses, and what its solution offers."""

import firedrake as fd
import numpy as np
import pytest
from helpers import distance, mesh_named, nodal, problem_on, saddle

import dbc_reduced as dbc

t = dbc.t
SHORT = dbc.Time(end=1, steps=4)

REFUSED = {
    "source.*steady": lambda: problem_on(source=t),
    "end_time": lambda: problem_on(time=dbc.Time(steps=3)),
    "steps.*needed": lambda: problem_on(time=dbc.Time(end=3)),
    "steps": lambda: dbc.Time(1, 2.5),
    "scheme": lambda: dbc.Time(1, 2, "rk4"),
    "smoothing": lambda: dbc.Time(1, 2, smoothing=-1),
    "conductivity.*cannot depend": lambda: problem_on(conductivity=1 + t, time=SHORT),
    "capacity.*cannot depend": lambda: problem_on(time=dbc.Time(1, 2, capacity=1 + t)),
    "capacity.*above 0": lambda: problem_on(time=dbc.Time(1, 2, capacity=0)),
    "actuators.*cannot depend": lambda: problem_on(actuators=[("left", t)], time=SHORT),
    "at t = 0.25": lambda: problem_on(lower=0.3, upper=t, time=SHORT),
    r"measurements.*rows \(t, x, y": lambda: problem_on(measurements=[[0.5, 0.5, 1]], time=SHORT),
    "t is -2": lambda: problem_on(measurements=[[-2, 0.5, 0.5, 1]], time=SHORT),
    r"1,000,000,000 steps of 145 unknowns need about .* GB": lambda: problem_on(time=dbc.Time(1, 10**9)),
    "time.*adapt": lambda: dbc.adapt(problem_on(time=SHORT)),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_does_not_apply_is_refused_by_name(cause):
    with pytest.raises(dbc.InputError, match=cause):
        REFUSED[cause]()


def test_a_solution_has_all_levels():
    mesh = mesh_named("square:8")
    start = nodal(mesh, saddle)
    solution = dbc.solve(problem_on(upper=t / 4, time=dbc.Time(1, 4, initial_state=start)))
    assert solution.times == pytest.approx([0, 0.25, 0.5, 0.75, 1])
    assert solution.at(0).state.dat.data_ro == pytest.approx(start.dat.data_ro)
    assert solution.at(0.3).summary()["control_max"] == 0.25 / 4
    assert distance(solution.at(1), solution) == 0
    with pytest.raises(dbc.InputError, match="from 0 to 1"):
        solution.at(2)


def test_a_run_goes_on_from_a_solution():
    given = {"lower": t, "upper": t, "source": 3}
    whole = dbc.solve(problem_on(**given, time=dbc.Time(1, 4, "crank-nicolson")))
    later = {"lower": t + 0.5, "upper": t + 0.5}
    rest = dbc.solve(problem_on(**given | later, time=dbc.Time(0.5, 2, "crank-nicolson", whole.at(0.5))))
    assert distance(rest, whole) < 1e-12


def test_a_long_horizon_passes_through_the_steady_optimum():
    """The turnpike property."""
    steady = dbc.solve(problem_on(lower=-0.1))
    in_time = dbc.solve(problem_on(lower=-0.1, time=dbc.Time(20, 20)))
    assert distance(in_time.at(10), steady) < 1e-6 < distance(in_time.at(1), steady)


def test_an_own_equation_gains_the_time_derivative():
    def residual(u, v):
        return fd.inner(fd.grad(u), fd.grad(v)) * fd.dx - 5 * t * v * fd.dx

    in_time = dbc.Time(1, 4, "crank-nicolson", capacity=3)
    own = dbc.solve(problem_on(equation=residual, time=in_time))
    assert distance(own, dbc.solve(problem_on(source=5 * t, time=in_time))) < 2e-6


def test_units_do_not_matter():
    """With x = Lξ, t = Tτ and c/κ = T/L², the l2 norm needs λ times L."""
    plain = dbc.solve(problem_on(control_norm="l2", upper=0.2, time=dbc.Time(1, 4, smoothing=0.1)))
    mesh = dbc.read_mesh("square:8", scale=0.01)
    target = nodal(mesh, lambda x, y: 300 + saddle(100 * x, 100 * y))
    in_time = dbc.Time(10, 4, initial_state=300, capacity=4e6, smoothing=1)
    keywords = {"conductivity": 40, "reference": 300, "upper": 300.2, "control_norm": "l2"}
    steel = dbc.solve(dbc.Problem(mesh, target=target, lam=1e-4, time=in_time, **keywords))
    assert steel.converged and steel.cost == pytest.approx(1e-3 * plain.cost, rel=1e-7)


def test_a_sweep_gives_the_answers_of_single_solves():
    problem = problem_on(upper=0.2, time=SHORT)
    swept = dbc.sweep(problem, [1e-1, 1e-2])
    assert swept.converged
    assert np.isclose(swept[-1].cost, dbc.solve(problem).cost, rtol=1e-9)
