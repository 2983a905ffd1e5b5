"""The benchmark 2D-1 of Schäfer and Turek (1996): steady flow past a cylinder at Re = 20."""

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


def uncontrolled(mesh):
    y = fd.SpatialCoordinate(mesh)[1] / HEIGHT
    return dbc.Problem(
        mesh,
        equation="navier-stokes",
        viscosity=VISCOSITY,
        objective="dissipation",
        lam=1,
        control_norm="l2",
        control_on="cylinder",
        lower=0,
        upper=0,
        fixed={"inlet": (6 * MEAN_INFLOW * y * (1 - y), 0), "walls": 0},
    )


def figures(solution):
    """The coefficients 2F/(U²D), and the pressure in front of the cylinder less that behind it."""
    drag, lift = solution.force("cylinder") / (MEAN_INFLOW**2 * RADIUS)
    mesh = solution.pressure.function_space().mesh()
    nodes = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(mesh.coordinates).dat.data_ro
    front, back = (np.linalg.norm(nodes - CENTRE - (x, 0), axis=1).argmin() for x in (-RADIUS, RADIUS))
    pressure = solution.pressure.dat.data_ro
    return {"drag": drag, "lift": lift, "pressure_difference": pressure[front] - pressure[back]}
