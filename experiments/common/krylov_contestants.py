"""One measurement of the Krylov methods, in a process of its own. Prints a JSON list."""

import json
import time

from . import ARGUMENTS, dbc
from .timing import best_of

# isort: split
import firedrake as fd
from firedrake import div, dx, grad, inner

from dbc_reduced.fem.algebra import flat, padded, times
from dbc_reduced.model.equations.equation import Equation
from dbc_reduced.model.equations.residual import Residual
from dbc_reduced.problem import model_of
from dbc_reduced.reduced.jacobian import Jacobian

ROUTES = {"factors": {"ksp_type": "preonly"}, "krylov": {"ksp_type": "gmres"}}
EQUATIONS = {
    "stokes": {"equation": "stokes"},
    "navier-stokes": {"equation": "navier-stokes", "viscosity": 0.01},
    "advection": {"advection": (10, 5, 3)},
    "strong advection": {"advection": (100, 50, 30), "supg": True},
}
PLAIN_MINRES = {
    "snes_type": "ksponly",
    "mat_type": "aij",
    "ksp_type": "minres",
    "ksp_rtol": 1e-8,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "additive",
    "fieldsplit_ksp_type": "preonly",
    "fieldsplit_0": {
        "pc_type": "python",
        "pc_python_type": "firedrake.P1PC",
        "pmg_mg_levels": {"ksp_type": "chebyshev", "ksp_max_it": 2, "pc_type": "jacobi"},
        "pmg_mg_coarse": {"mat_type": "aij", "ksp_type": "preonly", "pc_type": "gamg"},
    },
    "fieldsplit_1_pc_type": "jacobi",
}


def vortex(mesh):
    """A solenoidal field like that in a cavity, whose lid has the speed 1 at its centre."""
    x, y, z = fd.SpatialCoordinate(mesh)
    stream = 16 * x**2 * (1 - x) ** 2 * (z**3 - z**2) * 4 * y * (1 - y)
    return fd.as_vector([stream.dx(2), 0, -stream.dx(0)])


def problem(mesh, name):
    x, y, z = fd.SpatialCoordinate(mesh)
    target = (x * y, x - y * y, z * x) if "stokes" in name else x * (1 - y) + z
    return dbc.Problem(mesh, target=target, lam=1e-2, **EQUATIONS[name])


def linear_solve(mesh, name):
    """With the Jacobian at the vortex, to the relative residual 1e-12, and then with its transpose."""
    Equation.factors_fit = False  # so that a coarse mesh stores its matrices as leanly as a fine one
    model = model_of(problem(mesh, name))
    equation = model.equation
    field = vortex(mesh) if equation.solenoidal else vortex(mesh)[0]
    w = padded(flat(fd.Function(equation.state_space).interpolate(field)), equation.dofs.size)
    jacobian = Jacobian(Residual(equation, model.matrices), ROUTES["krylov"], ())
    load = times(jacobian.at(w), w * equation.dirichlet)

    before = jacobian.iterations
    started = time.perf_counter()
    jacobian.solve(load)
    iterating = time.perf_counter() - started
    forward = jacobian.iterations - before
    jacobian.solve(load, transposed=True)
    return {
        "dofs": equation.space.dim(),
        "iterations": forward,
        "adjoint_iterations": jacobian.iterations - before - forward,
        "iterating_seconds": iterating,
        "unpaid": time.perf_counter() - started - iterating,
    }


def both_routes(mesh, name):
    posed = problem(mesh, name)
    direct, iterated = (dbc.solve(posed, solver_parameters=route) for route in ROUTES.values())
    return {
        "converged": direct.converged and iterated.converged,
        "distance": fd.norm(direct.state - iterated.state, "H1") / fd.norm(direct.state, "H1"),
    }


def control(mesh, name):
    started = time.process_time()
    solution = dbc.solve(problem(mesh, name), tol=1e-5, solver_parameters=ROUTES["krylov"])
    figures = {key: solution.summary()[key] for key in ("dofs", "pde_solves", "converged", "cost")}
    return figures | {"cpu_seconds": time.process_time() - started}


def plain_forward(mesh, name):
    """Stokes's equation in the cavity by Firedrake alone, to a relative residual of 1e-8."""
    started = time.process_time()
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    w = fd.Function(space)
    u, p = fd.TrialFunctions(space)
    v, q = fd.TestFunctions(space)
    stokes = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    fd.solve(
        fd.action(stokes, w) == 0,
        w,
        fd.DirichletBC(space.sub(0), vortex(mesh), "on_boundary"),
        Jp=(inner(grad(u), grad(v)) + p * q) * dx,
        solver_parameters=PLAIN_MINRES,
    )
    return {"dofs": space.dim(), "cpu_seconds": time.process_time() - started}


def main(contestant, name, equation, repeats):
    run = {each.__name__: each for each in (linear_solve, both_routes, control, plain_forward)}[contestant]
    idle = {}
    if run is not both_routes:  # a coarse mesh compiles the kernels, and shows what the libraries take
        idle = {"idle_gib": best_of(1, run, dbc.read_mesh("cube:3"), [equation])["peak_gib"]}
    mesh = dbc.read_mesh(name)
    row = {"contestant": contestant, "mesh": name, "ranks": mesh.comm.size}
    row |= best_of(repeats, run, mesh, [equation]) | idle
    if mesh.comm.rank == 0:
        print(json.dumps([row]))


main(*json.loads(ARGUMENTS[0]))
