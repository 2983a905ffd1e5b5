"""Optima from independent dense solvers, each with the options of `dbc-reduced solve` and its JSON figures.

A case may also say `most_solves`, the most PDE solves that the reduced method may take, and
`"or": "not converged"`, where rounding leaves the optimum undetermined.
"""

import json

import numpy as np
from helpers import ROOT

GROUPS = json.loads((ROOT / "tests/data/reference_values.json").read_text(encoding="utf-8"))
CASES = {f"{group} {k}": case for group, cases in GROUPS.items() for k, case in enumerate(cases, 1)}


def names_in(*groups):
    return [f"{group} {k + 1}" for group in groups for k in range(len(GROUPS[group]))]


def arguments(options, folder):
    """The command line for these options. The sensors go into a file in the folder."""
    for name, value in options.items():
        if name == "measurements":
            header = "t,x,value" if "steps" in options else "x,y,value"
            np.savetxt(folder / "sensors.csv", value, delimiter=",", header=header, comments="")
            value = folder / "sensors.csv"
        if value is True:
            yield f"--{name}"
        else:
            for entry in value if isinstance(value, list) else [value]:
                yield from (f"--{name}", entry)
