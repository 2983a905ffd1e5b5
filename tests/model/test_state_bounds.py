import dataclasses

import numpy as np
import pytest
from helpers import boundary_nodes, distance, mesh_named, nodal, problem_on

import dbc_reduced as dbc

solvers = pytest.mark.parametrize("options", [{}, {"optimizer": "lbfgsb"}, {"method": "mixed"}], ids=str)


def heated(mesh="square:8", **keywords):
    """The first example of Maurer and Mittelmann."""
    data = {"source": 20, "control_norm": "l2", "state_upper": 3.5, "lower": 0, "upper": 10} | keywords
    return problem_on(mesh, lambda x, y: 3 + 5 * x * (x - 1) * y * (y - 1), **data)


@solvers
def test_the_multiplier_is_the_price_of_the_limit(options):
    solution = dbc.solve(heated(), **options)
    [node] = np.flatnonzero(solution.state_multiplier.dat.data_ro)
    assert mesh_named("square:8").coordinates.dat.data_ro[node] == pytest.approx([0.5, 0.5])
    assert solution.summary()["state_violation"] <= 1e-8 * 3.5
    tighter, looser = (dbc.solve(heated(state_upper=3.5 + d), method="mixed").cost for d in (-1e-3, 1e-3))
    assert solution.state_multiplier.dat.data_ro[node] == pytest.approx((tighter - looser) / 2e-3, rel=1e-6)


@pytest.mark.parametrize("method", ["reduced", "mixed"])
def test_at_a_control_node_the_limit_keeps_its_own_multiplier(method):
    """Without a source the maximum lies on the boundary, so a bound on the control does the same."""
    on_state, on_control = (
        dbc.solve(problem_on(**{name: 0.1}), method=method) for name in ("state_upper", "upper")
    )
    assert distance(on_state, on_control) < 1e-7 and on_state.summary()["active_upper"] == 0
    assert on_state.state_multiplier.dat.data_ro == pytest.approx(
        -on_control.multiplier.dat.data_ro, abs=1e-9
    )
    assert abs(on_state.multiplier.dat.data_ro[boundary_nodes(on_state)]).max() < 1e-9


CASES = {
    "along an insulated side": {"control_on": "left,right", "source": 3.0, "state_upper": 0.3},
    "Robin": {"robin": 0.1, "control_norm": "l2", "state_lower": 0, "state_upper": 0.2},
    "everywhere": {"target": 1.0, "state_upper": 0.5},
    "degree 2": {"degree": 2, "source": 10.0, "state_upper": 0.25, "lower": -0.7},
    "no room": {"state_lower": 0, "state_upper": 0},
    "cube": {"mesh": "cube:3", "source": 10.0, "state_upper": 0.3},
}


@pytest.mark.parametrize("name", CASES)
def test_the_methods_agree(name):
    comparison = dbc.compare(problem_on(**CASES[name]))
    assert comparison.agree, comparison
    assert comparison.reduced.state.dat.data_ro.max() == pytest.approx(CASES[name]["state_upper"], rel=1e-8)


def test_a_limit_that_is_reached_along_a_curve_inside():
    """The active set rule wanders here, until the central path shows it the sets."""
    limit = nodal(mesh_named("square:32"), lambda x, y: 1 + 0.3 * (x - 0.5) ** 2)
    comparison = dbc.compare(problem_on("square:32", 2.0, lam=1e-4, state_upper=limit))
    assert comparison.agree and comparison.mixed.iterations < 100


def test_the_count_of_solves_does_not_grow():
    assert dbc.solve(heated("square:64")).pde_solves <= 60


def test_a_limit_that_no_control_can_meet():
    """With g = 0 the centre is as cool as it gets."""
    problem = heated(state_upper=1)
    excess = dbc.solve(dataclasses.replace(problem, upper=0, state_upper=None)).state.dat.data_ro.max() - 1
    with pytest.raises(dbc.InputError, match=rf"state_upper: .*{excess:.3g}, worst at \(0.5, 0.5\)"):
        dbc.solve(problem)
    with pytest.warns(dbc.ConvergenceWarning, match=rf"misses state_upper by {excess:.3g} at \(0.5, 0.5\)"):
        assert dbc.solve(problem, method="mixed").iterations < 60


@pytest.mark.parametrize("method", ["reduced", "mixed"])
@pytest.mark.parametrize("reaction", [None, lambda u: u**3], ids=["linear", "cubic"])
def test_limits_too_close_for_the_source(method, reaction):
    problem = problem_on(source=20.0, state_lower=0, state_upper=0.5, reaction=reaction)
    with pytest.raises((dbc.InputError, dbc.ConvergenceWarning), match=r"state_upper.* at \(0.5, 0.5\)"):
        dbc.solve(
            problem, method=method, callback=lambda entry: entry.iteration < 100 or pytest.fail("too late")
        )


def test_limits_that_contradict_the_bounds_are_named():
    with pytest.raises(dbc.InputError, match="state_upper: cannot be met: it is below lower by 0.5"):
        problem_on(lower=1, state_upper=nodal(mesh_named("square:8"), lambda x, y: 0.5 + x))
