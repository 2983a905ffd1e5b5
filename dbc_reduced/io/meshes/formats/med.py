"""MED, as Salome writes it. Each cell and node has a family, and a family lists the groups that it is in."""

from io import BytesIO

import h5py
import numpy as np

from ..contents import (
    Block,
    BlockIndex,
    BoundarySet,
    MeshFault,
    MeshFile,
    restore_gmsh_numbers,
    rows_by_value,
    tag_by_cell_data,
    unsupported_cells,
)
from .parsing import Source, decoded, joined, padded_name

_TYPES = {"PO1": "vertex", "SE2": "line", "SE3": "line3", "TR3": "triangle", "TR6": "triangle6"}
_TYPES |= {"QU4": "quad", "QU8": "quad8", "QU9": "quad9", "TE4": "tetra", "T10": "tetra10"}
_TYPES |= {"HE8": "hexahedron", "H20": "hexahedron20", "H27": "hexahedron27"}
_HEXAHEDRON27 = [*range(20), 24, 22, 21, 23, 20, 25, 26]
_TIES = {"JNT": "joints to other files", "EQS": "equivalences, which tie nodes together"}
NAME_LENGTH = 80  # of a group


def read(source: Source) -> MeshFile:
    """Read the file's only mesh, with its groups and fields."""
    with h5py.File(BytesIO(source.data), "r") as root:
        meshes = list(root["ENS_MAA"])
        if len(meshes) != 1:
            raise MeshFault(
                f"holds {len(meshes)} meshes ({', '.join(meshes)}); export one to a file of its own"
            )
        head = root["ENS_MAA"][meshes[0]]
        mesh = _only_step(root, head, meshes[0])
        points = mesh["NOE/COO"][()].reshape(int(head.attrs.get("ESP", head.attrs["DIM"])), -1).T
        blocks = {code: _block(code, cells) for code, cells in mesh.get("MAI", {}).items()}
        file = MeshFile(points, list(blocks.values()))
        cell_families = joined([_families(mesh["MAI"][code], len(b.nodes)) for code, b in blocks.items()])
        node_families = _families(mesh["NOE"], len(points))
        if "FAM" in mesh["NOE"]:
            file.fields["point_tags"] = node_families
        for name, field in root.get("CHA", {}).items():
            _add_field(file, blocks, decoded(name).strip(), field, root)
        tag_by_cell_data(file.blocks)  # Salome's families are negative, but a converter's are the tags

        listing = head["FAS"] if "FAS" in head else root.get("FAS", {}).get(meshes[0], {})
        index = BlockIndex(file.blocks)
        for tag, (name, cells) in enumerate(
            _groups(listing, "ELEME", cell_families).items(), file.free_tag()
        ):
            file.add_group(name, tag, index.rows(cells))
        for name, nodes in _groups(listing, "NOEUD", node_families).items():
            file.sets.append(BoundarySet(name, points=nodes))
    restore_gmsh_numbers(file)
    return file


def _only_step(root: h5py.File, head: h5py.Group, name: str) -> h5py.Group:
    if head.attrs.get("TYP", 0) != 0:
        raise MeshFault("holds a structured grid; convert it to an unstructured mesh")
    if head.attrs.get("REP", 0) in (1, 2):
        raise MeshFault("has cylindrical or spherical coordinates; export it with Cartesian ones")
    for key, what in _TIES.items():
        if len(head.get(key, [])) or len(root.get(key, {}).get(name, [])):
            raise MeshFault(f"has {what}; export it as one conforming mesh")
    steps = [head] if "NOE" in head else [step for step in head.values() if "NOE" in step or "MAI" in step]
    if len(steps) != 1:
        raise MeshFault(f"has a mesh with {len(steps)} time steps; export one")
    if {"FAC", "ARE"} & set(steps[0]):
        raise MeshFault("has descending connectivity; export it with nodal connectivity")
    return steps[0]


def _block(code: str, cells: h5py.Group) -> Block:
    if code not in _TYPES:
        names = {"PE": "prism (wedge)", "PY": "pyramid", "PO": "polygonal or polyhedral"}
        raise unsupported_cells(f"{names.get(code[:2], 'MED')} {code}")
    if "NOD" not in cells:
        raise MeshFault("has descending connectivity; export it with nodal connectivity")
    nodes = cells["NOD"][()].reshape(-1, int(cells["NOD"].attrs["NBR"])).T - 1
    block = Block.of(_TYPES[code], nodes[:, _HEXAHEDRON27] if code == "H27" else nodes)
    if "FAM" in cells:
        block.fields["cell_tags"] = _families(cells, len(nodes))
    return block


def _families(entities: h5py.Group, count: int) -> np.ndarray:
    return entities["FAM"][()].reshape(count) if "FAM" in entities else np.zeros(count, dtype=int)


def _groups(listing: h5py.Group, kind: str, families: np.ndarray) -> dict[str, np.ndarray]:
    """Return the cells or nodes of each group, in the order of the names. `families` has that of each."""
    members = rows_by_value(families)
    groups: dict[str, list[np.ndarray]] = {}
    for family in listing.get(kind, {}).values():
        if "GRO" in family:
            characters = np.frombuffer(family["GRO/NOM"][()].tobytes(), dtype=np.uint8)
            names = characters[: NAME_LENGTH * int(family["GRO"].attrs["NBR"])].reshape(-1, NAME_LENGTH)
            for name in map(padded_name, names):
                groups.setdefault(name, []).append(members.get(int(family.attrs["NUM"]), joined([])))
    return {name: joined(groups[name]) for name in sorted(groups)}


def _add_field(
    file: MeshFile, blocks: dict[str, Block], name: str, field: h5py.Group, root: h5py.File
) -> None:
    """The last step has the field's name. In a series, each step is also NAME[INDEX] - TIME."""
    steps = sorted(field.values(), key=lambda step: (step.attrs.get("NDT", 0), step.attrs.get("NOR", 0)))
    if not steps or "NDT" not in steps[0].attrs:
        file.unreadable[name] = "a field of MED 2, or one without values"
        return
    named = {f"{name}[{k}] - {step.attrs['PDT']:g}": step for k, step in enumerate(steps) if len(steps) > 1}
    file.steps[name] = len(steps)
    for label, step in (named | {name: steps[-1]}).items():
        for support, profiles in step.items():
            block = blocks.get(support.removeprefix("MAI."))
            at_gauss_points = any(part.attrs.get("NGA", 1) > 1 for part in profiles.values())
            if at_gauss_points or (support != "NOE" and block is None):
                file.unreadable[label] = "given at Gauss points or at the nodes of each cell"
                continue
            components = int(field.attrs["NCO"])
            values = np.full((len(block.nodes if block else file.points), components), np.nan)
            for profile, part in profiles.items():
                everywhere = profile == "MED_NO_PROFILE_INTERNAL"
                rows = slice(None) if everywhere else root["PROFILS"][profile]["PFL"][()] - 1
                values[rows] = part["CO"][()].reshape(components, -1).T
                if everywhere:  # integers may be tags
                    values = values.astype(part["CO"].dtype)
            (block.fields if block else file.fields)[label] = values
