"""Convergence to the exact state: on the disk with curved cells of degree 1 to 3, and on the ball."""

from common import (
    converged,
    dbc,
    guide,
    harmonic_optimum,
    harmonic_target,
    options,
    panels,
    problems,
    report,
    save,
    study_rows,
)

chosen = options(__doc__)
cases = [
    ("disk", 1, range(2, 7)),
    ("disk", 2, range(2, 6)),
    ("disk", 3, range(2, 6)),
    ("ball", 1, range(2, 6)),
]
figure, both = panels(2, xlabel="mesh size $h$")
rows = []
for family, degree, levels in cases:
    posed = problems(
        family, levels[:2] if chosen.quick else levels, harmonic_target, lam=chosen.lam, degree=degree
    )
    study = converged(
        dbc.convergence_study(posed, exact=lambda mesh: harmonic_optimum(mesh, chosen.lam), tol=1e-10)
    )
    rows += study_rows(study, domain=family, degree=degree)
    for axes, norm, order in zip(both, ("h1", "l2"), (degree, degree + 1), strict=True):
        axes.loglog(study.h, study.errors[norm], "o-", markersize=4, label=f"{family}, degree {degree}")
        axes.set_ylabel(f"{norm.upper()} error")
        if family == "disk":
            guide(axes, study.h, study.errors[norm], order, f"$h^{order}$", 0.5)
report(chosen.out / "exact_solutions", rows)
save(figure, chosen.out / "exact_solutions")
