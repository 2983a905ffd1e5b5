"""The cost on a pyadjoint tape, which chains its blocks into the gradient and the Hessian's action:

    x ──control──▶ g ──state──▶ u ──objective──▶ +  ──▶ J
                   └──extension──▶ Eg ──regularisation──▶ ┘

Unlike Firedrake's own blocks, ours record neither the mesh nor the data, and they keep their factors.
"""

from collections.abc import Sequence
from typing import TypeVar

import firedrake as fd
import numpy as np
import pyadjoint
from pyadjoint import AdjFloat, Block
from pyadjoint.block_variable import BlockVariable

from ..fem.algebra import SparseMap, dot, flat, function_of, owned_size, padded
from ..fem.tape import private_tape
from ..fem.workarounds.taping import InMemoryFunctional
from ..model.control import FieldControl
from ..model.equations.residual import Residual
from ..model.model import Model
from ..model.terms import Shifted, Sum, Term
from ..problem import Problem, model_of, require_problem
from .solver_choice import Options
from .state import Adjoint, State, StateSolver, SteadyState

Output = TypeVar("Output", fd.Function, AdjFloat)
Functions = Sequence[fd.Function]


def reduced_functional(problem: Problem) -> pyadjoint.ReducedFunctional:
    """Return the problem's cost as a `pyadjoint.ReducedFunctional`, for `taylor_test` or another optimiser.

    It has a tape of its own, and has been evaluated at g = 0. Its control is a `Function` in the state's
    space, or in that of the amplitudes, of which only the control nodes count. With actuators, its
    controls are a list of their amplitudes. It knows nothing of the bounds, nor of zero net flux.

    Args:
        problem: A `Problem`.
    """
    require_problem(problem)
    if pyadjoint.get_working_tape() is None:  # pyadjoint's optimisers reset it, whichever tape they use
        pyadjoint.set_working_tape(pyadjoint.Tape())
    with private_tape():
        model = model_of(problem)
        cost = TapedCost(model, {})
        cost.functional(cost.argument(np.zeros(len(model.control.lower))))
    return cost.functional


class TapedCost:
    """`functional` is J. After a replay, the blocks `state` and `extension` hold their solutions."""

    def __init__(self, model: Model, options: Options, lent: tuple[object, ...] = ()) -> None:
        self._model = model
        equation = model.equation
        residual = Residual(equation, model.matrices)
        self.is_linear = residual.linear
        solver = SteadyState(residual, options, lent)
        self.extension_solver = SteadyState(Residual(equation.extension(), model.matrices), {}, lent)
        reference = np.zeros(equation.boundary.dofs.size) if model.reference is None else model.reference
        # Where the state is Eg + u_f, one solve serves both: E(g − reference) is the state less this one.
        self._resting = solver.forward(reference) if equation.superposes else None
        self.extension: StateBlock | None = None
        with private_tape() as tape:
            controls, g = self._recorded_control()
            self.state = StateBlock(solver, g, self._resting)
            observed = _record(self.state, fd.Function(model.observed_space))
            self.regularisation: Term = model.regularisation
            if model.norm.on_boundary:
                measured = g
                self.regularisation = Shifted(model.regularisation, reference)
            elif self._resting is not None:
                measured = observed
                self.regularisation = Shifted(model.regularisation, self._resting.w)
            else:
                known = None if model.reference is None else self.extension_solver.forward(reference)
                self.extension = StateBlock(self.extension_solver, g, known)
                measured = _record(self.extension, fd.Function(equation.state_space))
                if known is not None:
                    self.regularisation = Shifted(model.regularisation, known.w)
            if measured is observed:  # one block spares the sum of two duals
                total = _record(TermBlock(Sum([model.objective, self.regularisation]), observed), AdjFloat(0))
            else:
                objective = _record(TermBlock(model.objective, observed), AdjFloat(0))
                regularisation = _record(TermBlock(self.regularisation, measured), AdjFloat(0))
                pyadjoint.continue_annotation()
                total = objective + regularisation
            self.functional = InMemoryFunctional(total, controls, tape=tape)

    def argument(self, x: np.ndarray) -> fd.Function | list[AdjFloat]:
        """The owned unknowns, as the functional takes them."""
        control = self._model.control
        if not isinstance(control, FieldControl):
            return [AdjFloat(amplitude) for amplitude in np.concatenate(control.comm.allgather(x))]
        values = np.zeros(len(control.owned))
        values[control.owned] = x
        return function_of(control.space, values)

    def unknowns_of(self, derivative: fd.Cofunction | list[AdjFloat]) -> np.ndarray:
        """The entries of a derivative that belong to the owned unknowns."""
        control = self._model.control
        if isinstance(control, FieldControl):
            return flat(derivative)[control.owned]
        return np.array(derivative, dtype=float)[: len(control.lower)]

    def extension_of(self, state: State, solved: State | None) -> np.ndarray:
        """Eg, unless it has been `solved` for. A control on the facets has none, and stands for itself."""
        equation = self._model.equation
        if equation.boundary.space != equation.state_space:
            return state.g
        if self._resting is None:
            return (solved or self.extension_solver.forward(state.g)).w
        return (
            state.w - self._resting.w
            if self._model.reference is None
            else self.state.solver.tangent(state, state.g)
        )

    def measured(self, state: State, extension: np.ndarray) -> np.ndarray:
        """The argument of `regularisation`."""
        if self._model.norm.on_boundary:
            return state.g
        return extension if self._resting is None else state.w

    def _recorded_control(self) -> tuple[pyadjoint.Control | list[pyadjoint.Control], fd.Function]:
        """pyadjoint's controls, and g as a block's output."""
        control = self._model.control
        x = self.argument(np.zeros(len(control.lower)))
        g = fd.Function(self._model.equation.boundary.space)
        if isinstance(control, FieldControl):
            return pyadjoint.Control(x, riesz_map="l2"), _record(FieldBlock(control, x), g)
        return [pyadjoint.Control(amplitude) for amplitude in x], _record(
            AmplitudeBlock(control.prolongation, x), g
        )

    def release(self) -> None:
        """Break the tape's reference cycles, so that its memory is freed at once."""
        for block in self.functional.tape.get_blocks():
            for variable in block.get_dependencies() + block.get_outputs():
                variable.checkpoint = variable.adj_value = variable.output = None
        self.functional.tape.clear_tape()


def _record(block: Block, output: Output) -> Output:
    """Put a block on the working tape. Its output gets a value when the tape is replayed."""
    pyadjoint.get_working_tape().add_block(block)
    block.add_output(output.create_block_variable())
    return output


class _MapBlock(Block):
    """Maps one Function to another, by way of their flat values."""

    def __init__(self, argument: fd.Function) -> None:
        super().__init__()
        self.add_dependency(argument)

    def _output(self, values: np.ndarray) -> fd.Function:
        """Of a mixed solution, such as velocity and pressure, this keeps the first part."""
        space = self.get_outputs()[0].output.function_space()
        return function_of(space, values[: owned_size(space)])

    def _dual(self, values: np.ndarray) -> fd.Cofunction:
        return function_of(self.get_dependencies()[0].output.function_space().dual(), values)


class AmplitudeBlock(Block):
    """g = Pa, from amplitudes that every rank has."""

    def __init__(self, shapes: SparseMap, amplitudes: Sequence[AdjFloat]) -> None:
        super().__init__()
        self._shapes = shapes
        for amplitude in amplitudes:
            self.add_dependency(amplitude)

    def recompute_component(self, inputs: Sequence[float | None], *_: object) -> fd.Function:
        amplitudes = np.array([float(amplitude or 0) for amplitude in inputs])
        space = self.get_outputs()[0].output.function_space()
        return function_of(space, self._shapes.apply(amplitudes[: self._shapes.size]))

    def evaluate_tlm_component(
        self, inputs: object, tlm_inputs: Sequence[float | None], *_: object
    ) -> fd.Function:
        return self.recompute_component(tlm_inputs)

    def prepare_evaluate_adj(self, inputs: object, adj_inputs: Functions, *_: object) -> np.ndarray:
        return np.concatenate(self._shapes.comm.allgather(self._shapes.transposed(flat(adj_inputs[0]))))

    prepare_evaluate_hessian = prepare_evaluate_adj

    def evaluate_adj_component(
        self, inputs: object, adj_inputs: object, variable: BlockVariable, index: int, prepared: np.ndarray
    ) -> float:
        return float(prepared[index])

    def evaluate_hessian_component(
        self,
        inputs: object,
        hessian_inputs: object,
        adj_inputs: object,
        variable: BlockVariable,
        index: int,
        relevant: object,
        prepared: np.ndarray,
    ) -> float:
        return float(prepared[index])


class FieldBlock(_MapBlock):
    """g, from the values of a Function at the control nodes."""

    def __init__(self, control: FieldControl, argument: fd.Function) -> None:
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
    """The state u of F(w, g) = 0, by any `StateSolver`.

    pyadjoint passes no options to a replay and returns only J, so those are attributes.

    Attributes:
        forward, adjoint: The results of the last replay.
        start: The state from which Newton's method starts; the first one, unless it is set.
        load: A further derivative by u, such as the multipliers of its bounds.
        exact_forward, exact_adjoint: False lets these solves stop early.
    """

    def __init__(self, solver: StateSolver, g: fd.Function, known: State | None = None) -> None:
        super().__init__(g)
        self.solver = solver
        self.forward = known
        self.adjoint: Adjoint | None = None
        self.start = known
        self.load: np.ndarray | None = None
        self.exact_forward = True
        self.exact_adjoint = True
        self._comm = g.function_space().mesh().comm

    def recompute_component(self, inputs: Functions, *_: object) -> fd.Function:
        g = flat(inputs[0])
        last = self.forward
        if last is None or not all(self._comm.allgather(last.exact and np.array_equal(g, last.g))):
            last = self.solver.forward(g, self.start, self.exact_forward)
        self.forward = last
        self.start = self.start or last
        return self._output(last.w)

    def evaluate_tlm_component(self, inputs: Functions, tlm_inputs: Functions, *_: object) -> fd.Function:
        assert self.forward is not None
        self._tangent = self.solver.tangent(self.forward, flat(tlm_inputs[0]))
        return self._output(self._tangent)

    def evaluate_adj_component(self, inputs: Functions, adj_inputs: Functions, *_: object) -> fd.Cofunction:
        assert self.forward is not None
        dual = padded(flat(adj_inputs[0]), len(self.forward.w))
        if self.load is not None:
            dual += padded(self.load, len(dual))
        is_defined = self.adjoint is not None and all(
            self._comm.allgather(np.isfinite(self.adjoint.values[:1]).all())
        )
        self.adjoint = self.solver.adjoint(
            self.forward, dual, self.adjoint if is_defined else None, self.exact_adjoint
        )
        return self._dual(self.adjoint.derivative)

    def evaluate_hessian_component(
        self, inputs: Functions, hessian_inputs: Functions, *_: object
    ) -> fd.Cofunction:
        assert self.forward is not None and self.adjoint is not None
        dual = padded(flat(hessian_inputs[0]), len(self.forward.w))
        dual += self.solver.second_order_load(self.forward, self.adjoint, self._tangent)
        return self._dual(self.solver.adjoint(self.forward, dual).derivative)


class TermBlock(_MapBlock):
    """A term of the cost."""

    def __init__(self, term: Term, argument: fd.Function) -> None:
        super().__init__(argument)
        self._term = term
        self._comm = argument.function_space().mesh().comm

    def recompute_component(self, inputs: Functions, *_: object) -> AdjFloat:
        self._x = flat(inputs[0])
        if not all(self._comm.allgather(np.isfinite(self._x).all())):
            self._gradient = self._x
            return AdjFloat(np.nan)
        value, self._gradient = self._term.evaluate(self._x)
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
        action = self._term.hessian_action(self._x, flat(variable.tlm_value))
        return self._dual(float(hessian_inputs[0]) * self._gradient + float(adj_inputs[0]) * action)
