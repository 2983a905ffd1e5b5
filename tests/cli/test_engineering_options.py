"""The reference, walls, regions, actuators and the scale, as options and as keys of a problem file."""

import csv
import json

import firedrake as fd
import numpy as np
import pytest
from helpers import mesh_named
from matplotlib.figure import Figure
from mesh_files import gmsh_text, grid, line_where

import dbc_reduced as dbc

PLATE = "--mesh square:8 --target x*y --lam 1e-2"
TWO_ACTUATORS = f"{PLATE} --actuator left=1 --actuator top,right=x"
CHANNEL = """--mesh square:4 --equation stokes --objective dissipation --lam 0.1
    --fixed left=4*y*(1-y),0 --fixed top=0,0"""


@pytest.fixture
def solved(cli):
    def run(*arguments):
        result = cli(f"solve --json {arguments[0]}", *arguments[1:])
        assert (result.status, result.err) == (0, "")
        return result.json

    return run


@pytest.fixture
def layers(tmp_path):
    """The unit square, with copper where x < 0.5 and board beyond."""
    points, cells = grid(4)
    is_copper = points[cells, 0].mean(axis=1) < 0.5
    blocks = [("triangle", cells[is_copper], [1]), ("triangle", cells[~is_copper], [2])]
    blocks += [("line", line_where(points, 0, x), [x + 1]) for x in (0, 1)]
    names = [(2, 1, "copper"), (2, 2, "board"), (1, 1, "west"), (1, 2, "east")]
    (tmp_path / "layers.msh").write_text(gmsh_text(points, blocks, names))
    return tmp_path / "layers.msh"


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_layers_and_a_wall_are_resistances_in_series(solved, layers):
    """0.01/400 + 0.01/0.3 in the layers, and 1/50 at the wall, between 350 and 295."""
    held = "--scale 0.02 --target 0 --lam 1 --control-on west --lower 350 --upper 350"
    materials = "--conductivity copper=400 --conductivity board=0.3 --convection east=50,295"
    flux = 55 / (0.01 / 400 + 0.01 / 0.3 + 1 / 50)
    assert solved(f"{held} {materials} --mesh", layers)["state_min"] == pytest.approx(295 + flux / 50)


def test_a_rod_keeps_its_limit_without_a_target(solved):
    """The flux 3 through the length 2 raises the far end by 6."""
    figures = solved("--mesh interval:4 --scale 2 --lam 1 --flux right=3 --reference 10 --state-upper 10")
    assert (figures["control_on"], figures["control_max"]) == (["left"], pytest.approx(4))


def test_a_vector_on_an_interval_has_one_component(solved):
    mesh = mesh_named("interval:8")
    expected = dbc.solve(dbc.Problem(mesh, target=1, source=1, advection=[3], lam=1)).cost
    figures = solved("--mesh interval:8 --target 1 --source 1 --advection 3 --lam 1")
    assert figures["cost"] == pytest.approx(expected)


@pytest.mark.parametrize(
    "source",
    [
        "--source 2*(x<=0.5)",
        "--source 7 --source where(x>=0.5,0,2)",
        "--source 2*((x<0.5)==1)",
        "--source 2*((x>0.5)!=1)",
        "--source COPPER=2*(x<=0.5) --source 2=0",
    ],
)
def test_a_comparison_is_not_a_region(solved, layers, source):
    line = "--target 0 --lam 1 --control-on west --lower 0 --upper 0"
    state = solved(f"{line} {source} --mesh", layers)
    assert state["state_max"] == pytest.approx(0.25, rel=0.05)
    assert state["cost"] == pytest.approx(solved(f"{line} --source 1=2 --mesh", layers)["cost"], rel=1e-6)


LISTS = """
conductivity = ["copper=4", "board=1+y"]
source = "board=3"
convection = ["east=5,0.5"]
actuator = ["west=y", "1=1"]
"""
TABLES = """
source = {board = 3}
[conductivity]
copper = 4
board = "1+y"
[convection]
east = [5, 0.5]
[actuator]
west = "y"
1 = 1
"""


@pytest.mark.parametrize("spelling", [LISTS, TABLES], ids=["lists", "tables"])
def test_a_problem_file_equals_its_options(solved, layers, spelling):
    plain = 'mesh = "layers.msh"\nscale = [2, 0.5]\ntarget = "x"\nlam = 0.1\nreference = 1\n'
    layers.with_name("p.toml").write_text(f"{plain}upper = [-0.2, inf]\n{spelling}")
    options = """--scale 2,0.5 --target x --lam 0.1 --reference 1 --upper -0.2,inf --conductivity copper=4
        --conductivity board=1+y --source board=3 --convection east=5,0.5 --actuator west=y --actuator 1=1"""
    from_file = solved("", layers.with_name("p.toml"))
    assert from_file["amplitudes"] == solved(f"{options} --mesh", layers)["amplitudes"]
    assert from_file["amplitudes"][0] == -0.2


def test_a_list_of_plain_sources_is_still_a_vector(solved, tmp_path):
    (tmp_path / "p.toml").write_text('source = ["y>=0.5", 0]\nzero-net-flux = true\ncontrol-on = "bottom"')
    options = f"{CHANNEL} --source y>=0.5,0 --zero-net-flux --control-on bottom"
    assert solved(CHANNEL, tmp_path / "p.toml")["cost"] == solved(options)["cost"]


def test_the_normal_of_a_shape_points_into_the_domain(solved):
    by_normal = solved(f"{PLATE} --actuator left=nx --actuator right=y*NX")["amplitudes"]
    assert by_normal == pytest.approx(solved(f"{PLATE} --actuator left=1 --actuator right=-y")["amplitudes"])


def test_each_of_many_actuators_has_its_bound(solved):
    bounds = [k / 100 for k in range(17)]
    shapes = " ".join(f"--actuator bottom=cos({k}*pi*x)" for k in range(17))
    listed = ",".join(map(str, bounds))
    line = f"--mesh square:16 --target x --lam 1 {shapes} --lower {listed} --upper {listed}"
    assert solved(line)["amplitudes"] == bounds


def test_three_jets_in_a_plane_flow_have_three_bounds(solved, tmp_path):
    jets = "--actuator bottom=nx,ny --actuator bottom=1-x,0 --actuator bottom=0,x"
    line = f"{CHANNEL} --objective drag {jets} --reference 0.1,0 --control-norm l2 --lower -inf,-inf,0.5"
    figures = solved(f"{line} --zero-net-flux --out", tmp_path)
    solution = dbc.load(tmp_path / "solution.h5")
    assert figures["amplitudes"][2] >= 0.5
    assert fd.assemble(solution.state[1] * fd.ds(3)) == pytest.approx(0, abs=1e-12)
    assert figures["tracking_cost"] == pytest.approx(figures["total_forces"]["bottom"][0])
    assert figures["uncontrolled"]["total_forces"]["bottom"] == pytest.approx([4, -4])  # Poiseuille's


@pytest.mark.parametrize(("word", "vector"), [("Normal", "0,1"), ("tangent", "-1,0")])
def test_a_direction_by_name(solved, word, vector):
    line = f"{CHANNEL} --control-on bottom --lower -0.1 --upper 0.05 --direction"
    assert solved(line, word)["cost"] == pytest.approx(solved(line, vector)["cost"])


def test_the_output_names_each_actuator(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda _, path: path.write_bytes(b"\x89PNG"))
    text = cli(f"solve {TWO_ACTUATORS} --upper 0.1,0.4 --out", tmp_path).out
    rows = dict(line.split(maxsplit=1) for line in text.splitlines())
    assert (rows["control_on"], rows["amplitudes.top,right"]) == ("left, right, top", "0.4")
    first, second = rows_of(tmp_path / "amplitudes.csv")
    assert second == {"actuator": "top,right", "amplitude": "0.4", "lower": "-inf", "upper": "0.4"}
    assert float(first["amplitude"]) == pytest.approx(float(rows["amplitudes.left"]))
    cli(f"solve {PLATE} --out", tmp_path)
    assert not (tmp_path / "amplitudes.csv").exists()


@pytest.mark.parametrize("command", ["compare", "sweep --lam 1e-2,1e-2"])
def test_a_study_names_them_too(cli, command):
    name, _, options = command.partition(" ")
    lines = cli(f"{name} {TWO_ACTUATORS} --upper 0.1,0.4 {options}").out.splitlines()
    assert "control_on  left, right, top" in lines and ["top,right", "0.4", "0.4"] in map(str.split, lines)


def test_a_sweep_writes_its_corner_beside_its_last_solve(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda _, path: path.write_bytes(b"\x89PNG"))
    random = np.random.default_rng(0)
    points = random.uniform(0.1, 0.9, (30, 2))
    readings = np.column_stack([points, points[:, 0] + random.normal(0, 0.02, 30)])
    np.savetxt(tmp_path / "data.csv", readings, delimiter=",", header="x,y,value", comments="")
    shapes = " ".join(f"--actuator 1,2,3,4=cos({k}*atan2(y-0.5,x-0.5))" for k in range(12))
    line = f"--mesh square:8 {shapes} --measurements {tmp_path / 'data.csv'} --out"
    run = cli(f"sweep --lam 10,1,0.1,1e-2,1e-3,1e-4,1e-6,1e-8 {line}", tmp_path / "sweep")
    summary = json.loads((tmp_path / "sweep/summary.json").read_text())
    assert summary["lam_of_files"] == dbc.load(tmp_path / "sweep/solution.h5").lam == 1e-8
    assert summary["corner"] == dbc.load(tmp_path / "sweep/corner_solution.h5").lam > 1e-8
    assert "lam = 1e-08. Those named corner_*" in run.out
    steps = rows_of(tmp_path / "sweep/steps.csv")
    assert float(steps[0]["amplitudes.1,2,3,4 #2"]) == summary["steps"][0]["amplitudes"][1]

    cli(f"solve --lam {summary['corner']} {line}", tmp_path / "alone")
    for name, column in (("control.csv", "control"), ("amplitudes.csv", "amplitude")):
        expected = [float(row[column]) for row in rows_of(tmp_path / "alone" / name)]
        found = [float(row[column]) for row in rows_of(tmp_path / f"sweep/corner_{name}")]
        assert found == pytest.approx(expected, abs=1e-6)
    cli(f"solve {PLATE} --out", tmp_path / "sweep")
    assert not list(tmp_path.glob("sweep/corner_*"))


@pytest.mark.parametrize("command", ["solve", "compare", "sweep --lam 1,0.1,0.01", "adapt --max-dofs 100"])
def test_the_warning_about_the_reference_shows_once(cli, command):
    name, _, options = command.partition(" ")
    line = f"{name} --mesh square:4 --target 350 --fixed left=350 --lam 1e-2 {options}"
    run = cli(line)
    assert (run.status, run.err.count("\n")) == (0, 1) and "set --reference fixed" in run.err
    if name != "adapt":
        assert cli(f"{line} --reference fixed").err == ""


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--conductivity 1 --conductivity 1=2", "--conductivity: '1' is for the whole domain"),
        ("--source chip=1 --source chip=2", "--source: 'chip' is given twice"),
        ("--source chip=1", "--source: unknown tag 'chip'"),
        ("--source 2*(x=1)", "compare with =="),
        ("--convection top=50", "--convection: expected the transfer coefficient and the ambient value"),
        ("--convection top=0,5,295", "decimals take a point"),
        ("--convection top=-1,295", "--convection: the transfer coefficient"),
        ("--flux 3", "--flux: expected TAGS=EXPR"),
        ("--flux left=nx", "nx, a component of the normal, can stand in the shape of an actuator only"),
        ("--actuator left", "--actuator: expected TAGS=SHAPE"),
        ("--actuator left=nz", "nz does not exist on a 2D mesh"),
        ("--actuator left=1 --actuator left=2", "--actuator: the shapes are linearly dependent"),
        ("--actuator left=1 --lower x", "--lower: refers to the amplitudes"),
        ("--actuator left=1 --upper 0,5", "decimals take a point"),
        ("--actuator 1=1 --actuator 2=1 --actuator 3=1 --lower 0,1", "one for each of the 3 actuators"),
        ("--reference fixd", "--reference: unknown name 'fixd' (did you mean 'fixed'?)"),
        ("--reference fixed", "--reference: "),
        ("--zero-net-flux", "--zero-net-flux: does not go with"),
        ("--scale 0,001", "--scale: expected a number, got '0,001'; decimals take a point"),
        ("--scale -1", "--scale: must be"),
        ("--scale 1,2,3", "--scale: "),
        ("--mesh interval:4", "y does not exist on a 1D mesh"),
    ],
)
def test_a_mistake_names_its_option(cli, options, message):
    run = cli(f"solve {PLATE} {options}")
    assert (run.status, run.out, run.err.count("\n")) == (2, "", 1) and message in run.err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "[flux]\nleft = 1\nstate_upper = 3",
            "p.toml: flux: holds the key 'state_upper'; put the [flux] table",
        ),
        ("[actuator]\nleft = 0", "p.toml: actuator: the shape of left is zero"),
        ('source = ["1", "chip=2"]', "p.toml: source: '1' is for the whole domain"),
        ("[conductivity]", "p.toml: conductivity: names no region"),
    ],
)
def test_a_mistake_in_a_file_names_its_key(cli, tmp_path, text, message):
    (tmp_path / "p.toml").write_text(text)
    run = cli(f"solve {PLATE}", tmp_path / "p.toml")
    assert (run.status, run.err.count("\n")) == (2, 1) and message in run.err
