"""The entry point: turns errors and warnings into single lines and an exit status."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout

from ..errors import ConvergenceWarning, InputError, LinearSolveError, MeshWarning
from ..fem.progress import announce
from .options import parse_arguments
from .progress import Progress


def main(arguments: Sequence[str] | None = None) -> int:
    own_process = arguments is None
    if arguments is None:
        arguments, sys.argv = sys.argv[1:], sys.argv[:1]  # PETSc would read them as its own options
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    try:
        with redirect_stdout(sys.stdout if _speaks() else io.StringIO()):
            command, file, options = parse_arguments(arguments)
        with Progress(_speaks()) as progress:
            announce("loading Firedrake")
            from .commands import run

            with warnings.catch_warnings(), progress.watching_compilers():
                for category in (ConvergenceWarning, MeshWarning):
                    warnings.simplefilter("always", category)
                warnings.filterwarnings("ignore", module="loopy")  # harmless overflows, on hexahedra
                warnings.showwarning = lambda message, *_: _report("warning", message)
                return run(command, file, options, progress)
    except InputError as error:
        _report("error", error)
        if own_process and "h5py" in sys.modules:
            from ..io.saved.draft import leave_if_stuck

            leave_if_stuck(2)
        return 2
    except LinearSolveError as error:
        _report("error", error)
        return 1
    except KeyboardInterrupt:
        _report("error", "interrupted")
        return 130


def _speaks() -> bool:
    """Whether this is rank 0, found without starting MPI."""
    return all(os.environ.get(name, "0") == "0" for name in ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK"))


def _report(kind: str, message: object) -> None:
    if _speaks():
        line = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(message))
        start = "\r\033[K" if sys.stderr.isatty() else ""  # over the progress line
        print(f"{start}dbc-reduced: {kind}: {line}\n", end="", file=sys.stderr, flush=True)  # in one piece
