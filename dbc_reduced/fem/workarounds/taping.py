"""Workarounds for pyadjoint and its blocks in Firedrake, which our own tapes need."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint_utils.blocks import AssembleBlock
from firedrake.adjoint_utils.checkpointing import stop_disk_checkpointing
from pyadjoint import AdjFloat, ReducedFunctional, Tape
from pyadjoint.block_variable import BlockVariable
from tsfc.ufl_utils import compute_form_data
from ufl.classes import FloatValue


class TidyTape(Tape):
    """A tape that can be given its own copies of its inputs.

    The fault: pyadjoint keeps the values of a tape's inputs on the user's own objects, for all tapes to
    share. So our tape would leave stale values for the user's next one, or see those that it writes.
    """

    def __init__(self) -> None:
        super().__init__()
        self._first_used: list[BlockVariable] = []

    def add_to_checkpointable_state(self, block_var: BlockVariable, last_used: int) -> None:
        """Note each variable that no tape has used before this one."""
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
                if variable in own:
                    continue
                if variable not in copies:
                    copies[variable] = BlockVariable(variable.output)
                    copies[variable].save_output()
                inputs[place] = copies[variable]
        for variable in set(self._first_used) - own:
            variable.checkpoint = None
            variable.last_use = -1


class InMemoryFunctional(ReducedFunctional):
    """A `ReducedFunctional` that keeps its values in memory, whenever the user evaluates it.

    The fault: `continue_disk_checkpointing` is one switch for all tapes, and with it on, a tape that has no
    checkpoint file of its own cannot be replayed.
    """

    def __call__(self, values: Any) -> Any:
        with stop_disk_checkpointing():
            return super().__call__(values)


def assembled_blocks(tape: Tape) -> list[AssembleBlock]:
    """Return the blocks that assemble a plain UFL form."""
    blocks = [block for block in tape.get_blocks() if isinstance(block, AssembleBlock)]
    with_forms = [block for block in blocks if isinstance(block.form, ufl.Form) and not block.form.empty()]
    return [block for block in with_forms if not block.form.base_form_operators()]


def fix_quadrature(tape: Tape) -> None:
    """Write into each form on the tape the quadrature degree that it was assembled with.

    The fault: Firedrake estimates the degree of a form's derivative anew. If the integrand is no
    polynomial, the two rules differ, and the gradient is not that of the value.
    """
    for block in assembled_blocks(tape):
        integrals = []
        for kind in dict.fromkeys(integral.integral_type() for integral in block.form.integrals()):
            of_kind = block.form.integrals_by_type(kind)
            rule = {"quadrature_degree": _estimated_degree(ufl.Form(of_kind))}
            integrals += [integral.reconstruct(metadata=rule | integral.metadata()) for integral in of_kind]
        block.form = ufl.Form(integrals)


def _estimated_degree(form: ufl.Form) -> int:
    """Return the form compiler's own estimate."""
    integrals = [integral for data in compute_form_data(form).integral_data for integral in data.integrals]
    degrees = [np.max(integral.metadata()["estimated_polynomial_degree"]) for integral in integrals]
    return int(max(degrees, default=0))


@contextmanager
def numbers_as_functions(mesh: fd.MeshGeometry) -> Iterator[None]:
    """Inside the block, a taped number that enters UFL becomes a constant Function, which stays taped.

    The fault: UFL turns such a number into a literal, as in u − assemble(u*dx). The tape then loses its
    dependence on the state, without an error.
    """
    original = FloatValue.__new__
    constants = fd.FunctionSpace(mesh, "R", 0)

    def convert(kind: type, value: float) -> ufl.core.expr.Expr:
        return fd.Function(constants).assign(value) if isinstance(value, AdjFloat) else original(kind, value)

    FloatValue.__new__ = staticmethod(convert)
    try:
        yield
    finally:
        FloatValue.__new__ = staticmethod(original)
