"""The optimisers on a periodic model problem, without Firedrake."""

import numpy as np
import pytest
from scipy import linalg, optimize, sparse

from dbc_reduced.model.yardstick import Yardstick
from dbc_reduced.optimize.box import Box, Point
from dbc_reduced.optimize.metric import Metric
from dbc_reduced.optimize.nodal_metric import Curvature, LocalPart, NodalMetric, Symbols
from dbc_reduced.optimize.search import OPTIMIZERS, Search, Structure
from dbc_reduced.optimize.spectrum import Spectrum

N = 128
ANGLE = 2 * np.pi * np.arange(N) / N
STEP = 2 * np.pi / N
WAVE_NUMBERS = 2 * abs(np.sin(ANGLE / 2)) / STEP


def circle():
    laplacian = linalg.circulant(np.r_[2, -1, np.zeros(N - 3), -1]) / STEP
    return Spectrum(sparse.csr_array(laplacian), np.full(N, STEP), np.full(N, 0.5), np.zeros(N, dtype=int))


def test_a_symbol_is_applied_within_a_factor_of_two():
    operator = circle().operator(lambda k: k)
    for mode in (1, 5, 20, 64):
        wave = np.cos(mode * ANGLE)
        assert 0.5 < wave @ operator(wave) / (wave @ wave) / WAVE_NUMBERS[mode] < 2


class Quadratic:
    hessian = STEP * linalg.circulant(np.fft.ifft(0.01 * WAVE_NUMBERS + 1 / (2 * WAVE_NUMBERS + 2)).real)
    goal = np.sin(3 * ANGLE) + np.cos(ANGLE)

    def evaluate(self, x):
        self.x, gradient = x, self.hessian @ (x - self.goal)
        return Point(x, 1e6 + 0.5 * gradient @ (x - self.goal), gradient)  # differences of this cost drown

    def roughen(self, state):
        pass

    def sharpen(self):
        return False

    def curvature(self):
        return Curvature(np.ones((1, N)), 1.0, np.pi)

    def settle(self):
        return Yardstick(1.0, (1.0, 0.0)), None

    def record(self, cost, residual, active):
        return "converged" if residual < 1e-10 else None

    def missed_limits(self, known, most):
        return []

    def weigh(self, keys, multipliers):
        assert keys == []


def metric_for(curvature):
    def mass(k):
        return 1 / (2 * k + 2)

    symbols = Symbols(lambda k: 0.01 * k, [mass], mass, mass, lambda k: k)
    plain = LocalPart(sparse.csr_array((N, N)), np.ones(N), 0.0)
    return Metric(NodalMetric(circle(), symbols, curvature, plain), curvature)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_finds_the_bounded_least_squares_solution(optimizer):
    oracle, root = Quadratic(), linalg.cholesky(Quadratic.hessian)
    search = Search(
        oracle, Box(np.full(N, -0.5), np.full(N, 1.0)), Structure(True, True, True), metric_for, 1e-10
    )
    assert search.run(optimizer, oracle.evaluate(np.zeros(N))) == "converged"
    exact = optimize.lsq_linear(root, root @ oracle.goal, (-0.5, 1), "bvls", tol=1e-14).x
    assert oracle.x == pytest.approx(exact, abs=1e-8)
