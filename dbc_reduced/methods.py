"""`solve`: checks the options and hands the problem to a method."""

import gc
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from firedrake.petsc import PETSc

from .errors import ConvergenceWarning, InputError, require_choice
from .fem.checks import positive_number, whole_number
from .fem.data import frozen_datum, shape_of, with_shape
from .fem.nodal import at_nodes, reject_nodes
from .fem.parallel import global_count, global_max
from .fem.progress import deferred_interrupt
from .fem.tape import private_tape
from .fem.transfer import values_at_nodes
from .history import Iteration, Monitor
from .mixed.method import solve_mixed
from .model.model import Model
from .optimize.search import OPTIMIZERS
from .optimum import package
from .problem import Problem, model_of, require_problem, setup_seconds
from .reduced.method import solve_reduced
from .solution import Solution, details_of


def solve(
    problem: Problem,
    *,
    method: str = "reduced",
    optimizer: str = "preconditioned",
    tol: float = 1e-8,
    max_iterations: int = 2000,
    initial: object = None,
    callback: Callable[[Iteration], object] | None = None,
    solver_parameters: Mapping[str, object] | None = None,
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

    options = dict(solver_parameters or {})
    # A trial point may overflow; the methods test for that themselves.
    with private_tape(), deferred_interrupt() as interrupt, np.errstate(over="ignore", invalid="ignore"):
        model = model_of(problem)
        monitor = Monitor(problem.mesh.comm, tol, max_iterations, callback, interrupt)
        start = _starting_control(model, initial)
        if method == "mixed":
            outcome = solve_mixed(model, monitor, start, initial is not None, options)
        else:
            lent = details_of(initial).factorisations if isinstance(initial, Solution) else ()
            outcome = solve_reduced(model, monitor, start, options, optimizer, lent)
        solution = package(model, outcome, monitor.history)
    size = model.equation.space.dim()
    del model, outcome
    # Forms hold their vectors in reference cycles. For small ones, a collection costs more than it frees.
    if size > 5000:
        gc.collect()
    PETSc.garbage_cleanup(problem.mesh.comm)

    if not solution.converged:
        warnings.warn(
            f"the {method} method did not converge ({solution.message}): residual {solution.residual:.1e} "
            f"after {solution.iterations} iterations, tolerance {tol:.1e}",
            ConvergenceWarning,
            stacklevel=2,
        )
    return replace(solution, seconds=time.perf_counter() - started + setup_seconds(problem))


def _starting_control(model: Model, initial: object) -> np.ndarray:
    """Feasible values of the owned unknowns."""
    control, boundary = model.control, model.equation.boundary
    nodes, space = boundary.control_nodes & boundary.nodes.distinct, boundary.space
    x = np.zeros(len(control.lower))
    if isinstance(initial, Solution):
        if initial.state.function_space().mesh().geometric_dimension != boundary.mesh.geometric_dimension:
            raise InputError("initial", "was solved in another space dimension")
        found = values_at_nodes(with_shape("initial", initial.control, space.value_shape), space, nodes)
        if global_count(control.comm, ~np.isnan(found)) == 0:
            raise InputError("initial", "its mesh does not reach the controlled boundary")
        x = control.unknowns_of(np.nan_to_num(found))
    elif initial is not None:
        datum = frozen_datum("initial", initial, boundary.mesh)
        is_g = shape_of(datum) != ()  # a scalar is the amplitude, or stands for each component
        given, owned = (space, boundary.per_component(nodes)) if is_g else (control.space, control.owned)
        values = at_nodes("initial", with_shape("initial", datum, given.value_shape, for_each=True), given)
        reject_nodes("initial", given, owned & ~np.isfinite(values), "is not finite")
        x = control.unknowns_of(values[owned].reshape(-1, space.block_size)) if is_g else values[owned]
    # A node that was on a bound must not be moved off it by the rounding of the transfer.
    rounding, lower, upper = 1e-13 * global_max(control.comm, np.abs(x)), control.lower, control.upper
    return control.feasible(np.where(x <= lower + rounding, lower, np.where(x >= upper - rounding, upper, x)))
