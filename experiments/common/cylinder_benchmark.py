"""The flow past a cylinder of Schäfer and Turek (1996). The default is their case 2D-1, at Re = 20."""

import tempfile
from pathlib import Path

import firedrake as fd
import meshio
import numpy as np
from scipy.spatial import Delaunay

import dbc_reduced as dbc

LENGTH = 2.2
HEIGHT = 0.41
CENTRE = np.array([0.2, 0.2])
RADIUS = 0.05
MEAN_INFLOW = 0.2
VISCOSITY = 1e-3
REFERENCE = {"drag": 5.57953523, "lift": 0.01061895, "pressure_difference": 0.11752017}
TAGS = {"inlet": 1, "outlet": 2, "walls": 3, "cylinder": 4}


def vertices(around):
    """Staggered rings on the cylinder, flatter towards it, inside a grid that widens downstream."""
    turn = 2 * np.pi / around
    t = np.linspace(0, 1, around // 4)
    radii = RADIUS * np.exp((t + t**2) / 2)
    angles = turn * (np.arange(around) + np.arange(len(radii))[:, None] / 2)
    rings = (radii[:, None] * np.exp(1j * angles)).ravel()
    size = radii[-1] * turn
    s = np.linspace(0, 1, round(LENGTH / 2 / size))
    x, y = np.meshgrid(LENGTH * (s + s**3) / 2, np.linspace(0, HEIGHT, round(HEIGHT / size) + 1))
    grid = np.column_stack([x.ravel(), y.ravel()])
    clear = np.linalg.norm(grid - CENTRE, axis=1) > radii[-1] + size / 2
    return np.vstack([CENTRE + np.column_stack([rings.real, rings.imag]), grid[clear]])


def channel(around):
    """Second-order triangles, with this even number of facets on the cylinder. Its vertices come first."""
    points = vertices(around)
    cells = Delaunay(points).simplices
    cells = cells[(cells >= around).any(axis=1)]
    sides = np.sort(cells[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2))
    edges, edge_of, uses = np.unique(sides, axis=0, return_inverse=True, return_counts=True)
    middles = points[edges].mean(axis=1)
    curved = (edges < around).all(axis=1)
    middles[curved] = CENTRE + (middles[curved] - CENTRE) / np.cos(np.pi / around)

    places = {"inlet": middles[:, 0] == 0, "outlet": middles[:, 0] == LENGTH, "cylinder": curved}
    tags = np.select(list(places.values()), [TAGS[name] for name in places], TAGS["walls"])[uses == 1]
    facets = np.column_stack([edges, len(points) + np.arange(len(edges))])[uses == 1]
    cells = np.hstack([cells, len(points) + edge_of.reshape(-1, 3)])
    mesh = meshio.Mesh(
        np.vstack([points, middles]),
        [("line3", facets), ("triangle6", cells)],
        cell_data={key: [tags, np.ones(len(cells), int)] for key in ("gmsh:physical", "gmsh:geometrical")},
        field_data={name: np.array([tag, 1]) for name, tag in TAGS.items()},
    )
    with tempfile.TemporaryDirectory() as folder:
        mesh.write(Path(folder, "channel.msh"), "gmsh22")
        return dbc.read_mesh(Path(folder, "channel.msh"))


def flow(mesh, mean_inflow, **keywords):
    y = fd.SpatialCoordinate(mesh)[1] / HEIGHT
    return dbc.Problem(
        mesh,
        equation="navier-stokes",
        viscosity=VISCOSITY,
        control_norm="l2",
        fixed={"inlet": (6 * mean_inflow * y * (1 - y), 0), "walls": 0},
        **keywords,
    )


def uncontrolled(mesh, mean_inflow=MEAN_INFLOW, time=None):
    at_rest = {"control_on": "cylinder", "lower": 0, "upper": 0}
    return flow(mesh, mean_inflow, objective="dissipation", lam=1, time=time, **at_rest)


def coefficients(solution, speed=MEAN_INFLOW, total=False):
    """Those of drag and lift, 2F/(U²D)."""
    return solution.force("cylinder", total) / (speed**2 * RADIUS)


def pressure_difference(solution):
    """The pressure in front of the cylinder less that behind it."""
    mesh = solution.pressure.function_space().mesh()
    nodes = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(mesh.coordinates).dat.data_ro
    front, back = (np.linalg.norm(nodes - CENTRE - (x, 0), axis=1).argmin() for x in (-RADIUS, RADIUS))
    pressure = solution.pressure.dat.data_ro
    return pressure[front] - pressure[back]


def figures(solution):
    drag, lift = coefficients(solution)
    return {"drag": drag, "lift": lift, "pressure_difference": pressure_difference(solution)}
