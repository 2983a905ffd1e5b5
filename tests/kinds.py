"""A small problem of each kind that a file must hold. tests/data/solution_v*_*.h5 are their solutions."""

from dataclasses import replace
from functools import cache

import firedrake as fd
import numpy as np
from helpers import ROOT, mesh_named
from mesh_files import gmsh_text, grid

import dbc_reduced as dbc
from dbc_reduced.fem.cells import SHAPES, facets_of
from dbc_reduced.fem.spaces import node_coordinates
from dbc_reduced.io.saved.record import functions_of, is_trace
from dbc_reduced.solution import FIELDS, ControlDetails, Details

KINDS = ["flow", "limit_and_sensors", "raviart-thomas", "interior-penalty", "actuators", "jets", "rod"]
KINDS += ["furnace", "stirring"]
FIRST_VERSIONS = {"actuators": 3, "jets": 3, "rod": 3, "furnace": 4, "stirring": 4}
SENSORS = [[0.5, 0.5, 3.6, 2], [0.905, 0.418, 2.5, 1], [0.18, 0.545, 3, 0.5]]


def problem_in_time(kind):
    t = dbc.t
    if kind == "furnace":
        return dbc.Problem(
            mesh_named("interval:8"),
            target=2 * t,
            lam=1e-2,
            actuators=[("left", 1), ("right", 1)],
            upper=(np.inf, 0.2 + t),
            state_upper=1.7,
            time=dbc.Time(1, 5, initial_state=0.1),
        )
    mesh = mesh_named("square:3")
    _, y = fd.SpatialCoordinate(mesh)
    return dbc.Problem(
        mesh,
        equation="navier-stokes",
        viscosity=0.05,
        objective="dissipation",
        lam=0.1,
        control_on="bottom",
        fixed={"left": (4 * t * y * (1 - y), 0), "top": (0, 0)},
        time=dbc.Time(1, 3, "crank-nicolson"),
    )


def problem_of(kind):
    if FIRST_VERSIONS.get(kind) == 4:
        return problem_in_time(kind)
    if kind == "rod":
        return dbc.Problem(mesh_named("interval:8"), lam=1, flux={"right": 3}, reference=10, state_upper=10)
    mesh = mesh_named("square:6" if kind in ("flow", "jets") else "square:8")
    x, y = fd.SpatialCoordinate(mesh)
    if kind == "actuators":
        actuators = [("left", 1), (("top", "right"), x)]
        return dbc.Problem(
            mesh, target=x * y, observe=x > 0.5, lam=1e-2, actuators=actuators, upper=(np.inf, 0.4)
        )
    if kind == "jets":
        return dbc.Problem(
            mesh,
            equation="navier-stokes",
            viscosity=0.05,
            objective="drag",
            lam=5,
            control_norm="l2",
            fixed={"left": (4 * y * (1 - y), 0), "top": 0},
            actuators=[("bottom", (x, x)), ("bottom", (0, 1))],
        )
    if kind == "flow":
        return dbc.Problem(
            mesh,
            equation="navier-stokes",
            viscosity=0.05,
            objective="vorticity",
            lam=0.5,
            control_on="bottom",
            fixed={"left": (4 * y * (1 - y), 0), "top": 0},
            direction=(0, 1),
            lower=-0.2,
        )
    common = {"lam": 1e-2, "control_norm": "l2"}
    if kind == "limit_and_sensors":
        return dbc.Problem(mesh, target=3, source=20, state_upper=3.5, measurements=SENSORS, **common)
    return dbc.Problem(mesh, target=x * (1 - y) - 0.35, source=3, lower=-0.2, discretisation=kind, **common)


def file_of(kind):
    """Each is of the first format version that could hold it."""
    return ROOT / f"tests/data/solution_v{FIRST_VERSIONS.get(kind, 2)}_{kind}.h5"


@cache
def stored(kind):
    """The solution in tests/data. It takes no solve and hardly a kernel."""
    return dbc.load(file_of(kind))


def made_of(function):
    """A solution whose fields and data all are that function, which takes no solve and no kernel."""
    details = Details(ControlDetails(function, function, function), 0.0, target=function)
    return replace(stored("raviart-thomas"), **dict.fromkeys(FIELDS, function), _details=details)


def by_place(solution):
    """Each function's values in each cell, in an order that no numbering and no partition changes."""
    tables = {}
    for level, time in enumerate([] if solution.times is None else solution.times):
        tables[f"level {level}"] = by_place(solution.at(time))
    for name, function in functions_of(solution).items():
        space = function.function_space()
        nodes = space.cell_node_map().values
        places = node_coordinates(space).dat.data_ro_with_halos[nodes].reshape(*nodes.shape, -1)
        centres = np.broadcast_to(places.mean(axis=1, keepdims=True), places.shape)
        # Two nodes of a cell's trace lie in each vertex, and their facets tell them apart.
        sides = places.reshape(len(nodes), 3, -1, 2).mean(axis=2) if is_trace(function) else centres
        keys = np.dstack([centres, sides.repeat(nodes.shape[1] // sides.shape[1], axis=1), places])
        rows = np.dstack([keys.round(9), function.dat.data_ro_with_halos[nodes]])
        rows = np.concatenate(space.mesh().comm.allgather(rows.reshape(nodes.size, -1)))
        tables[name] = rows[np.lexsort(rows.T[::-1])].tolist()
    return tables


def torus(folder, kind, cells):
    """A unit box with a seam across each axis. Tag 1 is the side y = 0, whose seam opens if it is named."""
    points, filling = grid(cells, kind)
    facets = facets_of(SHAPES[kind], filling)
    side = facets[(points[facets, 1] == 0).all(axis=1)]
    lines = [dimension := points.shape[1]]
    for axis in range(dimension):
        images, sources = (np.flatnonzero(points[:, axis] == value) + 1 for value in (1, 0))
        lines += [f"{dimension - 1} {2 * axis + 2} {2 * axis + 1}", len(images)]
        lines += [f"{image} {source}" for image, source in zip(images, sources, strict=True)]
    blocks = [("line" if dimension == 2 else "triangle", side, [1]), (kind, filling, [1])]
    seams = "\n".join(map(str, ["$Periodic", *lines, "$EndPeriodic\n"]))
    (folder / "torus.msh").write_text(gmsh_text(points, blocks, extra=seams))
    return folder / "torus.msh"
