"""What will not fit is refused, and running out of memory says so."""

import resource

import firedrake as fd
import pytest
from firedrake.petsc import PETSc
from helpers import problem_on
from mpi4py import MPI

import dbc_reduced as dbc
from dbc_reduced.fem import memory
from dbc_reduced.problem import model_of

GB = 10**9


def write_files(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"{text}\n")


@pytest.mark.parametrize(
    ("membership", "mount", "limits"),
    [
        (
            "0::/slurm/job_7/step_0/task_0",
            "/ {} rw shared:4 - cgroup2 cgroup2 rw",
            {
                "slurm/job_7/step_0/task_0/memory.max": "max",
                "slurm/job_7/step_0/memory.max": 2 * GB,
                "slurm/job_7/memory.max": GB,
                "slurm/job_8/memory.max": GB // 2,
            },
        ),
        (
            "5:cpu:/other\n4:memory:/slurm/job_7\n0::/",
            "/ {} rw - cgroup cgroup rw,memory",
            {
                "slurm/job_7/memory.limit_in_bytes": GB,
                "other/memory.limit_in_bytes": GB // 2,
                "memory.limit_in_bytes": 2**63 - 4096,
            },
        ),
        ("4:memory:/docker/a", "/docker/a {} ro - cgroup cgroup rw,memory", {"memory.limit_in_bytes": GB}),
        ("0::/", "/ {} ro - cgroup2 cgroup rw", {"memory.max": GB}),
    ],
    ids=["a job, version 2", "a job, version 1", "a container, version 1", "a container, version 2"],
)
def test_the_tightest_control_group_of_this_process_counts(tmp_path, monkeypatch, membership, mount, limits):
    mounts = f"22 1 8:1 / / rw - ext4 /dev/sda1 rw\n30 22 0:26 {mount.format(tmp_path / 'groups')}"
    write_files(tmp_path, {"cgroup": membership, "mountinfo": mounts})
    write_files(tmp_path / "groups", limits)
    monkeypatch.setattr(memory, "PROCESS_FILES", tmp_path)
    assert memory.machine_memory() == GB
    assert 0 < memory.available_memory(MPI.COMM_SELF) < GB


@pytest.mark.parametrize(("kind", "usage"), [(resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")])
def test_a_ulimit_counts_less_what_the_libraries_take(monkeypatch, kind, usage):
    limits = {kind: getattr(memory._USAGE_AT_IMPORT, usage) + GB}
    monkeypatch.setattr(resource, "getrlimit", lambda asked: (limits.get(asked, resource.RLIM_INFINITY),) * 2)
    assert memory.available_memory(MPI.COMM_SELF) == GB
    with pytest.raises(dbc.InputError, match=r"square:512 is too large: .* 1\.47 GB .* 1 GB"):
        dbc.read_mesh("square:512")


def allow(monkeypatch, size):
    monkeypatch.setattr(memory, "available_memory", lambda comm: size)


@pytest.mark.parametrize(
    ("mesh", "equation", "size", "unknowns"),
    [
        ("cube:3", "stokes", 20e6, "3D flow with 1,029 velocity unknowns"),
        ("square:8", "navier-stokes", 8e6, "2D flow with 1,090 velocity unknowns"),
        ("square:8", "poisson", 0.3e6, "2D problem with 145 unknowns"),
    ],
)
def test_each_method_has_its_own_need(monkeypatch, mesh, equation, size, unknowns):
    problem_on(mesh, 0.0)  # builds the mesh
    allow(monkeypatch, size)
    problem = problem_on(mesh, 0.0, equation=equation)
    with pytest.raises(dbc.InputError, match=f"^method: a {unknowns}, by the mixed method, needs"):
        dbc.solve(problem, method="mixed")
    allow(monkeypatch, size / 10)
    with pytest.raises(dbc.InputError, match=f"^mesh: a {unknowns} needs"):
        problem_on(mesh, 0.0, equation=equation)


def test_a_pipe_s_factors_fit_where_those_of_a_cube_of_as_many_unknowns_do_not(monkeypatch):
    allow(monkeypatch, 100e6)
    cube = problem_on(fd.UnitCubeMesh(7, 7, 7), 0.0, equation="stokes")
    pipe = problem_on(fd.BoxMesh(70, 2, 2, 35, 1, 1), 0.0, equation="stokes")
    assert model_of(pipe).equation.factors_fit and not model_of(cube).equation.factors_fit


def failure_of_a_factorisation(size):
    """MUMPS is allowed 1 MB."""
    space = fd.FunctionSpace(fd.UnitSquareMesh(size, size), "CG", 1)
    factors = PETSc.PC().create()
    factors.setOperators(fd.assemble(fd.TrialFunction(space) * fd.TestFunction(space) * fd.dx).petscmat)
    factors.setType("lu")
    factors.setFactorSolverType("mumps")
    factors.setFactorSetUpSolverType()
    factors.getFactorMatrix().setMumpsIcntl(23, 1)
    factors.setUp()
    return factors


def test_a_solvers_lack_of_memory_is_told_from_its_other_failures():
    starved = failure_of_a_factorisation(100)
    for failure in (starved, starved.getFactorMatrix().getMumpsInfog(1), PETSc.Error(55), -13):
        with pytest.raises(MemoryError, match=r"^out of memory; [^\n]*$"):
            memory.raise_if_out_of_memory(failure)
    for failure in (failure_of_a_factorisation(2), PETSc.Error(71), -10, 0):
        memory.raise_if_out_of_memory(failure)


def test_posing_and_solving_say_that_memory_ran_out(monkeypatch):
    def fail(*arguments, **keywords):
        raise PETSc.Error(55)

    problem = problem_on()
    monkeypatch.setattr(fd, "assemble", fail)
    for action in (lambda: dbc.solve(problem), lambda: problem_on(conductivity=2)):
        with pytest.raises(MemoryError, match=r"^out of memory; [^\n]*$"):
            action()
