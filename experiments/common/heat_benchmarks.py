"""Problems in time with a known answer: three from the literature, and a manufactured optimum."""

import firedrake as fd
import numpy as np
import ufl
from ufl import pi, sin

import dbc_reduced as dbc

t = dbc.t
# What the figures tend to: twice the cost, the cost, and a temperature.
LIMITS = {"betts_campbell": 0.46596, "mittelmann": 6.5318e-4, "nafems": 36.603116}


def rod(cells, length):
    mesh = dbc.read_mesh(f"interval:{cells}", scale=length)
    return mesh, ufl.SpatialCoordinate(mesh)[0]


def betts_campbell(cells, steps):
    """Both ends must keep a rod above a profile that rises and falls. Their cost is our 2J."""
    mesh, x = rod(cells, pi)
    return dbc.Problem(
        mesh,
        target=0,
        lam=1e-3,
        control_norm="l2",
        state_lower=sin(x) * sin(pi * t / 5) - 0.7,
        time=dbc.Time(5, steps, "crank-nicolson"),
    )


def mittelmann(cells, steps):
    """Example 5.2-I: the air at one end must give a rod a final profile."""
    mesh, x = rod(cells, 1)
    return dbc.Problem(
        mesh,
        lam=1e-3,
        control_norm="l2",
        control_on="right",
        robin=1,
        lower=-1,
        upper=1,
        time=dbc.Time(1.58, steps, "crank-nicolson", final_target=(1 - x**2) / 2),
    )


def nafems(cells, steps):
    """Test T3: a steel wall, one of whose faces follows a sine. There is nothing to choose."""
    mesh, _ = rod(cells, 0.1)
    face = 100 * sin(pi * t / 40)
    return dbc.Problem(
        mesh,
        target=0,
        lam=1,
        conductivity=35,
        fixed={"left": 0},
        lower=face,
        upper=face,
        time=dbc.Time(32, steps, "crank-nicolson", capacity=7200 * 440.5),
    )


def nafems_temperature(solution):
    """At x = 0.08 and the end time."""
    mesh = solution.state.function_space().mesh()
    return fd.PointEvaluator(mesh, [[0.08]]).evaluate(solution.state).item()


def optimum(x, time):
    """The manufactured state. It is quadratic in x, so elements of degree 2 leave only the error in time."""
    return x * (1 + x) * sin(pi * time) ** 2 / 2


def manufactured(scheme, steps, lam):
    """A rod that is held at zero on the left, and controlled on the right, up to the time 1.

    Choose u, and an adjoint p that vanishes at both ends and at the end time. The source makes u solve
    ∂ₜu − ∂ₓ²u = f, and the target u + ∂ₜp + ∂ₓ²p makes p its adjoint. g is optimal since ∂ₓp = λg at x = 1.
    """
    mesh, x = rod(4, 1)
    time = ufl.variable(t)
    u = optimum(x, time)
    p = lam * x * (x - 1) * optimum(1, time)
    return dbc.Problem(
        mesh,
        target=u + ufl.diff(p, time) + p.dx(0).dx(0),
        source=ufl.diff(u, time) - u.dx(0).dx(0),
        lam=lam,
        control_norm="l2",
        fixed={"left": 0},
        degree=2,
        time=dbc.Time(1, steps, scheme),
    )


def manufactured_errors(solution):
    """Those of the state in L2 of space and time, and of the control in L2 of time."""
    space = solution.state.function_space()
    x = fd.Function(space).interpolate(ufl.SpatialCoordinate(space.mesh())[0]).dat.data_ro
    mass = fd.assemble(fd.TrialFunction(space) * fd.TestFunction(space) * ufl.dx).petscmat[:, :]
    errors = np.array([solution.at(time).state.dat.data_ro - optimum(x, time) for time in solution.times[1:]])
    step = solution.times[1]
    return {
        "state": np.sqrt(step * np.sum(errors @ mass * errors)),
        "control": np.sqrt(step * np.sum(errors[:, x.argmax()] ** 2)),
    }
