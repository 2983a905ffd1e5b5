"""The reduced functional in time: its derivatives, what it knows of its Hessian, and what it costs."""

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from firedrake.assemble import OneFormAssembler
from helpers import mesh_named, nodal, saddle
from scipy import linalg

import dbc_reduced as dbc
from dbc_reduced.problem import model_of
from dbc_reduced.reduced import linear_solver
from dbc_reduced.reduced.method import functional_of
from dbc_reduced.reduced.time import extension

t = dbc.t
CN = "crank-nicolson"
SENSORS = [[0.1, 0.3, 0.4, 1, 2], [0.5, 0.3, 0.4, 0, 1], [0.62, 0.9, 0.2, 1, 3], [1, 0.5, 0.5, 2, 1]]
HEATERS = [("left", 1), ("top,right", 1)]


def heat(mesh="square:4", steps=4, scheme="euler", smoothing=0, time=(), **keywords):
    mesh = mesh_named(mesh)
    shape = nodal(mesh, saddle)
    in_time = dbc.Time(1, steps, scheme, initial_state=shape, smoothing=smoothing, **dict(time))
    return dbc.Problem(mesh, **{"target": t * shape, "lam": 1e-2} | keywords, time=in_time)


def channel(scheme, **keywords):
    fixed = {"left": (t, 0), "top": 0}
    in_time = dbc.Time(1, 3, scheme)
    keywords = {"equation": "navier-stokes", "viscosity": 0.1, "lam": 0.1, "reference": "fixed"} | keywords
    return dbc.Problem(mesh_named("square:2"), fixed=fixed, control_on="bottom", time=in_time, **keywords)


def at_random(functional, seed):
    rng = np.random.default_rng(seed)
    arguments = []
    for control in functional.controls:
        if isinstance(control.control, float):
            arguments.append(pyadjoint.AdjFloat(rng.uniform(-0.5, 0.5)))
        else:
            arguments.append(fd.Function(control.control.function_space()))
            arguments[-1].dat.data[:] = rng.uniform(-0.5, 0.5, arguments[-1].dat.data.shape)
    return arguments


QUADRATIC = {
    "heat": lambda: heat(smoothing=0.3, reference=t),
    "sensors": lambda: heat(scheme=CN, measurements=SENSORS, time={"final_target": 1.0}),
    "robin": lambda: heat(scheme=CN, robin=0.1, control_norm="l2"),
    "actuators": lambda: heat(scheme=CN, smoothing=0.3, actuators=HEATERS, convection={"bottom": (2 + t, t)}),
}
NONLINEAR = {
    "reaction": lambda: heat(scheme=CN, reaction=lambda u: (10 + t) * u**3),
    "drag": lambda: channel(CN, objective="drag"),
}


@pytest.mark.parametrize("name", QUADRATIC)
def test_taylor_rate_is_two(name):
    functional = dbc.reduced_functional(QUADRATIC[name]())
    rate = pyadjoint.taylor_test(functional, at_random(functional, 0), at_random(functional, 1))
    assert rate == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize("name", NONLINEAR)
def test_second_order_taylor_rate_is_three(name):
    functional = dbc.reduced_functional(NONLINEAR[name]())
    rates = pyadjoint.taylor_to_dict(functional, at_random(functional, 0), at_random(functional, 1))
    assert rates["R1"]["Rate"] == pytest.approx([2] * 3, abs=0.05)
    assert rates["R2"]["Rate"] == pytest.approx([3] * 3, abs=0.05)


def with_hessian(problem):
    """The functional at zero, and its Hessian from the tape."""
    model = model_of(problem)
    functional = functional_of(model, {}, (), 1e-7)
    x = np.zeros(len(model.control.lower))
    functional.evaluate(x, exact=True)
    return functional, x, np.array([functional.hessian_action(x, {}, unit) for unit in np.eye(len(x))])


@pytest.mark.parametrize("scheme", ["euler", CN])
def test_the_band_of_the_responses_is_the_hessian(scheme):
    problem = heat(
        steps=5,
        scheme=scheme,
        smoothing=0.3,
        actuators=HEATERS,
        measurements=SENSORS,
        time={"final_target": 1.0},
    )
    functional, x, hessian = with_hessian(problem)
    assert functional.preconditioner(x, True).matrix(True) == pytest.approx(hessian, rel=1e-9, abs=1e-13)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"scheme": CN, "lam": 1e-6},
        {"smoothing": 3, "target": None, "time": {"final_target": 1.0}},
        {"smoothing": 3, "scheme": CN, "control_norm": "l2", "lam": 100},
    ],
    ids=str,
)
def test_the_lower_model_lies_below_the_hessian(keywords):
    functional, x, hessian = with_hessian(heat("square:2", steps=5, **keywords))
    least = linalg.eigvals(functional.lower_model().solve(hessian)).real.min()
    assert 1 - 1e-9 <= least < 30


def test_the_extension_gives_the_same_answer_without_its_matrix(monkeypatch):
    problem = heat(smoothing=0.3, upper=0.1, reference=t)
    dense = dbc.solve(problem)
    monkeypatch.setattr(extension, "MOST_COLUMNS", 0)
    by_solves = dbc.solve(problem)
    assert dense.extension_solves == 16 < by_solves.extension_solves
    for key in ("converged", "cost", "state_h1", "control_min"):
        assert by_solves.summary()[key] == pytest.approx(dense.summary()[key], rel=1e-6)


@pytest.mark.parametrize("smoothing", [0, 0.3])
@pytest.mark.parametrize("lam", [1, 1e-6])
def test_sweeps_are_few_and_do_not_grow(lam, smoothing):
    sweeps = []
    for mesh, steps in ("square:8", 8), ("square:16", 32):
        solution = dbc.solve(heat(mesh, steps, smoothing=smoothing, lam=lam, lower=-0.01))
        assert solution.converged and solution.summary()["active_lower"] > 0
        sweeps.append(solution.pde_solves / steps)
    assert max(sweeps) <= 50 and sweeps[1] <= 1.3 * sweeps[0]


def test_constant_coefficients_are_factorised_once_and_data_assembled_once(monkeypatch):
    counts = {"factorisations": 0, "assemblies": 0}

    def counted(name, owner, method):
        original = getattr(owner, method)

        def counting(*arguments, **keywords):
            counts[name] += 1
            return original(*arguments, **keywords)

        monkeypatch.setattr(owner, method, counting)

    problem = heat(steps=10, source=5 * t)
    counted("factorisations", linear_solver._Inverse, "__init__")
    counted("assemblies", OneFormAssembler, "assemble")
    solution = dbc.solve(problem)
    assert solution.converged and solution.pde_solves > 150
    assert counts["factorisations"] == 2  # the step's, and the extension's
    assert 10 <= counts["assemblies"] <= 25


@pytest.mark.parametrize("scheme", ["euler", CN])
def test_the_drag_objective_is_the_integral_of_the_force(scheme):
    solution = dbc.solve(channel(scheme, objective="drag", lam=1, lower=0.1, upper=0.1))
    drags = [solution.at(time).force("bottom", total=True)[0] for time in solution.times[1:]]
    assert solution.cost - solution._details.penalty == pytest.approx(np.mean(drags), rel=1e-9)
