"""A real record: the soil's temperature at 5 cm from five deeper sensors, against the sensor that was there.

The data are not part of this project. They are 20 days of a SoilVUE probe from the spring of 2025, which
Paul Inkenbrandt publishes under the MIT licence in docs/notebooks of https://github.com/inkenbrandt/soil_heat.
The file has the columns T_1_1_1 to T_1_6_1, for the depths of 5, 10, 20, 30, 40 and 50 cm.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import ARGUMENTS, panels, report, save
from common.soil import COLUMNS, DAY, DIFFUSIVITY, write_problem

import dbc_reduced as dbc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("record", type=Path, help="the logger's file, as it is")
parser.add_argument("--out", type=Path, default=Path("results/experiments"), help="the result directory")
chosen = parser.parse_args(ARGUMENTS)
chosen.out.mkdir(parents=True, exist_ok=True)
left_out = dbc.read_log(chosen.record).at({COLUMNS[0]: 0})


def recovered(diffusivity):
    """The command's figures, and for the levels 1 … N the times, amplitudes, errors and readings."""
    with tempfile.TemporaryDirectory() as folder:
        problem = write_problem(Path(folder), chosen.record, diffusivity)
        command = [sys.executable, "-m", "dbc_reduced", "solve", problem, "--json"]
        figures = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    times = np.linspace(0, figures["end_time"], figures["time_steps"] + 1)[1:]
    measured = np.interp(times, left_out.times, left_out.values)
    return figures, times, np.ravel(figures["amplitudes"]), np.ravel(figures["amplitude_errors"]), measured


runs = {diffusivity: recovered(diffusivity) for diffusivity in (DIFFUSIVITY, 0.8 * DIFFUSIVITY)}
rows = [
    {
        "diffusivity": diffusivity,
        **{key: figures[key] for key in ("lam", "noise", "misfit")},
        "error": np.sqrt(np.mean((amplitudes - measured) ** 2)),
        "covered": np.mean(abs(amplitudes - measured) < 1.96 * errors),
    }
    for diffusivity, (figures, _, amplitudes, errors, measured) in runs.items()
]
report(chosen.out / "soil_probe", rows)

_, times, amplitudes, errors, measured = runs[DIFFUSIVITY]
figure, (history, difference) = panels(2, xlabel="days")
history.plot(times / DAY, measured, color="black", linewidth=0.8, label="the sensor that was left out")
history.plot(times / DAY, amplitudes, color="tab:red", linewidth=0.8, label="recovered")
history.set_ylabel("temperature at 5 cm, in °C")
difference.fill_between(times / DAY, -1.96 * errors, 1.96 * errors, color="0.85", label="95 % band")
difference.plot(times / DAY, amplitudes - measured, color="black", linewidth=0.8)
difference.set_ylabel("recovered − measured, in K")
save(figure, chosen.out / "soil_probe")
