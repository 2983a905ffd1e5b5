"""The error bound on arrays: it is never below the true error, whatever the point and the preconditioner."""

from dataclasses import replace

import numpy as np
import pytest
from array_problems import Diagonal, LeastSquares

from dbc_reduced.optimize.error_bound import DualNorm, ErrorBound
from dbc_reduced.optimize.quasi_newton import QuasiNewton
from dbc_reduced.optimize.working_set import WorkingSet


def assess(problem, x, goal):
    constraints = WorkingSet.empty(len(x)).renewed(problem, x, linear=True)
    model = QuasiNewton(problem.model, np.empty((0, len(x))), quadratic=True)
    point, norm = problem.evaluate(x, True), problem.error_norm(x)
    return ErrorBound(problem, problem.structure, point, problem.box, constraints, model, norm).assess(goal)


@pytest.mark.parametrize("stiffness", [1e-3, 1, 1e6])
@pytest.mark.parametrize("features", [{}, {"constraints": 6}, {"free": 2}, {"lam": 1e-7}], ids=str)
def test_it_holds_and_is_sharp_with_any_active_set(features, stiffness):
    for seed in range(4):
        problem = LeastSquares(seed, stiffness=stiffness, **features)
        for distance in (1e-2, 1e-5, 1e-11):
            x = problem.box.clip(problem.optimum() + distance * problem.random.normal(size=12))
            error, bound = problem.error(x), assess(problem, x, 1e-6).bound
            assert bound >= error * (1 - 1e-6) - 1e-8  # the rounding of the gradient, over λ
            assert bound <= 1e-6 or error > 1e-7


def test_rounding_in_the_gradient_counts():
    problem = LeastSquares(1, lam=1e-6)
    x, sample = problem.optimum(), problem.rounding_sample
    assert assess(problem, x, 1e-6).bound <= 1e-6
    problem.rounding_sample = lambda *given: replace(
        sample(*given), gradient=1e-4 * problem.random.normal(size=12)
    )
    assert assess(problem, x, 1e-6).bound > 1e-6


def test_a_direction_without_curvature_leaves_no_bound():
    problem = LeastSquares(2, free=1)
    problem.A[:, 0] = 0
    assert assess(problem, np.zeros(12), 1e-6).bound == np.inf


def test_a_saddle_point_is_not_accepted():
    problem = LeastSquares(3, m=1)
    problem.b[:] = 0
    problem.structure = replace(problem.structure, convex=False)
    lower = problem.lower_model()
    problem.lower_model = lambda: lower
    problem.weights = problem.weights * np.where(np.arange(12) == 4, -1, 1)
    found = assess(problem, np.zeros(12), 1e-6)
    assert found.is_saddle and found.step @ problem.hessian_action(None, {}, found.step) < 0


@pytest.mark.parametrize("free", [0, 2])
def test_the_dual_norm_falls_towards_the_true_one(free):
    problem = LeastSquares(4, lam=1e-8, free=free)
    hessian = problem.A.T @ problem.A + np.diag(problem.weights)
    lower = Diagonal(problem.weights)
    norm = DualNorm(lower, lower.nullspace @ hessian, np.ones(12))
    residual = problem.random.normal(size=5) @ problem.A
    true = np.sqrt(residual @ np.linalg.solve(hessian, residual))
    bounds = [norm(residual)]
    for row in problem.A:
        norm.add_action(row, hessian @ row)
        bounds.append(norm(residual))
    assert min(bounds) >= true * (1 - 1e-6)
    assert bounds[0] > 1000 * true and bounds[-1] < 2 * true
