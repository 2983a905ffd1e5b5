"""What the README, the docs and the examples tell users to run."""

import ast
import re

import numpy as np
import pytest
from helpers import ROOT

import dbc_reduced as dbc

PAGES = [ROOT / "README.md", ROOT / "experiments/README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def run_python_block(page):
    [code] = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    names = {}
    exec(code, names)
    return names


def test_the_readme_example(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    solution = run_python_block(ROOT / "README.md")["solution"]
    assert solution.converged and solution.summary()["control_min"] == 0
    assert "The methods agree." in capsys.readouterr().out and (tmp_path / "solution.png").exists()


def test_the_reference_example(capsys):
    """Its table has falling errors, and orders that meet the theory's in all four norms."""
    run_python_block(ROOT / "docs/reference.md")
    *_, coarse, fine = (line.split() for line in capsys.readouterr().out.strip().splitlines())
    errors = np.array([coarse[1:], fine[1::2]], dtype=float)
    orders = np.array(fine[2::2], dtype=float)
    assert (coarse[0], fine[0]) == ("64", "256")
    assert orders == pytest.approx(np.log2(errors[0] / errors[1]), abs=0.01)
    assert orders[:2] == pytest.approx([1, 2], abs=0.2) and (orders[2:] > [1, 1.5]).all()


def test_the_example_in_time_and_its_command(cli):
    page = ROOT / "docs/guide/time.md"
    solution = run_python_block(page)["solution"]
    assert solution.converged and solution.summary()["control_max"] == 0.3
    [line] = re.findall(r"(?m)^    dbc-reduced (solve .*)", page.read_text(encoding="utf-8"))
    assert cli(line, "--json").json["cost"] == pytest.approx(solution.cost, rel=1e-6)


def run_tutorial(name, capsys):
    """Runs the blocks in turn. One that is followed by a block of text must print just that."""
    page = (ROOT / "docs/tutorials" / name).read_text(encoding="utf-8")
    names = {}
    for code, shown in re.findall(r"```python\n(.*?)```\s*(?:```text\n(.*?)```)?", page, re.DOTALL):
        exec(code, names)
        printed = capsys.readouterr().out
        assert printed == shown or not shown
    return names


def test_the_tutorial_on_a_first_problem(cli, capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_tutorial("first-problem.md", capfd)
    heated = names["heated"]
    assert round(heated.cost / names["solution"].cost) == 8 and (tmp_path / "heated.png").exists()
    page = (ROOT / "docs/tutorials/first-problem.md").read_text(encoding="utf-8")
    [line] = re.findall(r"(?m)^    dbc-reduced (solve .*)", page)
    assert cli(line, "--json").json["cost"] == pytest.approx(heated.cost, rel=1e-6)


def test_the_tutorial_on_the_chip(cli, tmp_path, monkeypatch):
    """Each command prints the figures that are shown below it."""
    page = (ROOT / "docs/tutorials/chip.md").read_text(encoding="utf-8")
    [shown_file] = re.findall(r"```toml\n(.*?)```", page, re.DOTALL)
    assert (ROOT / "examples/chip.toml").read_text(encoding="utf-8").partition("\n")[2] == shown_file
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    steps = re.findall(r"\n    dbc-reduced ([^\n]*).*?```text\n(.*?)```", page, re.DOTALL)
    assert len(steps) == 3
    for line, shown in steps:
        run = cli(line)
        assert (run.status, run.err) == (0, "")
        printed = dict(row.split(maxsplit=1) for row in run.out.splitlines())
        for name, value in (row.split(maxsplit=1) for row in shown.splitlines()):
            assert printed[name] == value or float(printed[name]) == pytest.approx(float(value), rel=1e-6)
    assert (tmp_path / "results/chip/amplitudes.csv").exists()


def test_the_tutorial_on_the_steel_part(capfd):
    solution = run_tutorial("steel.md", capfd)["solution"]
    assert solution.converged and solution.summary()["state_violation"] < 1e-6


def test_the_tutorial_on_the_quenched_wall(cli, capfd, tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    with pytest.warns(dbc.NoiseWarning, match="far from white") as warned:
        solution = run_tutorial("quench.md", capfd)["solution"]
    assert sum(each.category is dbc.NoiseWarning for each in warned) == 1
    run = cli("solve examples/quench.toml --json --out results")
    assert (run.status, run.err) == (0, "") and run.json["lam"] == pytest.approx(solution.lam)
    table = np.genfromtxt("results/amplitudes.csv", delimiter=",", names=True)
    assert table["standard_error"] == pytest.approx(solution.amplitude_errors[:, 0])
    assert (tmp_path / "results/choice.png").exists()


def test_the_commands_on_the_reference_and_actuators(cli):
    page = (ROOT / "docs/guide/engineering.md").read_text(encoding="utf-8")
    beside_a_fixed_side, two_actuators = re.findall(r"(?m)^    dbc-reduced (solve .*)", page)
    assert cli(beside_a_fixed_side, "--json").json["control_min"] == pytest.approx(350)
    without = cli(beside_a_fixed_side.removesuffix("--reference fixed"), "--json")
    assert round(without.json["control_min"]) == 37 and "--reference fixed" in without.err
    assert cli(two_actuators, "--json").json["amplitudes"][1] == 0.4


def test_the_tutorial_on_the_two_methods(capfd):
    work = run_tutorial("reduced-against-mixed.md", capfd)["work"]
    for name in ("no bound", "g >= 0"):
        results = [work[n, name] for n in (8, 16, 32)]
        assert all(result.agree for result in results)
        assert all((result.mixed.pde_solves == 1) == (name == "no bound") for result in results)
        assert results[-1].reduced.pde_solves <= min(2 * results[0].reduced.pde_solves, 60)


@pytest.mark.parametrize("script", sorted((ROOT / "experiments").rglob("*.py")), ids=lambda path: path.name)
def test_the_names_that_an_experiment_takes_from_the_package_exist(script):
    """Running them all would take too long."""
    for node in ast.walk(ast.parse(script.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("dbc_reduced"):
            exec(ast.unparse(node), {})
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) == "dbc":
            assert hasattr(dbc, node.attr), node.attr


def test_the_index_lists_every_experiment():
    listed = re.findall(r"(\w+\.py)", (ROOT / "experiments/README.md").read_text(encoding="utf-8"))
    assert set(listed) == {script.name for script in (ROOT / "experiments").glob("*.py")}


@pytest.mark.parametrize("page", ["guide/own-equation.md", "guide/own-objective.md"])
def test_the_cross_check_on_a_page(page, capsys):
    run_python_block(ROOT / "docs" / page)
    assert "The methods agree." in capsys.readouterr().out


def test_the_command_for_a_weak_discretisation(cli):
    page = (ROOT / "docs/guide/equations.md").read_text(encoding="utf-8")
    [line] = re.findall(r"(?m)^    dbc-reduced (compare .*)", page)
    run = cli(line)
    assert (run.status, run.err) == (0, "") and "The methods agree." in run.out


@pytest.mark.parametrize("name", ["paper", "heated_plate", "layered_block", "plume", "overheating"])
def test_both_methods_agree_on_the_problem_files(cli, name):
    run = cli("compare --json", ROOT / f"examples/{name}.toml")
    assert (run.status, run.err) == (0, "") and run.json["agree"]
    assert run.json["reduced"]["active_lower"] + run.json["reduced"]["active_upper"] > 0


def test_both_methods_agree_on_the_chip(cli):
    run = cli("compare --json", ROOT / "examples/chip.toml")
    assert (run.status, run.err) == (0, "") and run.json["agree"]


def test_the_sensor_file_of_the_docs_is_fitted(cli, tmp_path):
    page = (ROOT / "docs/guide/measurements.md").read_text(encoding="utf-8")
    (tmp_path / "shown.csv").write_text(re.search(r"    x,y,value.*?\n\n", page, re.DOTALL)[0])
    run = cli("solve --mesh square:8 --lam 1e-8 --json --measurements", tmp_path / "shown.csv")
    assert run.status == 0 and run.json["misfit"] < 1e-4


def test_the_logger_s_file_of_the_docs_is_fitted(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs/guide/loggers.md"
    table, line = re.findall(r"(?m)(?:^    .*\n)+", page.read_text(encoding="utf-8"))[:2]
    (tmp_path / "probe.csv").write_text(table, encoding="utf-8")
    run = cli(line.replace("dbc-reduced", ""), "--json")
    assert (run.status, run.err, run.json["time_steps"], run.json["missing_readings"]) == (0, "", 3, 1)
    assert run.json["misfit"] < 0.2
    assert run_python_block(page)["solution"].cost == pytest.approx(run.json["cost"], rel=1e-9)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        linked = page.parent / (target or page.name)
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", linked.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
