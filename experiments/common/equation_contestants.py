"""One contestant on one of the further problems, in a process of its own. Prints a JSON list."""

import json
from pathlib import Path

from . import ARGUMENTS, dbc, np, paper_target
from .timing import best_of

# isort: split
import firedrake as fd
from firedrake import div, ds, dx, grad, inner

from . import stock

CYLINDER = Path(__file__).parents[2] / "examples/cylinder.msh"
INLET, WALLS, OBSTACLE = 1, 3, 4
LU = {"ksp_type": "preonly", "pc_type": "lu", "mat_type": "aij", "pc_factor_mat_solver_type": "mumps"}
FORWARD_SOLVERS = {
    "mumps": LU,
    "mumps, minimum fill": LU | {"mat_mumps_icntl_7": 2},
    "mumps, symmetric": LU | {"pc_type": "cholesky", "mat_mumps_icntl_7": 2},
    "umfpack": LU | {"pc_factor_mat_solver_type": "umfpack"},
    "gamg": {"ksp_type": "gmres", "pc_type": "gamg", "ksp_rtol": 1e-8},
}


def sensors(count):
    random = np.random.default_rng(0)
    x, y = random.random((2, count))
    return {"measurements": np.column_stack([x, y, x * (1 - y) - 0.35 + 0.01 * random.normal(size=count)])}


def inflow(mesh):
    y = fd.SpatialCoordinate(mesh)[1]
    return fd.as_vector([4 * y * (1 - y), 0])


def cylinder(mesh, equation):
    parts = {"control_on": OBSTACLE, "fixed": {INLET: inflow(mesh), WALLS: 0}, "control_norm": "l2"}
    return {"equation": equation, "viscosity": 0.01, "objective": "dissipation"} | parts


def keywords(name, mesh):
    d, (x, y) = paper_target(mesh), fd.SpatialCoordinate(mesh)
    strip = {"target": d, "control_norm": "seminorm", "observe": x < 10}
    return {
        "poisson": lambda: {"target": d},
        "advection": lambda: {"target": d, "advection": (10, 5)},
        "reaction": lambda: {"target": d, "reaction": lambda u: 100 * u},
        "cubic": lambda: {"target": d, "reaction": lambda u: 10 * u**3},
        "gradients": lambda: {"objective": lambda u: grad(u - d) ** 2 / 2 * dx},
        "boundary values": lambda: {"objective": lambda u: (u - d) ** 2 / 2 * ds},
        "boundary flux": lambda: {
            "objective": lambda u: inner(grad(u - d), fd.FacetNormal(mesh)) ** 2 / 2 * ds
        },
        "30 sensors": lambda: sensors(30),
        "1000 sensors": lambda: sensors(1000),
        "100000 sensors": lambda: sensors(100_000),
        "strip": lambda: strip,
        "strip, one side": lambda: strip | {"control_on": "bottom"},
        "stokes": lambda: {"equation": "stokes", "target": (x * y, x - y * y)},
        "stokes cylinder": lambda: cylinder(mesh, "stokes"),
        "navier-stokes cylinder": lambda: cylinder(mesh, "navier-stokes"),
    }[name]()


def ours(mesh, name, lam, lower, method="reduced"):
    solution = dbc.solve(dbc.Problem(mesh, lam=lam, lower=lower, **keywords(name, mesh)), method=method)
    return {key: solution.summary()[key] for key in ("dofs", "pde_solves", "converged", "cost")}


def taylor_hood(mesh):
    return fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)


def flow_residual(w, viscosity, convection):
    (u, p), (v, q) = fd.split(w), fd.TestFunctions(w.function_space())
    stokes = (viscosity * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    return stokes + inner(grad(u) * u, v) * dx if convection else stokes


def forward(mesh, name, solver):
    """A plain Firedrake solve of the same equation. The closed square gets an outflow in place of a gauge."""
    parameters = FORWARD_SOLVERS[solver] | ({} if "navier" in name else {"snes_type": "ksponly"})
    if name == "advection":
        w = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
        v, walls = fd.TestFunction(w.function_space()), fd.DirichletBC(w.function_space(), 1, "on_boundary")
        residual = (
            inner(grad(w), grad(v)) + (inner(fd.Constant((10, 5)), grad(w)) - paper_target(mesh)) * v
        ) * dx
    else:
        w = fd.Function(taylor_hood(mesh))
        inlet, others = (INLET, (WALLS, OBSTACLE)) if "cylinder" in name else (1, (3, 4))
        velocities = w.function_space().sub(0)
        walls = [fd.DirichletBC(velocities, inflow(mesh), inlet), fd.DirichletBC(velocities, 0, others)]
        residual = flow_residual(w, 0.01 if "cylinder" in name else 1, "navier" in name)
    fd.solve(residual == 0, w, walls, solver_parameters=parameters)
    return {"dofs": w.function_space().dim()}


def by_stock_pyadjoint(mesh, name, lam, lower):
    w = fd.Function(taylor_hood(mesh))
    velocities = w.function_space().sub(0)
    g = fd.Function(velocities.collapse())
    given = [fd.DirichletBC(velocities, inflow(mesh), INLET), fd.DirichletBC(velocities, 0, WALLS)]

    def tape_cost():
        walls = [*given, fd.DirichletBC(velocities, g, OBSTACLE)]
        parameters = FORWARD_SOLVERS["mumps, minimum fill"] | {"snes_rtol": 1e-10, "snes_atol": 1e-12}
        fd.solve(flow_residual(w, 0.01, "navier" in name) == 0, w, walls, solver_parameters=parameters)
        return fd.assemble(0.005 * grad(fd.split(w)[0]) ** 2 * dx + lam / 2 * g**2 * ds(OBSTACLE)), w

    def reference():
        return dbc.solve(dbc.Problem(mesh, lam=lam, **keywords(name, mesh)), tol=1e-10).state

    return stock.minimise(
        tape_cost, g, fd.DirichletBC(g.function_space(), 0, OBSTACLE).nodes, lower, reference
    )


def mesh_named(name, coarse=False):
    family, _, size = name.partition(":")
    if family == "cylinder":
        mesh = dbc.read_mesh(CYLINDER)
        return fd.MeshHierarchy(mesh, int(size))[-1] if int(size) and not coarse else mesh
    return (
        fd.RectangleMesh(300, 3, 100, 1)
        if family == "strip"
        else dbc.read_mesh("square:16" if coarse else name)
    )


def main(contestant, name, cases, repeats):
    run = {
        "forward": forward,
        "reduced": ours,
        "mixed": lambda *case: ours(*case, method="mixed"),
        "stock": by_stock_pyadjoint,
    }[contestant]
    for case in {case[0]: case for case in cases}.values():
        run(mesh_named(name, coarse=True), *case)  # compiles the kernels
    mesh, shared = mesh_named(name), {"contestant": contestant, "mesh": name}
    print(json.dumps([shared | best_of(repeats, run, mesh, case) for case in cases]))


main(*json.loads(ARGUMENTS[0]))
