"""A probe in the soil: the temperature at a depth of 5 cm from those at 10, 20, 30, 40 and 50 cm."""

import json

import numpy as np

DIFFUSIVITY = 7.4e-7  # m²/s; fitted to the real record without its top sensor
DEPTHS = np.array([0, 0.05, 0.15, 0.25, 0.35, 0.45])  # m below the top sensor
COLUMNS = [f"T_1_{number}_1" for number in range(1, 7)]
DAY = 86400

PROBLEM = """\
mesh = "interval:45"
scale = 0.45
conductivity = {diffusivity}
scheme = "crank-nicolson"
measurements = {path}
sensors = {{ T_1_2_1 = 0.05, T_1_3_1 = 0.15, T_1_4_1 = 0.25, T_1_5_1 = 0.35 }}
actuator = ["left=1"]
fixed = ["right=reading:T_1_6_1"]
initial-state = "reading:T_1_2_1 + (reading:T_1_6_1 - reading:T_1_2_1) * (x - 0.05) / 0.4"
control-norm = "l2"
reference = 10
smoothing = 86400
lam = "auto"
"""


def write_problem(folder, record, diffusivity=DIFFUSIVITY):
    """Return the path of a new problem file for the logger's file `record`."""
    path = folder / "soil.toml"
    quoted = json.dumps(str(record.resolve()), ensure_ascii=False)
    path.write_text(PROBLEM.format(diffusivity=diffusivity, path=quoted), encoding="utf-8")
    return path


def write_synthetic_record(folder, steps, spacing):
    """Return the path of made-up readings: waves that enter a half-space, with 0.1 K of noise."""
    random = np.random.default_rng(0)
    times = spacing * np.arange(steps + 1.0)
    values = 10 + 0.1 * random.normal(size=(len(times), len(DEPTHS)))
    for days, amplitude in {0.5: 1, 1: 4, 3.7: 1.5, 11: 2, 365: 8}.items():
        frequency = 2 * np.pi / (days * DAY)
        damping = DEPTHS * np.sqrt(frequency / (2 * DIFFUSIVITY))
        values += amplitude * np.exp(-damping) * np.sin(frequency * times[:, None] - damping)
    path = folder / "record.csv"
    header = ",".join(["time", *COLUMNS])
    np.savetxt(path, np.column_stack([times, values]), "%.3f", ",", header=header, comments="")
    return path
