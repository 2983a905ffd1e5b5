"""`solve`: it checks the options, hands the problem's model to a method, and returns the `Solution`."""

import gc
import time
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from firedrake.petsc import PETSc

from .errors import ConvergenceWarning, InputError, NoiseWarning, require_choice, warn_user
from .fem.checks import positive_number, whole_number
from .fem.memory import plain_memory_errors
from .fem.parallel import failing_together
from .fem.progress import deferred_interrupt
from .fem.sensors import Sensors
from .fem.tape import private_tape
from .history import Iteration, Monitor
from .inverse.method import InverseSolve, Method
from .mixed.method import solve_mixed
from .model.time.model import AnyModel, TimeModel
from .optimize.search import OPTIMIZERS
from .optimum import Optimum, package
from .problem import AUTO, Problem, model_of, require_problem, setup_seconds
from .reduced.method import solve_reduced
from .reduced.solver_choice import Options
from .solution import Solution, details_of
from .starting import starting_control

METHODS = ("reduced", "mixed")
# Forms hold their vectors in reference cycles. Up to this many unknowns, collecting those is not worth it.
COLLECTION_THRESHOLD = 5000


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
            With actuators, numbers are their amplitudes. In time, a datum may hold `dbc.t`, and amplitudes
            may have a row for each step. The default is the reference. It is moved into the bounds.
        callback: A function that gets each entry of `Solution.history` as it is made.
        solver_parameters: PETSc options for the linear systems. By default they are chosen to suit.

    Returns:
        The `Solution`. If the tolerance was not met, or Ctrl-C ended the solve, its `converged` is False,
        and there is a `ConvergenceWarning`. A `NoiseWarning` says that its noise and errors are in doubt.

    Raises:
        InputError: An argument cannot be used, the equation has no state at the starting control, or no λ
            meets the rule of `lam="auto"`.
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
        start = starting_control(model, initial)
        lent = details_of(initial).factorisations if isinstance(initial, Solution) else ()
        optimise = _method(method, optimizer, start, initial is not None, options)
        doubts: list[str] = []
        if problem.lam == AUTO or problem.noise is not None:
            solution, doubts = InverseSolve(
                model, _fitted_sensors(problem, model), problem.noise, optimise, monitor, start, options, lent
            ).solve(chooses=problem.lam == AUTO)
        else:
            solution = package(model, optimise(model, monitor, None, lent), monitor.history)
    unknowns = model.equation.space.dim()
    del model
    if unknowns > COLLECTION_THRESHOLD:
        gc.collect()
    PETSc.garbage_cleanup(comm)

    if doubts:
        subject = "the noise" if solution.amplitudes is None else "the noise and the error bars"
        with failing_together(comm):
            warn_user(f"do not trust {subject}: {'; '.join(doubts)}", NoiseWarning)
    if not solution.converged:
        with failing_together(comm):  # each rank warns, but not each need have made that an error
            warn_user(
                f"the {method} method did not converge ({solution.message}): residual "
                f"{solution.residual:.1e} after {solution.iterations} iterations, tolerance {tol:.1e}",
                ConvergenceWarning,
            )
    return replace(solution, seconds=time.perf_counter() - started + setup_seconds(problem))


def _fitted_sensors(problem: Problem, model: AnyModel) -> Sensors:
    """A problem keeps its readings after the end time, and its model leaves them out."""
    if isinstance(model, TimeModel) and model.measurements is not None:
        return model.measurements.sensors
    return problem.measurements


def _method(method: str, optimizer: str, start: np.ndarray, is_given: bool, options: Options) -> Method:
    """The mixed method takes no start from the reduced one's trials, so that it stays a check of them."""

    def optimise(
        model: AnyModel, monitor: Monitor, near: np.ndarray | None, lent: tuple[object, ...]
    ) -> Optimum:
        if method == "mixed":
            return solve_mixed(model, monitor, start, is_given, options)
        return solve_reduced(model, monitor, start if near is None else near, options, optimizer, lent)

    return optimise
