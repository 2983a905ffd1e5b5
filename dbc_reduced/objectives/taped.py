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

from ..domain.algebra import flat, function_of
from ..domain.data import interpolated
from ..errors import InputError
from ..parallel import global_max
from ..terms.term import Term
from .taping import TidyTape, fix_quadrature, numbers_as_functions

SAMPLES = 6
UserFunction = Callable[[fd.Function], ufl.Form | float]


def evaluated(function: UserFunction, state: fd.Function, rules: Callable[[ufl.Form], ufl.Form]) -> float:
    """The function's value. A form is assembled, after the interpolations in it."""
    result = function(state)
    if not isinstance(result, ufl.Form):
        return result
    integrals = []
    for integral in result.integrals():
        integrand = interpolated(integral.integrand())
        # A bare dx takes the mesh that was interpolated from, though the result may live on another.
        (domain, *others) = extract_domains(integrand) or [integral.ufl_domain()]
        integrals.append(integral.reconstruct(integrand, domain=None if others else domain))
    return fd.assemble(rules(ufl.Form(integrals)))


class Taped(Term):
    """A `Term` without a matrix for its Hessian."""

    def __init__(
        self,
        function: UserFunction,
        space: WithGeometry,
        rules: Callable[[ufl.Form], ufl.Form],
        at: np.ndarray,
    ) -> None:
        self._space, self._comm, tape = space, space.mesh().comm, TidyTape()
        state = function_of(space, at)
        with set_working_tape(tape), stop_annotating(), numbers_as_functions(space.mesh()), _refusing():
            continue_annotation()
            control = Control(state)
            value = evaluated(function, state, rules)
            value = value if isinstance(value, AdjFloat) else AdjFloat(value)
        tape.detach(control.block_variable)
        fix_quadrature(tape)
        with tape.marked_control_dependents([control]):
            self.depends_on_state = value.block_variable.is_control_dependent
            outputs = [output for block in tape.get_blocks() for output in block.get_outputs()]
            self.has_stages = sum(output.is_control_dependent for output in outputs) > 1
        self._functional = ReducedFunctional(value, control, tape=tape)
        self._at: np.ndarray | None = None

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        if not all(self._comm.allgather(self._at is not None and np.array_equal(x, self._at))):
            self._at = None
            with _refusing():
                try:
                    value = float(self._functional(function_of(self._space, x)))
                    self._result = value, flat(self._functional.derivative())
                except (ArithmeticError, fd.ConvergenceError):
                    self._result = np.nan, np.full(len(x), np.nan)
            self._at = x.copy()
        return self._result

    def curvature(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """By central differences of the gradient: not every block that users can tape has a Hessian."""
        size = global_max(self._comm, abs(direction))
        if size == 0:
            return np.zeros(len(x))
        step = 1e-5 * (global_max(self._comm, abs(x)) or 1.0) / size
        ahead, behind = (self.evaluate(x + sign * step * direction)[1] for sign in (1, -1))
        return (ahead - behind) / (2 * step)

    def diagonal(self, x: np.ndarray) -> np.ndarray:
        """Hutchinson's estimate, from random signs."""
        signs = np.random.default_rng(self._comm.rank).choice([-1.0, 1.0], (SAMPLES, len(x)))
        return np.mean([sign * self.curvature(x, sign) for sign in signs], axis=0)

    def hessians(self, x: np.ndarray) -> list[tuple[float, PETSc.Mat]]:
        raise InputError(
            "method", "the mixed method does not offer an objective that leaves UFL; use the reduced method"
        )


@contextmanager
def _refusing() -> Iterator[None]:
    """The function has run without a tape, so what fails now is pyadjoint, in whatever way."""
    try:
        yield
    except Exception as error:
        raise InputError("objective", f"cannot be taped: pyadjoint fails with {error!r}") from error
