"""The cost on a pyadjoint tape, which chains its blocks into the gradient and the Hessian's action:

    x ──control──▶ g ──state──▶ u ──objective──▶ +  ──▶ J
                   └──extension──▶ Eg ──regularisation──▶ ┘

In time the tape is the same. Its vectors then hold all levels, and its solvers sweep through them.
"""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import pyadjoint
from pyadjoint import AdjFloat, Block
from pyadjoint.block_variable import BlockVariable

from ..errors import InputError
from ..fem.algebra import flat, function_of
from ..fem.tape import private_tape
from ..fem.workarounds.taping import InMemoryFunctional
from ..model.control import Control, FieldControl
from ..model.equations.residual import Residual
from ..model.terms import Shifted, Sum, Term
from ..model.time.model import AnyModel, TimeModel
from ..problem import AUTO, Problem, model_of, require_problem
from .blocks import LinearBlock, StateBlock, TermBlock, Vector, Vectors, record
from .solver_choice import Options
from .state import State, StateSolver, SteadyState
from .time.extension import ExtensionAtLevels
from .time.stepping import TimeStepping

Arguments = Sequence[fd.Function | fd.Cofunction | float | None]


def reduced_functional(problem: Problem) -> pyadjoint.ReducedFunctional:
    """Return the problem's cost as a `pyadjoint.ReducedFunctional`, for `taylor_test` or another optimiser.

    It has a tape of its own, and has been evaluated at g = 0. Its control is a `Function` in the state's
    space, or in that of the amplitudes, of which only the control nodes count. With actuators, its
    controls are a list of their amplitudes. In time, the list has those Functions or amplitudes for the
    levels 1 … N, one level after the other. It knows nothing of the bounds, nor of zero net flux.

    Args:
        problem: A `Problem`.
    """
    require_problem(problem)
    if problem.lam == AUTO:
        raise InputError("lam", "a functional needs a number; solve the problem, and take its solution's lam")
    if pyadjoint.get_working_tape() is None:  # pyadjoint's optimisers reset it, whichever tape they use
        pyadjoint.set_working_tape(pyadjoint.Tape())
    with private_tape() as tape:
        model = model_of(problem)
        in_time = isinstance(model, TimeModel)
        levels = model.control.controls if isinstance(model, TimeModel) else [model.control]
        block = ArgumentBlock(levels[-1], len(levels))
        x = record(block, Vector())
        total = TapedCost(model, {}, (), (tape, x)).functional.functional
        controls = [pyadjoint.Control(argument, riesz_map="l2") for argument in block.arguments]
        is_single = isinstance(levels[-1], FieldControl) and not in_time
        functional = InMemoryFunctional(total, controls[0] if is_single else controls, tape=tape)
        functional(block.arguments)
    return functional


class TapedCost:
    """`functional` is J of a `Vector` x. After a replay, `state` and `extension` hold their solutions.

    Args:
        lent: The factorisations of an earlier solve.
        begun: A tape to go on with, and the x that it has computed.
    """

    def __init__(
        self,
        model: AnyModel,
        options: Options,
        lent: tuple[object, ...] = (),
        begun: tuple[pyadjoint.Tape, Vector] | None = None,
    ) -> None:
        self._model = model
        comm = model.comm
        solver, self.extension_solver = solvers_of(model, options, lent)
        self.is_linear = solver.linear
        reference = model.reference
        if reference is None:
            reference = model.control.prolongation.apply(np.zeros(len(model.control.lower)))
        # Where the state is Eg + u_f, one solve serves both: E(g − reference) is the state less this one.
        self._resting = solver.forward(reference) if model.equation.superposes else None
        self.extension: StateBlock | None = None
        with private_tape() as tape:
            tape, x = begun or (tape, Vector())
            pyadjoint.set_working_tape(tape)
            g = record(LinearBlock(model.control.prolongation, x), Vector())
            self.state = StateBlock(comm, solver, g, self._resting, model.observed, model.padded)
            observed = record(self.state, Vector())
            self.regularisation: Term = model.regularisation
            self._of_control = _regularisation_of_control(model, self.extension_solver)
            if self._of_control is not None:
                measured = g
                self.regularisation = Shifted(self._of_control, reference)
            elif self._resting is not None:
                measured = observed
                self.regularisation = Shifted(model.regularisation, self._resting.w)
            else:
                known = None if model.reference is None else self.extension_solver.forward(reference)
                self.extension = StateBlock(comm, self.extension_solver, g, known)
                measured = record(self.extension, Vector())
                if known is not None:
                    self.regularisation = Shifted(model.regularisation, known.w)
            terms: list[tuple[Term, Vector]] = [(model.objective, observed), (self.regularisation, measured)]
            if measured is observed:  # one block spares the sum of two duals
                terms = [(Sum([model.objective, self.regularisation]), observed)]
            if model.smoothing is not None:
                terms.append((model.smoothing, g))
            first, *others = (record(TermBlock(comm, *term), AdjFloat(0)) for term in terms)
            pyadjoint.continue_annotation()
            self.functional = InMemoryFunctional(sum(others, first), pyadjoint.Control(x), tape=tape)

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

    def penalty(self, state: State, extension: np.ndarray) -> float:
        """The part of J that λ multiplies."""
        if self._of_control is not None:
            measured = state.g
        else:
            measured = extension if self._resting is None else state.w
        smoothing = self._model.smoothing
        of_changes = 0.0 if smoothing is None else smoothing.evaluate(state.g)[0]
        return self.regularisation.evaluate(measured)[0] + of_changes

    def release(self) -> None:
        """Break the tape's reference cycles, so that its memory is freed at once."""
        for block in self.functional.tape.get_blocks():
            for variable in block.get_dependencies() + block.get_outputs():
                variable.checkpoint = variable.adj_value = variable.output = None
        self.functional.tape.clear_tape()


def solvers_of(
    model: AnyModel, options: Options, lent: tuple[object, ...]
) -> tuple[StateSolver, StateSolver]:
    """Return the solver of the state, and that of the extension."""
    level = model.last if isinstance(model, TimeModel) else model
    extension = SteadyState(Residual(level.equation.extension(), level.matrices), {}, lent)
    if isinstance(model, TimeModel):
        return TimeStepping(model, options, lent), ExtensionAtLevels(model, extension)
    return SteadyState(Residual(model.equation, model.matrices), options, lent), extension


def _regularisation_of_control(model: AnyModel, extension: StateSolver) -> Term | None:
    """The regularisation as a function of g, if that takes no solve."""
    if model.norm.on_boundary:
        return model.regularisation
    if isinstance(model, TimeModel) and isinstance(extension, ExtensionAtLevels) and extension.is_dense:
        return extension.regularisation(model)
    return None


class ArgumentBlock(Block):
    """x, from the `arguments` of `reduced_functional`: Functions, or amplitudes that every rank has."""

    def __init__(self, control: Control, levels: int) -> None:
        super().__init__()
        self._control = control
        self._levels = levels
        if isinstance(control, FieldControl):
            self.arguments = [fd.Function(control.space) for _ in range(levels)]
        else:
            count = control.comm.allreduce(len(control.lower))
            self.arguments = [AdjFloat(0) for _ in range(levels * count)]
        for argument in self.arguments:
            self.add_dependency(argument)

    def recompute_component(self, inputs: Arguments, *_: object) -> Vector:
        control = self._control
        if isinstance(control, FieldControl):
            zero = np.zeros(len(control.lower))
            return Vector(np.concatenate([zero if f is None else flat(f)[control.owned] for f in inputs]))
        amplitudes = np.array([float(amplitude or 0) for amplitude in inputs])
        return Vector(amplitudes if control.comm.rank == 0 else amplitudes[:0])

    def evaluate_tlm_component(self, inputs: Arguments, tlm_inputs: Arguments, *_: object) -> Vector:
        return self.recompute_component(tlm_inputs)

    def prepare_evaluate_adj(self, inputs: Arguments, adj_inputs: Vectors, *_: object) -> Arguments:
        control = self._control
        dual = adj_inputs[0].values
        if not isinstance(control, FieldControl):
            return np.concatenate(control.comm.allgather(dual)).tolist()
        rows = np.zeros((self._levels, len(control.owned)))
        rows[:, control.owned] = dual.reshape(self._levels, len(control.lower))
        return [function_of(control.space.dual(), row) for row in rows]

    prepare_evaluate_hessian = prepare_evaluate_adj

    def evaluate_adj_component(
        self, inputs: object, adj_inputs: object, variable: BlockVariable, index: int, prepared: Arguments
    ) -> fd.Cofunction | float:
        return prepared[index]

    def evaluate_hessian_component(
        self,
        inputs: object,
        hessian_inputs: object,
        adj_inputs: object,
        variable: BlockVariable,
        index: int,
        relevant: object,
        prepared: Arguments,
    ) -> fd.Cofunction | float:
        return prepared[index]
