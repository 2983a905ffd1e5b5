"""Small inverse problems on seeded data, and a dense Gauss–Newton Hessian to check their answers against."""

from dataclasses import dataclass, replace

import numpy as np
from helpers import mesh_named, nodal
from scipy import linalg

import dbc_reduced as dbc
from dbc_reduced.fem.tape import private_tape
from dbc_reduced.problem import model_of
from dbc_reduced.reduced.constraints import StateBound
from dbc_reduced.reduced.method import functional_of
from dbc_reduced.solution import details_of
from dbc_reduced.starting import starting_control

NOISE = 0.02


def plate(mesh="square:8", count=25, **keywords):
    """Scattered readings of a harmonic function."""
    random = np.random.default_rng(1)
    x, y = random.uniform(0.05, 0.95, (2, count))
    weights = random.uniform(0.5, 2, count)
    values = 1 + x * x - y * y + 0.2 * x * y + random.normal(size=count) * NOISE / np.sqrt(weights)
    readings = np.column_stack([x, y, values, weights])
    return dbc.Problem(mesh_named(mesh), **{"measurements": readings, "lam": "auto"} | keywords)


def plate_with_actuators(**keywords):
    mesh = mesh_named("square:8")
    shapes = [lambda x, y: 1 + 0 * x, lambda x, y: x * x, lambda x, y: y * y, lambda x, y: x * y]
    sides = ["left", "right", "bottom", "top"]
    return plate(actuators=[(sides, nodal(mesh, shape)) for shape in shapes], **keywords)


def wave(t, x):
    """It solves the heat equation, and is 0 at t = 0 and flat at x = 1."""
    modes = np.pi * (np.arange(50)[:, None] + 0.5)
    history = (modes**2 * np.cos(4 * t) + 4 * np.sin(4 * t) - modes**2 * np.exp(-(modes**2) * t)) / (
        modes**4 + 16
    )
    return np.sin(4 * t) - (8 / modes * np.sin(modes * x) * history).sum(axis=0)


def rod(mesh="interval:10", steps=12, smoothing=0.2, scheme="crank-nicolson", **keywords):
    """Two sensors behind an end whose temperature is sin 4t. They read between the levels."""
    mesh = mesh_named(mesh)
    random = np.random.default_rng(2)
    t, x = (grid.ravel() for grid in np.meshgrid(np.linspace(0.03, 1, 20), [0.15, 0.4]))
    weights = random.uniform(0.5, 2, len(t))
    values = wave(t, x) + random.normal(size=len(t)) * NOISE / np.sqrt(weights)
    across = [0.3 + x] * (mesh.geometric_dimension - 1)
    given = {
        "measurements": np.column_stack([t, x, *across, values, weights]),
        "lam": "auto",
        "control_norm": "l2",
    }
    if "control_on" not in keywords:
        given["actuators"] = [("left", 1)]
    return dbc.Problem(mesh, time=dbc.Time(1, steps, scheme, smoothing=smoothing), **given | keywords)


@dataclass
class Dense:
    """R, γ and the diagonal of H⁻¹ at the optimum for one λ."""

    squares: float
    gamma: float
    variances: np.ndarray
    count: int

    @property
    def score(self):
        return self.squares / (self.count - 1.4 * self.gamma) ** 2


def dense(problem, lam):
    """From the tape's Hessian actions. They are Gauss and Newton's where the readings are fitted exactly."""
    problem = replace(problem, lam=lam, noise=None)
    solution = dbc.solve(problem, tol=1e-9)
    readings = details_of(solution).readings
    sensors = readings.sensors
    with private_tape():
        model = model_of(problem)
        x = starting_control(model, solution)
        if solution.amplitudes is not None:
            x = solution.amplitudes.ravel()
        hessians = []
        for factor in (1, 2):
            fitted = replace(sensors, values=readings.fitted, weights=factor * sensors.weights)
            functional = functional_of(model_of(replace(problem, measurements=fitted)), {}, (), 1e-8)
            hessians.append(np.array([functional.hessian_action(x, {}, unit) for unit in np.eye(len(x))]))
        free = (model.control.lower < x) & (x < model.control.upper)
        rows = list(np.eye(len(x))[~free])
        if solution.state_multiplier is not None:
            levels = details_of(solution).levels
            multiplier = (
                solution.state_multiplier.dat.data_ro
                if levels is None
                else np.ravel(levels.values["state_multiplier"])
            )
            held = [StateBound(int(node), True) for node in np.flatnonzero(multiplier)]
            rows += list(functional.constraint_gradients(x, held))
    basis = linalg.null_space(np.array(rows), 1e-9) if rows else np.eye(len(x))
    inverse = basis @ np.linalg.inv(basis.T @ hessians[0] @ basis) @ basis.T
    return Dense(
        sensors.weights @ readings.differences**2,
        np.trace(inverse @ (hessians[1] - hessians[0])),
        np.where(free, inverse.diagonal(), np.nan),
        np.count_nonzero(sensors.weights),
    )
