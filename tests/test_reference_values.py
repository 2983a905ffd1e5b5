import pytest
from helpers import TARGET
from reference_values import KEYS, REFERENCE

SOLVERS = ("--optimizer preconditioned", "--optimizer lbfgsb", "--method mixed")


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("options", REFERENCE)
def test_matches_the_independent_solver(cli, options, solver):
    run = cli(f"solve --mesh square:16 {TARGET} {options} {solver} --json")
    assert (run.status, run.err) == (0, "")
    assert run.json["converged"] and run.json["dofs"] == 545
    assert [run.json[key] for key in KEYS] == pytest.approx(REFERENCE[options], rel=1e-6, abs=1e-14)
