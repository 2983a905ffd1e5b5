"""The Krylov methods for 3D flow and advection. Parts: iterations, routes, million, ranks; by default all."""

from common import ARGUMENTS, options
from common.timing import in_new_process, report_all

EQUATIONS = ("advection", "strong advection", "stokes", "navier-stokes")


def measure(contestant, size, equation, repeats=1, ranks=1):
    [run] = in_new_process("krylov_contestants", [contestant, f"cube:{size}", equation, repeats], ranks)
    assert run.get("converged", True), run
    runs.append(run)
    return run


def iterations():
    """How the iterations and the memory of one solve grow with the mesh."""
    sizes = (4, 6, 8) if chosen.quick else (8, 16, 32)
    for equation in EQUATIONS:
        coarse, middle, fine = (measure("linear_solve", size, equation) for size in sizes)
        growth = [fine[key] / coarse[key] for key in ("iterations", "adjoint_iterations")]
        yield f"iterations, {fine['mesh']} / {coarse['mesh']}, {equation}", growth
        if "stokes" in equation and not chosen.quick:  # the others take too little to be seen
            per_unknown = [(run["peak_gib"] - run["idle_gib"]) / run["dofs"] for run in (middle, fine)]
            name = f"memory per unknown, {fine['mesh']} / {middle['mesh']}, {equation}"
            yield name, [per_unknown[1] / per_unknown[0]]


def routes():
    """How far the optimum by Krylov methods is from that by factors."""
    for equation in EQUATIONS:
        size = 3 if chosen.quick else 5 if "stokes" in equation else 16
        run = measure("both_routes", size, equation)
        yield f"relative H1 distance of the routes, {run['mesh']}, {equation}", [run["distance"]]


def million():
    """Stokes control with a million unknowns. The ratio is one of processor times."""
    size = 6 if chosen.quick else 34
    control = measure("control", size, "stokes")
    forward = measure("plain_forward", size, "stokes")
    yield f"peak memory in GiB, stokes, {control['mesh']}", [control["peak_gib"]]
    yield f"time / forward, stokes, {control['mesh']}", [control["cpu_seconds"] / forward["cpu_seconds"]]


def ranks():
    """One Stokes solve on two ranks and on one. It needs an idle machine."""
    one, two = (measure("linear_solve", 6 if chosen.quick else 24, "stokes", ranks=count) for count in (1, 2))
    for key, what in {"iterating_seconds": "the iteration", "seconds": "with assembly and set-up"}.items():
        yield f"two ranks / one, {what}, {one['mesh']}", [two[key] / one[key]]


PARTS = {part.__name__: part for part in (iterations, routes, million, ranks)}
named = []
while ARGUMENTS and ARGUMENTS[0] in PARTS:
    named.append(ARGUMENTS.pop(0))
chosen = options(__doc__, lam=None)
for name in named or PARTS:
    runs = []
    measures = dict(PARTS[name]())
    report_all(chosen.out / f"benchmark_krylov_{name}", runs, measures)
