"""Converged means within 1e-6 of the discrete optimum, by the mixed method or the dense reference."""

import pytest
from hard_problems import SECOND_FAMILY, hard_case, trial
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


@pytest.mark.parametrize("method", ["reduced", "mixed"])
@pytest.mark.parametrize("seed", [*range(40), *range(SECOND_FAMILY, SECOND_FAMILY + 16)])
def test_a_hard_problem_is_solved_as_promised(seed, method):
    outcome = trial(hard_case(seed), method)
    assert outcome.converged and outcome.error is not None and not outcome.wrong, str(outcome)
