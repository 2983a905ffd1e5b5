"""Published problems in time, and the orders of both schemes. The experiments pose the problems."""

import runpy

import numpy as np
import pytest
from helpers import ROOT

import dbc_reduced as dbc

HEAT = runpy.run_path(ROOT / "experiments/common/heat_benchmarks.py")
LIMITS = HEAT["LIMITS"]


def solved(name, *arguments):
    solution = dbc.solve(HEAT[name](*arguments))
    assert solution.converged
    return solution


def test_betts_and_campbell():
    """The first value is that of an independent dense solver, for the same discrete problem."""
    solution = solved("betts_campbell", 40, 100)
    assert solution.cost == pytest.approx(0.23295994, rel=1e-7)
    assert 2 * solution.cost == pytest.approx(LIMITS["betts_campbell"], rel=1e-4)
    assert solution.summary()["state_violation"] < 1e-8


def test_mittelmann():
    solution = solved("mittelmann", 80, 200)
    assert solution.cost == pytest.approx(LIMITS["mittelmann"], rel=1e-3)
    assert solution.summary()["active_upper"] > 0


def test_nafems_t3():
    coarse, fine = (HEAT["nafems_temperature"](solved("nafems", n, 2 * n)) for n in (20, 40))
    assert round(fine, 1) == 36.6
    extrapolated = fine + (fine - coarse) / 3  # Richardson, for order 2
    assert extrapolated == pytest.approx(LIMITS["nafems"], rel=1e-4)


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("crank-nicolson", 2)])
def test_a_manufactured_optimum_is_reached_at_the_order_of_the_scheme(scheme, order):
    coarse, fine = (HEAT["manufactured_errors"](solved("manufactured", scheme, n, 1)) for n in (32, 64))
    for name in ("state", "control"):
        assert np.log2(coarse[name] / fine[name]) == pytest.approx(order, abs=0.1)
