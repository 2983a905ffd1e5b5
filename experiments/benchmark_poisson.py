"""The paper's problem: time and memory against one Poisson solve, the mixed method and stock pyadjoint."""

from common import options, panels, save
from common.timing import in_new_process, report_all

CASES = [[lam, lower] for lam in (1, 1e-2, 1e-6) for lower in (None, 0)]


def measure(contestant, mesh, cases, repeats=1, ranks=1):
    runs.extend(in_new_process("contestants", [contestant, mesh, cases, repeats], ranks))


def rows(contestant, mesh, ranks=1):
    return [
        run for run in runs if (run["contestant"], run["mesh"], run["ranks"]) == (contestant, mesh, ranks)
    ]


def floor(mesh, kind="floor"):
    return min(rows(kind, mesh), key=lambda run: run["seconds"])


def ratios(above, below, key="seconds"):
    """Case by case."""
    return [a[key] / b[key] for a in above for b in below if a["case"] == b["case"]]


def to_floor(mesh, key, kind="floor"):
    return [run[key] / floor(mesh, kind)[key] for run in rows("reduced", mesh)]


chosen = options(__doc__, lam=None)
squares = [f"square:{n}" for n in ((8, 10, 16, 32) if chosen.quick else (32, 64, 128, 160, 256, 512))]
cubes = [f"cube:{n}" for n in ((4, 6, 10) if chosen.quick else (28, 44, 48, 96))]
middle, tenth, square = (squares[2], squares[1], squares[3]) if chosen.quick else (squares[2], *squares[3::2])
cube_tenth, cube, largest = cubes[-3:]

runs = []
for mesh in squares + cubes:
    solvers = {square: ["cholmod", "mumps", "gamg"], cube: ["cholmod", "gamg"]}
    for solver in solvers.get(mesh, ["cholmod" if mesh in squares else "gamg"]):
        measure("floor", mesh, [[solver]], repeats=3)
    measure("reduced", mesh, CASES[2:4] if mesh == largest else CASES, repeats=1 if mesh == largest else 2)
for mesh, solver in ((square, "cholmod"), (cube, "gamg")):
    measure("pruned floor", mesh, [[f"{solver} without zeros"]], repeats=3)
for mesh in squares[:3] + squares[-2:]:
    measure("mixed", mesh, CASES if mesh in squares[:3] else CASES[:2], repeats=1 + (mesh == squares[0]))
measure("stock", middle, CASES[:2])
measure("mixed", cubes[0], CASES[::2])
shared_cube = cube if chosen.quick else "cube:64"
if shared_cube != cube:
    measure("reduced", shared_cube, CASES[:2], repeats=2)
for mesh in (square, shared_cube):
    measure("reduced", mesh, CASES[:2], repeats=2, ranks=2)

against_mixed = ratios(rows("mixed", square), rows("reduced", square))
measures = {
    f"PDE solves, {squares[0]} to {square}": [r["pde_solves"] for m in squares for r in rows("reduced", m)],
    f"time / floor, {square}": to_floor(square, "seconds"),
    f"time / floor, {cube}": to_floor(cube, "seconds"),
    f"time / pruned floor, {square}": to_floor(square, "seconds", "pruned floor"),
    f"time / pruned floor, {cube}": to_floor(cube, "seconds", "pruned floor"),
    f"time / floor, {largest}": to_floor(largest, "seconds"),
    f"mixed / reduced, {square}, no bound": against_mixed[:1],
    f"mixed / reduced, {square}, g >= 0": against_mixed[1:],
    f"mixed / reduced, {squares[0]}, no bound": ratios(
        rows("mixed", squares[0])[::2], rows("reduced", squares[0])
    ),
    f"mixed / reduced, {squares[0]}, g >= 0": ratios(
        rows("mixed", squares[0])[1::2], rows("reduced", squares[0])
    ),
    f"mixed / reduced, {cubes[0]}": ratios(rows("mixed", cubes[0]), rows("reduced", cubes[0])),
    f"mixed / reduced, {middle}": ratios(rows("mixed", middle), rows("reduced", middle)),
    f"stock / reduced, {middle}": ratios(rows("stock", middle), rows("reduced", middle)),
}
for small, large in ((tenth, square), (cube_tenth, largest)):
    for name, key in (("time", "seconds"), ("memory", "peak_gib")):
        measures[f"{name}, {large} / {small}"] = ratios(rows("reduced", large), rows("reduced", small), key)
    measures[f"memory / floor, {large}"] = to_floor(large, "peak_gib")
for mesh in (square, shared_cube):
    measures[f"time, two ranks / one, {mesh}"] = ratios(rows("reduced", mesh, 2), rows("reduced", mesh))

report_all(chosen.out / "benchmark", runs, measures)

figure, both = panels(2, xlabel="unknowns", ylabel="seconds", xscale="log", yscale="log")
for axes, meshes, title in zip(both, (squares, cubes), ("square", "cube"), strict=True):
    axes.set_title(title)
    floors = [floor(mesh) for mesh in meshes]
    axes.plot([r["dofs"] for r in floors], [r["seconds"] for r in floors], "k--", label="one Poisson solve")
    for contestant, style in (("reduced", "C0o"), ("mixed", "C3s"), ("stock", "C2^")):
        for lower, fill in ((None, "full"), (0, "none")):
            points = [
                (run["dofs"], run["seconds"])
                for mesh in meshes
                for run in rows(contestant, mesh)
                if run["case"][1] == lower
            ]
            if points:
                label = contestant + ", g ≥ 0" * (lower == 0)
                axes.plot(*zip(*points, strict=True), style, fillstyle=fill, markersize=5, label=label)
save(figure, chosen.out / "benchmark")
