"""The entry point: turns errors and warnings into single lines and an exit status.

It imports nothing heavy until the options are read, so that --help is quick.
"""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext, redirect_stdout
from dataclasses import dataclass

from ..errors import (
    ConvergenceWarning,
    InputError,
    LinearSolveError,
    MeshWarning,
    NoiseWarning,
    is_out_of_memory,
    printable,
)
from ..fem.progress import announce, deferred_interrupt
from .options import BAD_INPUT, INTERRUPTED, NOT_SOLVED, parse_arguments
from .status_line import StatusLine

# What the launchers of Open MPI, MPICH and Slurm tell a process before it starts MPI.
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK")
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")


@dataclass(frozen=True)
class _Failure:
    message: str
    status: int


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, by default that of the process, and return its exit status."""
    own_process = arguments is None
    if arguments is None:
        arguments = sys.argv[1:]
        del sys.argv[1:]  # PETSc would read them as its own options
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    try:
        return _run(arguments)
    except (Exception, KeyboardInterrupt) as error:
        failure = _as_failure(error)
        if failure is None:
            raise
    _end_the_job_if_alone(failure)
    _report("error", failure.message)
    draft = sys.modules.get("dbc_reduced.io.saved.draft")  # without it, nothing was being saved
    if own_process and draft is not None:
        draft.leave_if_stuck(failure.status)
    return failure.status


def _run(arguments: Sequence[str]) -> int:
    with redirect_stdout(sys.stdout if _is_first_rank() else io.StringIO()):
        command_line = parse_arguments(arguments)
    # One of several ranks must not leave at any moment. It notes Ctrl-C, and they stop together.
    interrupts = deferred_interrupt() if _is_one_of_several() else nullcontext()
    with interrupts, StatusLine(speaks=_is_first_rank()) as status_line:
        announce("loading Firedrake")
        from .commands import run

        with warnings.catch_warnings(), status_line.watching_compilers():
            for category in (ConvergenceWarning, MeshWarning, NoiseWarning):
                warnings.simplefilter("always", category)
            warnings.filterwarnings("ignore", module="loopy")  # harmless overflows, on hexahedra
            warnings.showwarning = lambda message, *_: _report("warning", str(message))
            return run(command_line, status_line)


def _as_failure(error: BaseException) -> _Failure | None:
    """None stands for a fault of the program, which deserves its traceback."""
    if is_out_of_memory(error):
        return _Failure(_out_of_memory_message(error), NOT_SOLVED)
    if isinstance(error, InputError):
        return _Failure(str(error), BAD_INPUT)
    if isinstance(error, LinearSolveError):
        return _Failure(str(error), NOT_SOLVED)
    if isinstance(error, KeyboardInterrupt):
        return _Failure("interrupted", INTERRUPTED)
    return None


def _out_of_memory_message(error: BaseException) -> str:
    """Our own errors and NumPy's say what did not fit. The other libraries give only a trace."""
    detail = str(error).partition("\n")[0] if isinstance(error, MemoryError) else ""
    detail = detail.replace("out of memory", "memory ran out")
    if "memory ran out" in detail:
        return detail
    if detail:
        return f"memory ran out: {detail}"
    return "memory ran out; use a smaller mesh, or give the job more memory"


def _end_the_job_if_alone(failure: _Failure) -> None:
    """The other ranks would wait for ever for one that has failed alone, as when its memory runs out."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not mpi.Is_initialized() or mpi.COMM_WORLD.size == 1:
        return
    from ..fem.parallel import all_have_failed
    from ..io.atomic import discard_unfinished

    if not all_have_failed(mpi.COMM_WORLD):
        _print_line("error", failure.message)
        discard_unfinished()
        mpi.COMM_WORLD.Abort(failure.status)


def _is_first_rank() -> bool:
    return all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES)


def _is_one_of_several() -> bool:
    return any(os.environ.get(name, "1") != "1" for name in _SIZE_VARIABLES)


def _report(kind: str, message: str) -> None:
    if _is_first_rank():
        _print_line(kind, message)


def _print_line(kind: str, message: str) -> None:
    over_status_line = "\r\033[K" if sys.stderr.isatty() else ""
    sys.stderr.write(f"{over_status_line}dbc-reduced: {kind}: {printable(message)}\n")  # in one piece
    sys.stderr.flush()
