"""Convergence to manufactured optimal states, with advection, reaction and an equation of your own."""

from common import converged, dbc, guide, options, panels, report, save, study_rows
from common.known_optima import EQUATIONS, manufactured, optimum

chosen = options(__doc__)
meshes = [dbc.read_mesh(f"square:{n}") for n in ((4, 8) if chosen.quick else (4, 8, 16, 32))]
figure, both = panels(2, xlabel="mesh size $h$")
rows = []
for colour, equation in enumerate(EQUATIONS):
    for degree in (1,) if chosen.quick else (1, 2, 3):
        posed = [manufactured(equation, mesh, chosen.lam, degree) for mesh in meshes]
        study = converged(dbc.convergence_study(posed, exact=optimum, tol=1e-10))
        rows += study_rows(study, equation=equation, degree=degree)
        style = {"color": f"C{colour}", "markersize": 4, "label": equation if degree == 1 else None}
        for axes, norm, order in zip(both, ("h1", "l2"), (degree, degree + 1), strict=True):
            axes.loglog(study.h, study.errors[norm], "o-", **style)
            axes.set_ylabel(f"{norm.upper()} error, degree 1 to 3")
            if equation == "reaction":
                guide(axes, study.h, study.errors[norm], order, f"$h^{order}$", 0.5)
report(chosen.out / "manufactured", rows)
save(figure, chosen.out / "manufactured")
