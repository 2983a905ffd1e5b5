"""The cost as a function of the boundary values, on a pyadjoint tape."""

from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat, Control, ReducedFunctional, continue_annotation

from ..isolation import private_tape
from ..model.discretisation import Discretisation
from ..parallel import failing_together
from ..problem import Problem, require_problem
from .blocks import AlgebraicBlock, FormBlock, LinearBlock, record
from .extension import Extension
from .gathering import ControlLayout


def reduced_functional(problem: Problem) -> Any:
    """The cost as a `pyadjoint.ReducedFunctional`, on a tape of its own, evaluated at g = 0.

    Its control is a `Function` in the state's space, of which only the control nodes count.
    It knows nothing of the bounds.
    """
    require_problem(problem)
    with private_tape():
        discrete = problem._discrete
        taped = TapedCost(discrete, Extension(discrete, {}), ControlLayout(discrete))
        taped.functional(fd.Function(discrete.space))
    return taped.functional


class TapedCost:
    def __init__(self, discrete: Discretisation, extension: Extension, layout: ControlLayout) -> None:
        self._discrete, self.layout = discrete, layout
        self.uncontrolled_state = extension.uncontrolled_state()
        with private_tape() as tape:
            control = fd.Function(discrete.space, name="control")
            self._extension = record(LinearBlock(extension, control), fd.Function(discrete.space))
            self._penalised = self._extension
            if discrete.robin is not None:
                restriction = _Restriction(self.layout.nodes)
                self._penalised = record(LinearBlock(restriction, control), fd.Function(discrete.space))

            penalty = 0.5 * discrete.penalty(self._penalised, self._penalised)
            self._dense_penalty: Any = self._record_dense_penalty() if discrete.norm.dense else 0.0
            form, remainder, constant = self._tracking()
            variables = [self._extension, self._penalised]
            cost = record(FormBlock(form + penalty, variables), AdjFloat(0))
            continue_annotation()
            cost = cost + remainder + self._dense_penalty + constant
            self.functional = ReducedFunctional(cost, Control(control, riesz_map="l2"), tape=tape)

    def _tracking(self) -> tuple[Any, Any, float]:
        """The objective as a form, a taped remainder and a constant.

        With the interpolant I of the target d, and r = d − Id,
        ½‖u − d‖² = ½‖u − Id‖² − (r, u − Id) + ½‖r‖². So d is integrated once, however costly it is.
        """
        discrete = self._discrete
        if discrete.objective is not None:
            return discrete.objective(self._extension + self.uncontrolled_state), 0.0, 0.0
        offset = fd.Function(discrete.space).assign(self.uncontrolled_state - discrete.nodal_target)
        rest = discrete.target - discrete.nodal_target
        load = fd.assemble(discrete.weight * rest * fd.TestFunction(discrete.space) * discrete.target_dx)
        constant = fd.assemble(discrete.weight * rest * (0.5 * rest - offset) * discrete.target_dx)
        remainder = record(AlgebraicBlock(self._extension, linear=-load.dat.data_ro), AdjFloat(0))
        misfit = self._extension + offset
        return 0.5 * discrete.observed(misfit, misfit), remainder, float(constant)

    def _record_dense_penalty(self) -> Any:
        discrete, layout = self._discrete, self.layout
        assert discrete.norm.dense is not None
        edges, matrix = layout.gather_edges(), np.empty((0, 0))
        with failing_together(discrete.comm):
            if discrete.comm.rank == 0:
                matrix = discrete.lam * discrete.norm.dense(edges, discrete.boundary.control_count)

        def apply(nodal: np.ndarray) -> np.ndarray:
            return layout.spread(discrete.comm.bcast(matrix @ layout.gather(nodal)))

        return record(AlgebraicBlock(self._penalised, quadratic=apply), AdjFloat(0))

    @property
    def extension(self) -> Any:
        """Eg at the last evaluation."""
        return self._extension.block_variable.saved_output

    def penalty(self) -> float:
        """λ/2 ‖g‖² at the last evaluation."""
        latest = self._penalised.block_variable.saved_output
        dense = self._dense_penalty.block_variable.saved_output if self._discrete.norm.dense else 0.0
        return float(fd.assemble(0.5 * self._discrete.penalty(latest, latest))) + float(dense)

    def release(self) -> None:
        """Break the tape's reference cycles, so that its memory is freed at once."""
        for block in self.functional.tape.get_blocks():
            for variable in block.get_dependencies() + block.get_outputs():
                variable.checkpoint = variable.adj_value = variable.output = None
        self.functional.tape.clear_tape()


class _Restriction:
    """Zeroes all values but those of the control nodes."""

    def __init__(self, nodes: np.ndarray) -> None:
        self._nodes = nodes

    def apply(self, function: Any) -> Any:
        result = function.copy(deepcopy=True)
        result.dat.data[~self._nodes] = 0
        return result

    apply_transpose = apply
