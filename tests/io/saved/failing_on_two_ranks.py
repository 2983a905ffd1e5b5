"""Run by test_failed_writes.py. Prints what each rank saw as JSON, and then fails to write."""

import json
import os
import resource
import sys
from pathlib import Path

import firedrake as fd
import numpy as np
from kinds import made_of

import dbc_reduced as dbc
from dbc_reduced.cli.main import main
from dbc_reduced.fem import parallel
from dbc_reduced.io.results.samples import sample

earlier, folder = map(Path, sys.argv[1:])
comm = fd.COMM_WORLD


def problem_on(mesh):
    return dbc.Problem(mesh, target=fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(1), lam=1e-2)


def refusal(action):
    try:
        action()
    except dbc.InputError as error:
        return str(error)


def fail(*_, **__):
    raise RuntimeError("Unable to flush")


seen = {}
solution = dbc.solve(problem_on(dbc.read_mesh("square:8")))

limits = resource.getrlimit(resource.RLIMIT_FSIZE)
if comm.rank == 1:
    resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, limits[1]))
seen["limit on one rank"] = refusal(lambda: solution.save(earlier))
resource.setrlimit(resource.RLIMIT_FSIZE, limits)

readlink = os.readlink
if comm.rank == 1:  # as if on another node
    os.readlink = lambda _: "/the/file/of/another/process"
solution.save(folder / "a.h5")
restored = dbc.load(folder / "a.h5").state.dat.data_ro
os.readlink = readlink
seen["restored from a draft on disk"] = np.array_equal(restored, solution.state.dat.data_ro)

no_halo = {"overlap_type": (fd.DistributedMeshOverlapType.NONE, 0)}
seen["no halo"] = refusal(
    lambda: dbc.adapt(problem_on(fd.UnitSquareMesh(4, 4, distribution_parameters=no_halo)))
)

periodic = fd.Function(fd.FunctionSpace(fd.PeriodicRectangleMesh(4, 4, 2, 1, direction="x"), "CG", 1))
samples = sample(made_of(periodic))
seen["periodic cells"] = comm.bcast(
    samples and np.ptp(samples.points[samples.cells], axis=1).max(axis=0).tolist()
)

everything = comm.gather(seen)
if comm.rank == 0:
    print(json.dumps(everything), flush=True)
else:
    parallel.PATIENCE = 0.2
    fd.CheckpointFile.save_function = fail
sys.exit(
    main(
        [
            "solve",
            "--mesh",
            "square:4",
            "--target",
            "x*(1-y)-0.35",
            "--lam",
            "1e-2",
            "--out",
            str(earlier.parent),
        ]
    )
)
