"""The discrete problem: an equation, objectives, a control, its regularisation and the constraints."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from ..errors import InputError, require_choice
from ..fem.algebra import dot
from ..fem.data import with_shape
from ..fem.nodal import finite_at_nodes
from ..fem.parallel import global_max
from ..fem.spaces import node_coordinates
from .constraints import StateBounds
from .control import Control
from .equations.choice import equation_of
from .equations.equation import Equation
from .matrices import Matrices
from .objectives.flow import OBJECTIVES
from .objectives.measurements import Measurements
from .objectives.objective import Objective
from .objectives.own import OwnObjective
from .objectives.tracking import Tracking
from .regularisation import CONTROL_NORMS, ControlNorm
from .statement import Statement
from .terms import Sum, Term
from .yardstick import FLOOR, Yardstick


@dataclass(eq=False)
class Model:
    """J(x) = objective(state) + regularisation(g or Eg), with its constraints. Both methods start from it.

    Its matrices are assembled on first use. `dataclasses.replace(model)` gives a model without them.
    """

    equation: Equation
    objectives: list[Objective]
    control: Control
    norm: ControlNorm
    lam: float
    state_bounds: StateBounds | None
    nodal_target: np.ndarray | None  # for pictures and files

    def __post_init__(self) -> None:
        self.comm = self.equation.comm
        self._demand: tuple[float, float] | None = None

    @cached_property
    def matrices(self) -> Matrices:
        return Matrices(self.equation.state_space, self.equation.rules, self.equation.boundary)

    @cached_property
    def objective(self) -> Sum:
        """The sum of the objectives, as a function of the state."""
        return Sum([term for objective in self.objectives for term in objective.terms(self.matrices)])

    @cached_property
    def regularisation(self) -> Term:
        """λ/2 ‖g‖², as a function of g or, unless the norm is on the boundary, of Eg."""
        return self.norm.regularisation(self.lam, self.matrices, self.equation.boundary)

    @cached_property
    def data_scale(self) -> float:
        """The amplitude of the states that the objective's data call for, or 0 if there are no data.

        It tells only whether a state is zero to rounding. No error is divided by it.
        """
        sizes = self._demand_at(np.zeros(self.equation.state_size))
        return max((size for size in sizes if math.isfinite(size)), default=0.0) / math.sqrt(
            self.matrices.volume
        )

    @cached_property
    def length(self) -> float:
        return self.matrices.volume ** (1 / self.equation.mesh.geometric_dimension)

    def yardstick(self, state: np.ndarray) -> Yardstick:
        norms = self.matrices.norms(state)
        if self._demand is None:
            at_zero = self._demand_at(np.zeros(len(state)))
            # Without data the optimum is zero, and only the start gives a scale.
            self._demand = at_zero if at_zero[0] != 0 else (1e-3 * norms[0], 0.0)
        demand = self._demand
        if not (self.objective.quadratic or FLOOR * max(demand) < norms[0]):
            # Far from the optimum, such an objective can overstate its data.
            here = self._demand_at(state)
            demand = here if not math.isfinite(demand[0]) or here[1] < demand[1] else demand
        waves, constants = (size if math.isfinite(size) else 0.0 for size in demand)
        noise = self.equation.negligible * math.sqrt(self.matrices.volume) / FLOOR
        return Yardstick(self.length, norms, max(waves, noise), constants)

    def amplitude(self, state: np.ndarray) -> float:
        """The state's largest value, or the floor of that for a state that is nearly zero."""
        floor = FLOOR * self.yardstick(state).waves / math.sqrt(self.matrices.volume)
        return max(global_max(self.comm, abs(state)), floor)

    def stiffness_of_waves(self) -> float:
        """The cost's curvature along the longest wave of size 1, near the state zero."""
        equation = self.equation
        wave, on_boundary = self._shapes(equation.state_space)[0], self._shapes(equation.boundary.space)[0]
        own = self._curvature(self.objective, 0 * wave, wave)
        return self._curvature(self.regularisation, on_boundary, on_boundary) + (
            own if math.isfinite(own) else 0
        )

    def _demand_at(self, state: np.ndarray) -> tuple[float, float]:
        """The size of a Newton step along the longest wave, and along a constant. The bounds may cap it."""
        load = self.comm.allreduce(float(abs(self.objective.evaluate(state)[1]).sum()))
        if load == 0 or not math.isfinite(load):
            return load, load
        shapes = self._shapes(self.equation.state_space)
        wave, constant = (self._curvature(self.objective, state, shape) for shape in shapes)
        if not wave + constant > 0:  # λ alone holds the control back, which a bound may do much sooner
            return 0.0, 0.0
        shapes = self._shapes(self.equation.boundary.space)
        on_waves, on_constants = (self._curvature(self.regularisation, shape, shape) for shape in shapes)
        control, root = self.control, math.sqrt(self.matrices.volume)
        reach = global_max(
            self.comm, np.maximum(abs(control.nodal_lower), abs(control.nodal_upper))[control.owned]
        )
        own = max(wave, constant)
        return root * min(load / (own + on_waves), reach), root * min(load / (own + on_constants), reach)

    def _shapes(self, space: WithGeometry) -> tuple[np.ndarray, np.ndarray]:
        """A ramp and a constant, both of size 1."""
        ramp = np.repeat(node_coordinates(space).dat.data_ro.sum(axis=1), space.block_size)
        low, high = -global_max(self.comm, -ramp), global_max(self.comm, ramp)
        return (ramp - (low + high) / 2) * 4 / ((high - low) or 1), np.ones(len(ramp))

    def _curvature(self, term: Term, at: np.ndarray, direction: np.ndarray) -> float:
        return abs(dot(self.comm, direction, term.hessian_action(at, direction)))


def build(statement: Statement) -> Model:
    require_choice("control_norm", statement.control_norm, CONTROL_NORMS)
    norm = CONTROL_NORMS[statement.control_norm]
    equation = equation_of(statement)
    if statement.robin is not None and not norm.on_boundary:
        raise InputError("robin", f"needs the control norm l2 or slobodeckij, not {statement.control_norm}")
    if statement.discretisation != "continuous" and statement.control_norm != "l2":
        cause = f"{statement.discretisation} needs the control norm l2, not {statement.control_norm}"
        raise InputError("discretisation", cause)
    norm.check(equation.boundary)
    bounded = statement.state_lower is not None or statement.state_upper is not None
    state_bounds = StateBounds(statement, equation) if bounded else None
    control = Control(statement, equation, state_bounds)
    objectives, nodal_target = _objectives(statement, equation)
    return Model(equation, objectives, control, norm, statement.lam, state_bounds, nodal_target)


def _objectives(statement: Statement, equation: Equation) -> tuple[list[Objective], np.ndarray | None]:
    objectives: list[Objective] = []
    nodal_target, space = None, equation.state_space
    if statement.objective is not None:
        if statement.observe is not None:
            raise InputError(
                "observe", "does not go with an objective; restrict the objective's own integral"
            )
        if isinstance(statement.objective, str):
            require_choice("objective", statement.objective, OBJECTIVES)
            objectives.append(OBJECTIVES[statement.objective](equation))
        else:
            objectives.append(OwnObjective(statement, equation))
        if statement.target is not None:
            nodal_target = finite_at_nodes(
                "target", with_shape("target", statement.target, space.value_shape), space
            )
    elif statement.target is not None:
        objectives.append(tracking := Tracking(statement, equation))
        nodal_target = tracking.nodal_target
    elif statement.measurements is None:
        raise InputError("target", "is needed, unless there is an objective or there are measurements")
    elif statement.observe is not None:
        raise InputError("observe", "says where the target counts, and there is none")
    if statement.measurements is not None:
        objectives.append(Measurements(statement.measurements, equation))
    return objectives, nodal_target
