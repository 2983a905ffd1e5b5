"""What a method finds, as flat arrays, and the `Solution` that is made of it."""

from dataclasses import dataclass

import numpy as np

from .fem.algebra import function_of
from .history import CONVERGED, Iteration
from .model.model import Model
from .solution import Details, Solution


@dataclass(frozen=True)
class Optimum:
    method: str
    message: str
    x: np.ndarray
    unknowns: np.ndarray
    adjoint: np.ndarray
    extension: np.ndarray
    multiplier: np.ndarray  # of the bounds on x, which may stand for bounds on the state
    state_multiplier: np.ndarray
    cost: float
    penalty: float
    pde_solves: int
    extension_solves: int
    factorisations: tuple[object, ...] = ()


def package(model: Model, outcome: Optimum, history: list[Iteration]) -> Solution:
    equation, control, bounds = model.equation, model.control, model.state_bounds
    boundary, states, state = equation.boundary, equation.state_space, outcome.unknowns[: equation.state_size]
    for objective in model.objectives:
        objective.confirm(state)
    amplitude, multiplier = (control.numbering.apply(values) for values in (outcome.x, outcome.multiplier))
    active = control.nodal_mask & [amplitude <= control.nodal_lower, amplitude >= control.nodal_upper]
    g = np.where(
        boundary.per_component(boundary.control_nodes),
        control.prolongation.apply(outcome.x),
        outcome.extension,
    )

    message, figures, state_multiplier = outcome.message, {}, None
    if bounds is not None:
        # At a control node a multiplier belongs to the state's bound, unless the control's own is reached.
        of_state = np.where(
            multiplier > 0, (state <= bounds.lower) & ~active[0], (state >= bounds.upper) & ~active[1]
        )
        of_state &= equation.controlled
        measure = outcome.state_multiplier - np.where(of_state & control.nodal_distinct, multiplier, 0)
        state_multiplier, multiplier = (
            function_of(states, measure, "state_multiplier"),
            multiplier * ~of_state,
        )
        figures["state_violation"] = bounds.violation(state)
        if message != CONVERGED and figures["state_violation"] > 0:
            message += f"; {bounds.worst(state)}"

    at_control = {
        "controlled": control.nodal_mask,
        "lower": control.nodal_lower,
        "upper": control.nodal_upper,
    }
    at_control |= {} if control.frame is None else {"amplitude": amplitude}
    at_state = {} if model.nodal_target is None else {"target": model.nodal_target}
    at_state |= {} if bounds is None else {"state_lower": bounds.lower, "state_upper": bounds.upper}
    inputs = {name: function_of(control.space, values, name) for name, values in at_control.items()}
    inputs |= {name: function_of(states, values, name) for name, values in at_state.items()}
    if boundary.nodes.tied:
        inputs["distinct"] = function_of(boundary.scalars, boundary.nodes.distinct, "distinct")
    inputs |= equation.fields(outcome.unknowns)
    readings = [found for objective in model.objectives if (found := objective.readings(state)) is not None]
    return Solution(
        state=function_of(states, state, "state"),
        control=function_of(boundary.space, g, "control"),
        adjoint=function_of(states, outcome.adjoint[: equation.state_size], "adjoint"),
        multiplier=function_of(control.space, multiplier, "multiplier"),
        active_lower=function_of(control.space, active[0], "active_lower"),
        active_upper=function_of(control.space, active[1], "active_upper"),
        history=tuple(history),
        cost=outcome.cost,
        converged=outcome.message == CONVERGED,
        residual=history[-1].residual,
        iterations=history[-1].iteration,
        pde_solves=outcome.pde_solves,
        method=outcome.method,
        lam=model.lam,
        message=message,
        pressure=inputs.pop("pressure", None),
        state_multiplier=state_multiplier,
        extension_solves=outcome.extension_solves,
        _details=Details(
            inputs,
            outcome.penalty,
            figures | equation.constants(),
            readings[0] if readings else None,
            model.matrices.norms(state),
            outcome.factorisations,
        ),
    )
