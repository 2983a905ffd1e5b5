"""One mesh gives one answer, whichever program wrote it."""

import h5py
import meshio
import numpy as np
import pytest
from helpers import ROOT
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_files import gmsh_text, grid, line_where, write
from mesh_spellings import FACET, SPELLINGS, Sample, centres, cleaned, exodus, facet_centres, gmsh, summary

import dbc_reduced as dbc
from dbc_reduced.fem.spaces import facet_nodes
from dbc_reduced.fem.tags import select

INPUTS = ROOT / "tests/data/inputs"
POINTS, CELLS = grid(2)


@pytest.mark.parametrize("writer", SPELLINGS, ids=lambda writer: writer.__name__)
@settings(max_examples=2)
@given(seed=st.integers(0, 2**31))
def test_every_spelling_gives_the_same_cells_and_tags(tmp_path_factory, writer, seed):
    for kind in ["triangle", "tetra"] if writer.__name__ == "triangle" else FACET:
        for spelling in SPELLINGS[writer]:
            sample = Sample.of(kind, seed)
            assert writer(sample, tmp_path_factory.mktemp(kind), spelling) == sample.summary(), spelling


@pytest.mark.parametrize("kind", FACET)
def test_tags_reach_the_right_facets_of_the_firedrake_mesh(tmp_path, kind):
    sample = Sample.of(kind, 0)
    gmsh(sample, tmp_path, "4.1")
    mesh = dbc.read_mesh(tmp_path / "a.msh")
    corners = mesh.coordinates.dat.data_ro[facet_nodes(mesh.coordinates.function_space())]
    for facets in select(mesh, "facet", "control_on", [1, 9]).values():
        assert centres(corners[facets]) == sample.summary()[1]


@pytest.mark.parametrize(
    "path",
    sorted(path for path in (INPUTS / "meshers").iterdir() if path.suffix not in (".md", ".ele", ".face")),
    ids=lambda path: path.name,
)
def test_files_as_their_own_programs_write_them(path):
    mesh = cleaned(path)
    corners = mesh.points[mesh.corners]
    assert mesh.notices == [] and np.ptp(corners, axis=(0, 1)) == pytest.approx([2, 1, 1][: corners.shape[2]])
    straight = mesh.shape.straight_nodes(mesh.cells.shape[1]) @ corners
    assert mesh.points[mesh.cells] == pytest.approx(straight, abs=1e-9)
    left = facet_centres(mesh, "left" if mesh.names["facet"] else 7)
    assert {centre[0] for centre in left} == {0}
    assert len(left) == np.count_nonzero((corners[:, mesh.shape.facets, 0] == 0).all(axis=2))
    if path.name.startswith("views") or path.suffix == ".med":
        assert mesh.fields["T"].values[mesh.cells, 0] == pytest.approx(mesh.points[mesh.cells, 0])
        assert mesh.fields["k"].values[:, 0] == pytest.approx(corners[..., 0].mean(axis=1))


def test_a_tag_numbered_zero(tmp_path):
    right = POINTS[CELLS].mean(axis=1)[:, 0] > 0.5
    blocks = [("line", line_where(POINTS, 0, 0)), ("triangle", CELLS)]
    mesh = dbc.read_mesh(write(tmp_path / "a.vtu", POINTS, blocks, cell_data={"m": [[0, 0], 1 * right]}))
    assert select(mesh, "facet", "control_on", [0])["0"].sum() == 2
    assert select(mesh, "cell", "observe", ["0"])["0"].sum() == 4


def test_a_gmsh_script_is_not_run(tmp_path):
    (tmp_path / "a.msh").write_text(f'Printf("ran") > "{tmp_path}/ran";\n')
    with pytest.raises(dbc.InputError, match=r"no \$MeshFormat"):
        dbc.read_mesh(tmp_path / "a.msh")
    assert not (tmp_path / "ran").exists()


def test_a_tag_that_loses_facets_gets_a_notice(tmp_path):
    blocks = [("line", np.array([[0, 1], [6, 8]]), [4]), ("triangle", CELLS, [1])]
    (tmp_path / "a.msh").write_text(gmsh_text(POINTS, blocks))
    [notice] = cleaned(tmp_path / "a.msh").notices
    assert "the tag 4 to 1 element(s) that are no facet" in notice


def test_a_slit_stays_open_where_pieces_meet(tmp_path):
    """The slit is y = ½, x < ¾, and the pieces meet at x = ½."""
    points, cells = grid(4)
    x, y = points[cells].mean(axis=1).T
    on_slit = (points[:, 1] == 0.5) & (points[:, 0] < 0.75)
    cells = np.where((y > 0.5)[:, None] & on_slit[cells], cells + len(points), cells)
    for name, half in {"0.vtu": x < 0.5, "1.vtu": x > 0.5}.items():
        write(tmp_path / name, np.vstack([points, points]), [("triangle", cells[half])])
    (tmp_path / "a.pvtu").write_text(
        '<VTKFile type="PUnstructuredGrid"><Piece Source="0.vtu"/><Piece Source="1.vtu"/></VTKFile>'
    )
    assert len(np.unique(cleaned(tmp_path / "a.pvtu").corners)) == 25 + 3


def test_two_xdmf_grids_with_one_tag_number_go_by_name(tmp_path):
    text = (INPUTS / "dolfinx_tags.xdmf").read_text()
    walls = text[text.index('<Grid Name="facet_tags"') : text.index("</Domain>")]
    other = walls.replace("facet_tags", "outlet").replace("0 5 5 10", "4 9 9 14")
    (tmp_path / "a.xdmf").write_text(text.replace(walls, walls + other))
    mesh = cleaned(tmp_path / "a.xdmf")
    assert 1 not in mesh.facet_tags and "outlet:1" in mesh.notices[0]
    assert facet_centres(mesh, "outlet:1") == [(2, 0.25), (2, 0.75)]


def test_a_structured_legacy_file_with_two_scalars(tmp_path):
    scalars = "".join(f"SCALARS {name} float\nLOOKUP_TABLE default\n0 1 2 0 1 2\n" for name in ("a", "T%20x"))
    (tmp_path / "a.vtk").write_text(
        "# vtk DataFile Version 3.0\n\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 3 2 1\nORIGIN 0 0 0\n"
        f"SPACING 1 1 1\nPOINT_DATA 6\n{scalars}"
    )
    mesh = cleaned(tmp_path / "a.vtk")
    assert centres(mesh.points[mesh.corners]) == [(0.5, 0.5), (1.5, 0.5)]
    assert (mesh.fields["T x"].values[:, 0] == mesh.points[:, 0]).all()


def test_xdmf_pieces_with_sets(tmp_path):
    def piece(shift):
        return (
            '<Grid><Topology Type="Mixed" BaseOffset="1"><DataItem>5 1 2 3 4</DataItem></Topology>'
            f'<Geometry Type="X_Y"><DataItem>{shift} {shift + 1} {shift + 1} {shift}</DataItem>'
            "<DataItem>0 0 1 1</DataItem></Geometry>"
            '<Set Name="base" SetType="Node"><DataItem>0 1</DataItem></Set>'
            f'<Set Name="part {shift}" SetType="Cell"><DataItem>0</DataItem></Set></Grid>'
        )

    (tmp_path / "a.xmf").write_text(
        f'<Xdmf><Domain><Grid GridType="Collection" CollectionType="Spatial">{piece(0)}{piece(1)}</Grid>'
        "</Domain></Xdmf>"
    )
    cells, base, second = summary(tmp_path / "a.xmf", "base", "part 1")
    assert (cells, base, second) == ([(0.5, 0.5), (1.5, 0.5)], [(0.5, 0), (1.5, 0)], [(1.5, 0.5)])


def test_exodus_names_and_variables(tmp_path):
    def names(*words):
        return np.array(words, dtype="S33").view("S1").reshape(-1, 33)

    sample = Sample.of("quad", 0)
    exodus(sample, tmp_path, "HDF5")
    with h5py.File(tmp_path / "a.e", "a") as file:
        file["ss_names"], file["eb_names"] = names("wall"), names("", "steel")
        file["name_nod_var"], file["name_elem_var"] = names("v_x", "v_y"), names("k")
        file["vals_nod_var1"], file["vals_nod_var2"] = ([0 * axis, axis] for axis in sample.points.T)
        file["vals_elem_var1eb2"] = [[7.0, 7.0]]
    mesh = cleaned(tmp_path / "a.e")
    assert summary(tmp_path / "a.e", "wall", "steel") == sample.summary()
    assert (mesh.fields["v"].values == mesh.points).all() and mesh.fields["v"].steps == 2
    assert (mesh.fields["k"].values[mesh.cell_tags[2]] == 7).all()
    assert np.isnan(mesh.fields["k"].values[mesh.cell_tags[30]]).all()


def test_netgens_periodic_identifications_are_seams(tmp_path):
    pairs = np.array([[1, 7, 1], [2, 8, 1], [3, 9, 1]])
    info = {"netgen:identifications": pairs, "netgen:identificationtypes": np.array([[2]])}
    meshio.Mesh(POINTS, [("triangle", CELLS)], info=info).write(tmp_path / "a.vol")
    mesh = cleaned(tmp_path / "a.vol")
    assert [len(side) for side in mesh.seam_sides.values()] == [2, 2]
    assert [0, 0.5, 1] @ np.array(mesh.seams[0]["map"]) == pytest.approx([1, 0.5])


def test_su2_markers_keep_their_names(tmp_path):
    (tmp_path / "a.su2").write_text(
        "NDIME= 2\nNELEM= 1\n5 0 1 2\nNPOIN= 3\n0 0\n1 0\n0 1\nNMARK= 2\n"
        "MARKER_TAG= wall\nMARKER_ELEMS= 1\n3 0 1\nMARKER_TAG= inlet\nMARKER_ELEMS= 1\n3 2 0\n"
    )
    assert summary(tmp_path / "a.su2", "inlet", 0)[1] == [(0, 0.5)]


def edited(name, old, new):
    text = (INPUTS / name).read_text()
    assert old in text
    return name, text.replace(old, new, 1)


MEDIT = "MeshVersionFormatted 2 Dimension 2 Vertices 3 0 0 0 1 0 0 0 1 0 Triangles 1 1 2 3 1\n"
NASTRAN = (
    "BEGIN BULK\nGRID,1,,0.,0.,0.\nGRID,2,,1.,0.,0.\nGRID,3,{},0.,1.,0.\nCTRIA3,1,1,1,2,3\n{}\nENDDATA\n"
)
REFUSED = {
    "wedge": edited("two_pieces.vtu", ">5 5", ">13 5"),
    'NumberOfCells="-1"': edited("two_pieces.vtu", 'Cells="16"', 'Cells="-1"'),
    "triangle strip": edited("two_pieces.vtu", ">5 5", ">6 5"),
    "not a valid .vtu": edited("two_pieces.vtu", "8 13 7 13 12 8 9 14 8 14 13", "8"),
    "needs .*gone.vtu": ("a.pvtu", '<VTKFile type="PUnstructuredGrid"><Piece Source="gone.vtu"/></VTKFile>'),
    "piece of itself": ("a.pvd", '<VTKFile type="Collection"><DataSet file="a.pvd"/></VTKFile>'),
    "not a valid .vtk": (
        "a.vtk",
        "# vtk DataFile Version 4.2\n\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 3 float\n0 0 0 1 0 0 0 1 0\n"
        "CELLS 1 4\n100000 0 1 2\nCELL_TYPES 1\n5\n",
    ),
    "prism": edited("hanging.msh", "1 3 2 1 1 1 2 3 4", "1 6 2 1 1 1 2 3 4 5 6"),
    "node 7 twice": edited("hanging.msh", "8 1 0.5 0", "7 1 0.5 0"),
    "says 2": edited("hanging.msh", "$Elements\n3", "$Elements\n2"),
    "structured Topology": edited("dolfinx_tags.xdmf", '"Triangle"', '"2DSMesh"'),
    "several meshes": edited(
        "dolfinx_tags.xdmf",
        '<xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>',
        '<Geometry GeometryType="XY"><DataItem>0 0 1 1</DataItem></Geometry>',
    ),
    "reference that loops": edited("dolfinx_tags.xdmf", "Grid/Geometry)", "Grid[2]/*[1])"),
    "PeriodicVertices": ("a.mesh", MEDIT + "PeriodicVertices 1 1 2"),
    "higher order": ("a.mesh", MEDIT + "TrianglesP2 1 1 2 3 1 2 3 1"),
    "local coordinate system": ("a.bdf", NASTRAN.format(5, "CORD2C,5,,0.,0.,0.,0.,0.,1.")),
    "an MPC": ("a.bdf", NASTRAN.format("", "MPC,1,1,1,1.,2,1,-1.")),
    "several zones": ("a.dat", 'VARIABLES = "X", "Y"\nZONE N=3\n0 0\nZONE N=3\n'),
    "needs .*a.ele": ("a.node", "3 2 0 0\n1 0 0\n2 1 0\n3 0 1\n"),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_is_not_honoured_is_refused_by_name(tmp_path, cause, capfd):
    name, text = REFUSED[cause]
    (tmp_path / name).write_text(text)
    with pytest.raises(dbc.InputError, match=cause):
        dbc.read_mesh(tmp_path / name)
    assert capfd.readouterr() == ("", "")
