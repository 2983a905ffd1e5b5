"""Files of the kinds that users bring, with figures from an independent solver."""

import json

import pytest
from helpers import ROOT

FOLDER = ROOT / "tests/data/inputs"
CASES = json.loads((FOLDER / "expected.json").read_text())
WITH_A_MESSAGE = ("periodic_41.msh", "overlap_occ_41.msh", "hanging.msh")


def case_of(name):
    return next(case for case in CASES if case["options"]["mesh"] == name)


def solved(cli, case, **more):
    options = case["options"] | more
    options |= {key: FOLDER / options[key] for key in ("mesh", "mesh-tags") if key in options}
    return cli("solve --json", *(word for key, value in options.items() for word in (f"--{key}", value)))


@pytest.mark.parametrize(
    "case",
    [case for case in CASES if case["options"]["mesh"] not in WITH_A_MESSAGE],
    ids=lambda case: case["options"].get("mesh-tags", case["options"]["mesh"]),
)
def test_the_figures_are_right(cli, case):
    run = solved(cli, case)
    assert (run.status, run.err) == (0, "")
    assert {key: run.json[key] for key in case["expected"]} == pytest.approx(case["expected"], rel=1e-8)


@pytest.mark.parametrize("method", ["reduced", "mixed"])
def test_a_periodic_mesh_is_solved_as_periodic(cli, method):
    case = case_of("periodic_41.msh")
    run = solved(cli, case, method=method)
    assert run.status == 0 and run.err.count("solved as periodic") == 1
    assert {key: run.json[key] for key in case["expected"]} == pytest.approx(case["expected"], rel=1e-8)


def test_overlapping_surfaces_are_refused(cli):
    run = solved(cli, case_of("overlap_occ_41.msh"))
    assert run.status == 2 and "overlapping cells at (" in run.err


def test_a_hanging_node_gets_a_warning_with_its_place(cli):
    run = solved(cli, case_of("hanging.msh"))
    assert "hanging nodes" in run.err and "(1, 0.5)" in run.err


def test_a_fixed_tag_that_runs_into_the_domain_gets_a_warning(cli):
    run = cli(
        "solve --target x --lam 0.01 --control-on heater --fixed cold=0 --mesh", FOLDER / "cold_fin.msh"
    )
    assert run.status == 0 and run.err.count("'cold' has 4 inner facet(s)") == 1


def test_the_numbers_of_cells_are_no_tags(cli):
    run = solved(cli, case_of("triangle_meshthenf.pvd"), observe=1)
    assert run.status == 2 and "unknown tag '1'; the mesh has no cell tags" in run.err
