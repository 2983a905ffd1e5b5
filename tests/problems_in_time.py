"""Small problems in time. As a script it prints the mixed method's figures for some of them, as JSON."""

import json

import firedrake as fd
import ufl
from helpers import mesh_named

import dbc_reduced as dbc
from dbc_reduced import t

CN = "crank-nicolson"


def heat(case, amplitude=1):
    mesh = mesh_named("square:3")
    x, y = fd.SpatialCoordinate(mesh)
    readings = [[0.1, 0.3, 0.4, 0.2], [0.55, 0.3, 0.4, -0.1], [1.0, 0.8, 0.6, 0.3]]
    keywords = {
        "one step": {"time": dbc.Time(1, 1, CN, initial_state=0.1, smoothing=0.3)},
        "bounds": {"upper": 0.1 + 0.2 * t, "reference": 0.2 * t, "time": dbc.Time(1, 5, smoothing=0.3)},
        "robin": {"robin": 0.1, "control_norm": "l2", "time": dbc.Time(1, 4, CN, initial_state=0.1)},
        "sensors": {"measurements": readings, "time": dbc.Time(1, 4, CN, final_target=0.3)},
        "nonlinear": {
            "reaction": lambda u: u**3,
            "reference": "fixed",
            "fixed": {"right": t * x / 8},
            "time": dbc.Time(1, 4, CN),
        },
        "actuators": {
            "actuators": [("left", 1), ("top", 1)],
            "convection": {"right": (2 + t, t / 8)},
            "state_upper": 0.05 + t / 20,
            "time": dbc.Time(1, 4, CN),
        },
    }[case]
    target = fd.Constant(amplitude) * (t * x * (1 - y / 2) - 0.35 * ufl.sin(3 * t))
    return dbc.Problem(mesh, target=target, lam=1e-2, **keywords)


def flow(case):
    """Where the bounds meet, no control is free to change that level's net flux."""
    mesh = mesh_named("square:3")
    x, y = fd.SpatialCoordinate(mesh)
    gap = 0.3 * (t - 2 / 3) ** 2
    channel = {"control_on": "bottom", "fixed": {"left": (4 * t * y * (1 - y), 0), "top": (0, 0)}}
    keywords = {
        "closed": {"target": (t * x * y, t * (x - y * y)), "lower": -gap, "upper": gap},
        "zero net flux": {"objective": "dissipation", "zero_net_flux": True, "lower": -gap, "upper": gap}
        | channel,
    }[case]
    return dbc.Problem(mesh, equation="stokes", viscosity=0.1, lam=1e-2, time=dbc.Time(1, 3, CN), **keywords)


def figures():
    problems = [heat("robin"), heat("sensors"), heat("nonlinear"), heat("actuators")]
    problems += [flow("closed"), flow("zero net flux")]
    summaries = [dbc.solve(problem, method="mixed").summary() for problem in problems]
    return [summary[key] for summary in summaries for key in ("converged", "cost", "state_h1", "control_max")]


if __name__ == "__main__":
    found = figures()
    if fd.COMM_WORLD.rank == 0:
        print(json.dumps(found))
