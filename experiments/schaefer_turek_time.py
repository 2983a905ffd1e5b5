"""Schäfer and Turek's benchmark 2D-3: flow past a cylinder, as the inflow rises and falls."""

import numpy as np
from common import converged, dbc, options, panels, report, save, ufl
from common.cylinder_benchmark import channel, coefficients, pressure_difference, uncontrolled

END = 8
# The reference values of John (2004), Int. J. Numer. Meth. Fluids 44.
REFERENCE = {"drag": 2.95092, "drag_time": 3.936, "lift": 0.47795, "lift_time": 5.693, "pressure": -0.1116}
RESOLUTIONS = [(24, 200), (32, 400)]  # facets on the cylinder, and steps


def peak(times, values):
    """The largest value and its time, from the parabola through the three values around it."""
    top = np.clip(np.argmax(values), 1, len(values) - 2)
    parabola = np.polynomial.Polynomial.fit(times[top - 1 : top + 2], values[top - 1 : top + 2], 2)
    [when] = parabola.deriv().roots()
    return parabola(when), when


chosen = options(__doc__)  # without a control, λ plays no part
figure, both = panels(2, xlabel="time $t$")
rows = []
for around, steps in RESOLUTIONS[:1] if chosen.quick else RESOLUTIONS:
    time = dbc.Time(END, steps, "crank-nicolson")
    solution = converged(dbc.solve(uncontrolled(channel(around), ufl.sin(ufl.pi * dbc.t / END), time)))
    ends = solution.times[1:]
    middles = ends - END / steps / 2  # the force and the pressure of a step belong to its middle
    forces = np.array([coefficients(solution.at(end), speed=1) for end in ends])
    unknowns = solution.summary()["dofs"] + solution.pressure.function_space().dim()
    row = {"cylinder_facets": around, "unknowns": unknowns, "steps": steps}
    for axes, name, values in zip(both, ("drag", "lift"), forces.T, strict=True):
        row[name], row[f"{name}_time"] = peak(middles, values)
        axes.plot(middles, values, linewidth=1, label=f"{unknowns:,} unknowns, {steps} steps")
    before, last = (pressure_difference(solution.at(end)) for end in ends[-2:])
    row["pressure"] = last + (last - before) / 2
    errors = {f"{name}_error": abs(row[name] / REFERENCE[name] - 1) for name in ("drag", "lift", "pressure")}
    rows.append(row | errors | {"solves_per_step": solution.pde_solves / steps})
    report(chosen.out / "schaefer_turek_time", rows)

for axes, name in zip(both, ("drag", "lift"), strict=True):
    axes.plot(REFERENCE[f"{name}_time"], REFERENCE[name], "k+", markersize=10, label="reference")
    axes.set_ylabel(f"{name} coefficient")
save(figure, chosen.out / "schaefer_turek_time")
