"""How much of the error in experiment 3 comes from integrating the target?"""

from common import converged, dbc, options, orthogonal_target, panels, report, save
from firedrake import Function, FunctionSpace, errornorm, norm

chosen = options(__doc__)
rows = []
for n in (4, 8, 16) if chosen.quick else (4, 8, 16, 32, 64, 128):
    mesh = dbc.read_mesh(f"square:{n}")
    target = orthogonal_target(mesh)
    rules = {f"degree {degree}": {"target": target, "quadrature_degree": degree} for degree in (20, 4, 2)}
    rules["default"] = {"target": target}
    rules["interpolated target"] = {"target": Function(FunctionSpace(mesh, "CG", 1)).interpolate(target)}
    states = {
        rule: converged(dbc.solve(dbc.Problem(mesh, lam=chosen.lam, **data))).state
        for rule, data in rules.items()
    }
    # The exact state is zero, so a state is its own error. Degree 20 stands for exact integration.
    for rule, state in states.items():
        share = errornorm(states["degree 20"], state) / norm(state)
        rows.append(
            {"rule": rule, "triangles": 4 * n * n, "l2_error": norm(state), "quadrature_share": share}
        )

figure, axes = panels(xlabel="triangles $N$", ylabel="$L_2$ error", title=f"λ = {chosen.lam:g}")
for rule, style in zip(rules, ("k-", "x", "s", "+", "o-"), strict=True):
    curve = [(row["triangles"], row["l2_error"]) for row in rows if row["rule"] == rule]
    axes.loglog(*zip(*curve, strict=True), style, fillstyle="none", label=rule)
report(chosen.out / "quadrature", rows)
save(figure, chosen.out / "quadrature")
