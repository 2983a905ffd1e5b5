"""The contestants of benchmark_time.py: heat control with a bound, on the unit square from t = 0 to 1."""

import json
import time

import firedrake as fd
import firedrake.adjoint  # lets the stock solve tape its numbers
import pyadjoint
import ufl

import dbc_reduced as dbc

from . import ARGUMENTS
from .timing import best_of


def target(mesh, t):
    x, y = ufl.SpatialCoordinate(mesh)
    return t * x * (1 - y) - 0.35 * ufl.sin(3 * t)


def reduced(mesh, steps, lam, smoothing, scheme):
    in_time = dbc.Time(end=1, steps=steps, scheme=scheme, smoothing=smoothing)
    solution = dbc.solve(dbc.Problem(mesh, target=target(mesh, dbc.t), lam=lam, lower=-0.02, time=in_time))
    dofs = solution.state.function_space().dim()
    return {"sweeps": solution.pde_solves / steps, "dofs": dofs, "converged": solution.converged}


def heat_step(mesh, steps):
    """The two sides of a backward Euler step, and the state that it starts from."""
    space = fd.FunctionSpace(mesh, "CG", 1)
    trial, test, before = fd.TrialFunction(space), fd.TestFunction(space), fd.Function(space)
    left = (steps * trial * test + fd.inner(fd.grad(trial), fd.grad(test))) * fd.dx
    return left, steps * before * test * fd.dx, before


def forward(mesh, steps):
    """A plain Firedrake run with given boundary values, which factorises once."""
    left, right, before = heat_step(mesh, steps)
    state = fd.Function(before.function_space())
    g = fd.Function(before.function_space())
    condition = fd.DirichletBC(g.function_space(), g, "on_boundary")
    problem = fd.LinearVariationalProblem(left, right, state, bcs=condition, constant_jacobian=True)
    options = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod"}
    solver = fd.LinearVariationalSolver(problem, solver_parameters=options)
    for step in range(1, steps + 1):
        g.assign(step / steps)
        solver.solve()
        before.assign(state)
    return {}


def stock(mesh, steps):
    """One cost and one gradient from a stock tape, of the tracking term alone. Taping is unpaid."""
    started = time.perf_counter()
    left, right, before = heat_step(mesh, steps)
    space = before.function_space()
    controls = [fd.Function(space).assign(1) for _ in range(steps)]
    targets = [
        fd.Function(space).interpolate(target(mesh, fd.Constant(n / steps))) for n in range(1, steps + 1)
    ]
    state = fd.Function(space)
    cost = 0
    with pyadjoint.set_working_tape() as tape:
        pyadjoint.continue_annotation()
        for g, wanted in zip(controls, targets, strict=True):
            # A reused solver would give a wrong gradient by the boundary values.
            fd.solve(left == right, state, bcs=fd.DirichletBC(space, g, "on_boundary"))
            before.assign(state)
            cost += fd.assemble((state - wanted) ** 2 * fd.dx) / (2 * steps)
        functional = pyadjoint.ReducedFunctional(cost, [pyadjoint.Control(g) for g in controls], tape=tape)
        pyadjoint.pause_annotation()
    unpaid = time.perf_counter() - started
    functional(controls)
    functional.derivative()
    return {"unpaid": unpaid}


if __name__ == "__main__":
    contestant, name, cases, repeats = json.loads(ARGUMENTS[0])
    run = {"reduced": reduced, "forward": forward, "stock": stock}[contestant]
    run(dbc.read_mesh("square:4"), 2, *cases[0][1:])  # warms the kernels
    mesh = dbc.read_mesh(name)
    rows = [{"contestant": contestant, "mesh": name} | best_of(repeats, run, mesh, case) for case in cases]
    print(json.dumps(rows))
