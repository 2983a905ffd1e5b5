"""`solve`: it checks the options, hands the problem's model to a method, and returns the `Solution`."""

import gc
import time
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from firedrake.petsc import PETSc

from .errors import ConvergenceWarning, InputError, require_choice, warn_user
from .fem.checks import positive_number, whole_number
from .fem.data import frozen_datum, shape_of, with_shape
from .fem.memory import plain_memory_errors
from .fem.nodal import at_nodes, reject_nodes
from .fem.parallel import failing_together, global_count, global_max
from .fem.progress import deferred_interrupt
from .fem.tape import private_tape
from .fem.transfer import values_at_nodes
from .history import Iteration, Monitor
from .mixed.method import solve_mixed
from .model.actuators import ActuatorControl, amplitudes_of, is_numbers
from .model.model import Model
from .optimize.search import OPTIMIZERS
from .optimum import package
from .problem import Problem, model_of, require_problem, setup_seconds
from .reduced.method import solve_reduced
from .solution import Solution, details_of

METHODS = ("reduced", "mixed")
# Forms hold their vectors in reference cycles. Up to this many unknowns, collecting those is not worth it.
COLLECTION_THRESHOLD = 5000
TRANSFER_ROUNDING = 1e-13  # the relative error of evaluating a Function at the nodes of another mesh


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
    """Find the optimal control of a problem.

    Args:
        problem: A `dbc.Problem`.
        method: "reduced" optimises over the control alone, and solves the PDE for each control that it
            tries. "mixed" solves the saddle-point system for state, adjoint and control at once.
        optimizer: For the reduced method, "preconditioned" or "lbfgsb".
        tol: The tolerance for `Solution.residual`, which measures the state's relative error in H1. At the
            default, a converged state is within 1e-6 of the exact discrete optimum.
        max_iterations: The most iterations of the optimiser.
        initial: The control to start from: a datum, or an earlier `Solution` on any mesh of the domain.
            With actuators, numbers are their amplitudes. The default is the reference. It is moved into
            the bounds.
        callback: A function that gets each entry of `Solution.history` as it is made.
        solver_parameters: PETSc options for the linear systems. By default they are chosen to suit.

    Returns:
        The `Solution`. If the tolerance was not met, or Ctrl-C ended the solve, its `converged` is False,
        and there is a `ConvergenceWarning`.

    Raises:
        InputError: An argument cannot be used, or the equation has no state at the starting control.
        LinearSolveError: A linear system was not solved accurately.
        MemoryError: Memory ran out.
    """
    started = time.perf_counter()
    require_problem(problem)
    require_choice("method", method, METHODS)
    require_choice("optimizer", optimizer, OPTIMIZERS)
    tol = positive_number("tol", tol)
    max_iterations = whole_number("max_iterations", max_iterations, 0)
    if callback is not None and not callable(callback):
        raise InputError("callback", f"expected a function, got {callback!r}")
    if solver_parameters is not None and not isinstance(solver_parameters, Mapping):
        raise InputError(
            "solver_parameters", f"expected a mapping of PETSc options, got {solver_parameters!r}"
        )

    comm = problem.mesh.comm
    options = dict(solver_parameters or {})
    with (
        private_tape(),
        plain_memory_errors(),
        deferred_interrupt() as interrupt,
        np.errstate(over="ignore", invalid="ignore"),  # the methods test trial points for overflow
    ):
        model = model_of(problem)
        monitor = Monitor(comm, tol, max_iterations, callback, interrupt)
        start = _starting_control(model, initial)
        if method == "mixed":
            optimum = solve_mixed(model, monitor, start, initial is not None, options)
        else:
            lent = details_of(initial).factorisations if isinstance(initial, Solution) else ()
            optimum = solve_reduced(model, monitor, start, options, optimizer, lent)
        solution = package(model, optimum, monitor.history)
    unknowns = model.equation.space.dim()
    del model, optimum
    if unknowns > COLLECTION_THRESHOLD:
        gc.collect()
    PETSc.garbage_cleanup(comm)

    if not solution.converged:
        with failing_together(comm):  # each rank warns, but not each need have made that an error
            warn_user(
                f"the {method} method did not converge ({solution.message}): residual "
                f"{solution.residual:.1e} after {solution.iterations} iterations, tolerance {tol:.1e}",
                ConvergenceWarning,
            )
    return replace(solution, seconds=time.perf_counter() - started + setup_seconds(problem))


def _starting_control(model: Model, initial: object) -> np.ndarray:
    """Return feasible values of the control's unknowns."""
    control = model.control
    if initial is None:
        x = model.resting_control
    elif isinstance(initial, Solution):
        x = _unknowns_of_solution(model, initial)
    else:
        x = _unknowns_of_datum(model, initial)
    # A node that was on a bound must not be moved off it by the rounding of the transfer.
    rounding = TRANSFER_ROUNDING * global_max(model.comm, np.abs(x))
    on_bounds = [x <= control.lower + rounding, x >= control.upper - rounding]
    return control.feasible(np.select(on_bounds, [control.lower, control.upper], default=x))


def _unknowns_of_solution(model: Model, initial: Solution) -> np.ndarray:
    """A control node that lies outside the solution's mesh gets zero."""
    boundary = model.equation.boundary
    if initial.state.function_space().mesh().geometric_dimension != boundary.mesh.geometric_dimension:
        raise InputError("initial", "was solved in another space dimension")
    earlier = with_shape("initial", initial.control, boundary.space.value_shape)
    g = values_at_nodes(earlier, boundary.space, boundary.distinct_control_nodes)
    if global_count(model.comm, ~np.isnan(g)) == 0:
        raise InputError("initial", "its mesh does not reach the controlled boundary")
    return model.control.unknowns_of(np.nan_to_num(g))


def _unknowns_of_datum(model: Model, initial: object) -> np.ndarray:
    """A vector is g. A scalar is the amplitude, or stands for each component."""
    control = model.control
    boundary = model.equation.boundary
    if isinstance(control, ActuatorControl) and is_numbers(initial):
        amplitudes = np.array(amplitudes_of("initial", initial, len(control.names)))
        if not np.isfinite(amplitudes).all():
            raise InputError("initial", "is not finite")
        return amplitudes[: len(control.lower)]
    datum = frozen_datum("initial", initial, boundary.mesh)
    is_g = shape_of(datum) != () or control.space == boundary.space
    space = boundary.space if is_g else control.space
    used = np.repeat(boundary.distinct_control_nodes, space.block_size)
    values = at_nodes("initial", with_shape("initial", datum, space.value_shape, for_each=True), space)
    reject_nodes("initial", space, used & ~np.isfinite(values), "is not finite")
    return control.unknowns_of(values[used].reshape(-1, space.block_size)) if is_g else values[used]
