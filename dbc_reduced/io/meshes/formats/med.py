"""MED, as Salome writes it. Each cell and node has a family, and a family lists the groups that it is in."""

from io import BytesIO
from pathlib import Path

import h5py
import numpy as np

from ..contents import Block, BoundarySet, MeshFault, MeshFile, unsupported_cells
from .numbers import decoded, padded_name

_TYPES = {
    "PO1": "vertex",
    "SE2": "line",
    "SE3": "line3",
    "TR3": "triangle",
    "TR6": "triangle6",
    "QU4": "quad",
}
_TYPES |= {"QU8": "quad8", "QU9": "quad9", "TE4": "tetra", "T10": "tetra10", "HE8": "hexahedron"}
_TYPES |= {"H20": "hexahedron20", "H27": "hexahedron27"}
_HEXAHEDRON27 = [*range(20), 24, 22, 21, 23, 20, 25, 26]


def read(path: Path, data: bytes) -> MeshFile:
    with h5py.File(BytesIO(data), "r") as source:
        meshes = list(source["ENS_MAA"])
        if len(meshes) != 1:
            raise MeshFault(
                f"holds {len(meshes)} meshes ({', '.join(meshes)}); export one to a file of its own"
            )
        head = source["ENS_MAA"][meshes[0]]
        mesh = _only_step(source, head, meshes[0])
        points = mesh["NOE/COO"][()].reshape(int(head.attrs.get("ESP", head.attrs["DIM"])), -1).T
        file, codes = MeshFile(points, []), list(mesh.get("MAI", []))
        families = []
        for code in codes:
            file.blocks.append(block := _block(code, mesh["MAI"][code]))
            families.append(_families(mesh["MAI"][code], len(block.nodes)))
            if "FAM" in mesh["MAI"][code]:
                block.fields["cell_tags"] = families[-1]
        for name, field in source.get("CHA", {}).items():
            _add_field(file, dict(zip(codes, file.blocks, strict=True)), _text(name), field, source)
        file.tag_by_cell_data()  # Salome's families are negative, but a converter's are the tags

        listing = head["FAS"] if "FAS" in head else source.get("FAS", {}).get(meshes[0], {})
        for tag, (name, numbers) in enumerate(_groups(listing, "ELEME").items(), file.free_tag()):
            file.add_group(name, tag, [np.flatnonzero(np.isin(own, numbers)) for own in families])
        of_nodes = _families(mesh["NOE"], len(points))
        for name, numbers in _groups(listing, "NOEUD").items():
            file.sets.append(BoundarySet(name, points=np.flatnonzero(np.isin(of_nodes, numbers))))
        if "FAM" in mesh["NOE"]:
            file.fields["point_tags"] = of_nodes
    return file


def _only_step(source: h5py.File, head: h5py.Group, name: str) -> h5py.Group:
    if head.attrs.get("TYP", 0) != 0:
        raise MeshFault("holds a structured grid; convert it to an unstructured mesh")
    if head.attrs.get("REP", 0) in (1, 2):
        raise MeshFault("has cylindrical or spherical coordinates; export it with Cartesian ones")
    for key, what in {
        "JNT": "joints to other files",
        "EQS": "equivalences, which tie nodes together",
    }.items():
        if len(head.get(key, [])) or len(source.get(key, {}).get(name, [])):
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
    return Block.of(_TYPES[code], nodes[:, _HEXAHEDRON27] if code == "H27" else nodes)


def _families(entities: h5py.Group, count: int) -> np.ndarray:
    return entities["FAM"][()].reshape(count) if "FAM" in entities else np.zeros(count, dtype=int)


def _groups(listing: h5py.Group, kind: str) -> dict[str, list[int]]:
    """The families of each group, in the order of the names."""
    groups: dict[str, list[int]] = {}
    for family in listing.get(kind, {}).values():
        if "GRO" in family:
            characters = np.frombuffer(family["GRO/NOM"][()].tobytes(), dtype=np.uint8)
            for name in characters[: 80 * int(family["GRO"].attrs["NBR"])].reshape(-1, 80):
                groups.setdefault(padded_name(name), []).append(int(family.attrs["NUM"]))
    return dict(sorted(groups.items()))


def _add_field(
    file: MeshFile, blocks: dict[str, Block], name: str, field: h5py.Group, source: h5py.File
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
            if (support != "NOE" and block is None) or any(
                p.attrs.get("NGA", 1) > 1 for p in profiles.values()
            ):
                file.unreadable[label] = "given at Gauss points or at the nodes of each cell"
                continue
            components = int(field.attrs["NCO"])
            values = np.full((len(block.nodes if block else file.points), components), np.nan)
            for profile, part in profiles.items():
                everywhere = profile == "MED_NO_PROFILE_INTERNAL"
                rows = slice(None) if everywhere else source["PROFILS"][profile]["PFL"][()] - 1
                values[rows] = part["CO"][()].reshape(components, -1).T
                if everywhere:  # integers may be tags
                    values = values.astype(part["CO"].dtype)
            (block.fields if block else file.fields)[label] = values


def _text(name: str | bytes) -> str:
    return (decoded(name) if isinstance(name, bytes) else name).strip()
