"""What the README, the docs and the examples tell users to run."""

import re

import pytest
from helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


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
    run_python_block(ROOT / "docs/reference.md")
    assert "order" in capsys.readouterr().out


@pytest.mark.parametrize("page", ["guide/own-equation.md", "validation/beyond.md"])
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


def test_the_sensor_file_of_the_docs_is_fitted(cli, tmp_path):
    page = (ROOT / "docs/guide/measurements.md").read_text(encoding="utf-8")
    (tmp_path / "shown.csv").write_text(re.search(r"    x,y,value.*?\n\n", page, re.DOTALL)[0])
    run = cli("solve --mesh square:8 --lam 1e-8 --json --measurements", tmp_path / "shown.csv")
    assert run.status == 0 and run.json["misfit"] < 1e-4


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        linked = page.parent / (target or page.name)
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", linked.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
