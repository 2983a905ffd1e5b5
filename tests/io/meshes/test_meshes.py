import codecs

import firedrake as fd
import meshio
import numpy as np
import pytest
from helpers import nodal, problem_on
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_files import gmsh_text, grid, in_3d, line_where, write

import dbc_reduced as dbc
from dbc_reduced.fem.cells import SHAPES

POINTS, CELLS = grid(4)
LEFT, MIDDLE = line_where(POINTS, 0, 0), line_where(POINTS, 0, 0.5)
versions = pytest.mark.parametrize("version", ["2.2", "4.1"])


def answer(mesh, **keywords):
    mesh = mesh if isinstance(mesh, fd.MeshGeometry) else dbc.read_mesh(mesh)
    summary = dbc.solve(problem_on(mesh, lower=-0.2, **keywords), method="mixed").summary()
    return [summary[key] for key in ("cost", "state_h1", "dofs", "control_dofs")]


def expected(**keywords):
    return pytest.approx(answer(fd.UnitSquareMesh(4, 4, diagonal="right"), **keywords), rel=1e-10)


def volume(mesh):
    return fd.assemble(1 * fd.dx(mesh, degree=4))


def saved(folder, content, name="mesh.msh"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


@pytest.mark.parametrize("name", ["a.vtu", "a.vtk", "a.xdmf", "a.inp", "a.mesh", "a.meshb"])
def test_other_formats(tmp_path, name, capfd):
    path = write(tmp_path / name, POINTS, [("triangle", CELLS)])
    capfd.readouterr()
    assert answer(path) == expected() and capfd.readouterr() == ("", "")


@versions
def test_binary_gmsh(tmp_path, version):
    source = meshio.Mesh(in_3d(POINTS), [("triangle", CELLS)], point_data={"T": POINTS[:, 0]})
    meshio.gmsh.write(tmp_path / "a.msh", source, version, binary=True)
    mesh = dbc.read_mesh(tmp_path / "a.msh")
    assert answer(mesh) == expected()
    assert (dbc.read_field(mesh, "T").dat.data_ro == mesh.coordinates.dat.data_ro[:, 0]).all()


@versions
@pytest.mark.parametrize(
    "encode",
    [
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: codecs.BOM_UTF8 + text.rstrip().encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", " \n\n").encode("cp1252"),
    ],
    ids=["CRLF", "BOM", "UTF-16", "blank lines"],
)
def test_files_as_people_save_them(tmp_path, version, encode):
    points = np.vstack([POINTS, [[9, 9]]])
    blocks = [
        ("line", LEFT, [1, 4]),
        ("line", MIDDLE, [2]),
        ("triangle", CELLS, []),
        ("triangle", CELLS[:5, ::-1], [1]),
    ]
    text = gmsh_text(points, blocks, [(1, 4, "entrée nord"), (1, 2, "cut"), (2, 1, "cut")], version)
    mesh = dbc.read_mesh(saved(tmp_path, encode(text), "ma pièce.MSH"))
    assert answer(mesh) == expected()
    assert answer(mesh, control_on="entrée nord") == expected(control_on="left")
    with pytest.raises(dbc.InputError, match="'cut' tags no part of the boundary"):
        problem_on(mesh, control_on="cut")


@settings(max_examples=12)
@given(seed=st.integers(0, 2**31), kind=st.sampled_from(["triangle", "quad", "tetra", "hexahedron"]))
def test_renumbering_and_flipping_change_nothing(tmp_path_factory, seed, kind):
    random, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("shuffled")
    points, cells = grid(2, kind)
    points = points + random.uniform(-0.05, 0.05, points.shape)
    order = random.permutation(len(points))
    mirror = {
        "triangle": [1, 0, 2],
        "quad": [1, 0, 3, 2],
        "tetra": [1, 0, 2, 3],
        "hexahedron": [1, 0, 3, 2, 5, 4, 7, 6],
    }
    flipped = np.where(random.random((len(cells), 1)) < 0.5, cells[:, mirror[kind]], cells)
    shuffled = write(
        folder / "b.vtu", points[order], [(kind, np.argsort(order)[random.permutation(flipped)])]
    )
    assert answer(shuffled) == pytest.approx(
        answer(write(folder / "a.vtu", points, [(kind, cells)])), rel=1e-9
    )


@pytest.mark.parametrize(
    ("kind", "nodes"), [("triangle", 6), ("quad", 8), ("quad", 9), ("tetra", 10), ("hexahedron", 27)]
)
def test_second_order_cells_keep_their_shape(tmp_path, kind, nodes):
    points, cells = grid(2, kind)
    every = (SHAPES[kind].straight_nodes(nodes) @ points[cells]).reshape(-1, points.shape[1])
    points, numbers = np.unique(every, axis=0, return_inverse=True)
    height = points[:, 1].copy()
    points[:, 1] += points[:, 0] ** 2
    path = write(
        tmp_path / "a.vtu", points, [(f"{kind}{nodes}", numbers.reshape(-1, nodes))], point_data={"h": height}
    )
    mesh = dbc.read_mesh(path)
    x, y = mesh.coordinates.dat.data_ro.T[:2]
    assert mesh.coordinates.ufl_element().degree() == 2 and len(x) == 5 ** points.shape[1]
    assert y - x**2 == pytest.approx(dbc.read_field(mesh, "h").dat.data_ro, abs=1e-14)


def test_triangles_with_quadrilaterals_are_split(tmp_path):
    points = np.array([[0, 0], [2, 0], [0.5, 0.5], [0, 2], [2, 2]])  # the quadrilateral is a dart
    for turn in range(4):
        blocks = [("quad", np.roll([[0, 1, 2, 3]], turn), [3]), ("triangle", np.array([[1, 4, 2]]), [4])]
        with pytest.warns(dbc.MeshWarning, match="split"):
            mesh = dbc.read_mesh(saved(tmp_path, gmsh_text(points, blocks)))
        assert volume(mesh) == pytest.approx(2.5) and len(mesh.cell_subset(3).indices) == 2


def test_node_data_follow_their_node_numbers(tmp_path):
    rows = "".join(f"{i + 1} {x + 2 * y}\n" for i, (x, y) in reversed(list(enumerate(POINTS))))
    data = f'$NodeData\n1\n"T set"\n1\n0.0\n3\n0\n1\n{len(POINTS)}\n{rows}$EndNodeData\n'
    mesh = dbc.read_mesh(saved(tmp_path, gmsh_text(POINTS, [("triangle", CELLS, [1])], extra=data)))
    assert dbc.read_field(mesh, "T set").dat.data_ro == pytest.approx(
        nodal(mesh, lambda x, y: x + 2 * y).dat.data_ro
    )


def test_abaqus_heat_elements_and_sets(tmp_path):
    def numbered(rows, first=1):
        return "".join(f"{i}, {', '.join(map(str, row))}\n" for i, row in enumerate(rows.tolist(), first))

    right = POINTS[CELLS].mean(axis=1)[:, 0] > 0.5
    text = (
        f"*Heading\n*Node\n{numbered(POINTS)}*Element, type=DC2D3\n{numbered(CELLS[~right] + 1)}** note\n"
        f"*Element, type=DC2D3, elset=Right\n{numbered(CELLS[right] + 1, 100)}"
        "*Nset, nset=Wall, generate\n1, 5, 1\n"
    )
    mesh = dbc.read_mesh(saved(tmp_path, text, "a.inp"))
    reference = fd.UnitSquareMesh(4, 4, diagonal="right")
    theirs = answer(reference, control_on="left", observe=fd.SpatialCoordinate(reference)[0] > 0.5)
    assert answer(mesh, control_on="wall", observe="Right") == pytest.approx(theirs)


def test_abaqus_edges_of_second_order_keep_their_tags(tmp_path):
    text = (
        "*Node\n1,0,0\n2,1,0\n3,0,1\n4,.5,0\n5,.5,.5\n6,0,.5\n"
        "*Element, type=T3D3, elset=base\n1,1,4,2\n*Element, type=CPS6\n2,1,2,3,4,5,6\n"
    )
    assert fd.assemble(1 * fd.ds(1, domain=dbc.read_mesh(saved(tmp_path, text, "a.inp")))) == pytest.approx(1)


def test_binary_vtk_without_its_last_line_end(tmp_path):
    path = write(tmp_path / "a.vtk", POINTS, [("triangle", CELLS)], point_data={"T": POINTS[:, 0]})
    assert answer(saved(tmp_path, path.read_bytes().removesuffix(b"\n"), "b.vtk")) == expected()


def test_unmerged_points_get_a_notice(tmp_path):
    path = write(
        tmp_path / "a.vtu", POINTS[CELLS.ravel()], [("triangle", np.arange(CELLS.size).reshape(-1, 3))]
    )
    with pytest.warns(dbc.MeshWarning, match="merge"):
        dbc.read_mesh(path)


WHOLE = gmsh_text(POINTS, [("triangle", CELLS, [1])])
REFUSED = {
    "Physical Surface": gmsh_text(POINTS, [("line", LEFT, [1])]),
    "Physical Volume": gmsh_text(np.column_stack([POINTS, POINTS[:, 0] ** 2]), [("triangle", CELLS, [1])]),
    r"1 degenerate cell.*\(0, 0.25\)": gmsh_text(POINTS, [("triangle", np.vstack([CELLS, [0, 1, 2]]), [1])]),
    "flat or folded": gmsh_text(POINTS, [("quad", np.array([[0, 1, 5, 6]]), [1])]),
    "overlapping": gmsh_text(POINTS, [("triangle", np.vstack([CELLS, [6, 7, 24]]), [1])]),
    "does not list": WHOLE.replace("\n7 0.25", "\n77 0.25"),
    "not finite": WHOLE.replace("\n7 0.25", "\n7 nan"),
    "cut short": WHOLE[:-100],
    "not a valid .msh": WHOLE.replace("\n7 0.25", "\n7 0,25"),
    r"no \$MeshFormat": "Point(1) = {0, 0, 0};",
    "25 lines of a number": WHOLE.replace("Nodes", "ParametricNodes"),
    "is empty": "",
}


@pytest.mark.parametrize("cause", REFUSED)
def test_faulty_files_are_refused_with_the_cause(tmp_path, cause, capfd):
    with pytest.raises(dbc.InputError, match=f"mesh.msh: .*{cause}"):
        dbc.read_mesh(saved(tmp_path, REFUSED[cause]))
    assert capfd.readouterr() == ("", "")


def test_l_shape():
    mesh = dbc.read_mesh("lshape:2")
    x, y = mesh.coordinates.dat.data_ro.T
    assert volume(mesh) == pytest.approx(3) and mesh.cell_set.size == 48 and not ((x > 0) & (y < 0)).any()
    assert answer(mesh, control_on="notch")[-1] == 5
