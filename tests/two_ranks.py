"""Run by test_parallel.py, on one rank and on two. Prints one JSON object."""

import json
import sys
from pathlib import Path

import firedrake as fd
import numpy as np
from helpers import ROOT, mesh_named, nodal, problem_on, saddle
from inverse_problems import plate, rod

import dbc_reduced as dbc
from dbc_reduced.problem import model_of

comm = fd.COMM_WORLD


def figures(solution):
    summary = solution.summary()
    return [summary[key] for key in ("converged", "cost", "state_h1", "control_max", "dofs", "control_dofs")]


def island():
    """Rank 1 owns the middle of the square, and no boundary node."""
    if comm.size == 1:
        return fd.UnitSquareMesh(8, 8, diagonal="crossed")
    serial = fd.UnitSquareMesh(8, 8, diagonal="crossed", reorder=False, comm=fd.COMM_SELF)
    centres = serial.coordinates.dat.data_ro[serial.coordinates.cell_node_map().values].mean(axis=1)
    inner, cells = abs(centres - 0.5).max(axis=1) < 0.25, serial.cell_closure[:, -1]
    parts = (
        ([(~inner).sum(), inner.sum()], [*cells[~inner], *cells[inner]]) if comm.rank == 0 else ([0, 0], [])
    )
    return fd.UnitSquareMesh(8, 8, diagonal="crossed", distribution_parameters={"partition": parts})


def failure_on_the_last_rank():
    def callback(_):
        if comm.rank == comm.size - 1:
            raise ArithmeticError

    try:
        dbc.solve(problem_on(), callback=callback)
    except ArithmeticError:
        return [comm.allreduce(1) == comm.size]


def both_ways(problem):
    comparison = dbc.compare(problem)
    return [comparison.agree, *figures(comparison.reduced), *figures(comparison.mixed)]


def other_kinds(folder):
    mesh, small = mesh_named("square:8"), mesh_named("square:4")
    x, y = fd.SpatialCoordinate(mesh)
    steps = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    steps.interpolate(0.3 * (fd.conditional(x >= 0.5, 1, 0) + fd.conditional(y >= 0.5, 1, 0)))
    swirl, sensors = (nodal(small, saddle), nodal(small, np.hypot)), np.random.default_rng(0).random((150, 3))
    periodic = dbc.read_mesh(ROOT / "tests/data/inputs/periodic_41.msh")
    return {
        "jumps": problem_on(lower=steps, fixed={"bottom": steps}),
        "nonlinear": problem_on(advection=(3, 1), reaction=lambda u: 10 * u**3, lower=-0.2),
        "limited": problem_on(island(), source=10.0, state_upper=0.3, lower=-0.6),
        "sensors": problem_on(measurements=[*sensors, [1 + 1e-8, 0.5, 0]], control_norm="slobodeckij"),
        "closed flow": problem_on(small, swirl, equation="navier-stokes", viscosity=0.1, lower=-0.1),
        "amplitudes": problem_on(small, swirl, equation="stokes", direction=(1, 2), fixed={"left": 0}),
        "raviart-thomas": problem_on(discretisation="raviart-thomas", control_norm="l2", lower=0),
        "interior-penalty": problem_on(discretisation="interior-penalty", control_norm="l2", lower=0),
        "periodic": problem_on(periodic, lower=0),
        "strip": problem_on(fd.RectangleMesh(60, 2, 30, 1), fixed={"left": 0}),
    }


def engineers_kinds():
    """On the island, rank 1 has no control node. It never has an actuator's amplitude."""
    small = mesh_named("square:4")
    walls = {"convection": {3: (5, 0.2)}, "flux": {2: 1}, "reference": "fixed", "fixed": {1: 0.1}}
    heaters = [((1, 3), 1), (2, 1), (4, 1)]
    channel = {"equation": "stokes", "fixed": {"left": (1, 0)}, "reference": "fixed", "control_on": "bottom"}
    cavity = {"equation": "stokes", "fixed": {"top": (1, 0), "right,bottom": 0}, "reference": "fixed"}
    jets = [("left", (1, 0)), ("left", (nodal(small, np.hypot), 0)), ("left", (0, 1))]
    return {
        "walls": problem_on(island(), **walls),
        "actuators": problem_on(island(), 1.0, actuators=heaters, upper=(0.1, 9, 9), state_upper=0.5),
        "no target": problem_on(island(), None, source=20.0, reference=300, state_upper=301),
        "drag": problem_on(
            small, None, 10, objective="drag", zero_net_flux=True, direction="normal", **channel
        ),
        "jets": problem_on(small, None, 10, objective="drag", actuators=jets, **cavity),
    }


def by_krylov_methods():
    """On the island, rank 1 has no Dirichlet node."""
    small = mesh_named("square:4")
    swirl = (nodal(small, saddle), nodal(small, np.hypot))
    problems = [
        problem_on(small, swirl, equation="stokes", direction=(1, 2), fixed={"left": 0}),
        problem_on(small, swirl, 1, equation="navier-stokes", viscosity=0.1, time=dbc.Time(1, 2)),
        problem_on(island(), advection=(3, 1), time=dbc.Time(0.1, 2)),
    ]
    solutions = [dbc.solve(problem, solver_parameters={"ksp_type": "gmres"}) for problem in problems]
    return [figure for solution in solutions for figure in figures(solution)]


def choices():
    """By a band, in a subspace, and by dense matrices."""
    problems = [
        rod(steps=3, upper=0.9),
        plate("square:40", 3, noise=0.03),
        rod("square:4", 2, control_on="left", control_norm="h1"),
    ]
    found = []
    for solution in map(dbc.solve, problems):
        errors = 0 if solution.amplitudes is None else np.nan_to_num(solution.amplitude_errors).ravel()
        found += [solution.converged, solution.noise, float(np.sum(np.cumsum(errors)))]
    return found


def run(folder):
    bounded, lonely = problem_on(lower=0), problem_on(island(), lower=0)
    partial = problem_on(lower=-0.2, source=1.0, control_on="bottom", fixed={"left": 0.1}, control_norm="l2")
    results = {
        "reduced": figures(dbc.solve(bounded)),
        "lbfgsb": figures(dbc.solve(bounded, optimizer="lbfgsb")),
        "mixed": figures(dbc.solve(bounded, method="mixed")),
        "island": figures(dbc.solve(lonely)) + figures(dbc.solve(lonely, method="mixed")),
        "partial": figures(dbc.solve(partial)) + figures(dbc.solve(partial, method="mixed")),
        "dense": figures(dbc.solve(problem_on(control_norm="slobodeckij", robin=0.1))),
        "warm": figures(dbc.solve(problem_on("square:16", lower=0), initial=dbc.solve(bounded))),
        "adapt": figures(dbc.adapt(problem_on("lshape:2", lower=0), max_dofs=120, uniform=True)[-1]),
        **{name: both_ways(problem) for name, problem in other_kinds(folder).items()},
        **{name: both_ways(problem) for name, problem in engineers_kinds().items()},
        "krylov": by_krylov_methods(),
        "choices": choices(),
        "failure": failure_on_the_last_rank(),
    }
    dbc.solve(bounded).save(folder / f"{comm.size}.h5")
    results["loaded"] = figures(dbc.load(folder / "1.h5"))
    owned = comm.allgather(int(np.count_nonzero(model_of(lonely).equation.boundary.control_nodes)))
    return results, owned


if __name__ == "__main__":
    report = run(Path(sys.argv[1]))
    if comm.rank == 0:
        print(json.dumps(report))
