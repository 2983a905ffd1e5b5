"""Maurer and Mittelmann's Dirichlet examples 1 and 3, by our elements and by their five-point scheme."""

import numpy as np
from common import converged, dbc, options, panels, report, save, ufl
from scipy import optimize, sparse

LAM = 0.01
SOURCE = 20
EXAMPLES = {
    1: {"state_upper": 3.5, "lower": 0, "upper": 10},
    3: {"state_upper": 3.2, "lower": 1.6, "upper": 2.3},
}


def target(x, y):
    return 3 + 5 * x * (x - 1) * y * (y - 1)


def elements(n, bounds) -> dict:
    mesh = dbc.read_mesh(f"square:{n}")
    data = {"target": target(*ufl.SpatialCoordinate(mesh)), "source": SOURCE}
    solution = converged(dbc.solve(dbc.Problem(mesh, lam=LAM, control_norm="l2", **data, **bounds)))
    multiplier = solution.state_multiplier.dat.data_ro
    return {"cost": solution.cost, "multiplier": multiplier.sum(), "pde_solves": solution.pde_solves}


def five_point(n, bounds) -> dict:
    """By symmetry the four sides have one control, and the state is largest at the centre."""
    inner = np.arange(1, n) / n
    h = 1 / n
    second = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n - 1, n - 1))
    solve = sparse.linalg.splu(sparse.kronsum(second, second, "csc")).solve
    ends = np.isin(np.arange(1, n), (1, n - 1))[:, None]
    along = np.eye(n - 1)
    response = solve(np.kron(ends, along) + np.kron(along, ends))
    heated = solve(np.full(len(response), SOURCE * h**2))
    wanted = target(*np.meshgrid(inner, inner)).ravel() - heated
    centre = len(heated) // 2
    hessian = h * response.T @ response + 4 * LAM * along
    load = h * response.T @ wanted
    found = optimize.minimize(
        lambda g: (g @ hessian @ g / 2 - load @ g, hessian @ g - load),
        np.full(n - 1, bounds["lower"]),
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(bounds["lower"], bounds["upper"]),
        constraints=optimize.LinearConstraint(response[centre], ub=bounds["state_upper"] - heated[centre]),
        options={"ftol": 1e-12, "maxiter": 1000},
    )
    if not found.success or (response @ found.x + heated).max() > bounds["state_upper"] + 1e-8:
        raise SystemExit("the five-point scheme was not solved")
    return {"cost": h * found.fun + h**2 * wanted @ wanted / 2, "multiplier": None, "pde_solves": None}


chosen = options(__doc__)  # the examples keep their own λ
figure, both = panels(2, xlabel="mesh size $h$", ylabel="cost $J$")
rows = []
for axes, (example, bounds) in zip(both, EXAMPLES.items(), strict=True):
    for scheme, sizes in ((elements, (16, 32, 64, 128)), (five_point, (50, 100, 200))):
        sizes = sizes[:2] if chosen.quick else sizes
        name = scheme.__name__.replace("_", "-")
        results = [scheme(n, bounds) for n in sizes]
        costs = np.array([result["cost"] for result in results])
        for n, result in zip(sizes, results, strict=True):
            rows.append({"example": example, "scheme": name, "n": n} | result)
        axes.plot(1 / np.array(sizes), costs, "o-", markersize=4, label=name)
    limit = 2 * costs[-1] - costs[-2]  # the five-point scheme converges like h
    rows.append(dict.fromkeys(rows[0]) | {"example": example, "scheme": "five-point, h = 0", "cost": limit})
    axes.plot([0, 1 / sizes[-1]], [limit, costs[-1]], "C1--")
    axes.set(title=f"Example {example}", xlim=(0, None))
report(chosen.out / "maurer_mittelmann", rows)
save(figure, chosen.out / "maurer_mittelmann")
