"""Memory: refusing a problem that will not fit, and saying so plainly when memory runs out all the same."""

import resource
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath

import psutil
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..errors import InputError

GIB = 2**30

# The peak memory for building a mesh and solving Poisson's equation on it at degree 1, by dimension.
BYTES_PER_CELL = {2: 1400, 3: 1400}
MOST_CELLS = 2**31 // 16  # PETSc numbers the cells, faces, edges and vertices with 32 bits

PETSC_OUT_OF_MEMORY = 55  # PETSC_ERR_MEM
# The values of INFOG(1) for an allocation that failed: of real or integer space in the analysis (−5, −7),
# of any space later on (−13), or beyond the limit in ICNTL(23) (−19).
MUMPS_OUT_OF_MEMORY = (-5, -7, -13, -19)
OUT_OF_MEMORY = "out of memory; use a coarser mesh or a lower degree, or allow the process more memory"

PROCESS_FILES = Path("/proc/self")
# The file with a control group's limit, by the type of the file system: version 2, and version 1.
LIMIT_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}


def machine_memory() -> int:
    """Return the machine's memory in bytes, or the limit of this process's container or job if it is less."""
    return min([psutil.virtual_memory().total, *_control_group_limits()])


def _control_group_limits() -> Iterator[int]:
    """Yield the limits of this process's control group and of its ancestors, all of which bind it."""
    for folder, file_name in _control_group_folders():
        with suppress(OSError, ValueError):  # a group without a limit has no file, or the word "max" in it
            yield int((folder / file_name).read_text())


def _control_group_folders() -> Iterator[tuple[Path, str]]:
    """Yield each group's folder with the name of its limit's file. See the manual pages cgroups and proc."""
    try:
        memberships = (PROCESS_FILES / "cgroup").read_text(errors="surrogateescape").splitlines()
        mounts = (PROCESS_FILES / "mountinfo").read_text(errors="surrogateescape").splitlines()
    except OSError:  # not Linux
        return
    groups = {}
    for line in memberships:
        _, controllers, path = line.split(":", 2)
        if not controllers:
            groups["cgroup2"] = PurePosixPath(path)
        elif "memory" in controllers.split(","):
            groups["cgroup"] = PurePosixPath(path)
    for line in mounts:
        where, _, what = line.partition(" - ")
        mounted_group, mount_point = where.split(" ")[3:5]
        file_system = what.split(" ")[0]
        if file_system not in groups:
            continue
        # A container mounts only its own branch of the tree.
        group = groups[file_system]
        inside = group.relative_to(mounted_group) if group.is_relative_to(mounted_group) else PurePosixPath()
        for ancestor in (inside, *inside.parents):
            yield Path(mount_point, ancestor), LIMIT_FILES[file_system]


def _room_in_process() -> float:
    """Return the bytes that `ulimit -v` and `ulimit -d` leave this process, beyond what it has mapped."""
    usage = psutil.Process().memory_info()
    mapped = {resource.RLIMIT_AS: usage.vms, resource.RLIMIT_DATA: getattr(usage, "data", 0)}
    room = float("inf")
    for kind, used in mapped.items():
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            room = min(room, max(limit - used, 0))
    return room


def available_memory(comm: MPI.Comm) -> float:
    """Return the bytes that the ranks can use for a problem that they share evenly.

    The ranks on one machine share its memory, whereas each process has its own `ulimit`.
    """
    machines = dict(comm.allgather((MPI.Get_processor_name(), machine_memory())))
    tightest_process = min(comm.allgather(_room_in_process()))
    return min(sum(machines.values()), comm.size * tightest_process)


def require_room_for_mesh(name: str, cells: int, dimension: int, degree: int, comm: MPI.Comm) -> None:
    """Raise an `InputError` on all ranks if not even the simplest problem fits on a mesh of this size."""
    needed = cells * BYTES_PER_CELL[dimension] * degree**dimension
    available = available_memory(comm)
    if needed > available or cells > MOST_CELLS:
        raise InputError(
            "mesh",
            f"{name} is too large: its {cells:.3g} cells need about {needed / 1e9:.3g} GB of memory, "
            f"and the limits here are {available / 1e9:.3g} GB and {MOST_CELLS:.3g} cells",
        )


def raise_if_out_of_memory(failure: PETSc.Error | PETSc.PC | int) -> None:
    """Raise a one-line `MemoryError` if a solver failed for lack of memory. Otherwise do nothing.

    Args:
        failure: An error that PETSc raised, a preconditioner whose set-up failed, or MUMPS's INFOG(1).
    """
    if isinstance(failure, PETSc.Error):
        ran_out = _reports_no_memory(failure)
    elif isinstance(failure, PETSc.PC):
        ran_out = failure.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY
    else:
        ran_out = failure in MUMPS_OUT_OF_MEMORY
    if ran_out:
        raise MemoryError(OUT_OF_MEMORY) from None


def _reports_no_memory(error: PETSc.Error) -> bool:
    """PETSc has a code for its own allocations. Those of other libraries show only in its message."""
    if error.ierr == PETSC_OUT_OF_MEMORY:
        return True
    message = str(error).lower()
    signs = ["out of memory", *(f"infog(1)={code}," for code in MUMPS_OUT_OF_MEMORY)]
    return any(sign in message for sign in signs)


@contextmanager
def plain_memory_errors() -> Iterator[None]:
    """Turn the ways in which libraries run out of memory into one `MemoryError`. Also a decorator."""
    try:
        yield
    except PETSc.Error as error:
        raise_if_out_of_memory(error)
        raise
    except MemoryError as error:
        raise MemoryError(OUT_OF_MEMORY) from error
