"""Each solver finds the optima of `reference_values`."""

import numpy as np
import pytest
from reference_values import CASES, arguments, names_in

POISSON = names_in("poisson")
EQUATIONS = names_in("advection and reaction", "flow", "state bounds", "measurements", "discretisations")
EQUATIONS += names_in("reference and walls", "actuators")
IN_TIME = names_in("time", "time, flow")
HARD = names_in("ill-conditioned", "tiny lam")
NODAL = ("control_min", "control_max", "amplitudes")


def solve(cli, name, solver, folder):
    return cli(f"solve --json {solver}", *arguments(CASES[name]["options"], folder))


def require_success(run, name):
    """Fixed values without a reference may draw one warning."""
    assert run.status == 0 and run.json["converged"]
    options = CASES[name]["options"]
    if run.err:
        assert "fixed" in options and "reference" not in options, run.err
        assert run.err.count("\n") == 1 and "set --reference fixed" in run.err


def require_six_digits(run, name):
    require_success(run, name)
    for key, value in CASES[name]["expected"].items():
        found = np.array(run.json[key])
        assert found == pytest.approx(np.array(value), rel=1e-6, abs=1e-14 if key in NODAL else 0), key


@pytest.mark.parametrize("solver", ["--optimizer preconditioned", "--optimizer lbfgsb", "--method mixed"])
@pytest.mark.parametrize("name", POISSON)
def test_poisson_s_equation(cli, tmp_path, name, solver):
    require_six_digits(solve(cli, name, solver, tmp_path), name)


@pytest.mark.parametrize("solver", ["--tol 1e-10", "--method mixed"])
@pytest.mark.parametrize("name", EQUATIONS + IN_TIME)
def test_the_other_equations(cli, tmp_path, name, solver):
    require_six_digits(solve(cli, name, solver, tmp_path), name)


@pytest.mark.parametrize("name", EQUATIONS + IN_TIME)
def test_the_default_tolerance_keeps_its_promise(cli, tmp_path, name):
    """It is relative to the whole field, so a nodal value near zero has fewer digits of its own."""
    run = solve(cli, name, "", tmp_path)
    require_success(run, name)
    expected = CASES[name]["expected"]
    size = max(-expected["control_min"], expected["control_max"])
    for key, value in expected.items():
        tolerance = 1e-6 * (size if key in NODAL else value)
        assert np.array(run.json[key]) == pytest.approx(np.array(value), rel=0, abs=tolerance), key


@pytest.mark.parametrize("method", ["reduced", "mixed"])
@pytest.mark.parametrize("name", HARD)
def test_hard_problems(cli, tmp_path, name, method):
    run = solve(cli, name, f"--method {method}", tmp_path)
    if CASES[name].get("or") == "not converged" and not run.json["converged"]:
        assert run.status == 1
    else:
        require_six_digits(run, name)
    if method == "reduced" and "most_solves" in CASES[name]:
        assert run.json["pde_solves"] <= CASES[name]["most_solves"]


@pytest.mark.parametrize("method", ["reduced", "mixed"])
@pytest.mark.parametrize("name", names_in("inverse"))
def test_inverse_problems(cli, tmp_path, name, method):
    """The score of cross-validation is flat at its minimum, which both solvers locate to five digits."""
    run = solve(cli, name, f"--method {method}", tmp_path)
    require_success(run, name)
    accuracy = 1e-6 if "noise" in CASES[name]["options"] else 2e-5
    for key, value in CASES[name]["expected"].items():
        assert np.array(run.json[key]) == pytest.approx(np.array(value), rel=accuracy), key
