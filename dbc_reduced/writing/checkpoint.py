"""A `Solution` in a Firedrake checkpoint file, with its other attributes as JSON in one dataset."""

import json
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

import firedrake as fd
import h5py
import numpy as np
from mpi4py import MPI

from ..domain.tags import names_of, set_names
from ..errors import InputError
from ..history import Iteration
from ..isolation import private_tape
from ..parallel import on_root
from ..reading.text import require_file
from ..solution import FIELDS, Solution
from .atomic import staged

FORMAT_VERSION = 1
RECORD = "dbc_reduced"
_SCALARS = [
    "cost",
    "converged",
    "residual",
    "iterations",
    "pde_solves",
    "method",
    "lam",
    "message",
    "seconds",
    "estimate",
    "_penalty",
]


@private_tape()
def save(solution: Solution, path: str | PathLike[str]) -> None:
    path, mesh = Path(path), solution.state.function_space().mesh()
    if on_root(mesh.comm, path.is_dir):
        raise InputError(str(path), "is a directory; give the name of a file")
    record = {
        "mesh": mesh.name,
        "tag_names": names_of(mesh),
        "inputs": list(solution._inputs),
        "history": [asdict(entry) for entry in solution.history],
        "scalars": {name: getattr(solution, name) for name in _SCALARS},
    }

    def append_record(draft: Path) -> None:
        with h5py.File(draft, "a") as file:
            file[RECORD] = np.frombuffer(json.dumps(record).encode(), dtype=np.uint8)
            file[RECORD].attrs["format_version"] = FORMAT_VERSION

    with staged(path.parent, mesh.comm) as scratch:
        with fd.CheckpointFile(str(scratch / path.name), "w", comm=mesh.comm) as checkpoint:
            checkpoint.save_mesh(mesh)
            for name, function in (
                {name: getattr(solution, name) for name in FIELDS} | solution._inputs
            ).items():
                checkpoint.save_function(function, name=name)
        on_root(mesh.comm, lambda: append_record(scratch / path.name))


@private_tape()
def load(path: str | PathLike[str], *, comm: Any = MPI.COMM_WORLD) -> Solution:
    """Read what `Solution.save` wrote, on any number of ranks. The solution comes on a new mesh."""
    record = on_root(comm, lambda: _read_record(Path(path)))
    with fd.CheckpointFile(str(path), "r", comm=comm) as checkpoint:
        mesh = checkpoint.load_mesh(record["mesh"])
        functions = {name: checkpoint.load_function(mesh, name) for name in [*FIELDS, *record["inputs"]]}
    set_names(mesh, record["tag_names"])
    return Solution(
        **{name: functions[name] for name in FIELDS},
        **record["scalars"],
        history=tuple(Iteration(**entry) for entry in record["history"]),
        _inputs={name: functions[name] for name in record["inputs"]},
    )


def _read_record(path: Path) -> dict[str, Any]:
    require_file(path)
    try:
        with h5py.File(path, "r") as file:
            version, text = int(file[RECORD].attrs["format_version"]), file[RECORD][:].tobytes()
    except (OSError, KeyError):
        raise InputError(str(path), "is damaged, or was not written by Solution.save") from None
    if version > FORMAT_VERSION:
        raise InputError(
            str(path),
            f"has format version {version}, and this release reads up to {FORMAT_VERSION}; upgrade it",
        )
    return json.loads(text)
