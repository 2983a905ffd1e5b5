"""Solve, estimate, mark, refine."""

import math
from dataclasses import replace
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np

from ..errors import InputError
from ..fem.checks import whole_number
from ..fem.parallel import global_max
from ..fem.tape import private_tape
from ..methods import solve
from ..problem import Problem, require_problem
from ..solution import Solution, without_factorisations
from .estimator import require_estimator, squared_indicators
from .refinement import Refinement, require_refinable
from .steps import Steps


class Adaptation(Steps):
    _columns = ("dofs", "estimate")

    def plot(self) -> Any:
        """The last mesh and the estimates, as a Matplotlib figure. Under MPI, rank 0 gets it."""
        from ..plot.studies import adaptation

        return adaptation(self.steps)


def adapt(
    problem: Problem, *, max_dofs: int = 10_000, uniform: bool = False, theta: float = 0.5, **options: Any
) -> Adaptation:
    """Refine until the next mesh would have more than `max_dofs` unknowns, with the options of `solve`.

    Each step refines the fewest cells that hold the fraction `theta` of the squared estimate, or with
    `uniform` all cells. A solve that does not converge ends the loop.
    """
    require_problem(problem)
    require_estimator(problem)
    require_refinable(problem)
    max_dofs = whole_number("max_dofs", max_dofs, 1)
    if isinstance(theta, bool) or not isinstance(theta, Real) or not 0 < float(theta) <= 1:
        raise InputError("theta", f"must be above 0 and at most 1, got {theta!r}")

    solutions: list[Solution] = []
    while True:
        solution = without_factorisations(solve(problem, **options))
        indicators = squared_indicators(problem, solution)
        total = problem.mesh.comm.allreduce(float(indicators.dat.data_ro.sum()))
        solutions.append(replace(solution, estimate=math.sqrt(total)))
        if (
            not solution.converged
            or solution.state.function_space().dim() >= max_dofs
            or not (total > 0 or uniform)
        ):
            break
        with private_tape():
            refinement = Refinement(indicators.assign(1) if uniform else _doerfler(indicators, theta * total))
            if fd.FunctionSpace(refinement.mesh, "CG", problem.degree).dim() > max_dofs:
                break
            problem = refinement.problem(problem)
            options["initial"] = refinement.function(solution.control)
    return Adaptation(solutions)


def _doerfler(indicators: Any, bulk: float) -> Any:
    """Marks the largest indicators until they sum to `bulk`. Bisection needs no global sort."""
    comm, values = indicators.function_space().mesh().comm, indicators.dat.data_ro
    low, high = 0.0, 2 * global_max(comm, values)
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (
            (middle, high) if comm.allreduce(values[values >= middle].sum()) >= bulk else (low, middle)
        )
    marks = fd.Function(indicators.function_space())
    # Cells that are equal by symmetry are treated alike, whatever their rounding errors.
    marks.dat.data[:] = np.where(values >= low * (1 - 1e-5), 1, 0)
    return marks
