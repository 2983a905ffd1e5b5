import firedrake as fd
import numpy as np
import pytest
from helpers import distance, factorisation, problem_on

import dbc_reduced as dbc
from dbc_reduced.studies.sweeps import corner_of


def test_one_factorisation_gives_the_separate_answers():
    lams = [1, 1e-2, 1e-4]
    sweep = dbc.sweep(problem_on(lower=0), lams)
    assert len({id(factorisation(solution)) for solution in sweep}) == 1
    for lam, solution in zip(lams, sweep, strict=True):
        assert distance(solution, dbc.solve(problem_on(lam=lam, lower=0), method="mixed")) < 1e-6
    misfit, size = sweep.plot().axes[0].lines[0].get_data()
    assert list(misfit) == sorted(misfit) and list(size) == sorted(size, reverse=True)


@pytest.mark.parametrize("lams", [[], [1, -1], 1])
def test_bad_lists_are_refused_before_any_solve(lams):
    with pytest.raises(dbc.InputError, match="lam"):
        dbc.sweep(problem_on(), lams, callback=pytest.fail)


def tikhonov(lams, noise):
    """The squares of both norms, for a diagonal problem whose singular values fall to 1e-8."""
    singular = np.logspace(0, -8, 40)
    data = singular**1.5 + noise * (-1) ** np.arange(40)
    solutions = {lam: singular * data / (singular**2 + lam) for lam in lams}
    return {lam: (((singular * g - data) ** 2).sum(), (g**2).sum()) for lam, g in solutions.items()}


@pytest.mark.parametrize("per_decade", [0.5, 1, 5])
@pytest.mark.parametrize("noise", [1e-2, 1e-3])
def test_the_corner_is_where_the_curvature_is_largest(per_decade, noise):
    fine = np.logspace(-14, 2, 1601)
    slopes = np.gradient(np.log(list(tikhonov(fine, noise).values())), axis=0)
    (x, y), (xx, yy) = slopes.T, np.gradient(slopes, axis=0).T
    exact = fine[((x * yy - y * xx) / np.hypot(x, y) ** 3).argmax()]
    corner = corner_of(tikhonov(np.logspace(2, -14, int(16 * per_decade) + 1), noise))
    assert abs(np.log10(corner / exact)) <= 1 / per_decade


@pytest.mark.parametrize("lams", [[], [1e-3], [1e-8, 1e-3], np.logspace(-14, 2, 17)], ids=len)
def test_exact_data_and_short_sweeps_have_no_corner(lams):
    assert corner_of({lam: ((lam / (1 + lam)) ** 2, 1 / (1 + lam) ** 2) for lam in lams}) is None


def test_the_corner_of_noisy_measurements_is_marked():
    rng = np.random.default_rng(0)
    x, y = 0.1 + 0.8 * rng.random((2, 40))
    problem = problem_on(target=None, measurements=np.c_[x, y, x * y + 0.02 * rng.normal(size=40)])
    sweep = dbc.sweep(problem, np.logspace(0, -7, 8))
    errors = [
        abs(step.state.dat.data_ro - problem.mesh.coordinates.dat.data_ro.prod(axis=1)).max()
        for step in sweep
    ]
    at = [step.lam for step in sweep].index(corner := sweep.summary()["corner"])
    assert errors[at] < 2 * min(errors) < errors[-1] and repr(sweep).endswith(f"corner  {corner:g}")
    [axes] = sweep.plot().axes
    assert axes.lines[1].get_xdata() == pytest.approx([np.sqrt(40) * sweep[at].summary()["misfit"]])
    assert axes.get_xlabel().startswith("misfit at the sensors")


@pytest.mark.parametrize(
    ("keywords", "label", "power"),
    [
        ({}, r"misfit $\|u - u_d\|$", 2),
        ({"measurements": [[0.5, 0.5, 1]]}, "misfit to the target and the sensors", 2),
        ({"objective": lambda u: (u - 1) ** 2 * fd.dx}, "objective", 1),
    ],
)
def test_the_axis_says_what_it_shows(keywords, label, power):
    sweep = dbc.sweep(problem_on(**keywords), [1])
    (picture := sweep.plot()).draw_without_rendering()
    [shown] = picture.axes[0].lines[0].get_xdata()
    assert picture.axes[0].get_xlabel().startswith(label) and sweep.summary()["corner"] is None
    assert shown**power / power == pytest.approx(sweep[0].summary()["tracking_cost"])


def test_the_warnings_of_the_problem_are_not_repeated(recwarn):
    problem = problem_on(fixed={"left": 350}, advection=(100, 0))
    assert len(recwarn) == 2
    assert dbc.sweep(problem, [1, 0.1]).converged and len(recwarn) == 2


@pytest.mark.parametrize("method", ["reduced", "mixed"])
def test_without_an_objective_lam_only_scales_the_cost(method):
    data = {"actuators": [("left", 1), ("top", 1)], "convection": {"right": (2, 290)}, "source": 20.0}
    problem = problem_on(target=None, reference=300, state_upper=299, **data)
    sweep = dbc.sweep(problem, [1, 0.1, 0.01], method=method)
    assert sweep.converged and sweep.summary()["corner"] is None
    assert sweep[2].amplitudes == pytest.approx(sweep[0].amplitudes)
    assert sweep[2].cost == pytest.approx(sweep[0].cost / 100)
    assert "there is none" in sweep.plot().axes[0].get_xlabel()


@pytest.mark.parametrize("method", ["reduced", "mixed"])
@pytest.mark.parametrize("objective", ["drag", lambda u, p: p**2 * fd.dx], ids=["drag", "pressure"])
def test_an_objective_of_the_pressure_falls_with_lam(objective, method):
    data = {"equation": "stokes", "fixed": {"left": (1, 0)}, "control_on": "bottom", "reference": "fixed"}
    problem = problem_on("square:4", None, objective=objective, zero_net_flux=True, **data)
    sweep = dbc.sweep(problem, [100, 10, 1], method=method)
    values = [step["tracking_cost"] for step in sweep.summary()["steps"]]
    assert sweep.converged and values[0] > values[1] > values[2]
    assert list(sweep.plot().axes[0].lines[0].get_xdata()) == pytest.approx(values[::-1])
