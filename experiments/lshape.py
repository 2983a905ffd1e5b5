"""Adaptive against uniform refinement on the L-shape, with the target x + y."""

import numpy as np
from common import converged, dbc, guide, options, panels, report, save, ufl

chosen = options(__doc__)
mesh = dbc.read_mesh("lshape:2")
problem = dbc.Problem(mesh, target=sum(ufl.SpatialCoordinate(mesh)), lam=chosen.lam)
figure, (picture, axes) = panels(2)
rows = []
for name, power, offset in (("uniform", 3, 1.4), ("adaptive", 2, 0.7)):
    steps = converged(
        dbc.adapt(problem, max_dofs=2_000 if chosen.quick else 120_000, uniform=name == "uniform")
    )
    dofs, estimates = np.array([(row["dofs"], row["estimate"]) for row in steps.summary()["steps"]]).T
    for n, step in zip(dofs, steps, strict=True):
        recent = (dofs <= n) & (dofs >= n / 10)
        slope = (
            np.polyfit(np.log(dofs[recent]), np.log(estimates[recent]), 1)[0] if recent.sum() > 1 else None
        )
        rows.append(
            {"refinement": name, "dofs": int(n), "estimate": step.estimate, "slope_last_decade": slope}
        )
    axes.loglog(dofs, estimates, "o-", markersize=4, label=name)
    guide(axes, dofs, estimates, -1 / power, f"$N^{{-1/{power}}}$", offset)

shown = np.flatnonzero(dofs < 3000)[-1]
points = steps[shown].state.function_space().mesh().coordinates
picture.triplot(*points.dat.data_ro.T, points.cell_node_map().values, color="0.15", linewidth=0.25)
picture.set(aspect="equal", title=f"{dofs[shown]:,.0f} unknowns")
axes.set(xlabel="unknowns $N$", ylabel="error estimate", title=f"λ = {chosen.lam:g}")
report(chosen.out / "lshape", rows)
save(figure, chosen.out / "lshape")
