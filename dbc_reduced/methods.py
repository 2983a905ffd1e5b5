"""`solve`: checks the options and hands the problem to a method."""

import gc
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from .domain.data import at_nodes, frozen_datum, positive_number, reject_nodes, whole_number
from .domain.transfer import values_at_nodes
from .errors import ConvergenceWarning, InputError, require_choice
from .history import Iteration, Monitor
from .interrupts import deferred_interrupt
from .isolation import private_tape
from .mixed.method import solve_mixed
from .model.discretisation import Discretisation
from .optimize.search import OPTIMIZERS
from .parallel import global_count, global_max
from .problem import Problem, require_problem
from .reduced.method import solve_reduced
from .solution import Solution


def solve(
    problem: Problem,
    *,
    method: str = "reduced",
    optimizer: str = "preconditioned",
    tol: float = 1e-8,
    max_iterations: int = 2000,
    initial: Any = None,
    callback: Callable[[Iteration], object] | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
) -> Solution:
    """Solve the problem. Warns, and sets `converged=False`, unless the KKT residual meets `tol`.

    Args:
        method: "reduced", or "mixed" for the paper's saddle system.
        optimizer: of the reduced method: "preconditioned" or "lbfgsb".
        tol: for the KKT residual, which is scaled to estimate the state's relative H1 error.
        initial: an earlier `Solution`, on any mesh of the domain, or a datum.
        callback: gets each entry of the history as it is made.
        solver_parameters: PETSc options for the linear systems.
    """
    started = time.perf_counter()
    require_problem(problem)
    require_choice("method", method, ("reduced", "mixed"))
    require_choice("optimizer", optimizer, OPTIMIZERS)
    tol, max_iterations = positive_number("tol", tol), whole_number("max_iterations", max_iterations, 0)
    if callback is not None and not callable(callback):
        raise InputError("callback", f"expected a function, got {callback!r}")
    if solver_parameters is not None and not isinstance(solver_parameters, Mapping):
        raise InputError(
            "solver_parameters", f"expected a mapping of PETSc options, got {solver_parameters!r}"
        )

    discrete, parameters = problem._discrete, dict(solver_parameters or {})
    with private_tape(), deferred_interrupt() as interrupt:
        monitor = Monitor(discrete.comm, tol, max_iterations, callback, interrupt)
        start = _starting_control(discrete, initial)
        if method == "mixed":
            solution = solve_mixed(discrete, monitor, None if initial is None else start, parameters)
        else:
            lent = initial._factorisation if isinstance(initial, Solution) else None
            solution = solve_reduced(discrete, monitor, start, parameters, optimizer, lent)
    # Forms hold their vectors in reference cycles. For small ones, a collection costs more than it frees.
    if discrete.space.dim() > 5000:
        gc.collect()
    PETSc.garbage_cleanup(discrete.comm)

    if not solution.converged:
        warnings.warn(
            f"the {method} method did not converge ({solution.message}): residual {solution.residual:.1e} "
            f"after {solution.iterations} iterations, tolerance {tol:.1e}",
            ConvergenceWarning,
            stacklevel=2,
        )
    return replace(solution, seconds=time.perf_counter() - started + problem._setup_seconds)


def _starting_control(discrete: Discretisation, initial: Any) -> np.ndarray:
    """Feasible values at the owned control nodes."""
    nodes = discrete.boundary.control_nodes
    lower, upper = discrete.lower[nodes], discrete.upper[nodes]
    values = np.zeros(len(nodes))
    if isinstance(initial, Solution):
        if initial.state.function_space().mesh().geometric_dimension != discrete.mesh.geometric_dimension:
            raise InputError("initial", "was solved in another space dimension")
        found = values_at_nodes(initial.control, discrete.space, nodes)
        if global_count(discrete.comm, ~np.isnan(found)) == 0:
            raise InputError("initial", "its mesh does not reach the controlled boundary")
        values[nodes] = np.nan_to_num(found)
    elif initial is not None:
        datum = frozen_datum("initial", initial, discrete.mesh)
        values[nodes] = at_nodes("initial", datum, discrete.space).dat.data_ro[nodes]
        reject_nodes("initial", discrete.space, ~np.isfinite(values), "is not finite")
    # A node that was on a bound must not be moved off it by the rounding of the transfer.
    values = values[nodes]
    rounding = 1e-13 * global_max(discrete.comm, np.abs(values))
    return np.where(values <= lower + rounding, lower, np.where(values >= upper - rounding, upper, values))
