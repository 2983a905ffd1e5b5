"""The parts of the choice of λ that work on arrays alone."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from dbc_reduced.inverse.banded import Band, Cholesky
from dbc_reduced.inverse.least_squares import Face, LeastSquares, Quadratic, minimise
from dbc_reduced.inverse.rules import CHEAP, Curve, NoChoice, Trial, choose
from dbc_reduced.optimize.interface import Box


def banded(size, width, random):
    factor = np.tril(np.triu(random.normal(size=(size, size))), width) + 3 * np.sqrt(width + 1) * np.eye(size)
    matrix = factor.T @ factor
    return matrix, Band(Band.of_dense(matrix).packed[-width - 1 :])


@pytest.mark.parametrize("size, width", [(1, 0), (200, 0), (200, 1), (250, 40), (250, 130), (192, 191)])
def test_the_selected_inverse_is_that_of_the_dense_matrix(size, width):
    random = np.random.default_rng(0)
    matrix, band = banded(size, width, random)
    other, other_band = banded(size, width // 2, random)
    free = (random.random(size) < 0.8) | (size == 1)
    band.decouple(np.flatnonzero(~free))
    factors = Cholesky(band)
    inverse = np.linalg.inv(matrix[free][:, free])
    assert factors.inverse_diagonal()[free] == pytest.approx(inverse.diagonal(), rel=1e-10)
    assert factors.trace_with(other_band, free) == pytest.approx(np.sum(inverse * other[free][:, free]))


@pytest.mark.parametrize("lam", [1, 1e-4, 1e-9])
@pytest.mark.parametrize("seed", range(3))
def test_the_bounded_minimum_of_a_blurred_signal(seed, lam):
    random = np.random.default_rng(seed)
    blur = np.exp(-(((np.arange(60)[:, None] / 1.5 - np.arange(40)) / 3) ** 2))
    data = blur @ np.sin(np.arange(40) / 4) + 0.1 * random.normal(size=60)
    box = Box(np.full(40, -0.8), np.full(40, 0.9))
    penalty = Quadratic(np.zeros(40), Band(np.ones((1, 40))))
    gram = Band.of_dense(blur.T @ blur)
    problem = LeastSquares(-data, blur, gram, None, penalty, box)
    stacked = np.vstack([blur, np.sqrt(lam) * np.eye(40)])
    right = lsq_linear(stacked, np.pad(data, (0, 40)), (box.lower, box.upper), "bvls", tol=1e-14).x
    assert minimise(problem, lam, np.zeros(40))[0] == pytest.approx(right, abs=1e-6)


def diagonal_curve(gains, data, readings, rest, scale):
    """That of a problem in its singular vectors. `rest` is the sum of squares that no control reaches."""

    def find(lam, _=None):
        fitted = gains / (gains + lam)
        return Trial(lam, rest + np.sum(((1 - fitted) * data) ** 2), fitted.sum(), np.empty(0), b"")

    return Curve(find, readings, scale, scale, CHEAP, is_monotone=True), find


@pytest.mark.parametrize("seed", range(40))
def test_cross_validation_finds_the_global_minimum_in_any_units(seed):
    """Three clusters of modes, with signals of random sizes, give several local minima."""
    random = np.random.default_rng(seed)
    unit = 10.0 ** random.uniform(-20, 20)
    gains = unit * np.repeat([1, 1e-4, 1e-8], 10) * random.uniform(0.5, 2, 30)
    data = random.normal(size=30) * np.repeat([30, *random.uniform(1, 2.5, 2)], 10)
    curve, find = diagonal_curve(gains, data, 80, 50.0, gains.mean())
    trial, choice = choose(curve, None)
    scores = [
        curve.score(each.squares, each.fitted_parameters)
        for each in map(find, unit * np.logspace(-12, 3, 1500))
    ]
    assert curve.score(trial.squares, trial.fitted_parameters) <= min(scores) * (1 + 1e-6)
    assert trial.lam in choice.lams and (np.diff(choice.lams) > 0).all() and len(curve.trials) < 70


def test_a_small_lam_that_fits_nearly_all_readings_is_not_admitted():
    gains = np.logspace(0, -6, 20)
    curve, _ = diagonal_curve(gains, np.sqrt(gains) + 1e-5, 20, 0.0, 1.0)
    assert 1.4 * choose(curve, None)[0].fitted_parameters < 20


@pytest.mark.parametrize(
    "data, rest, noise, cause",
    [
        (3, 10, 0.1, "smallest that can be reached is 0.7071"),
        (3, 10, 5, "largest that can be reached is 1.517"),
        (0.1, 10, None, "nothing but noise"),
        (3, 0, None, "no noise in the readings"),
    ],
)
def test_a_rule_that_no_lam_meets(data, rest, noise, cause):
    curve, _ = diagonal_curve(np.ones(4), np.full(4, data), 20, rest, 1.0)
    with pytest.raises(NoChoice, match=cause) as failure:
        choose(curve, noise)
    assert not failure.value.is_cut_short


@pytest.mark.parametrize("lam", [1e6, 1, 1e-6, 1e-10, 1e-13])
def test_gamma_is_right_down_to_the_least_lam(lam):
    """Most singular values are lost in the rounding of AᵀA, as with many sensors on a plate."""
    random = np.random.default_rng(0)
    blur = np.exp(-(((random.uniform(0, 300, (400, 1)) - np.arange(300)) / 8) ** 2)) / 4
    penalty = Quadratic(np.zeros(300), Band(np.ones((1, 300))))
    box = Box(np.full(300, -np.inf), np.full(300, np.inf))
    gram = Band.of_dense(blur.T @ blur)
    problem = LeastSquares(np.zeros(400), blur, gram, None, penalty, box)
    gains = np.linalg.svd(blur, compute_uv=False) ** 2
    gamma = Face(problem, lam, np.full(300, True)).fitted_parameters()
    assert gamma == pytest.approx(np.sum(gains / (gains + lam)), rel=max(1e-9, 1e-15 / lam))


def test_precise_readings_of_a_few_unknowns():
    """For K equal modes with the signal d, the score is least at λ/gain = 1.4 R₀ / (d² (m − 1.4K))."""
    curve, _ = diagonal_curve(np.ones(4), np.full(4, 3e4), 20, 16.0, 1.0)
    assert choose(curve, None)[0].lam == pytest.approx(1.4 * 16 / (9e8 * 14.4), rel=1e-2)
