"""The ratio of the error estimate to the true H1 error, on the disk."""

from common import converged, dbc, harmonic_optimum, harmonic_target, options, panels, problems, report, save
from firedrake import errornorm

chosen = options(__doc__)
[problem] = problems("disk", [2], harmonic_target, lam=chosen.lam)
figure, axes = panels(xlabel="unknowns", ylabel="estimate / true H1 error", xscale="log")
rows = []
for name in ("uniform", "adaptive"):
    series = []
    for step in converged(
        dbc.adapt(problem, max_dofs=1_200 if chosen.quick else 20_000, uniform=name == "uniform")
    ):
        error = errornorm(harmonic_optimum(step.state.function_space().mesh(), chosen.lam), step.state, "H1")
        figures = {"dofs": step.summary()["dofs"], "estimate": step.estimate, "error": error}
        series.append({"refinement": name} | figures | {"ratio": step.estimate / error})
    axes.plot(
        [row["dofs"] for row in series], [row["ratio"] for row in series], "o-", markersize=4, label=name
    )
    rows += series
axes.set_ylim(0, 1.2 * max(row["ratio"] for row in rows))
report(chosen.out / "estimator", rows)
save(figure, chosen.out / "estimator")
