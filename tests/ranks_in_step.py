"""Run by test_parallel.py on two ranks. Each case once left a rank waiting. Prints what each rank met."""

import json
import signal
import sys
import warnings
from pathlib import Path

import firedrake as fd
from helpers import ROOT, TARGET, problem_on

import dbc_reduced as dbc
from dbc_reduced.cli import settings
from dbc_reduced.cli.main import main
from dbc_reduced.fem import parallel

comm = fd.COMM_WORLD
INPUTS = ROOT / "tests/data/inputs"
SOLVE = f"solve --mesh square:4 {TARGET} --lam 1e-2 --json".split()


def outcome_of(action):
    try:
        return action()
    except BaseException as error:
        return type(error).__name__


class Services:
    def count(self):
        return comm.allreduce(1)

    def fail(self):
        raise StopIteration


def swallowing(services):
    outcome_of(services.fail)
    return services.count()


def stopped_by_its_callback(ranks):
    def callback(entry):
        if entry.iteration == 2:
            raise StopIteration

    problem = problem_on(dbc.read_mesh("square:8", comm=ranks))
    return outcome_of(lambda: dbc.solve(problem, optimizer="lbfgsb", callback=callback).message)


def with_warnings_as_errors(action):
    with warnings.catch_warnings(action="error", category=dbc.MeshWarning):
        return outcome_of(action)


def command_with(before_reading, rank):
    """The command's status, if that rank does something else before it reads the mesh."""

    def read_mesh(*arguments, **keywords):
        if comm.rank == rank:
            before_reading()
        return dbc.read_mesh(*arguments, **keywords)

    settings.read_mesh = read_mesh
    status = main(SOLVE)
    settings.read_mesh = dbc.read_mesh
    return status


def interrupt():
    signal.raise_signal(signal.SIGINT)


def calling_once(action):
    """A reaction that calls the action on rank 1, the first time that it is itself called."""
    pending = [action] if comm.rank == 1 else []

    def reaction(u):
        if pending:
            pending.pop()()
        return u

    return reaction


def run_out_of_memory():
    raise MemoryError


folder = Path(sys.argv[1])
met = {
    "swallowed": parallel.lead(comm, swallowing, Services()),
    "not swallowed": outcome_of(lambda: parallel.lead(comm, lambda services: services.fail(), Services())),
    "callback as on one rank": stopped_by_its_callback(comm) == stopped_by_its_callback(fd.COMM_SELF),
    "warnings": [
        with_warnings_as_errors(lambda: parallel.warn_together(comm, "coarse", dbc.MeshWarning)),
        with_warnings_as_errors(lambda: dbc.read_mesh(INPUTS / "hanging.msh").name),
        with_warnings_as_errors(lambda: problem_on(advection=(1000, 0))),
        with_warnings_as_errors(lambda: problem_on(dbc.read_mesh(INPUTS / "periodic_41.msh"))),
    ],
    "interrupted": [command_with(interrupt, rank) for rank in (0, 1)],
    "interrupted in Problem": outcome_of(lambda: problem_on(reaction=calling_once(interrupt)).lam),
    "input in the way": main([*SOLVE, "--measurements", str(folder / "history.csv"), "--out", str(folder)]),
}
everything = comm.gather(met)
if comm.rank == 0:
    print(json.dumps(everything), flush=True)
comm.Barrier()
parallel.PATIENCE = 0.2
command_with(run_out_of_memory, rank=1)
