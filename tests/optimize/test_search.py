"""The search on arrays."""

from dataclasses import replace

import numpy as np
import pytest
from array_problems import LeastSquares

from dbc_reduced.optimize import lbfgsb, quadratic_program
from dbc_reduced.optimize.interface import Point
from dbc_reduced.optimize.search import OPTIMIZERS, minimise
from dbc_reduced.optimize.working_set import Infeasible

optimizers = pytest.mark.parametrize("optimizer", OPTIMIZERS)


def search(problem, optimizer="preconditioned", tol=1e-8):
    costs = []

    def record(cost, residual, active):
        costs.append(cost)
        return "converged" if residual <= tol else "too long" if len(costs) > 1000 else None

    start = problem.evaluate(np.zeros(len(problem.weights)), True)
    return minimise(problem, problem.structure, problem.box, start, record, optimizer, tol), costs


@optimizers
@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize("sensors", [0, 5])
@pytest.mark.parametrize("constraints", [0, 8])
def test_it_finds_the_optimum(optimizer, dense, sensors, constraints):
    for seed in range(3):
        problem = LeastSquares(seed, constraints=constraints, lam=1e-7 if sensors else 1e-3)
        problem.structure = replace(problem.structure, sensors=sensors)
        if not dense:
            problem.model.matrix = lambda needed: None
        result, _ = search(problem, optimizer)
        assert result.message == "converged" and problem.error(result.x) < 1e-6


@optimizers
@pytest.mark.parametrize("tol", [1e-2, 1e-4])
def test_a_loose_tolerance_holds_with_a_model_that_is_far_too_stiff(optimizer, tol):
    problem = LeastSquares(0, stiffness=1e9)
    result, _ = search(problem, optimizer, tol)
    assert result.message == "converged" and problem.error(result.x) < 100 * tol


@optimizers
def test_noise_in_the_gradient_leaves_the_answer_undetermined(optimizer):
    problem = LeastSquares(1, noise=1e-5)
    result, costs = search(problem, optimizer)
    assert result.message is None and result.is_undetermined
    assert problem.error(result.x) < 1e-2 and len(costs) < 300


@optimizers
def test_points_without_a_cost_are_never_accepted(optimizer):
    problem = LeastSquares(2)
    problem.structure = replace(problem.structure, quadratic=False, convex=False)
    evaluate, radius = problem.evaluate, np.linalg.norm(problem.optimum()) / 2
    problem.evaluate = lambda x, exact: (
        evaluate(x, exact) if np.linalg.norm(x) < radius else Point(x, np.nan, x)
    )
    result, costs = search(problem, optimizer)
    assert result.message is None and not result.is_undetermined
    assert np.isfinite(costs).all() and costs[-1] < costs[0]
    assert evaluate(result.x, True).cost == pytest.approx(min(costs), rel=1e-12)


def test_constraints_that_cannot_be_met():
    problem = LeastSquares(3, constraints=2)
    problem.d[1] = np.minimum(problem.C[1] * problem.box.lower, problem.C[1] * problem.box.upper).sum() - 0.5
    problem.d[0] = 100
    with pytest.raises(Infeasible) as caught:
        search(problem)
    assert caught.value.constraint.number == 1 and caught.value.gap == pytest.approx(0.5)


@pytest.mark.parametrize(("optimizer", "module"), [("preconditioned", quadratic_program), ("lbfgsb", lbfgsb)])
def test_scipy_gets_the_bounds(optimizer, module, monkeypatch):
    calls, minimize = [], module.minimize
    monkeypatch.setattr(
        module, "minimize", lambda *given, **named: calls.append(named) or minimize(*given, **named)
    )
    search(LeastSquares(4), optimizer)
    assert calls and all(
        call["method"] == "L-BFGS-B" and np.isfinite(call["bounds"].lb).all() for call in calls
    )
