import numpy as np
from mpi4py import MPI

from dbc_reduced.mixed.active_set import FREE, LOWER, ActiveSets


def violators(hessian, load, side):
    """Of min ½ x·Hx − load·x over x ≥ 0, with the nodes at LOWER held."""
    free, x = side == FREE, np.zeros(len(load))
    x[free] = np.linalg.solve(hessian[np.ix_(free, free)], load[free])
    return x < -1e-12, ~free & (hessian @ x - load < -1e-12)


def plain_rule_cycles(hessian, load):
    side = np.full(len(load), FREE)
    for _ in range(2 ** len(load)):
        below, released = violators(hessian, load, side)
        side = np.select([below, released], [LOWER, FREE], side)
    return (below | released).any()


def test_the_guard_ends_problems_on_which_the_plain_rule_cycles():
    random = np.random.default_rng(0)
    factors = random.normal(size=(3000, 4, 4)) * np.logspace(0, -2, 4)
    problems = [(factor @ factor.T, factor @ random.normal(size=4)) for factor in factors]
    cycling = [problem for problem in problems if plain_rule_cycles(*problem)]
    assert cycling
    for hessian, load in cycling:
        sets = ActiveSets(MPI.COMM_SELF, np.full(4, FREE))
        for _ in range(40):
            below, released = violators(hessian, load, sets.side)
            sets.update(below, np.zeros(4, dtype=bool), released)
        assert not (below | released).any()
