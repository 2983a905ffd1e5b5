"""One reader for each file format. Each module has `read(source)`, which returns a `MeshFile`.

The readers run in the process of `guard`, so none of them may import Firedrake or MPI.
"""

import io
import textwrap
import warnings
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from importlib import import_module
from pathlib import Path
from types import ModuleType

from ....errors import InputError
from ...inputs import note_input
from ..contents import MeshFault, MeshFile, tag_by_only_field
from .parsing import Source

# A module is imported only for a file of its own, since some libraries are slow to load.
READERS = {
    "gmsh": (".msh",),
    "abaqus": (".inp",),
    "vtk": (".vtu", ".pvtu", ".pvd", ".vtk"),
    "xdmf": (".xdmf", ".xmf"),
    "dolfin": (".xml",),
    "med": (".med", ".rmed"),
    "exodus": (".e", ".exo", ".ex2", ".g", ".gen"),
    "medit": (".mesh", ".meshb"),
    "netgen": (".vol", ".vol.gz"),
    "triangle": (".node", ".ele"),
}
LONGEST_DETAIL = 200  # characters of a library's message


def reader_of(path: Path) -> ModuleType:
    """Return the module that reads a file of this name."""
    name = path.name.lower()
    module = next((module for module, endings in READERS.items() if name.endswith(endings)), "by_meshio")
    return import_module(f".{module}", __package__)


def read_file(
    path: Path, admit: Callable[[Path], None] = note_input, tags_for: MeshFile | None = None
) -> MeshFile:
    """Read a file in this process, without limits. `guard.read_guarded` is the safe way to call this.

    Args:
        path: The file.
        admit: Called with each file before it is opened.
        tags_for: The mesh, if the file only adds tags to it. A module whose tag files differ from its meshes
            has `read_tags(source, mesh)`.

    Raises:
        MeshFault: The contents cannot be used.
        InputError: The file cannot be opened.
    """
    source = Source.open(path, admit)
    if not source.data or source.data.isspace():
        raise MeshFault("is empty")
    reader = reader_of(path)
    printed = io.StringIO()
    with redirect_stdout(printed), redirect_stderr(printed), warnings.catch_warnings(action="ignore"):
        try:
            file = reader.read(source) if tags_for is None else _read_tags(reader, source, tags_for)
            file.check_shapes()
        except (MeshFault, MemoryError):
            raise
        except InputError as error:
            raise MeshFault(f"needs {error.subject}: {error.cause}") from None
        except Exception as error:  # damaged numbers surface as whatever NumPy or a library raises
            raise _invalid(path, error) from error
    return file


def _read_tags(reader: ModuleType, source: Source, mesh: MeshFile) -> MeshFile:
    file = reader.read_tags(source, mesh) if hasattr(reader, "read_tags") else reader.read(source)
    if not any(block.tags for block in file.blocks):
        tag_by_only_field(file.blocks)
    return file


def _invalid(path: Path, error: Exception) -> MeshFault:
    detail = textwrap.shorten(f"no {error}" if isinstance(error, KeyError) else str(error), LONGEST_DETAIL)
    remark = f" ({detail})" if detail else ""
    return MeshFault(
        f"is not a valid {path.suffix.lower()} file{remark}; it may be cut short, so copy or export it again"
    )
