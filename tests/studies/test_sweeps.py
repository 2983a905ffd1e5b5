import pytest
from helpers import distance, factorisation, problem_on

import dbc_reduced as dbc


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
