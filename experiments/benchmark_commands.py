"""Whole commands, against a bare script that imports Firedrake, builds the mesh and solves once."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import options
from common.timing import launcher, report_all

BARE = """
from firedrake import *
mesh = UnitSquareMesh({n}, {n}, diagonal="crossed")
V = FunctionSpace(mesh, "CG", 1)
u, v, (x, y) = TrialFunction(V), TestFunction(V), SpatialCoordinate(mesh)
poisson = inner(grad(u), grad(v)) * dx == (x * (1 - y) - 0.35) * v * dx
solve(poisson, Function(V), DirichletBC(V, 0, "on_boundary"),
      solver_parameters={{"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8}})
"""


def run(name, arguments, ranks=1, cache=None):
    variables = ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME")
    environment = os.environ | ({variable: f"{cache}/{variable}" for variable in variables} if cache else {})
    command, started = [*launcher(ranks), sys.executable, *arguments], time.perf_counter()
    printed = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
    row = {"run": name, "seconds": time.perf_counter() - started}
    row |= {"solve_seconds": json.loads(printed)["seconds"]} if printed.startswith(b"{") else {}
    runs.append(row | ({"kernels": len(list(Path(cache).rglob("*.so")))} if cache else {}))
    return runs[-1]


def solve(n, *more, shift=0.35):
    problem = ["--mesh", f"square:{n}", "--target", f"x*(1-y)-{shift}", "--lam", "1e-2", "--lower", "0"]
    return ["-m", "dbc_reduced", "solve", *problem, "--json", *more]


def best(name):
    return min(row["seconds"] for row in runs if row["run"] == name)


chosen, runs = options(__doc__, lam=None), []
n = 32 if chosen.quick else 512
with tempfile.TemporaryDirectory() as folder:
    cold, warm, changed = (
        run(name, solve(32, shift=shift), cache=f"{folder}/ours")
        for name, shift in (("empty cache", 0.35), ("warm", 0.35), ("a number changed", 0.36))
    )
    bare_cold = run("bare, empty cache", ["-c", BARE.format(n=32)], cache=f"{folder}/bare")
    for ranks in (1, 2):
        run("warming up", solve(8, "--out", f"{folder}/out"), ranks)
    run("warming up", ["-c", BARE.format(n=8)])
    for _ in range(1 if chosen.quick else 3):
        run("bare", ["-c", BARE.format(n=n)])
        run("solve", solve(n))
        run("solve --out", solve(n, "--out", f"{folder}/out"))
        run("two ranks", solve(n), ranks=2)
        run("--help", ["-m", "dbc_reduced", "--help"])
    megabytes = Path(folder, "out/solution.h5").stat().st_size / 1e6

measures = {
    "kernels, empty cache, square:32": cold["kernels"],
    "whole command / bare script, empty cache, square:32": cold["seconds"] / bare_cold["seconds"],
    "further kernels when a number changes": changed["kernels"] - warm["kernels"],
    f"whole command / bare script, square:{n}": best("solve") / best("bare"),
    f"what --out adds, square:{n}": best("solve --out") / best("solve") - 1,
    f"megabytes of solution.h5, square:{n}": megabytes,
    f"whole command, two ranks / one, square:{n}": best("two ranks") / best("solve"),
    "seconds for --help": best("--help"),
}
report_all(chosen.out / "benchmark_commands", runs, {name: [value] for name, value in measures.items()})
