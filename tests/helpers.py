"""Problems and measures that many tests share. Data come as Functions, so that they share kernels too."""

import os
import subprocess
import sys
from functools import cache
from pathlib import Path

import firedrake as fd
import numpy as np

import dbc_reduced as dbc
from dbc_reduced.solution import details_of

ROOT = Path(__file__).parents[1]
TARGET = "--target x*(1-y)-0.35"

mesh_named = cache(dbc.read_mesh)


def nodal(mesh, formula, degree=1):
    """The interpolant of a NumPy formula in the coordinates."""
    points = mesh.coordinates
    if points.ufl_element().degree() != degree:
        points = fd.Function(fd.VectorFunctionSpace(mesh, "CG", degree)).interpolate(points)
    function = fd.Function(fd.FunctionSpace(mesh, "CG", degree))
    function.dat.data[:] = formula(*points.dat.data_ro.T)
    return function


def saddle(x, y, z=0):
    return x * (1 - y) - 0.35 + 0.3 * z


def problem_on(mesh="square:8", target=saddle, lam=1e-2, **keywords):
    mesh = mesh_named(mesh) if isinstance(mesh, str) else mesh
    return dbc.Problem(mesh, target=nodal(mesh, target) if callable(target) else target, lam=lam, **keywords)


def moved(mesh, mapping):
    mesh.coordinates.dat.data[:] = np.column_stack(mapping(*mesh.coordinates.dat.data_ro.T))
    return mesh


def distance(ours, theirs):
    """The relative H1 distance of two states."""
    gap = fd.Function(theirs.state.function_space()).assign(ours.state - theirs.state)
    return fd.norm(gap, "H1") / fd.norm(theirs.state, "H1")


def boundary_nodes(solution):
    return fd.DirichletBC(solution.state.function_space(), 0, "on_boundary").nodes


def python(*arguments, ranks=1, **keywords):
    """A new process, which must not take this one's MPI variables for its own."""
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith(("OMPI_", "PMIX_"))
    }
    environment |= {
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "OMPI_MCA_btl": "^tcp",  # one node needs no network, and Open MPI 5 warns if it finds none
    }
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=900, **keywords)


def factorisation(solution):
    return details_of(solution).factorisations[0]
