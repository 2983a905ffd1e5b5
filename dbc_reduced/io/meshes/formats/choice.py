"""Any mesh file as a `MeshFile`."""

import io
import warnings
from contextlib import redirect_stderr, redirect_stdout
from importlib import import_module
from pathlib import Path

from ....errors import InputError
from ...text import read_bytes
from ..contents import MeshFault, MeshFile

# Each module has `read(path, data)`. It is imported only for a file of its own: some libraries are heavy.
READERS = {
    ".gmsh.reader": (".msh",),
    ".abaqus.reader": (".inp",),
    ".vtk.reader": (".vtu", ".pvtu", ".pvd", ".vtk"),
    ".xdmf.reader": (".xdmf", ".xmf"),
    ".med": (".med", ".rmed"),
    ".exodus": (".e", ".exo", ".ex2", ".g", ".gen"),
    ".medit": (".mesh", ".meshb"),
    ".triangle": (".node", ".ele"),
}


def read_file(path: Path) -> MeshFile:
    data, suffix = read_bytes(path), path.suffix.lower()
    if not data.strip():
        raise MeshFault("is empty")
    module = next((name for name, suffixes in READERS.items() if suffix in suffixes), ".others")
    reader = import_module(module, __package__)
    with (
        redirect_stdout(io.StringIO()),
        redirect_stderr(io.StringIO()),
        warnings.catch_warnings(action="ignore"),
    ):
        try:
            return reader.read(path, data)
        except MeshFault:
            raise
        except InputError as error:
            raise MeshFault(f"needs {error.subject}: {error.cause}") from None
        except Exception as error:  # damaged numbers surface as whatever NumPy or a library raises
            detail = f" ({'no ' * isinstance(error, KeyError)}{error})" if str(error) else ""
            raise MeshFault(
                f"is not a valid {suffix} file{detail}; export it again, best as MSH 4.1"
            ) from error
