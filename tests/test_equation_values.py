"""Optima from an independent dense solver that was written with scikit-fem."""

import json

import numpy as np
import pytest
from helpers import ROOT

GROUPS = json.loads((ROOT / "tests/data/equation_values.json").read_text(encoding="utf-8"))
CASES = {f"{group} {k}": case for group, cases in GROUPS.items() for k, case in enumerate(cases, 1)}
SOLVERS = ("--tol 1e-10", "--method mixed")


def arguments(options, folder):
    for name, value in options.items():
        if name == "measurements":
            np.savetxt(folder / "sensors.csv", value, delimiter=",", header="x,y,value", comments="")
            value = folder / "sensors.csv"
        for entry in value if isinstance(value, list) else [value]:
            yield from (f"--{name}", entry)


def figures(cli, name, solver, folder):
    run = cli(f"solve --json {solver}", *arguments(CASES[name]["options"], folder))
    assert (run.status, run.err) == (0, "") and run.json["converged"]
    return {key: run.json[key] for key in CASES[name]["expected"]}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", CASES)
def test_each_figure_has_six_digits(cli, tmp_path, name, solver):
    assert figures(cli, name, solver, tmp_path) == pytest.approx(CASES[name]["expected"], rel=1e-6, abs=1e-14)


@pytest.mark.parametrize("name", CASES)
def test_the_default_tolerance_keeps_its_promise(cli, tmp_path, name):
    """It is relative to the whole field, so a nodal value near zero has fewer digits of its own."""
    found, expected = figures(cli, name, "", tmp_path), CASES[name]["expected"]
    size = max(-expected["control_min"], expected["control_max"])
    for key, value in expected.items():
        scale = size if key in ("control_min", "control_max") else value
        assert abs(found[key] - value) <= 1e-6 * scale, key
