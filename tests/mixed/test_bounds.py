"""The algorithms for the bounds, on arrays and on problems that need each of them."""

from types import SimpleNamespace

import numpy as np
import pytest
from hard_problems import hard_case, trial
from helpers import distance, mesh_named, nodal, problem_on
from mpi4py import MPI
from scipy.optimize import nnls

import dbc_reduced as dbc
from dbc_reduced.mixed import bounds
from dbc_reduced.mixed.bounds import FREE, LOWER, Status


class NonNegativeLeastSquares:
    """min ½ ‖Ax − b‖² over x ≥ 0, with what the active set methods ask of a quadratic programme."""

    comm = MPI.COMM_SELF
    bounds = SimpleNamespace(lower=0.0, upper=np.inf, values_at=np.zeros_like)

    def __init__(self, matrix, data):
        self.matrix = matrix
        self.data = data

    def solve_with_active_sets(self, side, penalty):
        x = np.zeros(len(side))
        x[side == FREE] = np.linalg.lstsq(self.matrix[:, side == FREE], self.data)[0]
        gradient = self.matrix.T @ (self.matrix @ x - self.data)
        proposal = np.select([x < -1e-12, gradient < -1e-12], [LOWER, FREE], side)
        return SimpleNamespace(point=SimpleNamespace(y=x), side=side, proposal=proposal)


def test_the_primal_method_solves_problems_on_which_the_primal_dual_one_cycles():
    random = np.random.default_rng(0)
    all_free = np.full(4, FREE)
    cycles = 0
    for matrix in random.normal(size=(3000, 4, 4)) * np.logspace(0, -2, 4)[:, None]:
        programme = NonNegativeLeastSquares(matrix, random.normal(size=4))
        result = bounds.primal_dual_active_sets(programme, all_free, 1.0, most_solves=16)
        if result.status is Status.CYCLING:
            cycles += 1
            result = bounds.primal_active_sets(programme, all_free, 1.0, np.ones(4))
        assert result.status is Status.SOLVED
        assert result.last.point.y == pytest.approx(nnls(matrix, programme.data)[0], rel=1e-6, abs=1e-9)
    assert cycles > 0


@pytest.mark.parametrize("interior_steps", [70, 2], ids=["interior point", "primal method"])
@pytest.mark.parametrize("keyword", ["upper", "state_upper"])
def test_each_fallback_finds_the_same_optimum(monkeypatch, keyword, interior_steps):
    limit = nodal(mesh_named("square:8"), lambda x, y: 0.05 + 0.3 * (x - 0.5) ** 2)
    problem = problem_on(lam=1e-4, source=3.0, lower=-0.4, **{keyword: limit})
    expected = dbc.solve(problem, method="mixed")
    monkeypatch.setattr(bounds, "PATIENCE_FROM_AFAR", 1)
    monkeypatch.setattr(bounds, "PATIENCE", 1)
    monkeypatch.setattr(bounds, "MOST_INTERIOR_STEPS", interior_steps)
    solution = dbc.solve(problem, method="mixed")
    assert solution.pde_solves != expected.pde_solves
    assert distance(solution, expected) < 1e-9


@pytest.mark.parametrize("seed", [51, 96, 260, 323, 801, 2203, 2302])
def test_problems_on_which_the_active_sets_wander(seed):
    outcome = trial(hard_case(seed), method="mixed")
    assert outcome.converged and outcome.error < 1e-6 and outcome.solution.pde_solves < 150, outcome


def test_a_multiplier_at_the_level_of_rounding_still_releases_its_bound():
    """The reaction screens the sensor, so the control's gradient is tiny beside the adjoint there."""
    keywords = {"reaction": lambda u: 4e3 * u, "control_norm": "l2", "lower": 0}
    problem = problem_on("square:24", None, lam=1e-16, measurements=[[0.5, 0.5, 1]], **keywords)
    for initial in (None, 0):
        solution = dbc.solve(problem, method="mixed", initial=initial)
        assert solution.summary()["state_h1"] == pytest.approx(55.6897939, rel=1e-6)
