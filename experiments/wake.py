"""The cylinder's wake at Re = 100, calmed by two jets: one blows what the other sucks.

The setting follows Rabault and others (2019), J. Fluid Mech. 865, with wider jets for the coarse mesh.
The shedding flow is saved in the result directory, and a later run starts from that file.
"""

from itertools import pairwise

import numpy as np
from common import converged, dbc, options, panels, report, save, ufl
from common.cylinder_benchmark import CENTRE, RADIUS, channel, coefficients, flow, uncontrolled

SPEED = 1  # the mean inflow
AROUND = 24  # facets on the cylinder
STEP = 0.025  # the period of the shedding is about 0.37
JET_WIDTH = np.pi / 6  # an angle
FASTEST_JET = 1.0
TOL = 1e-3
MOST_ITERATIONS = 15  # each iterate is a schedule whose drag is real, be it optimal or not
AFTERMATH = 1.0  # for so long the flow is followed beyond the horizon, with the jets off


def stepping(duration, start):
    return dbc.Time(duration, round(duration / STEP), "crank-nicolson", initial_state=start)


def shedding(mesh, path):
    """The flow after a turn of the cylinder has set off the vortex street, and that has become periodic."""
    if not path.exists():
        steady = converged(dbc.solve(uncontrolled(mesh, SPEED)))
        turn = ufl.conditional(ufl.lt(dbc.t, 0.2), ufl.sin(ufl.pi * dbc.t / 0.2) ** 2, 0)
        turning = {"control_on": "cylinder", "direction": "tangent", "lower": turn, "upper": turn}
        problem = flow(mesh, SPEED, objective="drag", lam=1, time=stepping(3.5, steady), **turning)
        converged(dbc.solve(problem)).at(3.5).save(path)
    return dbc.load(path)


def jets(mesh):
    """Radial, with a cosine profile around each pole. The upper one blows while the lower one sucks."""
    radial = (ufl.SpatialCoordinate(mesh) - ufl.as_vector(CENTRE)) / RADIUS
    angle = ufl.atan2(radial[0], abs(radial[1]))  # from the nearer pole
    profile = ufl.conditional(ufl.lt(abs(angle), JET_WIDTH / 2), ufl.cos(ufl.pi * angle / JET_WIDTH), 0)
    return profile * ufl.sign(radial[1]) * radial


def forces(solution):
    """The coefficients of the total drag and lift, with a column for each step."""
    return np.transpose([coefficients(solution.at(end), SPEED, total=True) for end in solution.times[1:]])


chosen = options(__doc__, lam=2.0)
horizon = 0.2 if chosen.quick else 2.0
mesh = channel(AROUND)
start = shedding(mesh, chosen.out / "wake_start.h5")
problem = flow(
    mesh,
    SPEED,
    objective="drag",
    lam=chosen.lam,
    actuators=[("cylinder", jets(mesh))],
    lower=-FASTEST_JET,
    upper=FASTEST_JET,
    time=stepping(horizon, start),
)
optimum = dbc.solve(problem, tol=TOL, max_iterations=MOST_ITERATIONS, callback=print)
print(f"{optimum.message}, after {optimum.pde_solves} PDE solves")

afterwards = converged(dbc.solve(uncontrolled(mesh, SPEED, stepping(AFTERMATH, optimum))))
free = converged(dbc.solve(uncontrolled(mesh, SPEED, stepping(horizon + AFTERMATH, start))))
steady_drag, _ = coefficients(converged(dbc.solve(uncontrolled(mesh, SPEED))), SPEED)
histories = {"without jets": forces(free), "with jets": np.hstack([forces(optimum), forces(afterwards)])}
middles = free.times[1:] - STEP / 2

quarters = np.linspace(0, horizon, 5)
rows = []
for first, last in [
    *pairwise(quarters),
    (0, horizon),
    (horizon, horizon + AFTERMATH),
    (0, horizon + AFTERMATH),
]:
    inside = (first < middles) & (middles < last)
    (drag_without, lift_without), (drag, lift) = (history[:, inside] for history in histories.values())
    rows.append(
        {
            "from": first,
            "to": last,
            "drag_without": drag_without.mean(),
            "drag": drag.mean(),
            "change_percent": 100 * (drag.mean() / drag_without.mean() - 1),
            "steady_percent": 100 * (steady_drag / drag_without.mean() - 1),
            "lift_deviation_without": lift_without.std(),
            "lift_deviation": lift.std(),
            "converged": optimum.converged,
        }
    )
report(chosen.out / "wake", rows)

figure, three = panels(3, width=4.2, xlabel="time $t$")
for label, history in histories.items():
    for axes, name, values in zip(three[:2], ("drag", "lift"), history, strict=True):
        axes.plot(middles, values, label=label)
        axes.set_ylabel(f"{name} coefficient")
three[0].axhline(steady_drag, linestyle="--", color="0.45", label="the unstable steady flow")
three[2].plot(optimum.times[1:], optimum.amplitudes, "C1")
three[2].set_ylabel("speed of the upper jet")
for axes in three:
    axes.axvspan(horizon, horizon + AFTERMATH, color="0.92", zorder=0)
save(figure, chosen.out / "wake")
