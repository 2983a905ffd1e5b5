"""Times beyond the paper's problem, against forward solves and the rivals."""

from common import options
from common.timing import in_new_process, report_all

LAMS = (1, 1e-2, 1e-4, 1e-6)
SCALAR = ("poisson", "advection", "30 sensors", "100000 sensors")


def measure(contestant, mesh, cases, repeats=1):
    runs.extend(in_new_process("equation_contestants", [contestant, mesh, cases, repeats]))


def figures(key, contestant, name, mesh=None, *rest):
    chosen = [run for run in runs if (run["contestant"], run["case"][0]) == (contestant, name)]
    assert all(run.get("converged", True) for run in chosen), (contestant, name)
    return [
        run[key]
        for run in chosen
        if mesh in (None, run["mesh"]) and run["case"][1 : 1 + len(rest)] == list(rest)
    ]


def over(seconds, yardsticks):
    return [value / min(yardsticks) for value in seconds]


chosen = options(__doc__, lam=None)
square, flow, cylinder = (
    ("square:24", "square:8", "cylinder:0") if chosen.quick else ("square:256", "square:128", "cylinder:3")
)
lams, runs = LAMS[:1] if chosen.quick else LAMS, []

measure("reduced", square, [[name, lam, lower] for name in SCALAR for lam in lams for lower in (None, 0)])
measure(
    "forward", square, [["advection", solver] for solver in ("mumps, minimum fill", "umfpack", "gamg")], 3
)
measure("mixed", square, [["advection", lam, 0] for lam in lams[:2]])
measure("reduced", flow, [["stokes", lam, lower] for lam in lams for lower in (None, -0.2)])
measure("forward", flow, [["stokes", solver] for solver in ("mumps", "mumps, symmetric")], 2)
measure("mixed", flow, [["stokes", lams[:2][-1], -0.2]])
measure(
    "forward", cylinder, [["navier-stokes cylinder", solver] for solver in ("mumps", "mumps, minimum fill")]
)
measure("reduced", cylinder, [["navier-stokes cylinder", 0.5, None]])
for contestant in ("reduced", "stock"):
    measure(contestant, "cylinder:0", [["stokes cylinder", 0.5, None], ["navier-stokes cylinder", 0.5, None]])

measures = {}
bounded = [figures("seconds", "reduced", "advection", square, lam, 0)[0] for lam in lams]
measures[f"time / forward, advection, g >= 0, {square}"] = over(
    bounded, figures("seconds", "forward", "advection")
)
measures[f"mixed / reduced, advection, g >= 0, {square}"] = [
    theirs / ours for theirs, ours in zip(figures("seconds", "mixed", "advection"), bounded, strict=False)
]
for name in ("poisson", "30 sensors"):
    pairs = zip(*(figures("seconds", "reduced", n, square) for n in ("100000 sensors", name)), strict=True)
    measures[f"time, 100000 sensors / {name}, {square}"] = [many / few for many, few in pairs]
measures[f"time / forward, stokes, {flow}"] = over(
    figures("seconds", "reduced", "stokes", flow), figures("seconds", "forward", "stokes")
)
measures[f"mixed / reduced, stokes, bounded, {flow}"] = over(
    figures("seconds", "mixed", "stokes"), figures("seconds", "reduced", "stokes", flow, lams[:2][-1], -0.2)
)
measures[f"time / forward, navier-stokes, {cylinder}"] = over(
    figures("seconds", "reduced", "navier-stokes cylinder", cylinder),
    figures("seconds", "forward", "navier-stokes cylinder"),
)
for name in ("stokes cylinder", "navier-stokes cylinder"):
    measures[f"stock / reduced, {name}"] = over(
        figures("seconds", "stock", name), figures("seconds", "reduced", name, "cylinder:0")
    )
report_all(chosen.out / "benchmark_equations", runs, measures)
