"""One tagged mesh in every format, each in several of its spellings; and a summary to compare them by."""

import warnings
from dataclasses import dataclass

import h5py
import meshio
import numpy as np
from mesh_files import gmsh_text, grid, in_3d
from scipy.io import netcdf_file

from dbc_reduced.fem.cells import SHAPES, facets_of
from dbc_reduced.io.meshes.cleaning import clean
from dbc_reduced.io.meshes.formats import read_file

FACET = {"triangle": "line", "quad": "line", "tetra": "triangle", "hexahedron": "quad"}
# From the manuals, counted from 1.
PLANE = {"triangle": "12 23 31", "quad": "12 23 34 41"}
ABAQUS_FACES = PLANE | {"tetra": "123 142 243 341", "hexahedron": "1234 5876 1562 2673 3784 4851"}
EXODUS_SIDES = PLANE | {"tetra": "124 234 143 132", "hexahedron": "1265 2376 3487 1584 1432 5678"}


@dataclass
class Sample:
    """The side x = 0 has the tag 1, and the cells with x > ½ have the tag 2."""

    kind: str
    points: np.ndarray
    cells: np.ndarray
    left: np.ndarray
    right: np.ndarray
    random: np.random.Generator

    @classmethod
    def of(cls, kind, seed):
        random = np.random.default_rng(seed)
        points, cells = grid(2, kind)
        order = random.permutation(len(points))
        points, cells = points[order], np.argsort(order)[random.permutation(cells)]
        if kind in ("triangle", "quad"):
            cells = np.array([np.roll(cell, random.integers(4)) for cell in cells])
        elif kind == "tetra":
            cells = random.permuted(cells, axis=1)
        facets = facets_of(SHAPES[kind], cells)
        left, right = facets[(points[facets, 0] == 0).all(axis=1)], points[cells, 0].mean(axis=1) > 0.5
        return cls(kind, points + random.uniform(-0.05, 0.05, points.shape), cells, left, right, random)

    def summary(self):
        corners = self.points[self.cells]
        return centres(corners), centres(self.points[self.left]), centres(corners[self.right])

    def sides(self, table):
        """The cell and the side number of each facet of `left`."""
        left = [set(facet) for facet in self.left.tolist()]
        return [
            (c, s)
            for c, cell in enumerate(self.cells.tolist(), 1)
            for s, side in enumerate(table[self.kind].split(), 1)
            if {cell[int(k) - 1] for k in side} in left
        ]

    def as_meshio(self, name):
        blocks = [(FACET[self.kind], self.left), (self.kind, self.cells)]
        tags = [np.ones(len(self.left), dtype=np.int32), np.where(self.right, 2, 3).astype(np.int32)]
        return meshio.Mesh(in_3d(self.points), blocks, cell_data={name: tags})


def centres(corners):
    return sorted(map(tuple, corners.mean(axis=1).round(9).tolist()))


def cleaned(path):
    return clean(read_file(path))


def facet_centres(mesh, tag):
    [number] = mesh.names["facet"].get(tag, [tag])
    facets = np.sort(facets_of(mesh.shape, mesh.corners))
    outer = [slot for slot in mesh.facet_tags[number] if (facets == facets[slot]).all(axis=1).sum() == 1]
    return centres(mesh.points[facets[outer]])


def summary(path, facet=1, cell=2):
    mesh = cleaned(path)
    assert mesh.notices == []
    corners, [number] = mesh.points[mesh.corners], mesh.names["cell"].get(cell, [cell])
    return centres(corners), facet_centres(mesh, facet), centres(corners[mesh.cell_tags[number]])


def rows(table, labels=None, between=" "):
    table = np.asarray(table).tolist()
    table = table if labels is None else [[int(k), *row] for k, row in zip(labels, table, strict=True)]
    return "".join(between.join(map(str, row)) + "\n" for row in table)


def gmsh(sample, folder, version):
    kind, cells, right = sample.kind, sample.cells, sample.right
    blocks = [(FACET[kind], sample.left, [9, 1]), (kind, cells[right], [2]), (kind, cells[~right], [])]
    (folder / "a.msh").write_text(gmsh_text(sample.points, blocks, version=version))
    return summary(folder / "a.msh")


def by_meshio(sample, folder, spelling):
    name, array, options = spelling
    with warnings.catch_warnings(action="ignore"):
        sample.as_meshio(array).write(folder / name, **options)
    return summary(folder / name)


def vtk_pieces(sample, folder, spelling):
    mesh, names = sample.as_meshio("tags"), ["0.vtu", "1.vtu", "2.vtu"]
    owners = [sample.random.permutation(len(block)) % 3 for block in mesh.cells]
    for k, name in enumerate(names):
        kept = [(b, t, o == k) for b, t, o in zip(mesh.cells, mesh.cell_data["tags"], owners, strict=True)]
        kept = [entry for entry in kept if entry[2].any()]
        blocks, tags = [(b.type, b.data[m]) for b, _, m in kept], [t[m] for _, t, m in kept]
        meshio.Mesh(mesh.points, blocks, cell_data={"tags": tags}).write(folder / name, compression=None)
    if spelling == "vtu":
        texts = [(folder / name).read_text() for name in names]
        kind, body = "UnstructuredGrid", "".join(t[t.index("<Piece") : t.index("</Unstr")] for t in texts)
    elif spelling == "pvtu":
        kind, body = "PUnstructuredGrid", "".join(f'<Piece Source="{name}"/>' for name in names)
    else:
        kind, body = "Collection", "".join(f'<DataSet part="{k}" file="{n}"/>' for k, n in enumerate(names))
    head = f'<VTKFile type="{kind}" version="0.1" byte_order="LittleEndian">'
    (folder / f"a.{spelling}").write_text(f"{head}<{kind}>{body}</{kind}></VTKFile>")
    return summary(folder / f"a.{spelling}")


def abaqus(sample, folder, spelling):
    labels = sample.random.permutation(3 * len(sample.points))[: len(sample.points)] + 1
    dimension, count = sample.points.shape[1], sample.cells.shape[1]
    points, right = in_3d(sample.points), np.flatnonzero(sample.right) + 1
    if spelling == "instance":  # undoes a shift by (3, 0, 0), and then a quarter turn about (1, 0, 0)
        points = (points - [1, 0, 0]) @ [[0, -1, 0], [1, 0, 0], [0, 0, 1]] + [1, 0, 0] - [3, 0, 0]
    nodes = rows(points[:, :dimension], labels, ", ")
    elements = f"*Element, type=DC{dimension}D{count}\n"
    elements += rows(labels[sample.cells], range(1, len(sample.cells) + 1), ", ")
    if spelling == "instance":
        faces = sample.sides(ABAQUS_FACES)
        text = (
            f"*Part, name=P\n*Node\n{nodes}{elements}*Elset, elset=Right\n{rows([right], None, ',')}"
            "*End Part\n*Assembly, name=A\n*Instance, name=I, part=P\n3., 0., 0.\n1,0,0, 1,0,1, 90.\n"
            "*End Instance\n"
            + "".join(f"*Elset, elset=_S{s}, internal, instance=I\n{c},\n" for c, s in faces)
            + "*Surface, type=ELEMENT, name=Left\n"
            + "".join(f"_S{s}, S{s}\n" for s in {s for _, s in faces})
            + "*End Assembly\n"
        )
    else:
        first, *others = np.unique(labels[sample.left])
        sets = f"*Nset, nset=Rest\n{rows([others], None, ',')}*Nset, nset=Left\n{first}, rest\n"
        sets += "".join(f"*Elset, elset=Right, generate\n{k}, {k}\n" for k in right)
        text = f"*Node\n{nodes}{elements}{sets}"
        if spelling == "included":
            (folder / "nodes.txt").write_text(nodes)
            (folder / "Cells.inp").write_text(elements.upper())
            text = f"** a note\n*NODE\n*INCLUDE, INPUT=nodes.txt\n*include,\n input=cells.inp\n{sets}"
    (folder / "a.inp").write_text(text)
    return summary(folder / "a.inp", "Left", "Right")


def dolfinx(sample, folder, storage):
    def item(name, values):
        with h5py.File(folder / "a.h5", "a") as file:
            file[name] = values
        text = f"a.h5:/{name}" if storage == "HDF" else rows(values)
        return f'<DataItem Dimensions="{len(values)} {values.shape[1]}" Format="{storage}">{text}</DataItem>'

    def topology(name, kind, cells):
        types = {"line": "PolyLine", "quad": "Quadrilateral", "tetra": "Tetrahedron"}
        return f'<Topology TopologyType="{types.get(kind, kind.title())}">{item(name, cells)}</Topology>'

    def tags(name, kind, cells, tag):
        return (
            f'<Grid Name="{name}"><xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>'
            f'{topology(name, kind, cells)}<Attribute Name="{name}" Center="Cell">'
            f"{item(name + '_values', np.full((len(cells), 1), tag))}</Attribute></Grid>"
        )

    (folder / "a.xdmf").write_text(
        '<Xdmf Version="3.0" xmlns:xi="https://www.w3.org/2001/XInclude"><Domain>'
        f'<Grid Name="mesh" GridType="Uniform">{topology("cells", sample.kind, sample.cells)}'
        f'<Geometry GeometryType="{"XYZ"[: sample.points.shape[1]]}">'
        f"{item('x', sample.points)}</Geometry></Grid>"
        f"{tags('walls', FACET[sample.kind], sample.left, 1)}"
        f"{tags('materials', sample.kind, sample.cells[sample.right], 2)}</Domain></Xdmf>"
    )
    return summary(folder / "a.xdmf")


def salome(sample, folder, _):
    mesh = sample.as_meshio("cell_tags")
    mesh.cell_data["cell_tags"] = [-tags for tags in mesh.cell_data["cell_tags"]]
    mesh.cell_tags = {-1: ["Left", "Skin"], -2: ["All", "Right"], -3: ["All"]}
    mesh.write(folder / "a.med")
    return summary(folder / "a.med", "Left", "Right")


def exodus(sample, folder, spelling):
    order = np.argsort(sample.right, kind="stable")
    sample.cells, sample.right = sample.cells[order], sample.right[order]
    cells, sides = np.array(sample.sides(EXODUS_SIDES)).T
    name = {"triangle": "TRI3", "quad": "QUAD4", "tetra": "TETRA", "hexahedron": "HEX8"}[sample.kind]
    points = sample.points
    if spelling == "shell" and points.shape[1] == 2:
        name, points, sides = name.replace("QUAD", "SHELL"), in_3d(points), sides + 2
    arrays = (
        {"coord": points.T}
        if spelling == "HDF5"
        else dict(zip(("coordx", "coordy", "coordz"), points.T, strict=False))
    )
    whole = {"connect1": sample.cells[~sample.right] + 1, "connect2": sample.cells[sample.right] + 1}
    whole |= {"eb_prop1": [30, 2], "ss_prop1": [1], "elem_ss1": cells, "side_ss1": sides}
    whole |= {"ns_prop1": [1], "node_ns1": sample.cells[0] + 1}
    arrays |= {key: np.array(values, dtype=np.int32) for key, values in whole.items()}
    with h5py.File(folder / "a.e", "w") if spelling == "HDF5" else netcdf_file(folder / "a.e", "w") as file:
        for key, values in arrays.items():
            if spelling == "HDF5":
                file.create_dataset(key, data=values).attrs["elem_type"] = np.bytes_(name)
                continue
            for axis, size in enumerate(values.shape):
                file.createDimension(f"{key}_{axis}", size)
            variable = file.createVariable(key, values.dtype, [f"{key}_{k}" for k in range(values.ndim)])
            variable[:], variable.elem_type = values, name
    return summary(folder / "a.e")


def triangle(sample, folder, spelling):
    first, dimension = int(spelling != "from 0"), sample.points.shape[1]

    def listing(suffix, layout, table, last, before=""):
        lines = [[*row, k] for row, k in zip(table.tolist(), last.tolist(), strict=True)]
        text = "".join(f"{i} {' '.join(map(str, line))} # a note\n" for i, line in enumerate(lines, first))
        (folder / f"a.1.{suffix}").write_text(f"# a note\n{before}{len(table)} {layout}\n\n{text}")

    marked = np.isin(np.arange(len(sample.points)), sample.left) * (spelling == "node markers")
    listing("node", f"{dimension} 0 1", sample.points, marked.astype(int))
    listing("ele", f"{dimension + 1} 1", sample.cells + first, np.where(sample.right, 2, 3))
    ones = np.ones(len(sample.left), dtype=int)
    if spelling == "from 0" and dimension == 2:
        listing("poly", "1", sample.left, ones, "0 2 0 1\n")
    elif spelling != "node markers":
        listing("edge" if dimension == 2 else "face", "1", sample.left + first, ones)
    return summary(folder / "a.1.node")


SPELLINGS = {
    gmsh: ["2.2", "4.1"],
    by_meshio: [
        ("a.msh", "gmsh:physical", {"file_format": "gmsh22", "binary": True}),
        ("a.vtu", "material", {}),
        ("a.vtu", "CellEntityIds", {"compression": "lzma"}),
        ("a.vtk", "material", {}),
        ("a.vtk", "material", {"file_format": "vtk42", "binary": False}),
        ("a.xdmf", "name_to_read", {}),
        ("a.xdmf", "name_to_read", {"data_format": "XML"}),
        ("a.mesh", "medit:ref", {}),
        ("a.meshb", "medit:ref", {}),
        ("a.med", "cell_tags", {}),
        ("a.vol", "netgen:index", {}),
    ],
    vtk_pieces: ["vtu", "pvtu", "pvd"],
    abaqus: ["flat", "included", "instance"],
    dolfinx: ["XML", "HDF"],
    salome: ["groups"],
    exodus: ["classic", "HDF5", "shell"],
    triangle: ["from 0", "from 1", "node markers"],
}
