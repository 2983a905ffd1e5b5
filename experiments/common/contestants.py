"""One contestant on the paper's problem and one mesh, in a process of its own. Prints a JSON list."""

import json
import time

from . import ARGUMENTS, dbc, paper_target
from .timing import best_of

# isort: split
import firedrake as fd
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from dbc_reduced.reduced.solver_choice import without_zeros

from . import stock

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


def by_stock_pyadjoint(mesh, lam, lower):
    """A taped `solve` with CHOLMOD."""
    space, target = fd.FunctionSpace(mesh, "CG", 1), paper_target(mesh)
    g, u, v = fd.Function(space), fd.Function(space), fd.TestFunction(space)

    def tape_cost():
        laplace = fd.inner(fd.grad(fd.TrialFunction(space)), fd.grad(v)) * fd.dx == fd.Constant(0) * v * fd.dx
        fd.solve(
            laplace, u, fd.DirichletBC(space, g, "on_boundary"), solver_parameters=POISSON_SOLVERS["cholmod"]
        )
        return fd.assemble(((u - target) ** 2 + lam * (u**2 + fd.grad(u) ** 2)) / 2 * fd.dx), u

    def reference():
        return dbc.solve(dbc.Problem(mesh, target=target, lam=lam, lower=lower), tol=1e-10).state

    return stock.minimise(tape_cost, g, fd.DirichletBC(space, 0, "on_boundary").nodes, lower, reference)


def main(contestant, name, cases, repeats):
    run = {
        "floor": floor,
        "pruned floor": floor,
        "reduced": ours,
        "stock": by_stock_pyadjoint,
        "mixed": lambda *case: ours(*case, method="mixed"),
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
    rows = [shared | best_of(repeats, run, mesh, case) for case in cases]
    if mesh.comm.rank == 0:
        print(json.dumps(rows))


main(*json.loads(ARGUMENTS[0]))
