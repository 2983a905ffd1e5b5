"""Runs every experiment but the benchmark. Without --lam, each keeps its own default."""

import subprocess
import sys
from pathlib import Path

from common import ARGUMENTS, options

EXPERIMENTS = [
    "experiment_1",
    "experiment_2",
    "experiment_3",
    "quadrature",
    "orders",
    "exact_solutions",
    "reduced_vs_mixed",
    "formulations",
    "lshape",
    "estimator",
    "manufactured",
    "rotating_disk",
    "schaefer_turek",
    "maurer_mittelmann",
    "state_limits",
    "sensor_recovery",
    "example_pictures",
    "heat_in_time",
    "orders_in_time",
    "schaefer_turek_time",
    "wake",
]
WITHOUT_LAM = ["preconditioner_constants", "solve_counts"]  # they cover a range of their own

chosen = options(__doc__)
but_lam = ["--out", str(chosen.out), *(["--quick"] if chosen.quick else [])]
runs = dict.fromkeys(EXPERIMENTS, ARGUMENTS) | dict.fromkeys(WITHOUT_LAM, but_lam)
folder = Path(__file__).parent
failed = [name for name in runs if subprocess.call([sys.executable, folder / f"{name}.py", *runs[name]])]
raise SystemExit(f"failed: {', '.join(failed)}" if failed else 0)
