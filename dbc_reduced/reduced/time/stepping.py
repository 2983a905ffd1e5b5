"""The state's solver in time: sweeps through the steps, each of which is a steady problem.

Step n is Eₙ(wⁿ, gⁿ) + carried(wⁿ⁻¹, gⁿ⁻¹) = 0, as model/time/step.py defines it. The Jacobian of all steps
together is block bidiagonal. So the tangent runs forwards through the levels, and the adjoint backwards.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ...errors import InputError
from ...fem.memory import available_memory
from ...fem.parallel import global_count, global_max
from ...fem.progress import counted_sweep
from ...model.time.model import TimeModel
from ...model.time.step import StepResidual
from ..jacobian import Factorisation
from ..solver_choice import Options
from ..state import Adjoint, State, SteadyState

BYTES_PER_ENTRY = 12  # of a sparse matrix
FILL = 20  # a solver holds about so many times the entries of its matrix
MOST_SOLVERS = 1000  # each may take an MPI communicator, of which some libraries have only 2048
HIGHEST_ORDER = 5  # of the polynomial that predicts a nonlinear step
LOWEST_ORDER = 2  # a single small difference may be an accident
DECAY = 0.5  # a backward difference is trusted if the next one is at most this share of it


class TimeStepping:
    """A `StateSolver` for stacks. A linear equation with constant coefficients is factorised once.

    Attributes:
        is_time_invariant: Whether the equation is linear, and its operator the same at all levels.
    """

    def __init__(self, model: TimeModel, options: Options, lent: tuple[object, ...]) -> None:
        self._model = model
        self._comm = model.comm
        self._steps = model.grid.steps
        self._residual = residual = StepResidual(model)
        self.linear = residual.linear
        self.is_time_invariant = residual.linear and not residual.has_varying_operator
        count = self._steps if residual.linear and not self.is_time_invariant and self._has_room() else 1
        self._solvers = [SteadyState(residual, options, lent) for _ in range(count)]
        self._sweeps = 0
        self._carried_from_start: np.ndarray | None = None

    @property
    def solves(self) -> int:
        return sum(solver.solves for solver in self._solvers)

    @property
    def factorisation(self) -> Factorisation | None:
        return self._solvers[0].factorisation if self.is_time_invariant else None

    def forward(self, g: np.ndarray, guess: State | None = None, exact: bool = True) -> State:
        residual = self._residual
        controls = self._model.control.rows(g)
        earlier = None if guess is None else self._model.rows(guess.w)
        w = np.full((self._steps + 1, len(self._model.initial)), np.nan)
        w[0] = self._model.initial / residual.scale
        carried = self._from_start()
        for n, solver in self._sweep():
            residual.move_to(n, carried)
            w[n] = self._step(solver, controls[n - 1], self._starts(w, earlier, n), guess is None)
            if global_count(self._comm, ~np.isfinite(w[n])):
                break
            carried = residual.carried_on(w[n], controls[n - 1])
        w *= residual.scale
        return State(g, w.ravel())

    def tangent(self, state: State, direction: np.ndarray) -> np.ndarray:
        directions = self._model.control.rows(direction)
        change = np.zeros_like(self._model.rows(state.w))
        carried = np.zeros(change.shape[1])
        for n, solver in self._sweep():
            here = self._step_of(state, n)
            change[n] = solver.tangent(here, directions[n - 1], carried)
            if global_count(self._comm, ~np.isfinite(change[n])):
                return np.full(change.size, np.nan)
            carried = self._residual.carried_change(solver.jacobian_at(here), change[n], directions[n - 1])
        change *= self._residual.scale
        return change.ravel()

    def impulse_responses(
        self, state: State, shapes: Callable[[int], np.ndarray]
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the number of each level, and the tangents there of the impulses at it and before it.

        `shapes(n − 1)` has a row of boundary values for each impulse at the level n.
        """
        carried: list[np.ndarray | float] = []
        for n, solver in self._sweep():
            here = self._step_of(state, n)
            directions = [*np.zeros((len(carried), len(here.g))), *shapes(n - 1)]
            carried += [0.0] * (len(directions) - len(carried))
            changes = [solver.tangent(here, *pair) for pair in zip(directions, carried, strict=True)]
            jacobian = solver.jacobian_at(here)
            carried = [
                self._residual.carried_change(jacobian, *pair)
                for pair in zip(changes, directions, strict=True)
            ]
            yield n, self._residual.scale * np.array(changes)

    def adjoint(
        self, state: State, dual: np.ndarray, guess: Adjoint | None = None, exact: bool = True
    ) -> Adjoint:
        """ψⁿ is the multiplier of step n, and ψ⁰ = 0."""
        residual = self._residual
        undefined = Adjoint(np.broadcast_to(np.nan, len(dual)), np.broadcast_to(np.nan, len(state.g)))
        if global_count(self._comm, ~(np.isfinite(dual) & np.isfinite(state.w))):
            return undefined
        duals = self._model.rows(dual)
        values = np.zeros(duals.shape)
        derivative = np.zeros_like(self._model.control.rows(state.g))
        later = np.zeros(duals.shape[1])  # ψⁿ⁺¹
        is_exact = True
        for n, solver in self._sweep(backwards=True):
            here = self._step_of(state, n)
            jacobian = solver.jacobian_at(here)
            if jacobian is None:
                return undefined
            by_state, by_control = residual.carried_transposed(jacobian, later)
            start = None if guess is None else Adjoint(self._model.rows(guess.values)[n], derivative[n - 1])
            found = solver.adjoint(here, residual.scale * duals[n] + by_state, start, exact)
            if global_count(self._comm, ~np.isfinite(found.values)):
                return undefined
            later = values[n] = found.values
            derivative[n - 1] = found.derivative + by_control
            is_exact &= found.exact
        return Adjoint(values.ravel(), derivative.ravel(), is_exact)

    def second_order_load(self, state: State, adjoint: Adjoint, tangent: np.ndarray) -> np.ndarray:
        residual = self._residual
        load = np.zeros_like(self._model.rows(state.w))
        if not self.linear:
            multipliers = self._model.rows(adjoint.values)
            changes = self._model.rows(tangent)
            for n in range(1, self._steps + 1):
                multiplier = residual.multiplier_of_level(multipliers, n)
                load[n] = residual.hessian_action(self._step_of(state, n).w, multiplier, changes[n])
        return load.ravel()

    def rounding_error(self, state: State) -> np.ndarray:
        """Each step adds its own, and passes on that of the steps before."""
        error = np.zeros_like(self._model.rows(state.w))
        if self._model.equation.well_posed:
            return error.ravel()
        unmoved = np.zeros(self._model.equation.boundary.dofs.size)
        carried = np.zeros(error.shape[1])
        for n, solver in self._sweep():
            here = self._step_of(state, n)
            error[n] = solver.rounding_error(here, carried)
            if global_count(self._comm, ~np.isfinite(error[n])):
                return np.full(error.size, np.nan)
            carried = self._residual.carried_change(solver.jacobian_at(here), error[n], unmoved)
        error *= self._residual.scale
        return error.ravel()

    def diffusivity(self, state: State) -> float:
        """A typical κ/c, read off the diagonal of the last step's Jacobian. The preconditioner uses it."""
        equation = self._model.equation
        matrices = self._model.last.matrices
        here = self._step_of(state, self._steps)
        inner = np.flatnonzero(~equation.dirichlet[: equation.state_size])
        whole, inertia, mass, stiffness = (
            matrix.getDiagonal().array[inner]
            for matrix in (
                self._residual.jacobian(here.w).copy(),
                self._residual.inertia,
                matrices.mass.matrix,
                matrices.stiffness.matrix,
            )
        )
        capacity = inertia / equation.step_inertia / mass
        ratios = np.concatenate(self._comm.allgather(abs(whole - inertia) / stiffness / capacity))
        ratios = ratios[ratios > 0]
        return float(np.median(ratios)) if len(ratios) else 1.0

    def _sweep(self, backwards: bool = False) -> Iterator[tuple[int, SteadyState]]:
        """Yield the number of each step with its solver."""
        self._sweeps += 1
        numbers = range(1, self._steps + 1)
        for n in counted_sweep(self._sweeps, numbers[::-1] if backwards else numbers):
            solver = self._solvers[(n - 1) % len(self._solvers)]
            if self._residual.has_varying_operator and len(self._solvers) == 1:
                solver.expire()
            yield n, solver

    def _step_of(self, state: State, n: int) -> State:
        """Move the residual to step n, and return that step's part of a trajectory."""
        self._residual.move_to(n)
        w = self._model.rows(state.w)[n] / self._residual.scale
        return State(self._model.control.rows(state.g)[n - 1], w)

    def _starts(self, w: np.ndarray, earlier: np.ndarray | None, n: int) -> list[np.ndarray]:
        """Guesses for step n: a prediction, if there is one, and then the level before.

        What is extrapolated is the distance from the earlier trajectory, or in the first sweep w itself.
        """
        first = n - 1 if self.linear else max(n - HIGHEST_ORDER - 2, 0)
        if earlier is None:
            trend = self._trend(w[first:n])
            return [w[n - 1]] if trend is None else [w[n - 1] + trend, w[n - 1]]
        known = earlier[first : n + 1] / self._residual.scale
        moved = w[n - 1] + (known[-1] - known[-2])
        trend = self._trend(w[first:n] - known[:-1])
        return [moved if trend is None else moved + trend, w[n - 1]]

    def _trend(self, rows: np.ndarray) -> np.ndarray | None:
        """The change ∇w + ∇²w + … up to the next row, by Newton's backward differences.

        The series ends where its terms stop falling. So it is None after a jump, or if the steps do not
        resolve the solution: there a prediction might lead Newton's method to another branch.
        """
        if len(rows) < LOWEST_ORDER + 2:
            return None
        terms = []
        while len(rows) > 1:
            rows = np.diff(rows, axis=0)
            terms.append(rows[-1])
        sizes = [global_max(self._comm, abs(self._residual.state_part(term))) for term in terms]
        order = 0
        while order + 1 < len(terms) and sizes[order + 1] < DECAY * sizes[order]:
            order += 1
        return np.sum(terms[:order], axis=0) if order >= LOWEST_ORDER else None

    def _step(
        self, solver: SteadyState, g: np.ndarray, starts: list[np.ndarray], must_succeed: bool
    ) -> np.ndarray:
        """Solve a step from the first start that leads to a state. Unless it must succeed, it may be NaN."""
        with self._model.grid.naming(self._residual.level):
            for start in starts:
                w = solver.forward(g, State(g, start)).w
                if global_count(self._comm, ~np.isfinite(w)) == 0:
                    return w
            if not must_succeed:
                return w
            self._residual.require_finite_data()
            return solver.forward(g).w

    def _from_start(self) -> np.ndarray:
        """What the initial state adds to the first step."""
        if self._carried_from_start is None:
            self._carried_from_start = self._residual.carried_from_start()
        return self._carried_from_start

    def _has_room(self) -> bool:
        """Whether each level can keep its factors. Raise if it cannot even keep its matrix."""
        entries = self._residual.jacobian(self._model.initial).getInfo()["nz_used"]
        needed = BYTES_PER_ENTRY * entries * self._steps
        available = available_memory(self._comm)
        if needed > available / 2:
            raise InputError(
                "steps",
                f"the operator depends on t, and its {self._steps:,} matrices need {needed / 1e9:.3g} GB of "
                f"memory beside the states, of {available / 1e9:.3g} GB; take fewer steps or a coarser mesh",
            )
        return self._steps <= MOST_SOLVERS and FILL * needed <= available / 4
