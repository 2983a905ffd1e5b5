"""The reduced method against the mixed one."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..fem.algebra import flat
from ..fem.parallel import global_count, global_max
from ..fem.tape import private_tape
from ..history import INTERRUPTED
from ..io.report import shown, table
from ..methods import solve
from ..model.yardstick import FLOOR
from ..problem import Problem, model_of, require_problem
from ..solution import Solution

AGREEMENT = 1e-6
_ROWS = [
    "converged",
    "cost",
    "state_h1",
    "active_lower",
    "active_upper",
    "residual",
    "iterations",
    "pde_solves",
    "seconds",
]


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """`differences` are relative for state, control, adjoint and cost; active_set counts nodes."""

    reduced: Solution
    mixed: Solution
    differences: dict[str, float]
    agree: bool
    _sides: dict[str, dict[str, Any]]  # kept, so that one rank alone can print

    def summary(self) -> dict[str, Any]:
        """The figures that `dbc-reduced compare --json` prints."""
        return {"agree": self.agree, "differences": self.differences} | self._sides

    def __repr__(self) -> str:
        sides = [[name, *(shown(name, side[name]) for side in self._sides.values())] for name in _ROWS]
        differences = [
            [name, f"{value} nodes" if name == "active_set" else f"{value:.1e}"]
            for name, value in self.differences.items()
        ]
        tables = table(sides, ["", *self._sides]), table(differences, ["difference in", "relative size"])
        verdict = "The methods agree." if self.agree else "The methods disagree."
        if (
            self.reduced.converged
            and self.mixed.converged
            and self.differences["state"] > 1e3 * self.reduced.residual > 0
            and not self.agree
        ):
            verdict += " A problem that is not convex can have several optima; try initial=."
        return "\n\n".join([*tables, verdict])


def compare(problem: Problem, **options: Any) -> Comparison:
    """Solve both ways. The options of `solve` go to the reduced method; the mixed one keeps its defaults.

    They agree if both converged, and state, control and cost differ by at most 1e-6.
    """
    require_problem(problem)
    if "method" in options:
        raise InputError("method", "a comparison uses both methods")
    for objective in model_of(problem).objectives:
        objective.require_matrices()
    reduced = solve(problem, **options)
    limit: dict[str, Any] = {"max_iterations": 0} if reduced.message == INTERRUPTED else {}
    mixed = solve(problem, method="mixed", callback=options.get("callback"), **limit)
    differences = _differences(problem, reduced, mixed)
    close = all(differences[name] <= AGREEMENT for name in ("state", "control", "cost"))
    sides = {"reduced": reduced.summary(), "mixed": mixed.summary()}
    return Comparison(reduced, mixed, differences, close and reduced.converged and mixed.converged, sides)


@private_tape()
def _differences(problem: Problem, ours: Solution, theirs: Solution) -> dict[str, float]:
    model = model_of(problem)
    yardstick = model.yardstick(flat(theirs.state))

    def relative(difference: float, size: float) -> float:
        return float(difference and difference / max(size, difference))

    def distance(name: str, floor: float) -> float:
        reference = flat(getattr(theirs, name))
        gap = flat(getattr(ours, name)) - reference
        if getattr(ours, name).function_space() != ours.state.function_space():  # it lives on the facets
            return relative(
                *(global_max(model.comm, abs(v)) for v in (gap, np.r_[reference, flat(theirs.state)]))
            )
        size = max(math.hypot(*model.matrices.norms(reference)), floor)
        in_h1 = relative(math.hypot(*(parts := model.matrices.norms(gap))), size)
        return max(in_h1, yardstick.relative(parts)) if name == "state" else in_h1

    scale = yardstick.size()
    least_cost = (
        model.stiffness_of_waves()
        * (FLOOR * yardstick.size(model.length) * model.length) ** 2
        / model.matrices.volume
    )
    sides = [flat(s.active_upper) - flat(s.active_lower) for s in (ours, theirs)]
    return {
        "state": distance("state", scale),
        "control": distance("control", scale),
        "adjoint": distance("adjoint", FLOOR * scale),
        "cost": relative(abs(ours.cost - theirs.cost), max(abs(theirs.cost), least_cost)),
        "active_set": global_count(model.comm, sides[0] != sides[1]),
    }
