"""PDE solves beyond the paper's problem, over λ and the mesh, with and without a lower bound."""

from common import options, report
from common.timing import in_new_process

SCALAR = ("advection", "reaction", "cubic", "gradients", "boundary values", "boundary flux")
SENSORS = ("30 sensors", "1000 sensors", "100000 sensors")
STRIPS = ("strip", "strip, one side")


def count(mesh, names, lams, lowers):
    cases = [[name, lam, lower] for name in names for lam in lams for lower in lowers]
    for run in in_new_process("equation_contestants", ["reduced", mesh, cases, 1]):
        if not run["converged"]:
            raise SystemExit(f"{run['case']} did not converge on {mesh}")
        name, lam, lower = run["case"]
        rows.append(
            {"problem": name, "mesh": mesh, "lam": lam, "lower": lower, "pde_solves": run["pde_solves"]}
        )


chosen = options(__doc__, lam=None)
lams = (1,) if chosen.quick else (1, 1e-2, 1e-4, 1e-6)
rows = []
for n in (16,) if chosen.quick else (32, 96):
    count(f"square:{n}", SCALAR, lams, (None, 0))
    count(f"square:{n // 2}", ["stokes"], lams, (None, -0.2))
count("square:16" if chosen.quick else "square:256", SENSORS, lams[::3], (None, 0))
count("strip", STRIPS, (1e-2, 1e-8), [None])
count("cylinder:0", ["navier-stokes cylinder"], [0.5], [None])
report(chosen.out / "solve_counts", rows)
