"""Runs the readers in a process of their own, with limits on its memory and processor time.

A damaged file can make a library crash, loop or allocate without end, and a tiny file can expand through
includes and references. None of that may reach the user's process, or leave the other MPI ranks waiting.

The process is a fresh interpreter and no fork: a fork would share the threads and the pinned memory of MPI.
It loads neither Firedrake nor MPI, and sends one pickled `_Answer` for each file.
"""

import io
import os
import pickle
import resource
import signal
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from ...errors import InputError, printable
from ..inputs import note_input
from .contents import MeshFault, MeshFile
from .formats import read_file, reader_of

# Any file may take the fixed amounts, which suffice for a structured grid of a million cells.
FIXED_MEMORY = 512 * 2**20
FIXED_SECONDS = 5
# The rest grows with the files that are opened, each counted once. The slowest valid files, of thousands of
# tiny pieces, take 2 s per MB. The margins are for compressed files and slow machines.
MEMORY_PER_BYTE = 200
SECONDS_PER_BYTE = 1e-5
SECONDS_PER_FILE = 0.02

_EXPANDS = "it declares more than it holds, or its includes, references or sets multiply"
_NO_MEMORY = (
    f"runs out of memory, of which reading may take {FIXED_MEMORY // 2**20} MiB plus {MEMORY_PER_BYTE} times "
    f"the file's size; unless the machine has less, {_EXPANDS}"
)
_NO_TIME = (
    f"takes more than the limit of {FIXED_SECONDS} s plus {SECONDS_PER_BYTE * 1e6:g} s per MB to read; "
    f"it is damaged, or {_EXPANDS}"
)


@dataclass
class _Answer:
    """The contents of one file or the reason why it is refused, and the files that were opened for it."""

    result: MeshFile | InputError
    opened: list[Path]


def read_guarded(path: Path, tag_paths: Sequence[Path] = ()) -> list[MeshFile]:
    """Return the contents of a mesh file, and then those of each tag file.

    Every file that is opened is announced to `note_input`. Whatever goes wrong is an `InputError`.
    """
    paths = [path, *tag_paths]
    # More threads would only reserve memory.
    settings = {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OMP_NUM_THREADS": "1"}
    settings["OPENBLAS_NUM_THREADS"] = "1"
    command = [sys.executable, "-P", "-c", f"from {__name__} import _serve; _serve()"]
    run = subprocess.run(command, input=pickle.dumps(paths), capture_output=True, env=os.environ | settings)
    answers = io.BytesIO(run.stdout)
    files = []
    for current in paths:
        try:
            answer: _Answer = pickle.load(answers)
        except (EOFError, pickle.UnpicklingError):
            raise InputError(str(current), _cause_of_death(run, current)) from None
        for opened in answer.opened:
            note_input(opened)
        if isinstance(answer.result, InputError):
            raise answer.result
        files.append(answer.result)
    return files


def _cause_of_death(run: subprocess.CompletedProcess[bytes], path: Path) -> str:
    if run.returncode == -signal.SIGXCPU:
        return _NO_TIME
    if run.returncode == -signal.SIGKILL:
        return "could not be read: the reading process was killed, as happens to one that runs out of memory"
    if b"bad_alloc" in run.stderr or b"MemoryError" in run.stderr:
        return _NO_MEMORY
    if run.returncode < 0:
        return f"is not a valid {path.suffix.lower()} file (it crashes the reader); export it again"
    last_words = run.stderr.decode(errors="replace").strip().rpartition("\n")[2]
    return f"could not be read: the reading process failed ({printable(last_words)})"


class _Limits:
    """The limits of this process while it reads one file, counted from what it has used so far."""

    def __init__(self) -> None:
        process = psutil.Process()
        times = process.cpu_times()
        self._memory = process.memory_info().vms + FIXED_MEMORY
        self._seconds = times.user + times.system + FIXED_SECONDS
        self._inherited = {
            kind: resource.getrlimit(kind) for kind in (resource.RLIMIT_AS, resource.RLIMIT_CPU)
        }
        self._counted: set[tuple[int, int]] = set()
        self.opened: dict[Path, None] = {}  # an ordered set

    def admit(self, path: Path) -> None:
        """Record a file that is about to be opened, and widen the limits by its share."""
        self.opened[path.absolute()] = None
        status = path.stat()
        identity = (status.st_dev, status.st_ino)
        if identity in self._counted:
            return
        self._counted.add(identity)
        self._memory += MEMORY_PER_BYTE * status.st_size
        self._seconds += SECONDS_PER_BYTE * status.st_size + SECONDS_PER_FILE
        self._set(resource.RLIMIT_AS, self._memory)
        self._set(resource.RLIMIT_CPU, round(self._seconds))

    def lift(self) -> None:
        """Return to the limits that the process was started with."""
        for kind, limits in self._inherited.items():
            resource.setrlimit(kind, limits)

    def _set(self, kind: int, limit: int) -> None:
        soft, hard = self._inherited[kind]
        if soft == resource.RLIM_INFINITY or limit < soft:
            with suppress(ValueError):  # macOS does not limit the address space
                resource.setrlimit(kind, (limit, hard))


def _answer(path: Path, mesh: MeshFile | None) -> _Answer:
    reader_of(path)  # its libraries are loaded first, so that they do not count
    limits = _Limits()
    result: MeshFile | InputError
    try:
        result = read_file(path, limits.admit, tags_for=mesh)
    except MeshFault as fault:
        result = InputError(str(path), printable(str(fault)))
    except InputError as error:
        result = error
    except MemoryError:
        result = InputError(str(path), _NO_MEMORY)
    finally:
        limits.lift()
    return _Answer(result, list(limits.opened))


def _serve() -> None:
    """Read the files whose paths come on the standard input, up to the first that is refused."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the caller decides what an interrupt means
    signal.signal(signal.SIGXCPU, signal.SIG_DFL)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with os.fdopen(os.dup(sys.stdout.fileno()), "wb") as channel:
        os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # libraries may print
        mesh = None
        for path in pickle.load(sys.stdin.buffer):
            answer = _answer(path, mesh)
            pickle.dump(answer, channel, pickle.HIGHEST_PROTOCOL)
            channel.flush()
            if isinstance(answer.result, InputError):
                return
            mesh = mesh or answer.result
