"""The choice of λ against a solve at that λ, and whole commands on a soil probe's records of growing length.

The records are synthetic. The first has the size of the real one in soil_probe.py.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import converged, options
from common.soil import write_problem, write_synthetic_record
from common.timing import report_all

import dbc_reduced as dbc

IMPORT = "import time; started = time.perf_counter(); import firedrake; print(time.perf_counter() - started)"
YEAR = 8760  # hours
NOISE = 0.02


def in_process(*arguments):
    """What a new Python prints as JSON, the processor time that it takes, and its peak memory."""
    process = subprocess.Popen(
        [sys.executable, *arguments], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    )
    printed = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"failed: {arguments}")
    used = {"process_cpu_seconds": usage.ru_utime + usage.ru_stime, "peak_gib": usage.ru_maxrss / 2**20}
    return json.loads(printed), used


def on_record(steps, spacing):
    with tempfile.TemporaryDirectory() as name:
        problem = write_problem(Path(name), write_synthetic_record(Path(name), steps, spacing))
        figures, used = in_process("-m", "dbc_reduced", "solve", problem, "--json")
    runs.append(
        {"run": f"{steps} steps", "seconds": figures["seconds"], "sweeps": figures["pde_solves"] / steps}
        | used
    )
    return runs[-1]


def importing():
    seconds, used = in_process("-c", IMPORT)
    runs.append({"run": "import firedrake", "seconds": seconds} | used)
    return seconds


def steady(size, sensors):
    random = np.random.default_rng(0)
    x, y = random.uniform(0.05, 0.95, (2, sensors))
    values = np.exp(2 * x) * np.sin(2 * y) + NOISE * random.normal(size=sensors)
    return dbc.Problem(
        dbc.read_mesh(f"square:{size}"), measurements=np.column_stack([x, y, values]), lam="auto"
    )


def in_time(mesh, steps, places, **keywords):
    """The readings are those of u = 2t + (1 − x)², which solves the heat equation."""
    random = np.random.default_rng(0)
    rows = np.array([[t, *place] for t in np.linspace(0, 1, steps + 1)[1:] for place in places])
    values = 2 * rows[:, 0] + (1 - rows[:, 1]) ** 2 + NOISE * random.normal(size=len(rows))
    mesh = dbc.read_mesh(mesh)
    start = (1 - mesh.coordinates[0]) ** 2
    return dbc.Problem(
        mesh,
        measurements=np.column_stack([rows, values]),
        time=dbc.Time(1, steps, initial_state=start, smoothing=0.1),
        lam="auto",
        **keywords,
    )


def timed(name, problem):
    """The least processor time of a few runs, each with the problem's construction."""
    seconds = []
    for _ in range(repeats):
        started = time.process_time()
        solution = converged(dbc.solve(replace(problem)))
        seconds.append(time.process_time() - started)
    runs.append({"run": name, "seconds": min(seconds), "pde_solves": solution.pde_solves})
    return solution, min(seconds)


def choice_over_solve(name, problem):
    """For both rules, each against a solve without error bars at the λ of cross-validation."""
    solution, by_validation = timed(f"{name}: cross-validation", problem)
    _, by_discrepancy = timed(f"{name}: discrepancy", replace(problem, noise=solution.noise))
    _, fixed = timed(f"{name}: fixed λ", replace(problem, lam=solution.lam))
    return [by_validation / fixed, by_discrepancy / fixed]


chosen = options(__doc__, lam=None)
warnings.simplefilter("ignore", dbc.NoiseWarning)
runs = []
repeats = 2
shrink = 4 if chosen.quick else 1

# The commands come first, since a new process inherits this one's peak memory.
on_record(48, 1800)  # it compiles the kernels
pairs = [(on_record(976, 1800)["seconds"], importing()) for _ in range(repeats)]
quarter, year = (on_record(steps // shrink, 3600) for steps in (YEAR // 4, YEAR))

grid = [(x, y) for x in (0.1, 0.3) for y in (0.2, 0.5, 0.8)]
problems = {
    f"steady, square:{128 // shrink}, 25 sensors": steady(128 // shrink, 25),
    f"steady, square:{64 // shrink}, 400 sensors": steady(64 // shrink, 400),
    f"one actuator, {1000 // shrink} steps": in_time(
        "interval:40", 1000 // shrink, [[0.1], [0.3]], actuators=[("left", 1)]
    ),
    f"a field on square:16, {60 // shrink} steps": in_time(
        "square:16", 60 // shrink, grid, control_on="left"
    ),
}
measures = {f"choice / fixed λ: {name}": choice_over_solve(name, each) for name, each in problems.items()}
measures |= {
    "20 days, half-hourly: seconds / importing Firedrake": [np.divide(*np.min(pairs, axis=0))],
    **{f"hourly, {year['run']}: {key}": [year[key]] for key in ("seconds", "peak_gib", "sweeps")},
    f"hourly: seconds for {year['run']} / {quarter['run']}": [year["seconds"] / quarter["seconds"]],
}
report_all(chosen.out / "benchmark_inverse", runs, measures)
