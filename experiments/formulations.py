"""The paper's problem under the four control norms, Robin penalisation and the weak discretisations."""

import numpy as np
from common import converged, dbc, options, panels, paper_target, problems, report, save, study_rows, ufl
from firedrake import Function, FunctionSpace, TestFunction, assemble, norm

FORMULATIONS = {name: {"control_norm": name} for name in ("h1", "seminorm", "l2", "slobodeckij")}
FORMULATIONS["l2, Robin 0.1"] = {"control_norm": "l2", "robin": 0.1}
DISCRETISATIONS = ("continuous", "raviart-thomas", "interior-penalty")


def around_the_square(solution):
    x, y = solution.state.function_space().mesh().coordinates.dat.data_ro.T
    length = np.select([y == 0, x == 1, y == 1, x == 0], [x, 1 + y, 3 - x, 4 - y], np.nan)
    nodes = np.argsort(length)[: np.isfinite(length).sum()]
    return length[nodes], solution.control.dat.data_ro[nodes]


def control_at(solution, lengths):
    """The control at these arc lengths, from its two moments on each facet. It may jump between facets."""
    mesh = solution.state.function_space().mesh()
    g = solution.control
    x, y = ufl.SpatialCoordinate(mesh)
    n = ufl.FacetNormal(mesh)
    s = ufl.conditional(n[0] - n[1] > 0, x + y, 4 - x - y)
    v = TestFunction(FunctionSpace(mesh, "DG", 0))  # no cell has two facets on the boundary
    moments = np.array([assemble(f * v * ufl.ds).dat.data_ro for f in (1, s, g, g * s)])
    h = moments[0].max()
    moments = moments[1:, moments[0] > 0] / h
    middle, mean, first = moments[:, np.argsort(moments[0])[(lengths // h).astype(int)]]
    return mean + 12 / h**2 * (first - mean * middle) * (lengths - middle)


def l2_errors(solution, reference, n):
    """Exact, since the meshes are nested. The reference is on square:n."""
    gauss = ((np.arange(4 * n)[:, None] + 0.5 + np.array([-1, 1]) / 12**0.5) / n).ravel()
    gap = control_at(solution, gauss) - control_at(reference, gauss)
    broken = FunctionSpace(reference.state.function_space().mesh(), "DG", 1)  # its nodes are inside cells
    state = Function(broken).interpolate(solution.state)
    return np.array([np.sqrt(4 * np.mean(gap**2)), norm(state - reference.state)])


def discretisation_rows(name, sizes, lam):
    posed = problems("square", sizes, paper_target, lam=lam, control_norm="l2", discretisation=name)
    dbc.solve(posed[0])  # compiles the kernels
    solutions = [converged(dbc.solve(problem)) for problem in posed]
    errors = [l2_errors(solution, solutions[-1], sizes[-1]) for solution in solutions[:-1]]
    blank = [(None, None)]
    orders = blank + list(-np.diff(np.log2(errors), axis=0)) + blank
    return [
        {"discretisation": name, "n": n, "cost": solution.cost}
        | dict(zip(("control_l2", "state_l2", "control_order", "state_order"), (*error, *order), strict=True))
        | {"pde_solves": solution.pde_solves, "seconds": solution.seconds}
        for n, solution, error, order in zip(sizes, solutions, errors + blank, orders, strict=True)
    ]


chosen = options(__doc__, lam=1e-2)
sizes = (4, 8, 32) if chosen.quick else (8, 16, 32, 64, 256)
figure, (controls, errors) = panels(2)
rows = []
shifts = []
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
    plain = study.solutions[-2]
    raised = converged(dbc.solve(raised))
    finest = study.solutions[-1]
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

figure, both = panels(2, xlabel="mesh size $h$")
rows = []
for name in DISCRETISATIONS:
    ours = discretisation_rows(name, sizes, chosen.lam)
    rows += ours
    for axes, field in zip(both, ("control", "state"), strict=True):
        curve = [(1 / (2 * row["n"]), row[f"{field}_l2"]) for row in ours[:-1]]
        axes.loglog(*zip(*curve, strict=True), "o-", markersize=4, label=name)
        axes.set_ylabel(f"L2 error of the {field}")
report(chosen.out / "formulations_weak", rows)
save(figure, chosen.out / "formulations_weak")
