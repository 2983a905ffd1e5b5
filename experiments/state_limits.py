"""The work for a limit on the state, by the shape of the set where it is reached."""

import numpy as np
from common import converged, dbc, options, panels, paper_target, report, save, ufl

HOT_SPOTS = [(0.2, 0.25), (0.7, 0.2), (0.85, 0.6), (0.55, 0.85), (0.15, 0.7)]


def limited(mesh) -> dict[str, dict]:
    x, y = ufl.SpatialCoordinate(mesh)
    spots = sum(200 * ufl.exp(-((x - a) ** 2 + (y - b) ** 2) / 0.004) for a, b in HOT_SPOTS)
    insulated = {"target": 2, "control_on": "right", "state_upper": 1}
    return {
        "controlled stretch": {"target": paper_target(mesh), "state_upper": 0.1},
        "insulated stretch": insulated | {"source": 1 + 0.3 * ufl.cos(ufl.pi * y)},
        "inner points": {"target": 1, "source": spots, "state_upper": 1},
    }


chosen = options(__doc__, lam=1e-2)
rows = []
figure, pictures = panels(3, width=4.2, aspect="equal")
for n in (8, 16) if chosen.quick else (16, 32, 64, 128):
    mesh = dbc.read_mesh(f"square:{n}")
    points = mesh.coordinates.dat.data_ro
    cells = mesh.coordinates.cell_node_map().values
    for axes, (name, keywords) in zip(pictures, limited(mesh).items(), strict=True):
        solution = converged(dbc.solve(dbc.Problem(mesh, lam=chosen.lam, **keywords)))
        state = solution.state.dat.data_ro
        reached = state >= keywords["state_upper"] * (1 - 1e-8)
        rows.append(
            {
                "limit_reached_on": name,
                "n": n,
                "nodes_at_limit": np.count_nonzero(reached),
                "pde_solves": solution.pde_solves,
                "violation": solution.summary()["state_violation"],
            }
        )
        axes.clear()
        axes.tricontourf(*points.T, cells, state, levels=20)
        axes.plot(*points[reached].T, "r.", clip_on=False)
        axes.set_title(name)
report(chosen.out / "state_limits", rows)
save(figure, chosen.out / "state_limits")
