"""The pictures and figures of the example problem files that the docs show."""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from common import dbc, options, report, ufl
from firedrake import assemble

SHOWN = {
    "paper": ["state"],
    "heated_plate": ["state", "control"],
    "plume": ["state", "control"],
    "cylinder": ["state"],
    "chip": ["state"],
    "step": ["state"],
    "overheating": ["state", "state_bounds"],
    "sensors": ["sensors"],
    "quench": ["control", "sensors", "choice"],
}
UNCONTROLLED = ("--lower", "0", "--upper", "0")
BASELINES = {
    "plume": UNCONTROLLED,
    "cylinder": UNCONTROLLED,
    "step": UNCONTROLLED,
    "overheating": ("--state-upper", "inf"),
}


def run(example, *more, pictures=()) -> dict:
    file = Path(__file__).parents[1] / "examples" / f"{example}.toml"
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "dbc_reduced", "solve", file, *more, "--out", folder]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        for picture in pictures:
            shutil.copy(Path(folder, f"{picture}.png"), chosen.out / f"{example}_{picture}.png")
        summary = json.loads(Path(folder, "summary.json").read_text(encoding="utf-8"))
        solution = dbc.load(Path(folder, "solution.h5"))
    figures = {key: summary[key] for key in ("tracking_cost", "pde_solves", "seconds")}
    u = solution.state
    if solution.pressure is None:
        return figures | {"largest": u.dat.data_ro.max()}
    return figures | {
        "total_drag": solution.force(example, total=True)[0],  # the controlled part has the example's name
        "largest_control": max(-summary["control_min"], summary["control_max"]),
        "outflow": assemble(u[0] * ufl.ds(2)),
        "backflow_area": assemble(ufl.conditional(u[0] < 0, 1, 0) * ufl.dx(degree=8)),
    }


chosen = options(__doc__)  # the files keep their own λ
rows = []
for example, pictures in SHOWN.items():
    found = run(example, pictures=pictures)
    if example in BASELINES:
        baseline = run(example, *BASELINES[example])
        rows += [
            {"example": example, "figure": key, "without": baseline[key], "with": found[key]} for key in found
        ]
report(chosen.out / "examples", rows)
