"""Our blocks on the pyadjoint tape. Unlike Firedrake's own, they record neither the mesh nor the data."""

from collections.abc import Sequence
from typing import TypeVar

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat, Block, get_working_tape
from pyadjoint.block_variable import BlockVariable

from ..fem.algebra import dot, flat, function_of, padded
from ..model.control import Control
from ..model.terms import Term
from .state import StateSolver

Output = TypeVar("Output", fd.Function, AdjFloat)
Functions = Sequence[fd.Function]


def record(block: Block, output: Output) -> Output:
    """Put a block on the working tape. Its output gets a value when the tape is replayed."""
    get_working_tape().add_block(block)
    block.add_output(output.create_block_variable())
    return output


class _MapBlock(Block):
    """Maps one Function to another, by way of their flat values."""

    def __init__(self, argument: fd.Function) -> None:
        super().__init__()
        self.add_dependency(argument)

    def _output(self, values: np.ndarray) -> fd.Function:
        return function_of(self.get_outputs()[0].output.function_space(), values)

    def _dual(self, values: np.ndarray) -> fd.Cofunction:
        return function_of(self.get_dependencies()[0].output.function_space().dual(), values)


class ControlBlock(_MapBlock):
    """g, from the values of a Function at the control nodes."""

    def __init__(self, control: Control, argument: fd.Function) -> None:
        super().__init__(argument)
        self._control = control

    def recompute_component(self, inputs: Functions, *_: object) -> fd.Function:
        return self._output(self._control.prolongation.apply(flat(inputs[0])[self._control.owned]))

    def evaluate_tlm_component(self, inputs: Functions, tlm_inputs: Functions, *_: object) -> fd.Function:
        return self.recompute_component(tlm_inputs)

    def evaluate_adj_component(self, inputs: Functions, adj_inputs: Functions, *_: object) -> fd.Cofunction:
        values = np.zeros(len(self._control.owned))
        values[self._control.owned] = self._control.prolongation.transposed(flat(adj_inputs[0]))
        return self._dual(values)

    evaluate_hessian_component = evaluate_adj_component


class StateBlock(_MapBlock):
    """The state u of F(w, g) = 0, for any residual."""

    def __init__(self, solver: StateSolver, g: fd.Function) -> None:
        super().__init__(g)
        self._solver, self._size = solver, solver.equation.state_size

    def recompute_component(self, inputs: Functions, *_: object) -> fd.Function:
        self.unknowns = self._solver.solve(flat(inputs[0]))
        return self._output(self.unknowns[: self._size])

    def evaluate_tlm_component(self, inputs: Functions, tlm_inputs: Functions, *_: object) -> fd.Function:
        self._tangent = self._solver.tangent(self.unknowns, flat(tlm_inputs[0]))
        return self._output(self._tangent[: self._size])

    def evaluate_adj_component(self, inputs: Functions, adj_inputs: Functions, *_: object) -> fd.Cofunction:
        dual = padded(flat(adj_inputs[0]), len(self.unknowns))
        result, self.adjoint = self._solver.pull_back(self.unknowns, dual, role="adjoint")
        return self._dual(result)

    def evaluate_hessian_component(
        self, inputs: Functions, hessian_inputs: Functions, *_: object
    ) -> fd.Cofunction:
        dual = padded(flat(hessian_inputs[0]), len(self.unknowns))
        dual += self._solver.residual.hessian_action(self.unknowns, self.adjoint, self._tangent)
        return self._dual(self._solver.pull_back(self.unknowns, dual)[0])


class TermBlock(_MapBlock):
    """A part of the cost."""

    def __init__(self, term: Term, argument: fd.Function) -> None:
        super().__init__(argument)
        self._term, self._comm = term, argument.function_space().mesh().comm

    def recompute_component(self, inputs: Functions, *_: object) -> AdjFloat:
        self._x = flat(inputs[0])
        if all(self._comm.allgather(np.isfinite(self._x).all())):
            value, self._gradient = self._term.evaluate(self._x)
        else:
            value, self._gradient = np.nan, self._x
        return AdjFloat(value)

    def evaluate_tlm_component(self, inputs: Functions, tlm_inputs: Functions, *_: object) -> AdjFloat:
        return AdjFloat(dot(self._comm, self._gradient, flat(tlm_inputs[0])))

    def evaluate_adj_component(
        self, inputs: Functions, adj_inputs: Sequence[float], *_: object
    ) -> fd.Cofunction:
        return self._dual(float(adj_inputs[0]) * self._gradient)

    def evaluate_hessian_component(
        self,
        inputs: Functions,
        hessian_inputs: Sequence[float],
        adj_inputs: Sequence[float],
        variable: BlockVariable,
        *_: object,
    ) -> fd.Cofunction:
        curvature = self._term.hessian_action(self._x, flat(variable.tlm_value))
        return self._dual(float(hessian_inputs[0]) * self._gradient + float(adj_inputs[0]) * curvature)
