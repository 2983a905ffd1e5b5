"""A `Solution` in a Firedrake checkpoint file, with its other attributes as JSON in one dataset."""

import io
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

import firedrake as fd
import h5py
import numpy as np
from mpi4py import MPI

from ..domain.seams import seams_of, set_seams
from ..domain.tags import names_of, set_names
from ..errors import InputError
from ..history import Iteration
from ..isolation import private_tape
from ..parallel import on_root
from ..reading.text import require_file
from ..solution import FIELDS, Details, Solution, details_of
from .atomic import staged
from .hdf5.draft import drafted
from .hdf5.integrity import require_intact, seal
from .hdf5.packing import packed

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
]


def save(solution: Solution, path: str | PathLike[str]) -> None:
    path, mesh = Path(path), solution.state.function_space().mesh()
    if on_root(mesh.comm, path.is_dir):
        raise InputError(str(path), "is a directory; give the name of a file")
    with staged(path.parent, mesh.comm, subject=path) as scratch:
        write_checkpoint(solution, scratch / path.name)


@private_tape()
def write_checkpoint(solution: Solution, path: Path) -> None:
    """Into a scratch directory that is still empty. A failure is an `OSError` on all ranks."""
    mesh = solution.state.function_space().mesh()
    record = {
        "mesh": mesh.name,
        "tag_names": names_of(mesh),
        "seams": seams_of(mesh),
        "inputs": list(details_of(solution).inputs),
        "history": [asdict(entry) for entry in solution.history],
        "scalars": {name: getattr(solution, name) for name in _SCALARS}
        | {"_penalty": details_of(solution).penalty},
    }
    functions = {name: getattr(solution, name) for name in FIELDS} | details_of(solution).inputs
    with drafted(mesh, functions, path.parent) as draft:
        on_root(mesh.comm, lambda: _write(path, draft, json.dumps(record).encode()))


def _write(path: Path, draft: Path, record: bytes) -> None:
    image = io.BytesIO()
    with _hdf5_errors_as(OSError("its draft does not read back")), packed(draft, image) as copy:
        copy[RECORD] = np.frombuffer(record, dtype=np.uint8)
        copy[RECORD].attrs["format_version"] = FORMAT_VERSION
    with path.open("wb") as file:
        file.write(image.getbuffer())
        file.write(seal(image.getbuffer()))
    with _hdf5_errors_as(OSError("the new file does not read back")):
        if _stored_record(path) != (FORMAT_VERSION, record):
            raise OSError("the record has changed")


@private_tape()
def load(path: str | PathLike[str], *, comm: MPI.Comm = MPI.COMM_WORLD) -> Solution:
    """Read what `Solution.save` wrote, on any number of ranks. The solution comes on a new mesh."""
    record = on_root(comm, lambda: _read_record(Path(path)))
    with _hdf5_errors_as(_damaged(path)):
        with fd.CheckpointFile(str(path), "r", comm=comm) as checkpoint:
            mesh = checkpoint.load_mesh(record["mesh"])
            functions = {name: checkpoint.load_function(mesh, name) for name in [*FIELDS, *record["inputs"]]}
        set_names(mesh, record["tag_names"])
        set_seams(mesh, record.get("seams", []))
        penalty = record["scalars"].pop("_penalty")
        return Solution(
            **{name: functions[name] for name in FIELDS},
            **record["scalars"],
            history=tuple(Iteration(**entry) for entry in record["history"]),
            _details=Details({name: functions[name] for name in record["inputs"]}, penalty),
        )


def _read_record(path: Path) -> dict[str, Any]:
    require_file(path)
    if not os.access(path, os.R_OK):
        raise InputError(str(path), "cannot be read: Permission denied")
    with _hdf5_errors_as(_damaged(path)):
        version, text = _stored_record(path)
        if version <= FORMAT_VERSION:
            return json.loads(text)
    raise InputError(
        str(path), f"has format version {version}, and this release reads up to {FORMAT_VERSION}; upgrade it"
    )


def _stored_record(path: Path) -> tuple[int, bytes]:
    require_intact(path)
    with h5py.File(path, "r") as file:
        return int(file[RECORD].attrs["format_version"]), file[RECORD][:].tobytes()


def _damaged(path: str | PathLike[str]) -> InputError:
    return InputError(str(path), "is damaged, or was not written by Solution.save")


@contextmanager
def _hdf5_errors_as(replacement: Exception) -> Iterator[None]:
    """Damage shows as nearly any error: Firedrake unpickles and evaluates what it finds in the file."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise replacement from error
