"""What Firedrake may see of a saved file: only that which we ourselves have it write.

`CheckpointFile` takes a file on trust, in three ways.

- It calls `eval` on the attributes that describe elements, or unpickles another one if they are missing.
  Here they must be present, and match a pattern.
- It unpickles its maps from names to names. Here they are read without unpickling, and pickled anew.
- PETSc reads attributes into buffers for one value, and uses the datasets as indices.
  Here their types and ranges are checked.

The result is a new tree with one mesh and the solution's functions. It lacks whatever else users have added
to the file, so that needs no judging.
"""

import pickle
import pickletools
import posixpath
import re
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from .hdf5 import ROOT, Node, Reader, Tree, Unexpected

_TOPOLOGIES = "/topologies"
_TOPOLOGY_OF_MESH = "firedrake_mesh_name_topology_name_map"
_SPACE_OF_FUNCTION = "firedrake_function_name_function_space_name_map"
_COORDINATE_ELEMENT = "firedrake_coordinate_element_repr"
_FUNCTION_ELEMENT = "firedrake_ufl_element_repr"

_PLAIN_ATTRIBUTES: dict[str, type] = {
    # Firedrake's names of vectors
    "firedrake_coordinates": str,
    "firedrake_vec": str,
    # PETSc's
    "dmplex_storage_version": bytes,
    "petsc_version_git": bytes,
    "coordinateDMName": bytes,
    "coordinatesName": bytes,
    "fieldName": bytes,
    "componentName": bytes,
    "blockSize": np.integer,
    "cell_dim": np.integer,
    "comm_size": np.integer,
    "depth": np.integer,
    "fieldComponents": np.integer,
    "hasConstraints": np.integer,
    "includesConstraints": np.integer,
    "numFields": np.integer,
}


def _element_pattern(families: str) -> re.Pattern[str]:
    """A scalar or vector element of a degree below 20, which FIAT builds in reasonable time."""
    cell = "(interval|triangle|quadrilateral|tetrahedron|hexahedron)"
    scalar = rf"FiniteElement\('({families})', {cell}, 1?\d(, variant='[\w(), ]+')?\)"
    return re.compile(rf"{scalar}|VectorElement\({scalar}, dim=\d{{1,3}}\)", re.ASCII)


_ELEMENTS = {
    _FUNCTION_ELEMENT: _element_pattern("Lagrange|Q|Discontinuous Lagrange|DQ"),
    _COORDINATE_ELEMENT: _element_pattern("[A-Za-z -]+"),  # the user chose this family
}


def allowed_part(file: Reader, mesh_name: str, function_names: Iterable[str]) -> Tree:
    """A checkpoint of that mesh and those functions alone. Raises `Unexpected` if it is not as ours are."""
    _require_only_maps_pickled(file)
    topology_name = _name_map(file, _TOPOLOGIES, _TOPOLOGY_OF_MESH)[mesh_name]
    topology = _joined(_TOPOLOGIES, topology_name)
    mesh = _joined(topology, "firedrake_meshes", mesh_name)
    all_spaces = _name_map(file, mesh, _SPACE_OF_FUNCTION)
    spaces = {name: all_spaces[name] for name in function_names}

    special: dict[str, dict[str, object]] = {
        _TOPOLOGIES: {_TOPOLOGY_OF_MESH: _pickled({mesh_name: topology_name})},
        mesh: {_SPACE_OF_FUNCTION: _pickled(spaces)} | _element(file, mesh, _COORDINATE_ELEMENT),
    }
    paths = {mesh}
    vectors = {file.attributes(mesh)["firedrake_coordinates"]}
    for name, space_name in spaces.items():
        space = _joined(mesh, "firedrake_function_spaces", space_name)
        special[space] = _element(file, space, _FUNCTION_ELEMENT)
        function = _joined(space, "firedrake_functions", name)
        paths.add(function)
        vectors.add(file.attributes(function)["firedrake_vec"])
    paths.update(_paths_of_petsc(file, topology, vectors))

    tree = {}
    for path in _with_ancestors(paths):
        attributes = _plain_attributes(file, path) | special.get(path, {})
        tree[path] = Node(attributes, file.numbers(path) if file.is_dataset(path) else None)
    return tree


def _joined(*parts: str) -> str:
    """As Firedrake joins names, and as HDF5 understands the result."""
    steps = posixpath.join(*parts).split("/")
    return ROOT + "/".join(step for step in steps if step not in ("", "."))


def _below(paths: Iterable[str], group: str) -> list[str]:
    return [path for path in paths if path.startswith(f"{group}/")]


def _children(paths: Iterable[str], group: str) -> list[str]:
    return [path for path in paths if posixpath.dirname(path) == group]


def _with_ancestors(paths: Iterable[str]) -> set[str]:
    found = {ROOT}
    for path in paths:
        while path not in found:
            found.add(path)
            path = posixpath.dirname(path)
    return found


def _paths_of_petsc(file: Reader, topology: str, vectors: set[str]) -> Iterator[str]:
    """The DMPlex with its own coordinates, and the named vectors with their sections."""
    for part in ("topology", "labels", "distributions"):
        yield from _below(file.members, f"{topology}/{part}")
    for dm in _children(file.members, f"{topology}/dms"):
        inside = _below(file.members, dm)
        if not posixpath.basename(dm).startswith("firedrake_dm_"):
            yield from inside
            continue
        datasets = [_joined(dm, "vecs", name, name) for name in vectors]
        present = [path for path in datasets if path in file.members]
        if present:
            yield from [*present, f"{dm}/order", *_below(inside, f"{dm}/section")]


def _plain_attributes(file: Reader, path: str) -> dict[str, object]:
    attributes = file.attributes(path)
    plain = {name: attributes[name] for name in attributes if name in _PLAIN_ATTRIBUTES}
    for name, value in plain.items():
        if not isinstance(value, _PLAIN_ATTRIBUTES[name]):
            raise Unexpected(f"its attribute {name} has the wrong type")
    return plain


def _element(file: Reader, path: str, name: str) -> dict[str, object]:
    """The attribute that Firedrake will evaluate."""
    text = file.attributes(path).get(name)
    if not isinstance(text, str) or not _ELEMENTS[name].fullmatch(text):
        raise Unexpected(f"its attribute {name} describes none of our elements, and could run code")
    return {name: text}


def _require_only_maps_pickled(file: Reader) -> None:
    """Other pickles would be left out of the tree, but the user should know of them."""
    for path in file.members:
        attributes = file.attributes(path)
        for name in attributes:
            if name.startswith("firedrake_") and attributes.get_id(name).dtype.kind == "V":
                _name_map(file, path, name)


def _name_map(file: Reader, path: str, name: str) -> dict[str, str]:
    """A pickled dictionary of strings. Its instructions are only listed, and never carried out."""
    strings: list[str] = []
    memo: list[object] = []
    latest = None
    for instruction, argument, _ in pickletools.genops(file.attributes(path)[name].tobytes()):
        if instruction.name in ("SHORT_BINUNICODE", "BINUNICODE"):
            latest = str(argument)
            strings.append(latest)
        elif instruction.name == "MEMOIZE":
            memo.append(latest)
        elif instruction.name in ("BINGET", "LONG_BINGET") and isinstance(argument, int):
            strings.append(str(memo[argument]))
        elif instruction.name not in ("PROTO", "FRAME", "EMPTY_DICT", "MARK", "SETITEM", "SETITEMS", "STOP"):
            raise Unexpected(f"its attribute {name} is no map of names, and could run code")
    return dict(zip(strings[::2], strings[1::2], strict=True))


def _pickled(names: Mapping[str, str]) -> np.void:
    return np.void(pickle.dumps(dict(names), protocol=4))  # the protocol that `_name_map` reads


def require_indices_in_range(tree: Tree) -> None:
    """PETSc would read and write beyond its arrays, or leave some of their entries unset."""
    arrays = {path: node.values.ravel() for path, node in tree.items() if node.values is not None}
    [topology] = [path for path, node in tree.items() if "coordinateDMName" in node.attributes]
    points = _checked_point_count(arrays, f"{topology}/topology")
    for path in _below(arrays, f"{topology}/labels"):
        _require_within(arrays, path, 0, points)
    for distribution in _children(tree, f"{topology}/distributions"):
        _check_distribution(arrays, distribution, points)
    for dm in _children(tree, f"{topology}/dms"):
        _check_section(arrays, dm, points)


def _require(condition: bool | np.bool_, path: str) -> None:
    if not condition:
        raise Unexpected(f"{path} does not fit the mesh")


def _require_within(arrays: Mapping[str, np.ndarray], path: str, start: int, stop: int) -> None:
    indices = arrays[path]
    _require(indices.dtype.kind == "i" and np.all((start <= indices) & (indices < stop)), path)


def _is_permutation(indices: np.ndarray) -> bool:
    return np.array_equal(np.sort(indices), np.arange(len(indices)))


def _checked_point_count(arrays: Mapping[str, np.ndarray], topology: str) -> int:
    """Vertices, edges, faces and cells are the strata. A point's cone lists points of the stratum below."""
    cone_sizes_by_depth = [(0,), (2,), (3, 4), (4, 6)]
    orientations = 4  # a quadrilateral has as many, and as many again, negative, when it is mirrored
    order = arrays[f"{topology}/permutation"]
    _require(_is_permutation(order), f"{topology}/permutation")
    counts = [0]
    for depth in range(len(order)):
        stratum = f"{topology}/strata/{depth}"
        sizes = arrays[f"{stratum}/cone_sizes"]
        _require(sizes[0] in cone_sizes_by_depth[depth] and np.all(sizes == sizes[0]), stratum)
        _require(sizes.sum() == len(arrays[f"{stratum}/cones"]), stratum)
        _require(sizes.sum() == len(arrays[f"{stratum}/orientations"]), stratum)
        _require_within(arrays, f"{stratum}/cones", 0, counts[-1])
        _require_within(arrays, f"{stratum}/orientations", -orientations, orientations)
        counts.append(len(sizes))
    return sum(counts)


def _check_distribution(arrays: Mapping[str, np.ndarray], distribution: str, points: int) -> None:
    """Each rank that saved has a chart: its points, their owners, and Firedrake's renumbering of them."""
    charts = arrays[f"{distribution}/chart_sizes"]
    _require_within(arrays, f"{distribution}/chart_sizes", 0, points + 1)
    _require_within(arrays, f"{distribution}/owners", 0, len(charts))
    _require_within(arrays, f"{distribution}/global_point_numbers", 0, points)
    for path in _below(arrays, distribution):
        _require(path.endswith("/chart_sizes") or len(arrays[path]) == charts.sum(), path)
    for path in _below(arrays, f"{distribution}/permutations"):
        _require(all(map(_is_permutation, np.split(arrays[path], charts.cumsum()[:-1]))), path)


def _check_section(arrays: Mapping[str, np.ndarray], dm: str, points: int) -> None:
    """For each point in `order`, a section says how many values it has, and where in a vector they start."""
    _require_within(arrays, f"{dm}/order", 0, points)
    counts = arrays[f"{dm}/section/atlasDof"]
    starts = arrays[f"{dm}/section/atlasOff"]
    length = int(counts.sum())
    _require(len(counts) == len(starts) == len(arrays[f"{dm}/order"]), dm)
    _require(np.all((counts >= 0) & (starts >= 0) & (starts <= length - counts)), dm)
    for path in _below(arrays, f"{dm}/vecs"):
        _require(len(arrays[path]) == length, path)
