"""The XML of legacy FEniCS: meshes, and the markers in them or in files of their own.

Markers give no vertices. They name a cell and one of its facets, or a facet by DOLFIN's own number.
"""

import glob
import re

import numpy as np
from lxml import etree

from ..contents import Block, MeshFault, MeshFile, rows_by_tag, tag_by_cell_data, unsupported_cells
from .parsing import Source, parsed, require_count, whole, xml_root

_KINDS = {"triangle": "triangle", "tetrahedron": "tetra"}
_ANOTHER_MESH = "so its tags are for another mesh"


def read(source: Source) -> MeshFile:
    """Read a mesh with its <domains>, and the cell data that dolfin-convert writes beside it."""
    root = xml_root(source.data)
    mesh = next(root.iter("mesh"), None)
    if mesh is None:
        if root.find(".//mesh_function") is not None or root.find(".//mesh_value_collection") is not None:
            raise MeshFault("holds markers and no mesh; give it as a tag file beside its mesh (--mesh-tags)")
        raise ValueError("it has no <mesh> element")
    shape = mesh.attrib["celltype"]
    if shape not in _KINDS:
        raise unsupported_cells(shape)
    points = _listed(mesh, "vertices", "vertex", list("xyz"[: int(mesh.attrib["dim"])]))
    corners = ["v0", "v1", "v2"] if shape == "triangle" else ["v0", "v1", "v2", "v3"]
    cells = Block.of(_KINDS[shape], whole(_listed(mesh, "cells", shape, corners)))
    cells.fields = _data_beside(source, cells)
    tag_by_cell_data([cells])
    markers = [_collection(element, cells) for element in mesh.iterfind("domains/mesh_value_collection")]
    return MeshFile(points, [cells, *filter(None, markers)])


def read_tags(source: Source, mesh: MeshFile) -> MeshFile:
    """Read a MeshFunction or a MeshValueCollection of the mesh's cells or facets."""
    root = xml_root(source.data)
    if root.find(".//mesh") is not None:
        return read(source)
    dimension = mesh.dimension
    blocks = [block for block in mesh.blocks if block.dimension == dimension]
    if not blocks or blocks[0].vertices.shape[1] != dimension + 1:
        raise MeshFault(f"marks triangles or tetrahedra, {_ANOTHER_MESH}")
    markers = [_collection(element, blocks[0]) for element in root.iter("mesh_value_collection")]
    markers += [_function(element, blocks[0]) for element in root.iterfind(".//mesh_function[@size]")]
    return MeshFile(mesh.points, list(filter(None, markers)))


def _table(parent: etree.ElementBase, tag: str, attributes: list[str]) -> np.ndarray:
    """Return a row for each child, of which there must be as many as the parent's size."""
    words = [child.attrib[name] for child in parent.iterchildren(tag) for name in attributes]
    require_count(f"entries in <{parent.tag}>", int(parent.attrib["size"]), len(words) // len(attributes))
    return parsed(" ".join(words).encode()).reshape(len(words) // len(attributes), len(attributes))


def _indexed(parent: etree.ElementBase, tag: str, attributes: list[str]) -> np.ndarray:
    """As `_table`, in the order of the children's indices."""
    table = _table(parent, tag, ["index", *attributes])
    table = table[np.argsort(table[:, 0], kind="stable")]
    if (table[:, 0] != np.arange(len(table))).any():
        raise ValueError(f"the indices in <{parent.tag}> are not 0, 1, 2 and so on")
    return table[:, 1:]


def _listed(mesh: etree.ElementBase, parent: str, tag: str, attributes: list[str]) -> np.ndarray:
    if mesh.find(parent) is None:
        raise ValueError(f"it has no <{parent}> element")
    return _indexed(mesh.find(parent), tag, attributes)


def _data_beside(source: Source, cells: Block) -> dict[str, np.ndarray]:
    """A file MESH_NAME.xml that lists a value for each cell by its index gives the cell data NAME."""
    stem = source.path.stem
    fields = {}
    for path in sorted(source.path.resolve().parent.glob(f"{glob.escape(stem)}_*.xml")):
        name = path.stem.removeprefix(f"{stem}_")
        if "." in name or not path.is_file():
            continue
        data = source.companion(path).data
        head = re.search(rb"<mesh_function\b[^>]*>", data)
        if not head or not re.search(rb"""\bsize\s*=\s*["']%d["']""" % len(cells.nodes), head[0]):
            continue
        function = xml_root(data).find("mesh_function")
        if int(function.get("dim", cells.dimension)) == cells.dimension and function.get("type") != "bool":
            values = _indexed(function, "entity", ["value"])[:, 0]
            fields[name] = values if function.get("type") in ("float", "double") else whole(values)
    return fields


def _facets(cells: Block) -> np.ndarray:
    """Return the vertices by cell and facet. DOLFIN sorts a cell's vertices, and facet i lacks vertex i."""
    vertices = np.sort(cells.vertices, axis=1)
    return np.stack([np.delete(vertices, k, axis=1) for k in range(vertices.shape[1])], axis=1)


def _marked(dimension: int, vertices: np.ndarray, values: np.ndarray) -> Block:
    block = Block.of({1: "line", 2: "triangle", 3: "tetra"}[dimension], vertices)
    block.tags = rows_by_tag(values)
    return block


def _collection(element: etree.ElementBase, cells: Block) -> Block | None:
    """Return the cells or facets that a <mesh_value_collection> marks, or None for other entities."""
    dimension = int(element.attrib["dim"])
    if dimension not in (cells.dimension, cells.dimension - 1):
        return None
    table = _table(element, "value", ["cell_index", "local_entity", "value"])
    owners, local = whole(table[:, :2]).T
    entities = cells.vertices[:, None] if dimension == cells.dimension else _facets(cells)
    count, per_cell = entities.shape[:2]
    if ((owners < 0) | (owners >= count) | (local < 0) | (local >= per_cell)).any():
        raise MeshFault(f"marks cells or facets that the mesh does not have, {_ANOTHER_MESH}")
    if element.getparent().tag == "mesh_function" and owners.max(initial=-1) != count - 1:
        raise MeshFault(f"has values for {owners.max(initial=-1) + 1} of {count} cells, {_ANOTHER_MESH}")
    vertices = entities[owners, local]
    if len(np.unique(np.column_stack([vertices, table[:, 2]]), axis=0)) > len(np.unique(vertices, axis=0)):
        raise MeshFault(f"gives one facet or cell two values, {_ANOTHER_MESH}")
    return _marked(dimension, vertices, table[:, 2])


def _function(element: etree.ElementBase, cells: Block) -> Block | None:
    """Return the cells or facets that a <mesh_function> marks by index, or None for other entities."""
    dimension = int(element.attrib["dim"])
    if dimension not in (cells.dimension, cells.dimension - 1):
        return None
    values = _indexed(element, "entity", ["value"])[:, 0]
    if dimension == cells.dimension:
        if len(values) != len(cells.nodes):
            raise MeshFault(f"has {len(values)} values for {len(cells.nodes)} cells, {_ANOTHER_MESH}")
        return _marked(dimension, cells.vertices, values)

    listed = _facets(cells).reshape(-1, cells.dimension)
    facets, first, uses = np.unique(listed, axis=0, return_index=True, return_counts=True)
    if len(values) != len(facets):
        raise MeshFault(f"has {len(values)} values for {len(facets)} facets, {_ANOTHER_MESH}")
    # DOLFIN numbers the facets in the order of their vertices. Its early versions numbered them as they met
    # them. The wrong order would scatter the marks, so that fewer of them lie on the boundary.
    distinct, counts = np.unique(values, return_counts=True)
    is_marked = values != distinct[counts.argmax()]
    orders = [np.arange(len(facets)), np.argsort(first)]
    order = max(orders, key=lambda order: np.count_nonzero(uses[order][is_marked] == 1))
    return _marked(dimension, facets[order], values)
