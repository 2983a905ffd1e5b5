"""The two kinds of figure in the paper: squared errors against N, and a solution."""

import numpy as np
from matplotlib.colors import Normalize

from . import converged, dbc, guide, panels, problems, report, save, study_rows

METHODS = {
    "reduced": {"linestyle": "-", "marker": "o", "fillstyle": "none"},
    "mixed": {"linestyle": "", "marker": "+"},
}


def errors(path, chosen, target, powers, exact=None, **bounds) -> None:
    """Without an exact state, the reference is the solution on one more refinement."""
    sizes = 2 ** np.arange(2, (5 if chosen.quick else 8) + (exact is None))
    posed = problems("square", sizes, target, lam=chosen.lam, **bounds)
    figure, axes = panels(xlabel="triangles $N$", ylabel="squared error", title=f"λ = {chosen.lam:g}")
    rows = []
    for method, style in METHODS.items():
        study = converged(dbc.convergence_study(posed, exact=exact, method=method))
        rows += study_rows(study, method=method, lam=chosen.lam)
        for norm, name, colour in (("h1", r"$H^1(\Omega)$", "C0"), ("l2", r"$L_2(\Omega)$", "C3")):
            axes.loglog(
                study.cells, np.square(study.errors[norm]), color=colour, label=f"{name}, {method}", **style
            )
    for norm, power, offset in zip(("h1", "l2"), powers, (6, 0.15), strict=True):
        guide(axes, study.cells, np.square(study.errors[norm]), power, f"$N^{{{power}}}$", offset)
    report(path, rows)
    save(figure, path)


def solution(path, chosen, target, **bounds) -> None:
    [problem] = problems("square", [16 if chosen.quick else 128], target, lam=chosen.lam, **bounds)
    comparison = dbc.compare(problem)
    if not comparison.agree:
        raise SystemExit(str(comparison))
    points = problem.mesh.coordinates.dat.data_ro
    triangles = problem.mesh.coordinates.cell_node_map().values
    results = (comparison.reduced, comparison.mixed)
    states = np.concatenate([result.state.dat.data_ro for result in results])
    scale = Normalize(states.min(), states.max())  # one for both panels, in colour and in height
    figure, both = panels(2, projection="3d", xlabel="$x$", ylabel="$y$")
    rows = []
    for axes, result in zip(both, results, strict=True):
        values = result.state.dat.data_ro
        surface = axes.plot_trisurf(
            *points.T, triangles, values, cmap="viridis", norm=scale, linewidth=0, antialiased=False
        )
        axes.set_zlim(scale.vmin, scale.vmax)
        axes.set_title(f"{result.method}: {len(triangles):,} triangles, λ = {chosen.lam:g}")
        axes.view_init(25, -130)
        axes.set_box_aspect(None, zoom=0.92)
        rows.append({"method": result.method, "cost": result.cost, "min": values.min(), "max": values.max()})
    figure.colorbar(surface, ax=both, shrink=0.7, label="state $u$")
    report(path, rows)
    save(figure, path)
