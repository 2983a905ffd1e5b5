"""One contestant of the benchmark on one mesh, in a process of its own. Prints a JSON list."""

import gc
import json
import resource
import time

from common import ARGUMENTS, dbc, paper_target

# isort: split
import firedrake as fd
import firedrake.adjoint  # lets the stock solve tape its numbers
import numpy as np
import pyadjoint
from firedrake.petsc import PETSc
from petsctools import OptionsManager
from scipy.optimize import Bounds, minimize

from dbc_reduced.reduced.solver_choice import without_zeros

DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky"}
POISSON_SOLVERS = {
    "cholmod": DIRECT | {"pc_factor_mat_solver_type": "cholmod"},
    "mumps": DIRECT | {"pc_factor_mat_solver_type": "mumps"},
    "gamg": {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8},
}


def floor(mesh, solver):
    """A plain Firedrake solve, or one that drops the vanishing couplings as the reduced method does."""
    space = fd.FunctionSpace(mesh, "CG", 1)
    u, v, boundary = fd.TrialFunction(space), fd.TestFunction(space), fd.DirichletBC(space, 0, "on_boundary")
    poisson = fd.inner(fd.grad(u), fd.grad(v)) * fd.dx == paper_target(mesh) * v * fd.dx
    solver, pruned, _ = solver.partition(" without zeros")
    if not pruned:
        fd.solve(poisson, fd.Function(space), boundary, solver_parameters=POISSON_SOLVERS[solver])
        return {}
    ksp = PETSc.KSP().create(mesh.comm)
    ksp.setOperators(matrix := without_zeros(fd.assemble(poisson.lhs, bcs=boundary).petscmat))
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    options = OptionsManager(POISSON_SOLVERS[solver], "floor_")
    options.set_from_options(ksp)
    with options.inserted_options(), fd.assemble(poisson.rhs, bcs=boundary).dat.vec_ro as load:
        ksp.solve(load, load.duplicate())
    return {"converged": ksp.is_converged}


def ours(mesh, lam, lower, **options):
    solution = dbc.solve(dbc.Problem(mesh, target=paper_target(mesh), lam=lam, lower=lower), **options)
    return {"pde_solves": solution.pde_solves, "converged": solution.converged, "cost": solution.cost}


def stock(mesh, lam, lower):
    """A taped `solve` with CHOLMOD, and L-BFGS-B. It is stopped at an H1 error of 1e-6, or when it stalls."""
    started = time.perf_counter()
    exact = dbc.solve(dbc.Problem(mesh, target=paper_target(mesh), lam=lam, lower=lower), tol=1e-10).state
    unpaid = time.perf_counter() - started
    space = exact.function_space()
    g, u, v = fd.Function(space), fd.Function(space), fd.TestFunction(space)
    with pyadjoint.set_working_tape() as tape:
        pyadjoint.continue_annotation()
        boundary = fd.DirichletBC(space, g, "on_boundary")
        laplace = fd.inner(fd.grad(fd.TrialFunction(space)), fd.grad(v)) * fd.dx == fd.Constant(0) * v * fd.dx
        fd.solve(laplace, u, boundary, solver_parameters=POISSON_SOLVERS["cholmod"])
        cost = fd.assemble(((u - paper_target(mesh)) ** 2 + lam * (u**2 + fd.grad(u) ** 2)) / 2 * fd.dx)
        functional = pyadjoint.ReducedFunctional(cost, pyadjoint.Control(g), tape=tape)
        pyadjoint.pause_annotation()
    errors = []

    def value_and_gradient(x):
        g.dat.data[boundary.nodes] = x
        value = float(functional(g))
        errors.append(fd.errornorm(exact, u.block_variable.saved_output, "H1") / fd.norm(exact, "H1"))
        return value, functional.derivative().dat.data_ro[boundary.nodes]

    def stop_when_accurate(intermediate_result):
        if errors[-1] < 1e-6:
            raise StopIteration

    limits = Bounds(-np.inf if lower is None else lower, np.inf)
    arguments = {
        "jac": True,
        "bounds": limits,
        "callback": stop_when_accurate,
        "options": {"ftol": 0, "gtol": 0},
    }
    result = minimize(value_and_gradient, np.zeros(len(boundary.nodes)), method="L-BFGS-B", **arguments)
    return {
        "pde_solves": 2 * len(errors),
        "converged": bool(min(errors) < 1e-6),
        "cost": result.fun,
        "unpaid": unpaid,
    }


def main(contestant, name, cases, repeats):
    run = {
        "floor": floor,
        "pruned floor": floor,
        "reduced": ours,
        "stock": stock,
        "mixed": lambda *case: ours(*case, method="mixed"),
        "untuned mixed": lambda *case: ours(
            *case, method="mixed", solver_parameters={"mat_mumps_icntl_7": 7}
        ),
    }[contestant]
    small = dbc.read_mesh(f"{name.partition(':')[0]}:3")
    for case in cases:
        run(small, *case)  # compiles the kernels
    started = time.perf_counter()
    mesh = dbc.read_mesh(name)
    shared = {"contestant": contestant, "mesh": name, "ranks": mesh.comm.size}
    shared |= {
        "dofs": int(fd.FunctionSpace(mesh, "CG", 1).dim()),
        "mesh_seconds": time.perf_counter() - started,
    }
    rows = []
    for case in cases:
        seconds = []
        for _ in range(repeats):
            gc.collect()
            started = time.perf_counter()
            figures = run(mesh, *case)
            seconds.append(time.perf_counter() - started - figures.pop("unpaid", 0))
        peak = mesh.comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 2**20
        rows.append(shared | {"case": case, "seconds": min(seconds), "peak_gib": peak} | figures)
    if mesh.comm.rank == 0:
        print(json.dumps(rows))


main(*json.loads(ARGUMENTS[0]))
