"""Three published problems of heat conduction in time, on finer and finer meshes and steps."""

from common import converged, dbc, options, report
from common.heat_benchmarks import LIMITS, betts_campbell, mittelmann, nafems, nafems_temperature

FIGURES = {
    betts_campbell: lambda solution: 2 * solution.cost,
    mittelmann: lambda solution: solution.cost,
    nafems: nafems_temperature,
}

chosen = options(__doc__)  # the problems keep their own λ
rows = []
for posed, figure_of in FIGURES.items():
    for cells in (20, 40) if chosen.quick else (20, 40, 80, 160):
        steps = 5 * cells // 2
        solution = converged(dbc.solve(posed(cells, steps)))
        value = figure_of(solution)
        rows.append(
            {
                "problem": posed.__name__,
                "cells": cells,
                "steps": steps,
                "value": value,
                "error": abs(value / LIMITS[posed.__name__] - 1),
                "sweeps": solution.pde_solves / steps,
            }
        )
report(chosen.out / "heat_in_time", rows)
