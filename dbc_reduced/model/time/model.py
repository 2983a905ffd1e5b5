"""The problem over all levels. To a method it looks like a steady `Model` whose arrays are stacks."""

from dataclasses import dataclass, replace
from functools import cached_property

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy import sparse

from ...fem.algebra import owned_size
from ..constraints import StateBounds
from ..control import Control
from ..equations.equation import Equation
from ..model import Model, data_scale
from ..objectives.objective import Objective
from ..regularisation import ControlNorm, boundary_mass
from ..terms import Linear, Quadratic, Sum, Term
from .grid import Grid
from .readings import MeasurementsInTime
from .schedule import Schedule, StackedStateBounds
from .stacks import Layout, LevelTerm, OverLevels, StackedGram, StackedNorms, integrated


@dataclass(frozen=True)
class Level:
    """The steady problem at one time. What does not depend on the time is one object for all levels.

    Attributes:
        equation: With the level's fixed values.
        coefficients: Functions in the equation's residual, each with its values at this level.
        objective: None where its weight is zero.
        control, state_bounds, reference, nodal_target: As in `Model`. Level 0 has no use for the first three.
    """

    equation: Equation
    coefficients: list[tuple[fd.Function, np.ndarray]]
    objective: Objective | None
    control: Control
    state_bounds: StateBounds | None
    reference: np.ndarray | None
    nodal_target: np.ndarray | None


@dataclass(eq=False)
class TimeModel:
    """Minimise J = Σ wₙ objective(uⁿ) + final(uᴺ) + measurements + Σ wₙ regularisation(gⁿ) + smoothing.

    The attributes that `Model` has too are described there. Here they refer to stacks.

    Attributes:
        last: The steady problem at the end time, whose equation is that of a step. It has the matrices.
        levels: Those from 0 to N.
        initial: The equation's unknowns at t = 0.
        final: The objective of the final target, if there is one.
        smoothing_time: s in λ/2 s² Σ τ ‖(gⁿ − gⁿ⁻¹)/τ‖².
    """

    last: Model
    grid: Grid
    levels: list[Level]
    control: Schedule
    initial: np.ndarray
    final: Objective | None
    measurements: MeasurementsInTime | None
    smoothing_time: float

    def fresh(self) -> "TimeModel":
        """Return the same model, without the matrices that this one has assembled."""
        return replace(self, last=self.last.fresh())

    def with_lam(self, lam: float) -> "TimeModel":
        """Return the same model for another λ. It shares this one's matrices."""
        other = replace(self, last=self.last.with_lam(lam))
        other.running_terms = self.running_terms
        other.final_terms = self.final_terms
        other.objective = self.objective
        return other

    # What all levels share

    @property
    def comm(self) -> MPI.Comm:
        return self.last.comm

    @property
    def equation(self) -> Equation:
        return self.last.equation

    @property
    def objectives(self) -> list[Objective]:
        return self.last.objectives

    @property
    def norm(self) -> ControlNorm:
        return self.last.norm

    @property
    def lam(self) -> float:
        return self.last.lam

    @property
    def length(self) -> float:
        return self.last.length

    # Stacks

    def rows(self, stack: np.ndarray) -> np.ndarray:
        """Return a stack of states or of the equation's unknowns with a row for each level."""
        return stack.reshape(len(self.levels), len(stack) // len(self.levels))

    @property
    def state_size(self) -> int:
        return len(self.levels) * self.equation.state_size

    def state_of(self, w: np.ndarray) -> np.ndarray:
        return self.rows(w)[:, : self.equation.state_size].ravel()

    def observed(self, w: np.ndarray) -> np.ndarray:
        return w if self.objectives[0].sees_pressure else self.state_of(w)

    def padded(self, values: np.ndarray) -> np.ndarray:
        rows = self.rows(values)
        missing = self.equation.dofs.size - rows.shape[1]
        return np.pad(rows, ((0, 0), (0, missing))).ravel() if missing else values

    @property
    def initial_control(self) -> np.ndarray:
        """g⁰: the initial state at the control nodes, and zero at the others."""
        boundary = self.equation.boundary
        return np.where(boundary.per_component(boundary.control_nodes), self.initial[: boundary.dofs.size], 0)

    @property
    def reference(self) -> np.ndarray | None:
        if self.last.reference is None:
            return None
        return np.concatenate([np.asarray(level.reference) for level in self.levels[1:]])

    @property
    def resting_control(self) -> np.ndarray:
        nearest: dict[tuple[int, int], np.ndarray] = {}
        rows = []
        for level in self.levels[1:]:
            key = id(level.reference), id(level.control)
            if key not in nearest:
                nearest[key] = replace(
                    self.last, control=level.control, reference=level.reference
                ).resting_control
            rows.append(nearest[key])
        return np.concatenate(rows)

    @cached_property
    def state_bounds(self) -> StackedStateBounds | None:
        bounds = [level.state_bounds for level in self.levels[1:] if level.state_bounds is not None]
        return StackedStateBounds(bounds, self.grid) if bounds else None

    # The cost

    @cached_property
    def matrices(self) -> StackedNorms:
        return StackedNorms(self.last.matrices, self.grid)

    @cached_property
    def objective(self) -> Sum:
        layout = Layout(self.comm, len(self.levels), owned_size(self.last.observed_space))
        terms: list[Term] = []
        if parts := [*self.running_terms, *self.final_terms]:
            terms.append(OverLevels(parts, self.grid, layout))
        if (slope := self._slope_of_force()) is not None:
            terms.append(Linear(self.comm, slope))
        if self.measurements is not None:
            terms.append(self.measurements)
        return Sum(terms)

    @cached_property
    def running_terms(self) -> list[LevelTerm]:
        """The terms of Σ wₙ objective(uⁿ, tₙ)."""
        size = owned_size(self.last.observed_space)
        known: dict[int, list[Term]] = {id(self.objectives[0]): list(self.last.objective.terms)}
        parts = []
        for number, (level, weight) in enumerate(zip(self.levels, self.grid.weights, strict=True)):
            if level.objective is None:
                continue
            if id(level.objective) not in known:
                with self.grid.at(number):
                    known[id(level.objective)] = level.objective.terms(self.last.matrices)
            parts += [LevelTerm(number, weight, term, size) for term in known[id(level.objective)]]
        return parts

    def terms_by_level(self) -> list[list[Term]]:
        """Return the terms of the objective at each of the levels 0 … N, without their weights."""
        terms: list[list[Term]] = [[] for _ in self.levels]
        for part in self.running_terms:
            terms[part.level].append(part.term)
        return terms

    @cached_property
    def final_terms(self) -> list[LevelTerm]:
        """The terms of ½ ‖uᴺ − final_target‖²."""
        with self.grid.at(-1):
            terms = [] if self.final is None else self.final.terms(self.last.matrices)
        return [LevelTerm(self.grid.steps, 1.0, term, self.equation.state_size) for term in terms]

    @cached_property
    def regularisation(self) -> Quadratic:
        grams = self.last.regularisation.grams
        return Quadratic([(weight, integrated(gram, self.grid.weights[1:])) for weight, gram in grams])

    @cached_property
    def smoothing(self) -> Quadratic | None:
        """The term λ/2 s² Σ τ ‖(gⁿ − gⁿ⁻¹)/τ‖², as a function of the stack g."""
        if self.smoothing_time == 0:
            return None
        steps = self.grid.steps
        differences = sparse.eye_array(steps) - sparse.eye_array(steps, k=-1)
        gram = StackedGram(boundary_mass(self.last.matrices, self.equation.boundary), differences)
        return Quadratic([(self.smoothing_weight, gram)], centre=np.tile(self.initial_control, steps))

    @property
    def smoothing_weight(self) -> float:
        """λs²/τ, which multiplies ½ ‖gⁿ − gⁿ⁻¹‖²."""
        return self.lam * self.smoothing_time**2 / self.grid.tau

    @cached_property
    def data_scale(self) -> float:
        return data_scale(self, self.last, len(self.levels), self.grid.steps)

    def _slope_of_force(self) -> np.ndarray | None:
        """The linear term that turns Σ wₙ D(uⁿ, pⁿ) for a force D into Σ τ (the force of step n).

        That force has the step's own pressure, which D is affine in, and the inertia −v·M(uⁿ − uⁿ⁻¹)/τ.
        """
        momentum = self.objectives[0].momentum()
        if momentum is None:
            return None
        zero = np.zeros(self.equation.dofs.size)
        with self.grid.at(-1):
            by_pressure = self.last.objective.evaluate(zero)[1]
        by_pressure[: self.equation.state_size] = 0
        slope = np.zeros((len(self.levels), len(zero)))
        slope[0] = momentum - self.grid.weights[0] * by_pressure
        slope[-1] = (self.grid.tau - self.grid.weights[-1]) * by_pressure - momentum
        return slope.ravel()


AnyModel = Model | TimeModel
