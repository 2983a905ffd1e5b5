"""The paper's problem under the four control norms and Robin penalisation."""

import numpy as np
from common import converged, dbc, options, panels, paper_target, problems, report, save, study_rows

FORMULATIONS = {name: {"control_norm": name} for name in ("h1", "seminorm", "l2", "slobodeckij")}
FORMULATIONS["l2, Robin 0.1"] = {"control_norm": "l2", "robin": 0.1}


def around_the_square(solution):
    x, y = solution.state.function_space().mesh().coordinates.dat.data_ro.T
    length = np.select([y == 0, x == 1, y == 1, x == 0], [x, 1 + y, 3 - x, 4 - y], np.nan)
    nodes = np.argsort(length)[: np.isfinite(length).sum()]
    return length[nodes], solution.control.dat.data_ro[nodes]


chosen = options(__doc__, lam=1e-2)
sizes = (4, 8, 32) if chosen.quick else (8, 16, 32, 64, 256)
figure, (controls, errors) = panels(2)
rows, shifts = [], []
for name, keywords in FORMULATIONS.items():
    posed = problems("square", sizes, paper_target, lam=chosen.lam, **keywords)
    dbc.solve(posed[0])  # compiles the kernels
    study = converged(dbc.convergence_study(posed))
    for row, solution in zip(study_rows(study, formulation=name), study.solutions, strict=False):
        rows.append(row | {"pde_solves": solution.pde_solves, "seconds": solution.seconds})
    style = {"label": name, "linestyle": "--" if name == "seminorm" else "-"}  # it lies on top of h1
    controls.plot(*around_the_square(study.solutions[-1]), **style)
    errors.loglog(study.h, study.errors["h1"], marker="o", markersize=4, **style)

    [raised] = problems(
        "square", sizes[-2:-1], lambda mesh: paper_target(mesh) + 10, lam=chosen.lam, **keywords
    )
    plain, raised, finest = study.solutions[-2], converged(dbc.solve(raised)), study.solutions[-1]
    shifts.append(
        {
            "formulation": name,
            "cost": plain.cost,
            "cost_with_target_plus_10": raised.cost,
            "finest_pde_solves": finest.pde_solves,
            "finest_seconds": finest.seconds,
        }
    )
controls.set(
    xlabel="arc length, counter-clockwise from (0, 0)", ylabel="control $g$", title=f"λ = {chosen.lam:g}"
)
errors.set(xlabel="mesh size $h$", ylabel="H1 error of the state")
report(chosen.out / "formulations", rows)
report(chosen.out / "formulations_costs", shifts)
save(figure, chosen.out / "formulations")
