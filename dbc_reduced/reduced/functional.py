"""The cost as a function of the boundary values, on a pyadjoint tape."""

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import (
    AdjFloat,
    Control,
    ReducedFunctional,
    Tape,
    compute_derivative,
    continue_annotation,
    get_working_tape,
    set_working_tape,
)

from ..fem.algebra import flat, function_of
from ..fem.tape import private_tape
from ..model.equations.residual import Residual
from ..model.model import Model
from ..model.terms import Shifted, Sum, Term
from ..problem import Problem, model_of, require_problem
from .blocks import ControlBlock, StateBlock, TermBlock, record
from .solver_choice import Options
from .state import StateSolver


def reduced_functional(problem: Problem) -> ReducedFunctional:
    """The cost as a `pyadjoint.ReducedFunctional`, on a tape of its own, evaluated at g = 0.

    Its control is a `Function` in the state's space, or in that of the amplitudes, of which only the
    control nodes count. It knows nothing of the bounds, nor of zero net flux.
    """
    require_problem(problem)
    if get_working_tape() is None:  # pyadjoint's optimisers reset the working tape, whichever they use
        set_working_tape(Tape())
    with private_tape():
        model = model_of(problem)
        taped = TapedCost(model, {})
        taped.functional(fd.Function(model.control.space))
    return taped.functional


class Load(Term):
    """Carries the multipliers of the state's bounds into the adjoint. It leaves the cost's value alone."""

    quadratic = convex = True

    def __init__(self) -> None:
        self.values: np.ndarray | None = None

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        return 0.0, np.zeros(len(x)) if self.values is None else self.values

    def hessian_action(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return np.zeros(len(x))

    def hessians(self, x: np.ndarray) -> list[tuple[float, PETSc.Mat]]:
        return []


class TapedCost:
    """control → g → state → objective, and g → extension → penalty."""

    def __init__(self, model: Model, options: Options, lent: tuple[object, ...] = ()) -> None:
        equation = model.equation
        self.state_solver = StateSolver(Residual(equation, model.matrices), options, lent)
        self.extension_solver = StateSolver(Residual(equation.extension(), model.matrices), {}, lent)
        self.load = Load()
        with private_tape() as tape:
            amplitudes = fd.Function(model.control.space, name="control")
            self._g = record(ControlBlock(model.control, amplitudes), fd.Function(equation.boundary.space))
            self.state_block = StateBlock(self.state_solver, self._g)
            self._state = record(self.state_block, fd.Function(equation.state_space))
            penalty: Term = model.regularisation
            if model.norm.on_boundary:
                measured = self._g
            elif equation.superposes:
                measured, penalty = self._state, Shifted(penalty, self.state_solver.uncontrolled)
            else:
                measured = record(
                    StateBlock(self.extension_solver, self._g), fd.Function(equation.state_space)
                )
            self._penalty, self._measured = penalty, measured
            terms: list[Term] = [model.objective] + [self.load] * (model.state_bounds is not None)
            if measured is self._state:  # one block spares the sum of two duals
                total = record(TermBlock(Sum([*terms, penalty]), measured), AdjFloat(0))
            else:
                parts = [
                    record(TermBlock(*pair), AdjFloat(0))
                    for pair in ((Sum(terms), self._state), (penalty, measured))
                ]
                continue_annotation()
                total = parts[0] + parts[1]
            self._control = Control(amplitudes, riesz_map="l2")
            self.functional = ReducedFunctional(total, self._control, tape=tape)

    def penalty(self) -> float:
        """λ/2 ‖g‖² at the last evaluation."""
        return self._penalty.evaluate(flat(self._measured.block_variable.saved_output))[0]

    @property
    def g(self) -> np.ndarray:
        """At the last evaluation."""
        return flat(self._g.block_variable.saved_output)

    def derivative_of_state(self, dual: np.ndarray) -> np.ndarray:
        """Of dual·u, at the last evaluation."""
        seed = function_of(self._state.function_space().dual(), dual)
        return flat(compute_derivative(self._state, self._control, self.functional.tape, seed))

    def release(self) -> None:
        """Break the tape's reference cycles, so that its memory is freed at once."""
        for block in self.functional.tape.get_blocks():
            for variable in block.get_dependencies() + block.get_outputs():
                variable.checkpoint = variable.adj_value = variable.output = None
        self.functional.tape.clear_tape()
