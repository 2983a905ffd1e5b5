"""Converged means within 1e-6 of the discrete optimum, which the mixed method gives."""

import pytest
from random_problems import KINDS

import dbc_reduced as dbc


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore:the cell Péclet")
def test_the_methods_agree(kind, seed):
    comparison = dbc.compare(KINDS[kind](seed))
    assert comparison.agree, comparison


@pytest.mark.parametrize("kind", ["limited", "stokes"])
def test_lbfgsb_takes_further_limits_too(kind):
    for seed in range(4):
        comparison = dbc.compare(KINDS[kind](seed), optimizer="lbfgsb")
        assert comparison.agree, comparison


@pytest.mark.parametrize(("kind", "seed"), [("resonance", 106), ("rescaled", 171)])
def test_an_optimum_at_the_level_of_rounding(kind, seed):
    comparison = dbc.compare(KINDS[kind](seed))
    assert comparison.agree and comparison.differences["state"] < 3e-7, comparison
