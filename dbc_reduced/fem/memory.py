"""Memory: refusing a problem that will not fit, and saying so plainly when memory runs out all the same."""

import math
import resource
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import psutil
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..errors import InputError, is_out_of_memory
from .parallel import global_count
from .spaces import boundary_nodes, scalar_space

LINEAR_1D = 9  # with it, the estimate meets the 1,100 bytes per cell that Poisson took on interval:400000
SAFE_SHARE = 0.8  # of the memory, for a solver that has a leaner alternative
MOST_CELLS = 2**31 // 16  # PETSc numbers the cells, faces, edges and vertices with 32 bits

# The values of INFOG(1) for an allocation that failed: of real or integer space in the analysis (−5, −7),
# of any space later on (−13), or beyond the limit in ICNTL(23) (−19).
MUMPS_OUT_OF_MEMORY = (-5, -7, -13, -19)
OUT_OF_MEMORY = "out of memory; use a coarser mesh or a lower degree, or allow the process more memory"

PROCESS_FILES = Path("/proc/self")
# The file with a control group's limit, by the type of the file system: version 2, and version 1.
LIMIT_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}

# What Python and the libraries take. Later on, memory that is in use may be free again when it is needed.
_USAGE_AT_IMPORT = psutil.Process().memory_info()


# What a problem needs


@dataclass(frozen=True)
class Footprint:
    """The peak memory of a solve for N unknowns of the state, beside that of the mesh.

    The factors' share is that of nested dissection on a grid that is n unknowns wide: N log n in 2D, and N n
    in 3D. In 1D they have no fill. The coefficients are in bytes, fitted to the peaks that
    docs/guide/install.md lists.

    Attributes:
        fill_2d: In 2D, the memory is fill_2d · N log₂(n²). In 1D it is fill_2d · N · `LINEAR_1D`.
        linear_3d, fill_3d: In 3D, it is (linear_3d · degree + fill_3d · n) N.
    """

    fill_2d: float = 0.0
    linear_3d: float = 0.0
    fill_3d: float = 0.0

    def bytes_for(self, unknowns: float, dimension: int, degree: int, slenderness: float = 1.0) -> float:
        """Return the estimate. The domain is narrower than a square or cube by the factor `slenderness`."""
        if dimension == 1:
            return LINEAR_1D * self.fill_2d * unknowns
        width = max(unknowns ** (1 / dimension) / slenderness, 1)
        if dimension == 2:
            return self.fill_2d * unknowns * math.log2(width**2)
        return (self.linear_3d * degree + self.fill_3d * width) * unknowns


BYTES_PER_CELL = {1: 200, 2: 450, 3: 760}  # of the mesh alone, by dimension
# Poisson's equation by the reduced method, which in 3D takes multigrid. No problem needs less.
LEAST_FOOTPRINT = Footprint(fill_2d=100, linear_3d=1500, fill_3d=0)


def require_room_for_mesh(name: str, cells: int, dimension: int, degree: int, comm: MPI.Comm) -> None:
    """Raise an `InputError` on all ranks if not even Poisson's equation fits on so many simplices."""
    unknowns = cells * degree**dimension / math.factorial(dimension)
    needed = cells * BYTES_PER_CELL[dimension] + LEAST_FOOTPRINT.bytes_for(unknowns, dimension, degree)
    available = available_memory(comm)
    if needed > available or cells > MOST_CELLS:
        raise InputError(
            "mesh",
            f"{name} is too large: its {cells:.3g} cells need about {needed / 1e9:.3g} GB of memory, "
            f"and the limits here are {available / 1e9:.3g} GB and {MOST_CELLS:.3g} cells",
        )


def require_room_for_solve(subject: str, description: str, space: WithGeometry, footprint: Footprint) -> None:
    """Raise an `InputError` about `subject` on all ranks if a solve will not fit.

    Args:
        description: Of the problem, for the message.
        space: That of the state.
    """
    if not _fits(space, footprint, share=1.0):
        needed = _need(space, footprint, slenderness_of(space))
        available = available_memory(space.mesh().comm)
        raise InputError(
            subject,
            f"{description} needs about {needed / 1e9:.3g} GB of memory, and there are "
            f"{available / 1e9:.3g} GB; use a coarser mesh",
        )


def has_room_to_spare(space: WithGeometry, footprint: Footprint) -> bool:
    """Return whether a solve fits even if its estimate is somewhat low. All ranks get the same answer."""
    return _fits(space, footprint, SAFE_SHARE)


def _fits(space: WithGeometry, footprint: Footprint, share: float) -> bool:
    available = share * available_memory(space.mesh().comm)
    return _need(space, footprint) <= available or _need(space, footprint, slenderness_of(space)) <= available


def _need(space: WithGeometry, footprint: Footprint, slenderness: float = 1.0) -> float:
    mesh = space.mesh()
    dimension = mesh.geometric_dimension
    degree = max(space.ufl_element().degree(), 1)
    of_mesh = mesh.comm.allreduce(mesh.cell_set.size) * BYTES_PER_CELL[dimension]
    return of_mesh + footprint.bytes_for(space.dim(), dimension, degree, slenderness)


def slenderness_of(space: WithGeometry) -> float:
    """Return how many times more boundary nodes the space has than a square or cube of as many nodes."""
    scalars = scalar_space(space)
    dimension = space.mesh().geometric_dimension
    of_cube = 2 * dimension * scalars.dim() ** (1 - 1 / dimension)
    return max(global_count(space.mesh().comm, boundary_nodes(scalars)) / of_cube, 1)


# What there is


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
    """Return the bytes that `ulimit -v` and `ulimit -d` leave this process, beside its libraries."""
    mapped = {
        resource.RLIMIT_AS: _USAGE_AT_IMPORT.vms,
        resource.RLIMIT_DATA: getattr(_USAGE_AT_IMPORT, "data", 0),  # only Linux reports it
    }
    room = math.inf
    for kind, used in mapped.items():
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            room = min(room, limit - used)
    return room


def available_memory(comm: MPI.Comm) -> float:
    """Return the bytes that the ranks have for a problem that they share evenly.

    The ranks on one machine share its memory, whereas each process has its own `ulimit`.
    """
    machines = dict(comm.allgather((MPI.Get_processor_name(), machine_memory())))
    libraries = comm.allreduce(_USAGE_AT_IMPORT.rss - getattr(_USAGE_AT_IMPORT, "shared", 0))
    tightest_process = min(comm.allgather(_room_in_process()))
    return max(min(sum(machines.values()) - libraries, comm.size * tightest_process), 0)


# When it runs out


def raise_if_out_of_memory(failure: PETSc.Error | PETSc.PC | int) -> None:
    """Raise a one-line `MemoryError` if a solver failed for lack of memory. Otherwise do nothing.

    Args:
        failure: An error that PETSc raised, a preconditioner whose set-up failed, or MUMPS's INFOG(1).
    """
    if isinstance(failure, PETSc.Error):
        ran_out = _reports_no_memory(failure)
    elif isinstance(failure, PETSc.PC):
        ran_out = _lacked_memory(failure)
    else:
        ran_out = failure in MUMPS_OUT_OF_MEMORY
    if ran_out:
        raise MemoryError(OUT_OF_MEMORY) from None


def _lacked_memory(pc: PETSc.PC) -> bool:
    """PETSc has a reason for that, but does not give it for all of MUMPS's codes."""
    if pc.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY:
        return True
    is_mumps = pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps"
    return is_mumps and pc.getFactorMatrix().getMumpsInfog(1) in MUMPS_OUT_OF_MEMORY


def _reports_no_memory(error: PETSc.Error) -> bool:
    """PETSc has a code for its own allocations. Those of other libraries show only in its message."""
    if is_out_of_memory(error):
        return True
    message = str(error).lower()
    signs = ["out of memory", *(f"infog(1)={code}," for code in MUMPS_OUT_OF_MEMORY)]
    return any(sign in message for sign in signs)


@contextmanager
def plain_memory_errors() -> Iterator[None]:
    """Turn the ways in which libraries run out of memory into one `MemoryError`. Also a decorator."""
    try:
        yield
    except Exception as error:
        if is_out_of_memory(error):
            raise MemoryError(OUT_OF_MEMORY) from error
        if isinstance(error, PETSc.Error):
            raise_if_out_of_memory(error)
        raise
