"""The orders of backward Euler and Crank–Nicolson, on a manufactured optimum without an error in space."""

import numpy as np
from common import converged, dbc, guide, options, panels, report, save
from common.heat_benchmarks import manufactured, manufactured_errors

ORDERS = {"euler": 1, "crank-nicolson": 2}

chosen = options(__doc__)
counts = np.array([8, 16, 32] if chosen.quick else [8, 16, 32, 64, 128])
figure, axes = panels(xlabel="step $τ$", ylabel="error in $L^2$")
rows = []
for scheme, order in ORDERS.items():
    found = [manufactured_errors(converged(dbc.solve(manufactured(scheme, n, chosen.lam)))) for n in counts]
    own_rows = [{"scheme": scheme, "steps": steps} for steps in counts]
    for name in ("state", "control"):
        errors = np.array([each[name] for each in found])
        for row, error, observed in zip(own_rows, errors, [None, *-np.diff(np.log2(errors))], strict=True):
            row |= {name: error, f"{name}_order": observed}
        axes.loglog(1 / counts, errors, "o-", markersize=4, label=f"{scheme}, {name}")
    guide(axes, 1 / counts, errors, order, f"order {order}", offset=2)
    rows += own_rows
report(chosen.out / "orders_in_time", rows)
save(figure, chosen.out / "orders_in_time")
