"""An objective that leaves UFL, on a pyadjoint tape of its own."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import firedrake as fd
import numpy as np
import numpy_adjoint  # noqa: F401  (lets pyadjoint take NumPy's floats)
import ufl
from firedrake.adjoint_utils.blocks import AssembleBlock
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from pyadjoint import (
    AdjFloat,
    Control,
    ReducedFunctional,
    Tape,
    continue_annotation,
    set_working_tape,
    stop_annotating,
)
from pyadjoint.block_variable import BlockVariable
from tsfc.ufl_utils import compute_form_data
from ufl.classes import FloatValue
from ufl.domain import extract_domains

from ...errors import InputError
from ...fem.algebra import flat, function_of
from ...fem.data import interpolated
from ...fem.parallel import global_max
from ...fem.quadrature import with_rules
from ..terms import Term


class TidyTape(Tape):
    """pyadjoint keeps the values of a tape's inputs on the user's own objects, for all tapes to share."""

    def __init__(self) -> None:
        super().__init__()
        self._first_used: list[BlockVariable] = []

    def add_to_checkpointable_state(self, block_var: BlockVariable, last_used: int) -> None:
        if last_used < 0:
            self._first_used.append(block_var)
        super().add_to_checkpointable_state(block_var, last_used)

    def detach(self, control: BlockVariable) -> None:
        """Give this tape copies of its inputs as they are now, and leave nothing on the originals."""
        own = {control, *(output for block in self.get_blocks() for output in block.get_outputs())}
        copies: dict[BlockVariable, BlockVariable] = {}
        for block in self.get_blocks():
            inputs = block.get_dependencies()
            for place, variable in enumerate(inputs):
                if variable not in own:
                    if variable not in copies:
                        copies[variable] = BlockVariable(variable.output)
                        copies[variable].save_output()
                    inputs[place] = copies[variable]
        for variable in set(self._first_used) - own:
            variable.checkpoint, variable.last_use = None, -1


def fix_quadrature(tape: Tape) -> None:
    """Left to itself, a derivative would get another rule than the integral that it belongs to."""
    for block in tape.get_blocks():
        if isinstance(block, AssembleBlock) and isinstance(block.form, ufl.Form) and not block.form.empty():
            if block.form.base_form_operators():
                continue
            parts = []
            for kind in dict.fromkeys(integral.integral_type() for integral in block.form.integrals()):
                part = ufl.Form(block.form.integrals_by_type(kind))
                integrals = [i for data in compute_form_data(part).integral_data for i in data.integrals]
                degree = max(
                    (np.max(i.metadata()["estimated_polynomial_degree"]) for i in integrals), default=0
                )
                parts.append(with_rules(part, lambda _, degree=int(degree): degree))  # type: ignore[misc]
            block.form = sum(parts)


@contextmanager
def numbers_as_functions(mesh: fd.MeshGeometry) -> Iterator[None]:
    """UFL would freeze a taped number, as in u − assemble(u*dx). As a constant Function it stays taped."""
    original, constants = FloatValue.__new__, fd.FunctionSpace(mesh, "R", 0)

    def convert(kind: type, value: float) -> ufl.core.expr.Expr:
        return fd.Function(constants).assign(value) if isinstance(value, AdjFloat) else original(kind, value)

    FloatValue.__new__ = staticmethod(convert)
    try:
        yield
    finally:
        FloatValue.__new__ = staticmethod(original)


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

    def hessian_action(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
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
        return np.mean([sign * self.hessian_action(x, sign) for sign in signs], axis=0)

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
