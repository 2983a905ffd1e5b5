"""The reduced method against the mixed one."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd

from ..errors import InputError
from ..history import INTERRUPTED
from ..isolation import private_tape
from ..methods import solve
from ..mixed.method import require_mixed_form
from ..model.discretisation import FLOOR, h1_norm
from ..parallel import global_count
from ..problem import Problem, require_problem
from ..solution import Solution
from ..tables import shown, table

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
        return "\n\n".join([*tables, "The methods agree." if self.agree else "The methods disagree."])


def compare(problem: Problem, **options: Any) -> Comparison:
    """Solve both ways. The options of `solve` go to the reduced method; the mixed one keeps its defaults.

    They agree if both converged, and state, control and cost differ by at most 1e-6.
    """
    require_problem(problem)
    if "method" in options:
        raise InputError("method", "a comparison uses both methods")
    require_mixed_form(problem._discrete)
    reduced = solve(problem, **options)
    limit: dict[str, Any] = {"max_iterations": 0} if reduced.message == INTERRUPTED else {}
    mixed = solve(problem, method="mixed", callback=options.get("callback"), **limit)
    differences = _differences(problem, reduced, mixed)
    close = all(differences[name] <= AGREEMENT for name in ("state", "control", "cost"))
    sides = {"reduced": reduced.summary(), "mixed": mixed.summary()}
    return Comparison(reduced, mixed, differences, close and reduced.converged and mixed.converged, sides)


@private_tape()
def _differences(problem: Problem, ours: Solution, theirs: Solution) -> dict[str, float]:
    discrete = problem._discrete

    def relative(difference: float, size: float) -> float:
        return float(difference and difference / max(size, difference))

    def distance(name: str, floor: float) -> float:
        reference = getattr(theirs, name)
        gap = fd.Function(discrete.space).assign(getattr(ours, name) - reference)
        return relative(h1_norm(gap), max(h1_norm(reference), floor))

    scale = max(h1_norm(theirs.state), discrete.state_floor())
    sides = [s.active_upper.dat.data_ro - s.active_lower.dat.data_ro for s in (ours, theirs)]
    return {
        "state": distance("state", scale),
        "control": distance("control", scale),
        "adjoint": distance("adjoint", FLOOR * scale),
        "cost": relative(
            abs(ours.cost - theirs.cost), max(theirs.cost, (1 + problem.lam) * (FLOOR * scale) ** 2)
        ),
        "active_set": global_count(discrete.comm, sides[0] != sides[1]),
    }
