"""Heat control in time with a bound: sweeps, time against forward runs and stock pyadjoint, and growth."""

from common import options
from common.timing import in_new_process, report_all

LAMS = (1, 1e-2, 1e-4, 1e-6)
SMOOTHINGS = (0, 0.3)


def measure(contestant, mesh, cases, repeats=1):
    rows = in_new_process("time_contestants", [contestant, mesh, cases, repeats])
    assert all(row.get("converged", True) for row in rows), rows
    runs.extend(rows)
    return rows


def cases(steps, lams, scheme="euler"):
    return [[steps, lam, smoothing, scheme] for lam in lams for smoothing in SMOOTHINGS]


chosen = options(__doc__, lam=None)
coarse, middle, fine = (
    ("square:4", "square:6", "square:8") if chosen.quick else ("square:16", "square:32", "square:64")
)
few, many = (2, 4) if chosen.quick else (20, 200)
lams = LAMS[:1] if chosen.quick else LAMS
extremes = sorted({lams[0], lams[-1]})
runs = []
measures = {}

for mesh, steps, scheme in [(coarse, few, "euler"), (coarse, few, "crank-nicolson"), (fine, few, "euler")]:
    rows = measure("reduced", mesh, cases(steps, lams, scheme))
    measures[f"sweeps, {mesh}, {steps} steps, {scheme}"] = [row["sweeps"] for row in rows]

[plain] = measure("forward", fine, [[many]], 3)
ours = measure("reduced", fine, cases(many, extremes))
[stock] = measure("stock", fine, [[many]])
measures[f"sweeps, {fine}, {many} steps, euler"] = [row["sweeps"] for row in ours]
measures[f"time / forward run, {fine}, {many} steps"] = [row["seconds"] / plain["seconds"] for row in ours]
measures["one stock gradient / forward run"] = [stock["seconds"] / plain["seconds"]]

# Each has a process of its own, for the sake of its peak memory. Two steps show what holds no level.
bare, short, long = (
    measure("reduced", middle, [[steps, 1e-2, 0, "euler"]])[0] for steps in (2, 4 * few, 40 * few)
)
label = f"{middle}, {40 * few} steps / {4 * few}"
measures[f"sweeps, {label}"] = [long["sweeps"] / short["sweeps"]]
measures[f"time, {label}"] = [long["seconds"] / short["seconds"]]
added = [max(row["peak_gib"] - bare["peak_gib"], 1e-3) for row in (short, long)]
measures[f"memory beyond that of 2 steps, {label}"] = [added[1] / added[0]]
measures[f"that memory in copies of all states, {40 * few} steps"] = [
    added[1] * 2**30 / (8 * long["dofs"] * 40 * few)
]
report_all(chosen.out / "benchmark_time", runs, measures)
