"""The discrete problem: an equation, objectives, a control, its regularisation and the constraints."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI

from ..errors import InputError, require_choice
from ..fem.algebra import dot, owned_size, padded
from ..fem.data import with_shape
from ..fem.nodal import finite_at_nodes
from ..fem.parallel import global_max
from ..fem.spaces import node_points
from .actuators import ActuatorControl
from .constraints import StateBounds
from .control import Control, DirectedControl, NodalControl
from .equations.choice import equation_of
from .equations.equation import Equation
from .matrices import Matrices
from .objectives.flow import OBJECTIVES
from .objectives.measurements import Measurements
from .objectives.objective import NoObjective, Objective
from .objectives.own import OwnObjective
from .objectives.tracking import Tracking
from .reference import reference_of
from .regularisation import CONTROL_NORMS, ControlNorm
from .terms import Quadratic, Sum, Term

if TYPE_CHECKING:
    from ..problem import Problem
    from .time.model import TimeModel


@dataclass(eq=False)
class Model:
    """Minimise J(x) = objective(u) + regularisation(g or Eg), where g = Px and u solves the equation for g.

    Both methods start from it. Its matrices are assembled on first use.

    Attributes:
        equation: It determines the state u.
        objectives: The parts of the objective.
        control: The unknowns x, with their bounds, zero net flux, and the map P.
        norm, lam: The regularisation is λ/2 ‖g − reference‖² in this norm.
        reference: In the space of g, with zeros off the control nodes. None stands for zero.
        state_bounds: The bounds on u, if there are any.
        nodal_target: The target at the state's nodes, for pictures and files.
    """

    equation: Equation
    objectives: list[Objective]
    control: Control
    norm: ControlNorm
    lam: float
    reference: np.ndarray | None
    state_bounds: StateBounds | None
    nodal_target: np.ndarray | None

    smoothing = None  # only a `TimeModel` has such a term

    def fresh(self) -> "Model":
        """Return the same model, without the matrices that this one has assembled."""
        return replace(self)

    def with_lam(self, lam: float) -> "Model":
        """Return the same model for another λ. It shares this one's matrices."""
        other = replace(self, lam=lam)
        other.matrices = self.matrices
        other.objective = self.objective
        return other

    @property
    def comm(self) -> MPI.Comm:
        """The ranks that share the mesh."""
        return self.equation.comm

    @property
    def observed_space(self) -> WithGeometry:
        """That of the state or, if the objective sees the pressure, that of all the equation's unknowns."""
        return self.equation.space if self.objectives[0].sees_pressure else self.equation.state_space

    @property
    def state_size(self) -> int:
        """The length of the state's arrays on this rank."""
        return self.equation.state_size

    def state_of(self, w: np.ndarray) -> np.ndarray:
        """Return the state's part of the equation's unknowns."""
        return w[: self.equation.state_size]

    def padded(self, values: np.ndarray) -> np.ndarray:
        """Return an array over the state or over what is observed, with zeros for the other unknowns."""
        return padded(values, self.equation.dofs.size)

    def observed(self, w: np.ndarray) -> np.ndarray:
        """Return the part of the equation's unknowns that the objective is a function of."""
        return w if self.objectives[0].sees_pressure else self.state_of(w)

    @property
    def resting_control(self) -> np.ndarray:
        """The x nearest to the reference, from which a search starts by default."""
        if self.reference is None:
            return np.zeros(len(self.control.lower))
        boundary = self.equation.boundary
        nodal = self.reference.reshape(-1, boundary.space.block_size)
        return self.control.unknowns_of(nodal[boundary.distinct_control_nodes])

    @cached_property
    def matrices(self) -> Matrices:
        """The store of the matrices that stay the same throughout a solve."""
        equation = self.equation
        return Matrices(equation.state_space, equation.rules, equation.boundary, not equation.factors_fit)

    @cached_property
    def objective(self) -> Sum:
        """The sum of the objectives, as a function of what they observe."""
        return Sum([term for objective in self.objectives for term in objective.terms(self.matrices)])

    @cached_property
    def regularisation(self) -> Quadratic:
        """λ/2 ‖d‖² for d = g − reference: a function of d if the norm is on the boundary, or else of Ed."""
        return self.norm.regularisation(self.lam, self.matrices, self.equation.boundary)

    @cached_property
    def length(self) -> float:
        """The domain's size: the side of a square or cube of its volume."""
        return self.matrices.volume ** (1 / self.equation.mesh.geometric_dimension)

    @cached_property
    def data_scale(self) -> float:
        """The amplitude of the states that the objective's data call for, or 0 if there are no data."""
        return data_scale(self, self, 1, 1)


def data_scale(model: "Model | TimeModel", level: Model, states: int, controls: int) -> float:
    """Return a model's `data_scale`. Its arrays hold so many `states` and `controls` of one `level`.

    It tells only whether a state is zero to rounding. No error is divided by it.

    Let j be the objective and R the regularisation. From the state zero, Newton's step along a shape e
    of amplitude 1 has the amplitude |∇j·e| / (e·∇²j e + e·∇²R e). No cancellation makes the numerator
    small if ‖∇j‖₁ stands for it. For e we try a constant and a ramp, since either Hessian may vanish
    on one of them, and so take

        ‖∇j(0)‖₁ / (max e·∇²j e + min e·∇²R e),

    or the largest bound on the control if that is less. For the target u_d and a small λ, this is
    about the mean of |u_d|.
    """
    size = owned_size(level.observed_space)
    slope = model.comm.allreduce(float(abs(model.objective.evaluate(np.zeros(states * size))[1]).sum()))
    if not 0 < slope < math.inf:
        return 0.0
    of_objective = np.max(_curvatures(model.objective, level.equation.state_space, size, states))
    if not of_objective > 0:  # λ alone holds the control back, which a bound may do much sooner
        return 0.0
    boundary = level.equation.boundary
    of_regularisation = np.min(
        _curvatures(model.regularisation, boundary.space, boundary.dofs.size, controls)
    )
    control = model.control
    bounds = control.unit * np.maximum(abs(control.lower), abs(control.upper))
    scale = min(float(slope / (of_objective + of_regularisation)), global_max(model.comm, bounds))
    return scale if math.isfinite(scale) else 0.0


def _curvatures(term: Term, space: WithGeometry, size: int, levels: int) -> list[float]:
    """Return |e·He| for a ramp e and for a constant e, where H is the term's Hessian at zero."""
    comm = space.mesh().comm
    shapes = [np.tile(padded(shape, size), levels) for shape in _ramp_and_constant(space)]
    return [abs(dot(comm, shape, term.hessian_action(np.zeros(len(shape)), shape))) for shape in shapes]


def _ramp_and_constant(space: WithGeometry) -> tuple[np.ndarray, np.ndarray]:
    """The ramp rises from −2 to 2 along the diagonal, so that both have a mean square of about 1."""
    comm = space.mesh().comm
    position = np.repeat(node_points(space).sum(axis=1), space.block_size)
    low = -global_max(comm, -position)
    high = global_max(comm, position)
    ramp = 4 * (position - (low + high) / 2) / ((high - low) or 1)
    return ramp, np.ones(len(ramp))


def build(problem: "Problem") -> Model:
    """Return the model of a steady problem. Keywords that do not go together are an `InputError`."""
    return model_with(problem, equation_of(problem))


def model_with(problem: "Problem", equation: Equation) -> Model:
    """Return the steady model with this equation. In time, it leaves out the measurements."""
    require_choice("control_norm", problem.control_norm, CONTROL_NORMS)
    norm = CONTROL_NORMS[problem.control_norm]
    if problem.robin is not None and not norm.on_boundary:
        raise InputError("robin", f"needs the control norm l2 or slobodeckij, not {problem.control_norm}")
    if problem.discretisation != "continuous" and problem.control_norm != "l2":
        cause = f"{problem.discretisation} needs the control norm l2, not {problem.control_norm}"
        raise InputError("discretisation", cause)
    norm.check(equation.boundary)
    has_state_bounds = problem.state_lower is not None or problem.state_upper is not None
    state_bounds = StateBounds(problem, equation) if has_state_bounds else None
    control = _control_of(problem, equation, state_bounds)
    objectives = _objectives_of(problem, equation)
    nodal_target = _nodal_target(problem, equation, objectives[0])
    reference = reference_of(problem, equation, norm)
    lam = 1.0 if isinstance(problem.lam, str) else problem.lam  # one that is still to be chosen
    return Model(equation, objectives, control, norm, lam, reference, state_bounds, nodal_target)


def _control_of(problem: "Problem", equation: Equation, state_bounds: StateBounds | None) -> Control:
    if problem.actuators is not None and problem.direction is not None:
        raise InputError("direction", "does not go with actuators, whose shapes are vectors themselves")
    if problem.actuators is not None:
        return ActuatorControl(problem, equation)
    if problem.direction is not None:
        return DirectedControl(problem, equation)
    return NodalControl(problem, equation, state_bounds)


def _objectives_of(problem: "Problem", equation: Equation) -> list[Objective]:
    """An objective replaces the tracking of the target, and measurements add to either."""
    objectives: list[Objective] = []
    has_final_target = problem.time is not None and problem.time.final_target is not None
    others = (problem.measurements, problem.state_lower, problem.state_upper)
    if problem.objective is not None:
        if problem.observe is not None and not has_final_target:
            raise InputError(
                "observe", "does not go with an objective; restrict the objective's own integral"
            )
        if isinstance(problem.objective, str):
            require_choice("objective", problem.objective, OBJECTIVES)
            objectives.append(OBJECTIVES[problem.objective](equation))
        else:
            objectives.append(OwnObjective(problem, equation))
    elif problem.target is not None:
        objectives.append(Tracking(problem, equation, "target", problem.target))
    elif all(other is None for other in others) and not has_final_target:
        final = "" if problem.time is None else "a final target, "
        cause = f"is needed, unless there is {final}an objective, a bound on the state or measurements"
        raise InputError("target", cause)
    elif problem.observe is not None and not has_final_target:
        raise InputError("observe", "says where the target counts, and there is none")
    if problem.measurements is not None and problem.time is None:
        objectives.append(Measurements(problem.measurements, equation))
    return objectives or [NoObjective()]


def _nodal_target(problem: "Problem", equation: Equation, first_objective: Objective) -> np.ndarray | None:
    """Beside another objective, a target is only shown."""
    if isinstance(first_objective, Tracking):
        return first_objective.nodal_target
    if problem.target is None:
        return None
    space = equation.state_space
    return finite_at_nodes("target", with_shape("target", problem.target, space.value_shape), space)
