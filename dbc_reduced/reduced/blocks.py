"""Our blocks on the pyadjoint tape."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint_utils.blocks import AssembleBlock
from firedrake.assemble import get_assembler
from pyadjoint import AdjFloat, Block, get_working_tape


def record(block: Any, output: Any) -> Any:
    """Put a block on the working tape. Its output gets a value when the tape is replayed."""
    get_working_tape().add_block(block)
    block.add_output(output.create_block_variable())
    return output


class LinearBlock(Block):
    """y = A x, for a linear map with `apply` and `apply_transpose`, such as the extension."""

    def __init__(self, linear_map: Any, argument: Any) -> None:
        super().__init__()
        self.linear_map = linear_map
        self.add_dependency(argument)

    def recompute_component(self, inputs: list, *_: Any) -> Any:
        return self.linear_map.apply(inputs[0])

    def evaluate_tlm_component(self, inputs: list, tlm_inputs: list, *_: Any) -> Any:
        return self.linear_map.apply(tlm_inputs[0])

    def evaluate_adj_component(self, inputs: list, adj_inputs: list, *_: Any) -> Any:
        return self.linear_map.apply_transpose(adj_inputs[0])

    def evaluate_hessian_component(self, inputs: list, hessian_inputs: list, *_: Any) -> Any:
        return self.linear_map.apply_transpose(hessian_inputs[0])


class FormBlock(AssembleBlock):
    """Firedrake's block for a functional, depending on the given variables alone.

    The stock block also records the mesh and all data. It would leave checkpoints on the
    caller's objects, and write the old coordinates back into a mesh that has since moved.
    It also repeats the symbolic work at every evaluation, which this one does once.
    """

    def __init__(self, form: Any, variables: list[Any]) -> None:
        self._variables = variables
        super().__init__(form)
        outputs = [dependency.output for dependency in self.get_dependencies()]
        self._arguments = [fd.Function(output.function_space()) for output in outputs]
        form = ufl.replace(form, dict(zip(outputs, self._arguments, strict=True)))
        self._value = get_assembler(form)
        self._slopes = [get_assembler(fd.derivative(form, argument)) for argument in self._arguments]

    def add_dependency(self, dep: Any, no_duplicates: bool = False) -> None:
        if any(dep is variable for variable in self._variables):
            super().add_dependency(dep, no_duplicates)

    def prepare_recompute_component(self, inputs: list, *_: Any) -> None:
        for argument, value in zip(self._arguments, inputs, strict=True):
            argument.dat.data[:] = value.dat.data_ro

    def recompute_component(self, *_: Any) -> Any:
        return AdjFloat(self._value.assemble())

    def evaluate_adj_component(
        self, inputs: list, adj_inputs: list, variable: Any, index: int, *_: Any
    ) -> Any:
        self.prepare_recompute_component(inputs)
        slope = self._slopes[index].assemble()
        slope.dat.data[:] *= float(adj_inputs[0])
        return slope


class AlgebraicBlock(Block):
    """b·x + ½ x·S x in the nodal values x, for terms that are cheaper as arrays than as forms."""

    def __init__(
        self,
        argument: Any,
        linear: np.ndarray | float = 0.0,
        quadratic: Callable[[np.ndarray], np.ndarray | float] = lambda x: 0.0,
    ) -> None:
        super().__init__()
        self._linear, self._quadratic, self._space = linear, quadratic, argument.function_space()
        self.add_dependency(argument)

    def recompute_component(self, inputs: list, *_: Any) -> Any:
        x = inputs[0].dat.data_ro
        return self._dot(self._linear + 0.5 * self._quadratic(x), x)

    def evaluate_tlm_component(self, inputs: list, tlm_inputs: list, *_: Any) -> Any:
        return self._dot(self._gradient(inputs[0]), tlm_inputs[0].dat.data_ro)

    def evaluate_adj_component(self, inputs: list, adj_inputs: list, *_: Any) -> Any:
        return self._dual(float(adj_inputs[0]) * self._gradient(inputs[0]))

    def evaluate_hessian_component(
        self, inputs: list, hessian_inputs: list, adj_inputs: list, variable: Any, *_: Any
    ) -> Any:
        curvature = self._quadratic(variable.tlm_value.dat.data_ro)
        return self._dual(
            float(hessian_inputs[0]) * self._gradient(inputs[0]) + float(adj_inputs[0]) * curvature
        )

    def _gradient(self, argument: Any) -> np.ndarray | float:
        return self._linear + self._quadratic(argument.dat.data_ro)

    def _dot(self, a: np.ndarray | float, b: np.ndarray) -> Any:
        return AdjFloat(self._space.mesh().comm.allreduce(float(np.sum(a * b))))

    def _dual(self, values: np.ndarray | float) -> Any:
        dual = fd.Cofunction(self._space.dual())
        dual.dat.data[:] = values
        return dual
