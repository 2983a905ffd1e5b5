"""A tag means what the file's author meant, or says what it leaves out."""

import gzip
import json
from collections import Counter

import h5py
import meshio
import numpy as np
import pytest
from helpers import ROOT, python
from mesh_files import gmsh_text, grid, in_3d, line_where, write
from mesh_spellings import Sample, centres, cleaned, exodus, facet_centres, rows

import dbc_reduced as dbc
from dbc_reduced.fem.cells import SHAPES
from dbc_reduced.fem.tags import select
from dbc_reduced.io.meshes.reading import clean_file

INPUTS = ROOT / "tests/data/inputs"
POINTS, CELLS = grid(2)
LEFT = line_where(POINTS, 0, 0)
LEFT_CENTRES = [(0, 0.25), (0, 0.75)]
SQUARE = "*Node\n1,0,0\n2,1,0\n3,1,1\n4,0,1\n*Element, type=S4\n1,1,2,3,4\n"

pytestmark = pytest.mark.filterwarnings("error::dbc_reduced.errors.MeshWarning")


def saved(folder, name, text):
    (folder / name).write_text(text)
    return folder / name


def abaqus(points, cells, kind):
    nodes = rows(points, range(1, len(points) + 1), ",")
    return f"*Node\n{nodes}*Element, type={kind}, elset=All\n{rows(cells + 1, range(1, len(cells) + 1), ',')}"


def test_what_a_tag_leaves_out_is_said_where_it_is_used(tmp_path):
    sets = "*Nset, nset=Pin\n1,2,3,5\n*Nset, nset=Wall\n1,2,3\n*Surface, name=Skin\nAll\n*Surface, name=One\n"
    mesh = dbc.read_mesh(saved(tmp_path, "a.inp", abaqus(POINTS, CELLS, "CPS3") + sets + "1, S1\n1, S3\n"))
    assert select(mesh, "facet", "fixed", ["Skin", "Wall"])["Skin"].sum() == 8
    with pytest.warns(dbc.MeshWarning, match="control_on: the tag 'Pin' has 1 lone node"):
        assert select(mesh, "facet", "control_on", ["Pin"])["Pin"].sum() == 2
    with pytest.warns(dbc.MeshWarning, match="'One' has 1 inner facet"):
        select(mesh, "facet", "fixed", ["One"])


def test_two_ranks_count_inner_facets_once_and_are_refused_together():
    run = python("-c", TWO_RANKS, INPUTS, ranks=2)
    assert run.returncode == 0, run.stderr
    for inner, crash in json.loads(run.stdout):
        assert "has 4 inner facet" in inner and "points.vtu: " in crash


TWO_RANKS = """
import json, sys, warnings
folder = sys.argv.pop()
import dbc_reduced as dbc
warnings.simplefilter("error", dbc.MeshWarning)
mesh = dbc.read_mesh(f"{folder}/cold_fin.msh")
dbc.Problem(mesh, target=1, lam=1, control_on="heater")
said = []
for fails in (lambda: dbc.Problem(mesh, target=1, lam=1, fixed={"cold": 0}),
              lambda: dbc.read_mesh(f"{folder}/damaged/points.vtu")):
    try:
        fails()
    except (dbc.MeshWarning, dbc.InputError) as error:
        said.append(str(error))
said = mesh.comm.allgather(said)
if mesh.comm.rank == 0:
    print(json.dumps(said))
"""


@pytest.mark.parametrize(("kind", "name", "nodes"), [("triangle", "CPS6", 6), ("tetra", "C3D10", 10)])
def test_a_node_set_on_curved_cells_needs_the_middle_nodes(tmp_path, kind, name, nodes):
    corners, cells = grid(1, kind)
    every = (SHAPES[kind].straight_nodes(nodes) @ corners[cells]).reshape(-1, corners.shape[1])
    points, numbers = np.unique(every, axis=0, return_inverse=True)
    on_ends = points[:, 0] != 0.5
    left_corners = (points[:, 0] == 0) & (points != 0.5).all(axis=1)
    sets = {"Ends": on_ends, "Corners": left_corners}
    text = "".join(
        f"*Nset, nset={key}\n{rows([np.flatnonzero(m) + 1], None, ',')}" for key, m in sets.items()
    )
    mesh = cleaned(saved(tmp_path, "a.inp", abaqus(points, numbers.reshape(-1, nodes), name) + text))
    per_side = points.shape[1] - 1
    assert Counter(centre[0] for centre in facet_centres(mesh, "Ends")) == {0: per_side, 1: per_side}
    assert len(facet_centres(mesh, "Corners")) == per_side
    assert list(mesh.caveats) == mesh.names["facet"]["Corners"]


@pytest.mark.parametrize(
    ("kind", "faces"),
    [("S4", "S3 S4 S5 S6"), ("M3D4", "S3 S4 S5 S6"), ("S4R", "E1 E2 E3 E4"), ("CPS4", "S1 S2 S3 S4")],
)
def test_the_edges_of_shells_and_plane_elements(tmp_path, kind, faces):
    surfaces = "".join(f"*Surface, name={face}\n1, {face}\n" for face in faces.split())
    mesh = cleaned(saved(tmp_path, "a.inp", SQUARE.replace("S4", kind) + surfaces))
    assert [facet_centres(mesh, face)[0] for face in faces.split()] == [
        (0.5, 0),
        (1, 0.5),
        (0.5, 1),
        (0, 0.5),
    ]


def test_the_top_of_a_shell_is_no_edge(tmp_path):
    mesh = cleaned(saved(tmp_path, "a.inp", SQUARE + "*Surface, name=S\n1, S2\n1, S3\n"))
    assert facet_centres(mesh, "S") == [(0.5, 0)] and "the face S2" in mesh.caveats[1]


def test_gmshs_numbers_in_formats_that_have_only_names(tmp_path):
    lines = [("line", np.vstack([LEFT, line_where(POINTS, 0, 1)])), ("triangle", CELLS)]
    med = meshio.Mesh(POINTS, lines, cell_data={"cell_tags": [[-1, -1, -2, -2], [-3] * 8]})
    med.cell_tags = {-1: ["G_1D_12"], -2: ["Cold"], -3: ["G_2D_12"]}
    med.write(tmp_path / "a.med")
    su2 = (
        f"NDIME= 2\nNELEM= 8\n{rows(CELLS, [5] * 8)}NPOIN= 9\n{rows(POINTS)}NMARK= 2\nMARKER_TAG= Cold\n"
        f"MARKER_ELEMS= 1\n3 6 7\nMARKER_TAG= PhysicalLine12\nMARKER_ELEMS= 2\n{rows(LEFT, [3, 3])}"
    )
    inp = abaqus(POINTS, CELLS, "CPS3") + "*Nset, nset=Cold\n7,8\n*Nset, nset=PHYSICALLINE12\n1,2,3\n"
    for path in (tmp_path / "a.med", saved(tmp_path, "a.su2", su2), saved(tmp_path, "a.inp", inp)):
        mesh = cleaned(path)
        assert facet_centres(mesh, 12) == LEFT_CENTRES
        assert {centre[0] for centre in facet_centres(mesh, "Cold")} == {1}
        assert [tag for tag in mesh.facet_tags if tag < 1000] == [12]
    assert len(cleaned(tmp_path / "a.med").cell_tags[12]) == 8


def test_an_exodus_set_keeps_its_id_beside_a_block_of_bars(tmp_path):
    sample = Sample.of("quad", 0)
    exodus(sample, tmp_path, "HDF5")
    bar = sample.cells[sample.right][:1, :2]
    with h5py.File(tmp_path / "a.e", "a") as file:
        file.create_dataset("connect3", data=bar + 1).attrs["elem_type"] = np.bytes_("BAR2")
        del file["eb_prop1"]
        file["eb_prop1"] = [30, 2, 1]
    mesh = cleaned(tmp_path / "a.e")
    assert facet_centres(mesh, 1) == sample.summary()[1]
    assert len(mesh.facet_tags[mesh.names["facet"]["block_1"][0]]) == 1


def test_arrays_that_number_the_cells_do_not_hide_the_tags(tmp_path):
    data = {"GlobalElementId": [np.arange(8)], "cell_ids": [np.arange(8)], "material": [np.arange(8) // 4]}
    mesh = cleaned(write(tmp_path / "a.vtu", POINTS, [("triangle", CELLS)], cell_data=data))
    assert list(mesh.cell_tags) == [0, 1]


def test_data_sets_of_one_time_on_the_same_cells(tmp_path):
    x = POINTS[:, 0]
    for k, data in enumerate([{}, {"T": x + 5}, {"q": 2 * x}, {"T": x}]):
        order = np.roll(np.arange(9), k)
        point_data = {name: values[order] for name, values in data.items()}
        write(
            tmp_path / f"{k}.vtu",
            POINTS[order],
            [("triangle", np.argsort(order)[CELLS])],
            point_data=point_data,
        )
    entries = "".join(f'<DataSet timestep="0" part="0" file="{k}.vtu"/>' for k in range(4))
    mesh = cleaned(saved(tmp_path, "a.pvd", f'<VTKFile type="Collection">{entries}</VTKFile>'))
    assert len(mesh.cells) == 8 and (mesh.fields["T"].steps, mesh.fields["q"].steps) == (2, 1)
    for name, slope in {"T": 1, "q": 2}.items():
        assert (mesh.fields[name].values[mesh.cells, 0] == slope * mesh.points[mesh.cells, 0]).all()


def test_netgen_compressed_and_with_one_name_for_two_sides(tmp_path):
    text = (INPUTS / "netgen_plate.vol").read_text().replace("cold", "top").replace("1 default", "1 air gap")
    (tmp_path / "a.vol.gz").write_bytes(gzip.compress(text.replace("\n", "\r\n").encode()))
    mesh = cleaned(tmp_path / "a.vol.gz")
    assert mesh.names == {"facet": {"bottom": [1], "top": [2, 3], "heater": [4]}, "cell": {"air gap": [1]}}
    assert facet_centres(mesh, "heater") == LEFT_CENTRES


# Tags in files of their own


def tag_file(path, kind, cells, values, points=POINTS):
    return write(path, points, [(kind, cells)], cell_data={"name_to_read": [values]})


def test_tag_files_as_cashocs_writes_them(tmp_path):
    right = POINTS[CELLS, 0].mean(axis=1) > 0.5
    order = np.arange(9)[::-1]
    paths = [
        tag_file(tmp_path / "a_boundaries.xdmf", "line", np.argsort(order)[LEFT], [7, 7], POINTS[order]),
        tag_file(tmp_path / "a_subdomains.xdmf", "triangle", CELLS[::-1], np.where(right, 7.0, 8.0)[::-1]),
    ]
    mesh = clean_file(write(tmp_path / "a.xdmf", POINTS, [("triangle", CELLS)]), paths)
    assert facet_centres(mesh, 7) == LEFT_CENTRES and mesh.notices == []
    assert centres(mesh.points[mesh.corners[mesh.cell_tags[7]]]) == centres(POINTS[CELLS[right]])


def test_a_tag_file_without_points_and_with_an_unsigned_minus_one(tmp_path):
    tags = saved(
        tmp_path,
        "tags.xdmf",
        '<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain><Grid>'
        "<xi:include xpointer=\"xpointer(/Xdmf/Domain/Grid[@Name='mesh']/Geometry)\"/>"
        '<Topology TopologyType="PolyLine"><DataItem>0 1 1 2 6 7</DataItem></Topology>'
        f'<Attribute Name="f" Center="Cell"><DataItem>3 3 {2**64 - 1}</DataItem></Attribute>'
        "</Grid></Domain></Xdmf>",
    )
    mesh = clean_file(write(tmp_path / "a.xdmf", POINTS, [("triangle", CELLS)]), [tags])
    assert list(mesh.facet_tags) == [3] and facet_centres(mesh, 3) == LEFT_CENTRES


def test_one_number_from_two_files_goes_by_name(tmp_path):
    path = saved(tmp_path, "a.msh", gmsh_text(POINTS, [("line", LEFT, [1]), ("triangle", CELLS, [1])]))
    same = tag_file(tmp_path / "same.xdmf", "line", LEFT, [1, 1])
    other = tag_file(tmp_path / "other.xdmf", "line", LEFT + 6, [1, 1])
    assert facet_centres(clean_file(path, [same]), 1) == LEFT_CENTRES
    mesh = clean_file(path, [other])
    assert 1 not in mesh.facet_tags and "mesh:1, other:1" in mesh.notices[0]
    assert facet_centres(mesh, "other:1") == [(1, 0.25), (1, 0.75)]


@pytest.mark.parametrize("kind", ["triangle", "tetra"])
@pytest.mark.parametrize("numbering", ["by vertices", "as met", "by cell"])
def test_dolfins_facet_regions(tmp_path, kind, numbering):
    sample = Sample.of(kind, 1)
    meshio.Mesh(sample.points, [(kind, sample.cells)]).write(tmp_path / "a.xml")
    dimension = sample.points.shape[1] - 1
    left = {tuple(sorted(facet)) for facet in sample.left.tolist()}
    met = {
        (c, k): tuple(np.delete(sorted(cell), k))
        for c, cell in enumerate(sample.cells)
        for k in range(len(cell))
    }
    if numbering == "by cell":
        tag = "mesh_value_collection"
        entries = [
            f'<value cell_index="{c}" local_entity="{k}" value="4"/>' for c, k in met if met[c, k] in left
        ]
    else:
        tag = "mesh_function"
        facets = sorted(set(met.values())) if numbering == "by vertices" else dict.fromkeys(met.values())
        entries = [f'<entity index="{k}" value="{4 if f in left else 0}"/>' for k, f in enumerate(facets)]
    head = f'<{tag} type="uint" dim="{dimension}" size="{len(entries)}">'
    text = f"<dolfin>{head}{''.join(entries)}</{tag}></dolfin>"
    mesh = clean_file(tmp_path / "a.xml", [saved(tmp_path, "a_facet_region.xml", text)])
    assert facet_centres(mesh, 4) == sample.summary()[1]


def test_tag_files_that_do_not_fit_are_refused_by_name(tmp_path):
    path = write(tmp_path / "a.xdmf", POINTS, [("triangle", CELLS)])
    refused = {
        tag_file(tmp_path / "moved.xdmf", "line", LEFT, [1, 1], in_3d(POINTS) + 0.1): "another mesh",
        tag_file(tmp_path / "across.xdmf", "line", [[0, 8]], [1]): "another mesh",
        INPUTS / "dolfin_mesh_physical_region.xml": "another mesh",
        path: "has no tags",
        tmp_path / "gone.xdmf": "no such file",
    }
    for tags, cause in refused.items():
        with pytest.raises(dbc.InputError, match=f"{tags.name}: .*{cause}"):
            dbc.read_mesh(path, tags=[tags])
    with pytest.raises(dbc.InputError, match="square:2 is built in"):
        dbc.read_mesh("square:2", tags=[path])


def test_names_cannot_steer_the_terminal(tmp_path):
    blocks = [("line", LEFT, [1]), ("triangle", CELLS, [1])]
    mesh = dbc.read_mesh(saved(tmp_path, "a.msh", gmsh_text(POINTS, blocks, [(1, 1, "a\x1b[2Jb")])))
    with pytest.raises(dbc.InputError) as unknown:
        select(mesh, "facet", "fixed", ["top"])
    assert r"a\x1b[2Jb (1)" in unknown.value.cause
    with pytest.warns(dbc.MeshWarning, match=r"Surface a\\x1bb by CROP"):
        dbc.read_mesh(saved(tmp_path, "a.inp", SQUARE + "*Surface, name=a\x1bb, crop\nS\n"))
