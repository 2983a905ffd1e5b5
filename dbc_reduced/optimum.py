"""What a method finds, as flat arrays, and the `Solution` that is made of it."""

from dataclasses import dataclass

import numpy as np

from .fem.algebra import function_of
from .fem.sensors import Readings
from .history import CONVERGED, Iteration
from .model.actuators import ActuatorControl
from .model.control import NodalControl, NodalView
from .model.model import Model
from .solution import ActuatorDetails, ControlDetails, Details, Solution, StateBoundDetails


@dataclass(frozen=True)
class Optimum:
    """A method's answer. Each array holds the values that this rank owns.

    Attributes:
        method: "reduced" or "mixed".
        message: Why the method ended. Only `history.CONVERGED` stands for success.
        x: The control's unknowns.
        unknowns: The equation's unknowns w, whose first part is the state.
        adjoint: The multiplier of the equation, in the space of w.
        extension: Eg, in the space of g.
        multiplier: That of the bounds on x, which may stand for bounds on the state.
        state_multiplier: That of the bounds on the state, at the nodes of `StateBounds.of_state`.
        cost: J.
        penalty: Its regularisation term, λ/2 ‖g‖².
        pde_solves, extension_solves: As in `Solution`.
        factorisations: What a later solve may borrow.
    """

    method: str
    message: str
    x: np.ndarray
    unknowns: np.ndarray
    adjoint: np.ndarray
    extension: np.ndarray
    multiplier: np.ndarray
    state_multiplier: np.ndarray
    cost: float
    penalty: float
    pde_solves: int
    extension_solves: int
    factorisations: tuple[object, ...] = ()


def package(model: Model, optimum: Optimum, history: list[Iteration]) -> Solution:
    """Turn a method's arrays into the Functions and figures of a `Solution`."""
    equation = model.equation
    boundary = equation.boundary
    control = model.control
    state = optimum.unknowns[: equation.state_size]
    for objective in model.objectives:
        objective.confirm(model.observed(optimum.unknowns))

    g = control.prolongation.apply(optimum.x)
    extended_control = np.where(boundary.per_component(boundary.control_nodes), g, optimum.extension)
    view = control.view(optimum.x, optimum.multiplier)
    multiplier = view.multiplier

    message = optimum.message
    state_multiplier = None
    if (bounds := model.state_bounds) is not None:
        # At a control node a multiplier belongs to the state's bound, unless the control's own is reached.
        at_state_lower = (state <= bounds.lower) & ~view.at_lower
        at_state_upper = (state >= bounds.upper) & ~view.at_upper
        is_bound_of_x = equation.controlled & isinstance(control, NodalControl)
        of_state = is_bound_of_x & np.where(multiplier > 0, at_state_lower, at_state_upper)
        values = optimum.state_multiplier - np.where(of_state & boundary.dofs.distinct, multiplier, 0)
        state_multiplier = function_of(equation.state_space, values, "state_multiplier")
        multiplier = np.where(of_state, 0, multiplier)
        if message != CONVERGED and bounds.violation(state) > 0:
            message += f"; {bounds.worst(state)}"

    return Solution(
        state=function_of(equation.state_space, state, "state"),
        control=function_of(boundary.space, extended_control, "control"),
        adjoint=function_of(equation.state_space, optimum.adjoint[: equation.state_size], "adjoint"),
        multiplier=function_of(control.space, multiplier, "multiplier"),
        active_lower=function_of(control.space, view.at_lower, "active_lower"),
        active_upper=function_of(control.space, view.at_upper, "active_upper"),
        pressure=equation.pressure(optimum.unknowns),
        state_multiplier=state_multiplier,
        amplitudes=_on_all_ranks(model, optimum.x) if isinstance(control, ActuatorControl) else None,
        cost=optimum.cost,
        lam=model.lam,
        method=optimum.method,
        converged=optimum.message == CONVERGED,
        residual=history[-1].residual,
        message=message,
        iterations=history[-1].iteration,
        pde_solves=optimum.pde_solves,
        extension_solves=optimum.extension_solves,
        history=tuple(history),
        _details=_details(model, optimum, state, view),
    )


def _details(model: Model, optimum: Optimum, state: np.ndarray, view: NodalView) -> Details:
    equation = model.equation
    boundary = equation.boundary
    control = model.control
    actuators = None
    if isinstance(control, ActuatorControl):
        lower = _on_all_ranks(model, control.lower)
        actuators = ActuatorDetails(tuple(control.names), lower, _on_all_ranks(model, control.upper))
    control_details = ControlDetails(
        controlled=function_of(control.space, view.controlled, "controlled"),
        lower=function_of(control.space, view.lower, "lower"),
        upper=function_of(control.space, view.upper, "upper"),
        amplitude=None if view.amplitude is None else function_of(control.space, view.amplitude, "amplitude"),
        parts=boundary.controlled_parts,
        actuators=actuators,
    )
    target = None
    if model.nodal_target is not None:
        target = function_of(equation.state_space, model.nodal_target, "target")
    state_bounds = None
    if (bounds := model.state_bounds) is not None:
        state_bounds = StateBoundDetails(
            lower=function_of(equation.state_space, bounds.lower, "state_lower"),
            upper=function_of(equation.state_space, bounds.upper, "state_upper"),
            violation=bounds.violation(state),
        )
    distinct = None
    if boundary.nodes.tied:
        distinct = function_of(boundary.scalars, boundary.nodes.distinct, "distinct")
    return Details(
        control=control_details,
        penalty=optimum.penalty,
        target=target,
        observed=model.objectives[0].observed_cells(),
        state_bounds=state_bounds,
        walls=equation.wall_reaction(optimum.unknowns),
        distinct=distinct,
        readings=_readings(model, state),
        norms=model.matrices.norms(state),
        factorisations=optimum.factorisations,
    )


def _on_all_ranks(model: Model, owned: np.ndarray) -> np.ndarray:
    return np.concatenate(model.comm.allgather(owned))


def _readings(model: Model, state: np.ndarray) -> Readings | None:
    for objective in model.objectives:
        if (readings := objective.readings(state)) is not None:
            return readings
    return None
