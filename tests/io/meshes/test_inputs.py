"""Files of the kinds that users bring, with figures from an independent solver."""

import json

import pytest
from helpers import ROOT

FOLDER = ROOT / "tests/data/inputs"
CASES = {case["options"]["mesh"]: case for case in json.loads((FOLDER / "expected.json").read_text())}


def solved(cli, name, **more):
    options = CASES[name]["options"] | {"mesh": FOLDER / name} | more
    return cli("solve --json", *(word for key, value in options.items() for word in (f"--{key}", value)))


@pytest.mark.parametrize(
    "name",
    [
        "two_pieces.vtu",
        "abq_moved.inp",
        "abq_nset_twice.inp",
        "abq_set_mixed2.inp",
        "abq_surface.inp",
        "abq_refpoint.inp",
        "part2g0_41.msh",
        "salome.med",
        "dolfinx_tags.xdmf",
        "lagrange2.vtu",
        "cell_k.vtu",
        "measured.vtu",
    ],
)
def test_the_figures_are_right(cli, name):
    run, expected = solved(cli, name), CASES[name]["expected"]
    assert (run.status, run.err) == (0, "")
    assert {key: run.json[key] for key in expected} == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("method", ["reduced", "mixed"])
def test_a_periodic_mesh_is_solved_as_periodic(cli, method):
    run, expected = solved(cli, "periodic_41.msh", method=method), CASES["periodic_41.msh"]["expected"]
    assert run.status == 0 and run.err.count("solved as periodic") == 1
    assert {key: run.json[key] for key in expected} == pytest.approx(expected, rel=1e-8)


def test_overlapping_surfaces_are_refused(cli):
    run = solved(cli, "overlap_occ_41.msh")
    assert run.status == 2 and "overlapping cells at (" in run.err


def test_a_hanging_node_gets_a_warning_with_its_place(cli):
    run = solved(cli, "hanging.msh")
    assert "hanging nodes" in run.err and "(1, 0.5)" in run.err
