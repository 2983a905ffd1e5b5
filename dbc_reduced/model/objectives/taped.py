"""An objective that leaves UFL, on a pyadjoint tape of its own."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import firedrake as fd
import numpy as np
import numpy_adjoint  # noqa: F401  (lets pyadjoint take NumPy's floats)
import ufl
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from pyadjoint import (
    AdjFloat,
    Control,
    ReducedFunctional,
    continue_annotation,
    set_working_tape,
    stop_annotating,
)
from ufl.domain import extract_domains

from ...errors import InputError
from ...fem.algebra import flat, function_of
from ...fem.clock import now, time_functions_in
from ...fem.data import interpolated
from ...fem.forms import with_tag_numbers
from ...fem.memory import plain_memory_errors
from ...fem.parallel import global_max
from ...fem.workarounds.taping import TidyTape, assembled_blocks, fix_quadrature, numbers_as_functions
from ..terms import Term

UserFunction = Callable[[fd.Function], ufl.Form | float]
Completion = Callable[[ufl.Form], ufl.Form]  # it gives a form its tags' numbers and its quadrature rules

DIFFERENCE_STEP = 1e-5  # relative; near ε^(1/3), where a central difference has its least error
DIAGONAL_SAMPLES = 6  # each costs two gradients, and the estimate steers only the preconditioner


def evaluated(function: UserFunction, state: fd.Function, completed: Completion) -> float:
    """Return the function's value. If that is a form, it is assembled after the interpolations in it."""
    result = function(state)
    if not isinstance(result, ufl.Form):
        return result
    integrals = []
    for integral in result.integrals():
        integrand = interpolated(integral.integrand())
        # A bare dx takes the mesh that was interpolated from, though the result may live on another.
        domains = extract_domains(integrand)
        domain = domains[0] if len(domains) == 1 else integral.ufl_domain()
        integrals.append(integral.reconstruct(integrand, domain=domain))
    return fd.assemble(completed(ufl.Form(integrals)))


class Taped(Term):
    """The user's function as a `Term`: pyadjoint replays it and gives its gradient. It has no matrices.

    Args:
        function: From the state to a form or a number.
        space: That of the state.
        completed: It is applied to a form that the function returns.
        at: The state at which the function is recorded.

    Attributes:
        depends_on_state: Whether the tape leads from the state to the value.
        has_stages: Whether it does so in more than one step.
        time_functions: Those that its blocks hold.
    """

    def __init__(
        self, function: UserFunction, space: WithGeometry, completed: Completion, at: np.ndarray
    ) -> None:
        self._space = space
        self._comm = space.mesh().comm
        tape = TidyTape()
        state = function_of(space, at)
        with set_working_tape(tape), stop_annotating(), numbers_as_functions(space.mesh()), _refusing():
            continue_annotation()
            control = Control(state)
            value = evaluated(function, state, completed)
            value = value if isinstance(value, AdjFloat) else AdjFloat(value)
        tape.detach(control.block_variable)
        for block in assembled_blocks(tape):
            with_tag_numbers("objective", block.form)  # it refuses an integral over nothing
        fix_quadrature(tape)
        self.time_functions = time_functions_in([vars(block) for block in tape.get_blocks()])
        with tape.marked_control_dependents([control]):
            self.depends_on_state = value.block_variable.is_control_dependent
            outputs = [output for block in tape.get_blocks() for output in block.get_outputs()]
            self.has_stages = len([output for output in outputs if output.is_control_dependent]) > 1
        self._functional = ReducedFunctional(value, control, tape=tape)
        self._last_state: np.ndarray | None = None
        self._last_time = now()

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        is_known = self._last_state is not None and np.array_equal(x, self._last_state)
        if self.time_functions and now() != self._last_time:
            is_known = False
        if not all(self._comm.allgather(is_known)):
            self._last_time = now()
            self._last_state = None  # in case the replay fails
            self._last_result = self._replay(x)
            self._last_state = x.copy()
        return self._last_result

    def hessian_action(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Take central differences of the gradient: not every block that users can tape has a Hessian."""
        size = global_max(self._comm, abs(direction))
        if size == 0:
            return np.zeros(len(x))
        step = DIFFERENCE_STEP * (global_max(self._comm, abs(x)) or 1.0) / size
        ahead = self.evaluate(x + step * direction)[1]
        behind = self.evaluate(x - step * direction)[1]
        return (ahead - behind) / (2 * step)

    def diagonal(self, x: np.ndarray) -> np.ndarray:
        """Return Hutchinson's estimate: the mean of sᵢ (Hs)ᵢ over vectors s of random signs."""
        samples = np.random.default_rng(self._comm.rank).choice([-1.0, 1.0], (DIAGONAL_SAMPLES, len(x)))
        return np.mean([signs * self.hessian_action(x, signs) for signs in samples], axis=0)

    def hessians(self, x: np.ndarray) -> list[tuple[float, PETSc.Mat]]:
        raise InputError(
            "method", "the mixed method does not offer an objective that leaves UFL; use the reduced method"
        )

    def _replay(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Value and gradient are NaN at a state where the function is not defined."""
        with _refusing():
            try:
                value = float(self._functional(function_of(self._space, x)))
                return value, flat(self._functional.derivative())
            except (ArithmeticError, fd.ConvergenceError):
                return np.nan, np.full(len(x), np.nan)


@contextmanager
def _refusing() -> Iterator[None]:
    """The function has run without a tape, so what fails now is pyadjoint, in whatever way."""
    try:
        with plain_memory_errors():
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError("objective", f"cannot be taped: pyadjoint fails with {error!r}") from error
