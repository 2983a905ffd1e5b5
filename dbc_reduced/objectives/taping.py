"""What it takes to tape a user's function once, and replay it as it was."""

from collections.abc import Iterator
from contextlib import contextmanager

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint_utils.blocks import AssembleBlock
from pyadjoint import (
    AdjFloat,
    Tape,
)
from pyadjoint.block_variable import BlockVariable
from tsfc.ufl_utils import compute_form_data
from ufl.classes import FloatValue

from ..domain.quadrature import with_rules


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
