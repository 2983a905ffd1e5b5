"""How well the sensors of examples/sensors.toml give back the boundary temperature, for a range of λ."""

import runpy
import tomllib
from pathlib import Path

import numpy as np
from common import converged, dbc, options, panels, report, save
from firedrake import DirichletBC

EXAMPLES = Path(__file__).parents[1] / "examples"

chosen = options(__doc__)  # it has its own range of λ
stated = tomllib.loads((EXAMPLES / "sensors.toml").read_text(encoding="utf-8"))
mesh = dbc.read_mesh("square:8" if chosen.quick else stated["mesh"])
problem = dbc.Problem(
    mesh, measurements=EXAMPLES / stated["measurements"], control_norm=stated["control-norm"], lam=1
)
steps = converged(dbc.sweep(problem, np.logspace(0, -5, 11)))

nodes = DirichletBC(steps[0].state.function_space(), 0, "on_boundary").nodes
x, y = mesh.coordinates.dat.data_ro[nodes].T
length = np.where(x >= y, x + y, 4 - x - y)
true = runpy.run_path(EXAMPLES / "make_readings.py")["temperature"](x, y)
order = np.argsort(length)
rows = []
figure, (edge, errors) = panels(2)
edge.plot(length[order], true[order], "k", label="true")
for count, step in enumerate(steps):
    found = step.control.dat.data_ro[nodes]
    error = np.sqrt(np.mean((found - true) ** 2))
    rows.append(
        {
            "lam": step.lam,
            "misfit": step.summary()["misfit"],
            "boundary_error": error,
            "pde_solves": step.pde_solves,
        }
    )
    if count in (0, 4, 10):
        edge.plot(length[order], found[order], linewidth=1, label=f"λ = {step.lam:g}")
for key, label in (("boundary_error", "error on the boundary"), ("misfit", "misfit at the sensors")):
    errors.loglog([row["lam"] for row in rows], [row[key] for row in rows], "o-", markersize=4, label=label)
edge.set(xlabel="arc length, counter-clockwise from (0, 0)", ylabel="temperature")
errors.set(xlabel="λ", ylabel="root mean square, in K")
report(chosen.out / "sensor_recovery", rows)
print("corner of the L-curve:", steps.summary()["corner"])
save(figure, chosen.out / "sensor_recovery")
