from pathlib import Path

import pytest
from helpers import TARGET
from mesh_files import gmsh_text, grid, line_where, write

import dbc_reduced as dbc

TEXT = """# température
mesh = "meshes/plate.msh"
target = "x*(1-y)-0.35"
lam = 1e-2
lower = -0.2
upper = inf
control_on = ["east"]
json = true

[fixed]
west = "0.1*y"
"""


@pytest.fixture
def folder(tmp_path):
    points, cells = grid(4)
    blocks = [("triangle", cells, [1]), *(("line", line_where(points, 0, x), [x + 1]) for x in (0, 1))]
    (tmp_path / "meshes").mkdir()
    (tmp_path / "meshes/plate.msh").write_text(gmsh_text(points, blocks, [(1, 1, "west"), (1, 2, "east")]))
    return tmp_path


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode(),
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.encode("cp1252"),
        TEXT.upper().encode(),
        TEXT.replace('"meshes/plate.msh"', r"'meshes\plate.msh'").replace("-0", "−0").encode(),
    ],
    ids=["plain", "BOM and CRLF", "UTF-16", "UTF-16 unmarked", "code page", "capitals", "pasted"],
)
def test_a_file_equals_its_options_however_it_is_saved(cli, folder, data):
    (folder / "p.toml").write_bytes(data)
    options = f"solve {TARGET} --lam 1e-2 --lower -0.2 --control-on 2 --fixed 1=0.1*y --json --mesh"
    assert (
        cli("solve", folder / "p.toml").json["cost"] == cli(options, folder / "meshes/plate.msh").json["cost"]
    )


def test_an_option_overrides_the_file(cli, folder):
    (folder / "p.toml").write_text(TEXT)
    assert cli("solve --lam 3", folder / "p.toml").json["lam"] == 3


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("target", "traget", "unknown key 'traget' (did you mean 'target'?)"),
        ("lam = 1e-2", "lam = 0", "p.toml: lam: must be"),
        ("lam = 1e-2", "lam = 0,01", "decimals take a point"),
        ("lam = 1e-2", "lam = true", "p.toml: lam: expected a number"),
        ("lam = 1e-2", "lam = 1\nLAM = 2", "twice"),
        ('"x*(1-y)-0.35"', "x*y", "quotes"),
        ("meshes/", "meshes\\", "write paths with /"),
    ],
)
def test_mistakes_name_the_file_and_the_key(cli, folder, old, new, message):
    (folder / "p.toml").write_text(TEXT.replace(old, new))
    run = cli("solve", folder / "p.toml")
    assert (run.status, run.err.count("\n")) == (2, 1) and message in run.err


def test_point_data_serve_as_a_datum(cli, tmp_path):
    points, cells = grid(4)
    path = write(tmp_path / "a.vtu", points, [("triangle", cells)], point_data={"T": points @ [1, 2]})
    costs = [
        cli(f"solve --target {t} --lam 1 --json --mesh", path).json["cost"] for t in ("field:T-1", "x+2*y-1")
    ]
    assert costs[0] == pytest.approx(costs[1])


@pytest.mark.parametrize(
    ("entry", "options", "expected"),
    [
        ('"meshes/a.xml"', [], ["meshes/a.xml"]),
        ("['MESHES\\a.xml', 'b.xml']", [], ["meshes/a.xml", "b.xml"]),
        ('"meshes/a.xml"', ["c.xml", "d.xml"], ["elsewhere/c.xml", "elsewhere/d.xml"]),
    ],
    ids=["one", "a list", "overridden"],
)
def test_files_of_tags_reach_the_reader(cli, folder, monkeypatch, entry, options, expected):
    given = []

    def read_mesh(source, degree, tags):
        given.extend(Path(path).absolute() for path in tags)
        return dbc.read_mesh(source, degree=degree)

    (folder / "p.toml").write_text(f"mesh_tags = {entry}\n{TEXT}")
    (folder / "elsewhere").mkdir()
    monkeypatch.chdir(folder / "elsewhere")
    monkeypatch.setattr("dbc_reduced.cli.settings.read_mesh", read_mesh)
    assert cli("solve", folder / "p.toml", *(f"--mesh-tags={name}" for name in options)).status == 0
    assert given == [folder / name for name in expected]
