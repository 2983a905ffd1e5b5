"""What the command adds for a flow: the forces, and the same flow without control."""

import warnings
from contextlib import suppress
from dataclasses import replace

from ..errors import ConvergenceWarning, InputError, LinearSolveError, MeshWarning
from ..fem.progress import announce
from ..fem.tags import names_of
from ..methods import solve
from ..problem import Problem
from ..solution import Solution


def forces_of(solution: Solution) -> dict[str, list[float]]:
    """On each part of the boundary, by its name or else by its tag."""
    announce("computing the forces")
    mesh, forces = solution.state.function_space().mesh(), {}
    names = names_of(mesh)["facet"]
    unnamed = set(map(int, mesh.exterior_facets.unique_markers)).difference(*names.values())
    for part in [*names, *map(str, sorted(unnamed))]:
        with suppress(InputError):  # it tags facets inside the domain
            forces[part] = (solution.force(part) + 0.0).tolist()
    return forces


def without_control(problem: Problem, solution: Solution) -> Solution | None:
    """One forward solve, with the factorisations of `solution`. If it fails, a warning says why."""
    announce("solving the flow without control")
    try:
        with warnings.catch_warnings():
            for category in (ConvergenceWarning, MeshWarning):
                warnings.simplefilter("ignore", category)
            uncontrolled = solve(replace(problem, lower=0, upper=0), initial=solution)
        if uncontrolled.converged:
            return uncontrolled
        cause = uncontrolled.message
    except (InputError, LinearSolveError) as error:
        cause = error.cause if isinstance(error, InputError) else str(error)
    cause = cause.partition("; ")[0]  # the cure is for a problem that the user posed
    warnings.warn(f"the flow without control is left out of the results. With g = 0: {cause}", stacklevel=2)
    return None
