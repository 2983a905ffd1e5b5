"""Solve counts and times beyond the paper's problem, against forward solves and the rivals."""

from common import options
from common.timing import in_new_process, report_all

LAMS = (1, 1e-2, 1e-4, 1e-6)
SCALAR = ("poisson", "advection", "reaction", "cubic", "gradients", "boundary values", "boundary flux")
SENSORS = ("30 sensors", "1000 sensors", "100000 sensors")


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
squares = [f"square:{n}" for n in ((16, 24) if chosen.quick else (32, 64, 128, 256))]
flows = [f"square:{n}" for n in ((4, 8) if chosen.quick else (16, 32, 64, 128))]
square, flow, cylinder = squares[-1], flows[-1], f"cylinder:{0 if chosen.quick else 3}"
lams, runs = LAMS[:1] if chosen.quick else LAMS, []

for mesh in squares:
    names = SCALAR + SENSORS * (mesh == square)
    measure("reduced", mesh, [[name, lam, lower] for name in names for lam in lams for lower in (None, 0)])
measure(
    "reduced", "strip", [[name, lam, None] for name in ("strip", "strip, one side") for lam in (1e-2, 1e-8)]
)
measure(
    "forward", square, [["advection", solver] for solver in ("mumps, minimum fill", "umfpack", "gamg")], 3
)
measure("mixed", square, [["advection", lam, 0] for lam in lams[:2]])
for mesh in flows:
    measure("reduced", mesh, [["stokes", lam, lower] for lam in lams for lower in (None, -0.2)])
measure("forward", flow, [["stokes", solver] for solver in ("mumps", "mumps, symmetric")], 2)
measure("mixed", flow, [["stokes", lams[:2][-1], -0.2]])
measure(
    "forward", cylinder, [["navier-stokes cylinder", solver] for solver in ("mumps", "mumps, minimum fill")]
)
measure("reduced", cylinder, [["navier-stokes cylinder", 0.5, None]])
for contestant in ("reduced", "stock"):
    measure(contestant, "cylinder:0", [["stokes cylinder", 0.5, None], ["navier-stokes cylinder", 0.5, None]])

measures = {
    f"PDE solves, {name}": figures("pde_solves", "reduced", name)
    for name in (*SCALAR, *SENSORS, "strip", "strip, one side", "stokes")
}
bounded = [figures("seconds", "reduced", "advection", square, lam, 0)[0] for lam in lams]
measures[f"time / forward, advection, g >= 0, {square}"] = over(
    bounded, figures("seconds", "forward", "advection")
)
measures[f"mixed / reduced, advection, g >= 0, {square}"] = [
    theirs / ours for theirs, ours in zip(figures("seconds", "mixed", "advection"), bounded, strict=False)
]
for name in ("poisson", "30 sensors"):
    pairs = zip(*(figures("seconds", "reduced", n, square) for n in (SENSORS[-1], name)), strict=True)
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
