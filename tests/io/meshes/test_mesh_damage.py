"""Files that are cut short or expand without end are refused, and every file that is opened is announced."""

import re
import shutil

import h5py
import meshio
import numpy as np
import pytest
from helpers import ROOT, python
from mesh_files import grid, in_3d, line_where, write
from mesh_spellings import cleaned, rows

import dbc_reduced as dbc
from dbc_reduced.io.inputs import recording_inputs
from dbc_reduced.io.meshes.contents import MeshFault
from dbc_reduced.io.meshes.formats import READERS
from dbc_reduced.io.meshes.guard import read_guarded

INPUTS = ROOT / "tests/data/inputs"
POINTS, CELLS = grid(3)
TRIANGLE = "*Node\n1,0,0\n2,1,0\n3,0,1\n*Element,type=CPS3,elset=E\n1,1,2,3\n"


def written(folder, name, **options):
    meshio.Mesh(in_3d(POINTS * 1.5), [("triangle", CELLS.astype("i4"))]).write(folder / name, **options)
    data = (folder / name).read_bytes()
    return re.sub(rb"np\.\w+\(([^)]*)\)", rb"\1", data)  # meshio prints some numbers as NumPy shows them


SUFFIXES = "vtu vtk mesh meshb med vol vol.gz xml post off ply wkt dat mdpa bdf avs h5m"
WHOLE_FILES = [
    *((f"a.{suffix}", {}) for suffix in SUFFIXES.split()),
    *((f"a.{suffix}", {"binary": False}) for suffix in ("stl", "ply", "vtu")),
    ("a.stl", {"binary": True}),
    ("a.msh", {"file_format": "gmsh22", "binary": False}),
    ("a.msh", {"file_format": "gmsh"}),
    ("a.xdmf", {"data_format": "XML"}),
    ("bar_block.exo", None),
    ("netgen_plate.vol", None),
    ("a.su2", None),
]
SU2 = (
    f"NDIME= 2\nNPOIN= 16\n{rows(POINTS)}NELEM= 18\n{rows(CELLS, [5] * 18)}"
    f"NMARK= 1\nMARKER_TAG= right\nMARKER_ELEMS= 3\n{rows(line_where(POINTS, 0, 1), [3] * 3)}"
)


@pytest.mark.parametrize(("name", "options"), WHOLE_FILES, ids=str)
def test_no_cut_is_read_as_a_smaller_mesh_in_silence(tmp_path, name, options):
    def outcome(data):
        (tmp_path / name).write_bytes(data)
        mesh = cleaned(tmp_path / name)
        tags = {tag: slots.tolist() for tag, slots in mesh.facet_tags.items()}
        return mesh.notices, (mesh.points[mesh.cells].tolist(), tags)

    if options is not None:
        data = written(tmp_path, name, **options)
    else:
        data = SU2.encode() if name == "a.su2" else (INPUTS / name).read_bytes()
    notices, whole = outcome(data)
    assert notices == []
    line_ends = [match.end() for match in re.finditer(rb"\n", data)][-25:]
    for cut in {*np.linspace(1, len(data), 25, dtype=int), *line_ends, *range(len(data) - 8, len(data))}:
        try:
            notices, part = outcome(data[:cut])
        except MeshFault:
            continue
        assert part == whole or "cut short" in notices[0], data[:cut][-40:]


@pytest.mark.parametrize("name", ["a.inp", "a.obj"])
def test_formats_without_counts_show_a_cut_by_their_spare_nodes(tmp_path, name):
    half = written(tmp_path, name).splitlines(keepends=True)[:-13]
    (tmp_path / name).write_bytes(b"".join(half))
    assert "may be cut short" in cleaned(tmp_path / name).notices[0]
    (tmp_path / name).write_bytes(b"".join(half).rstrip())
    with pytest.raises(MeshFault, match="was cut short"):
        cleaned(tmp_path / name)


def test_binary_vtk_that_lacks_one_byte(tmp_path):
    path = write(tmp_path / "a.vtk", POINTS, [("triangle", CELLS)], point_data={"T": POINTS[:, 0]})
    path.write_bytes(path.read_bytes().removesuffix(b"\n")[:-1])
    with pytest.raises(MeshFault, match="cut short"):
        cleaned(path)


def refusal(path, capfd):
    with pytest.raises(dbc.InputError, match=f"{path.name}: ") as raised:
        dbc.read_mesh(path)
    assert capfd.readouterr() == ("", "") and "\n" not in raised.value.cause
    return raised.value.cause


DAMAGED = {
    "cut.dat": "cut short",
    "cut.su2": "declares 128 cells and facets, but holds 89",
    "points.vtu": "declares more than it holds",
    "slab.xdmf": "HyperSlab",
    "union.inp": "union of itself",
    "view.msh": "30000000 components",
}


@pytest.mark.parametrize("name", DAMAGED)
def test_damaged_files_get_one_line(name, capfd):
    assert DAMAGED[name] in refusal(INPUTS / "damaged" / name, capfd)


def test_a_crash_of_a_library_is_a_refusal(tmp_path, capfd):
    nested = "<a>" * 200_000 + "</a>" * 200_000
    (tmp_path / "a.vtu").write_text(f'<VTKFile type="UnstructuredGrid">{nested}</VTKFile>')
    assert "not a valid .vtu" in refusal(tmp_path / "a.vtu", capfd)


def test_the_limit_on_memory(tmp_path, capfd):
    with h5py.File(tmp_path / "a.e", "w") as file:
        file.create_dataset("coord", shape=(2, 10**8), dtype=float)  # 1.6 GB that are not stored
    assert "512 MiB plus 200 times" in refusal(tmp_path / "a.e", capfd)


def test_the_limit_on_time(tmp_path, capfd):
    for k in range(40):
        (tmp_path / f"{k}.inp").write_text(f"*Include, input={k + 1}.inp\n" * 2)
    (tmp_path / "40.inp").write_text("** nothing\n")
    assert "limit of 5 s" in refusal(tmp_path / "0.inp", capfd)


def test_a_small_file_may_describe_a_large_grid(tmp_path):
    (tmp_path / "a.vtk").write_text(
        "# vtk DataFile Version 3.0\n\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 1001 1001 1\n"
        "ORIGIN 0 0 0\nSPACING 1 1 1\n"
    )
    [file] = read_guarded(tmp_path / "a.vtk")
    assert len(file.blocks[0].nodes) == 10**6


def test_the_readers_start_no_mpi():
    modules = ", ".join(f"dbc_reduced.io.meshes.formats.{name}" for name in (*READERS, "by_meshio"))
    run = python("-c", f"import sys, dbc_reduced.fem.cells, {modules}; print(*sys.modules)")
    assert "meshio" in run.stdout.split()
    assert not {"mpi4py.MPI", "petsc4py", "firedrake"} & set(run.stdout.split())


def test_every_file_that_is_opened_is_announced(tmp_path):
    def opened(path, *tags):
        with recording_inputs() as paths:
            read_guarded(path, tags)
        return {path.name for path in paths}

    (tmp_path / "a.inp").write_text("*Include, input=B.inp\n")
    (tmp_path / "b.inp").write_text(TRIANGLE)
    assert opened(tmp_path / "a.inp") == {"a.inp", "b.inp"}
    assert opened(INPUTS / "meshers/tetgen.1.ele") == {f"tetgen.1.{end}" for end in ("node", "ele", "face")}
    for pattern, name in {"triangle_*": "triangle_meshthenf.pvd", "dolfin_mesh*": "dolfin_mesh.xml"}.items():
        assert opened(INPUTS / name) == {path.name for path in INPUTS.glob(pattern)}

    shutil.copy(INPUTS / "fenics_one_file.xdmf", tmp_path / "inner.xdmf")
    shutil.copy(INPUTS / "fenics_one_file.h5", tmp_path / "linked.h5")
    with h5py.File(tmp_path / "fenics_one_file.h5", "w") as file:
        for group in ("Mesh", "MeshFunction"):
            file[group] = h5py.ExternalLink("linked.h5", group)
    (tmp_path / "a.xdmf").write_text(
        '<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude">'
        '<xi:include href="inner.xdmf" xpointer="/*/*"/></Xdmf>'
    )
    tags = INPUTS / "dolfin_mesh_facet_region.xml"
    expected = {"a.xdmf", "inner.xdmf", "fenics_one_file.h5", "linked.h5", tags.name}
    assert opened(tmp_path / "a.xdmf", tags) == expected


@pytest.mark.parametrize("name", ["a.vtu", "a.inp", "a.bdf"])
def test_other_programs_files_get_no_advice_about_gmsh(tmp_path, name):
    faulty = [
        (POINTS, [("line", line_where(POINTS, 0, 0))]),
        (np.column_stack([POINTS, POINTS[:, 0] ** 2]), [("triangle", CELLS)]),
        (np.vstack([POINTS, POINTS + 0.4]), [("triangle", np.vstack([CELLS, CELLS + len(POINTS)]))]),
    ]
    for points, cells in faulty:
        with pytest.raises(MeshFault) as raised:
            cleaned(write(tmp_path / name, points, cells))
        assert not re.search("Gmsh|MSH|Physical", str(raised.value))
