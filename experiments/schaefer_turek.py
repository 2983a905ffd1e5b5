"""Drag, lift and pressure difference of the uncontrolled flow past a cylinder, against the benchmark's."""

from common import converged, dbc, options, panels, report, save
from common.cylinder_benchmark import REFERENCE, channel, figures, uncontrolled

chosen = options(__doc__)  # without a control, λ plays no part
rows = []
for around in (24, 32) if chosen.quick else (24, 32, 48, 64, 96, 128):
    solution = converged(dbc.solve(uncontrolled(channel(around))))
    found = figures(solution)
    unknowns = solution.summary()["dofs"] + solution.pressure.function_space().dim()
    errors = {f"{name}_error": abs(found[name] / REFERENCE[name] - 1) for name in REFERENCE}
    rows.append({"cylinder_facets": around, "unknowns": unknowns} | found | errors)

figure, axes = panels(xlabel="unknowns $N$", ylabel="relative error")
for name in REFERENCE:
    curve = [(row["unknowns"], row[f"{name}_error"]) for row in rows]
    axes.loglog(*zip(*curve, strict=True), "o-", markersize=4, label=name.replace("_", " "))
report(chosen.out / "schaefer_turek", rows)
save(figure, chosen.out / "schaefer_turek")
