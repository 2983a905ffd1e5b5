"""Agreement, work and time of the two methods, over mesh size, λ and bounds."""

from common import dbc, options, panels, paper_target, problems, report, save

BOUNDS = {"none": {}, "g >= 0": {"lower": 0}, "-0.1 <= g <= 0.2": {"lower": -0.1, "upper": 0.2}}

chosen = options(__doc__)
sizes = (8, 16) if chosen.quick else (16, 32, 64, 128)
dbc.compare(*problems("square", [4], paper_target, lam=1, lower=0))  # compiles the kernels
figure, (agreement, work, speed) = panels(3, 4, xlabel="unknowns", xscale="log")
rows = []
for colour, lam in enumerate(dict.fromkeys([chosen.lam, 1e-2, 1e-6])):
    for (bounds, limits), style in zip(BOUNDS.items(), ("o-", "s--", "^:"), strict=True):
        series = []
        for problem in problems("square", sizes, paper_target, lam=lam, **limits):
            result = dbc.compare(problem)
            row = {
                "lam": lam,
                "bounds": bounds,
                "dofs": result.mixed.summary()["dofs"],
                "agree": result.agree,
            }
            for side in (result.reduced, result.mixed):
                row |= {f"{side.method}_solves": side.pde_solves, f"{side.method}_seconds": side.seconds}
            series.append(
                row | {"speed_up": result.mixed.seconds / result.reduced.seconds} | result.differences
            )
        for axes, key in ((agreement, "state"), (work, "reduced_solves"), (speed, "speed_up")):
            curve = [row["dofs"] for row in series], [row[key] for row in series]
            axes.plot(*curve, style, color=f"C{colour}", markersize=4, label=f"λ = {lam:g}, bounds: {bounds}")
        rows += series
agreement.set(ylabel="relative H1 difference of the states", yscale="log")
work.set(ylabel="PDE solves of the reduced method", ylim=(0, None))
speed.set(ylabel="time, mixed / reduced", yscale="log")
figure.legend(*speed.get_legend_handles_labels(), loc="outside lower center", ncols=3, fontsize="small")
report(chosen.out / "reduced_vs_mixed", rows)
save(figure, chosen.out / "reduced_vs_mixed")
raise SystemExit(not all(row["agree"] for row in rows))
