"""What a method finds, as flat arrays, and the `Solution` that is made of it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np

from .fem.algebra import function_of
from .fem.sensors import Readings
from .history import CONVERGED, Iteration
from .model.actuators import ActuatorControl
from .model.control import NodalControl
from .model.model import Model
from .model.time.model import AnyModel, TimeModel
from .model.time.step import StepResidual
from .solution import ActuatorDetails, ControlDetails, Details, Levels, Solution, StateBoundDetails

CONFIRMED_LEVELS = 5  # at which an objective of the user's own is called again, to see that it is the same


@dataclass(frozen=True)
class Optimum:
    """A method's answer. Each array holds the values that this rank owns, and in time it is a stack.

    Attributes:
        method: "reduced" or "mixed".
        message: Why the method ended. Only `history.CONVERGED` stands for success.
        x: The control's unknowns.
        unknowns: The equation's unknowns w, whose first part is the state.
        adjoint: The multiplier of the equation, in the space of w. In time, that of each `StepResidual`.
        extension: Eg, in the space of g.
        multiplier: That of the bounds on x, which may stand for bounds on the state.
        state_multiplier: That of the bounds on the state, at the nodes of `StateBounds.of_state`.
        cost: J.
        penalty: Its regularisation term, λ/2 ‖g‖², with the smoothing in time.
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


def package(model: AnyModel, optimum: Optimum, history: list[Iteration]) -> Solution:
    """Turn a method's arrays into the Functions and figures of a `Solution`."""
    if isinstance(model, TimeModel):
        return _package_in_time(model, optimum, history)
    for objective in model.objectives:
        objective.confirm(model.observed(optimum.unknowns))
    return _solution(model, model, optimum, optimum, history)


def _solution(
    model: AnyModel, level: Model, optimum: Optimum, shown: Optimum, history: list[Iteration]
) -> Solution:
    """The figures are those of the whole `model` and `optimum`. The Functions are those of one level."""
    equation = level.equation
    control = level.control
    values = _nodal_values(level, shown)

    def function(name: str, space: fd.functionspaceimpl.WithGeometry) -> fd.Function | None:
        return function_of(space, values[name], name) if name in values else None

    state = model.state_of(optimum.unknowns)
    message = optimum.message
    state_bounds = None
    if (bounds := model.state_bounds) is not None:
        lower, upper = (function(name, equation.state_space) for name in ("state_lower", "state_upper"))
        state_bounds = StateBoundDetails(lower, upper, bounds.violation(state))
        if message != CONVERGED and state_bounds.violation > 0:
            message += f"; {bounds.worst(state)}"

    amplitudes = actuators = None
    if isinstance(control, ActuatorControl):
        shape = (-1, len(control.names)) if isinstance(model, TimeModel) else (-1,)
        amplitudes, least, most = (
            np.concatenate(model.comm.allgather(owned)).reshape(shape)
            for owned in (optimum.x, model.control.lower, model.control.upper)
        )
        actuators = ActuatorDetails(tuple(control.names), least, most)

    boundary = equation.boundary
    details = Details(
        control=ControlDetails(
            controlled=function("controlled", control.space),
            lower=function("lower", control.space),
            upper=function("upper", control.space),
            amplitude=function("amplitude", control.space),
            parts=boundary.controlled_parts,
            actuators=actuators,
        ),
        penalty=optimum.penalty,
        target=function("target", equation.state_space),
        observed=_observed_cells(model),
        state_bounds=state_bounds,
        walls=equation.wall_reaction(shown.unknowns),
        distinct=function_of(boundary.scalars, boundary.nodes.distinct, "distinct")
        if boundary.nodes.tied
        else None,
        readings=_readings(model, state),
        norms=model.matrices.norms(state),
        factorisations=optimum.factorisations,
    )
    return Solution(
        state=function("state", equation.state_space),
        control=function("control", boundary.space),
        adjoint=function("adjoint", equation.state_space),
        multiplier=function("multiplier", control.space),
        active_lower=function("active_lower", control.space),
        active_upper=function("active_upper", control.space),
        pressure=equation.pressure(shown.unknowns),
        state_multiplier=function("state_multiplier", equation.state_space),
        amplitudes=amplitudes,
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
        _details=details,
    )


def _nodal_values(model: Model, optimum: Optimum) -> dict[str, np.ndarray]:
    """The values of a steady problem's Functions, or of those of one level, by their names."""
    equation = model.equation
    boundary = equation.boundary
    control = model.control
    state = model.state_of(optimum.unknowns)
    g = control.prolongation.apply(optimum.x)
    view = control.view(optimum.x, optimum.multiplier)
    values = {
        "state": state,
        "control": np.where(boundary.per_component(boundary.control_nodes), g, optimum.extension),
        "adjoint": model.state_of(optimum.adjoint),
        "multiplier": view.multiplier,
        "active_lower": view.at_lower,
        "active_upper": view.at_upper,
        "controlled": view.controlled,
        "lower": view.lower,
        "upper": view.upper,
    }
    if view.amplitude is not None:
        values["amplitude"] = view.amplitude
    if model.nodal_target is not None:
        values["target"] = model.nodal_target
    if (bounds := model.state_bounds) is not None:
        # At a control node a multiplier belongs to the state's bound, unless the control's own is reached.
        at_state_lower = (state <= bounds.lower) & ~view.at_lower
        at_state_upper = (state >= bounds.upper) & ~view.at_upper
        is_bound_of_x = equation.controlled & isinstance(control, NodalControl)
        of_state = is_bound_of_x & np.where(view.multiplier > 0, at_state_lower, at_state_upper)
        at_control_nodes = np.where(of_state & boundary.dofs.distinct, view.multiplier, 0)
        values["state_multiplier"] = optimum.state_multiplier - at_control_nodes
        values["multiplier"] = np.where(of_state, 0, view.multiplier)
        values["state_lower"] = bounds.lower
        values["state_upper"] = bounds.upper
    return values


def _observed_cells(model: AnyModel) -> fd.Function | None:
    """In time, those of the last level."""
    if not isinstance(model, TimeModel):
        return model.objectives[0].observed_cells()
    with model.grid.at(-1):
        return (model.final or model.objectives[0]).observed_cells()


def _readings(model: AnyModel, state: np.ndarray) -> Readings | None:
    if isinstance(model, TimeModel):
        return None if model.measurements is None else model.measurements.readings(state)
    for objective in model.objectives:
        if (readings := objective.readings(state)) is not None:
            return readings
    return None


# In time


def _package_in_time(model: TimeModel, optimum: Optimum, history: list[Iteration]) -> Solution:
    grid = model.grid
    unknowns = model.rows(optimum.unknowns)
    for number in np.unique(np.linspace(1, grid.steps, CONFIRMED_LEVELS).astype(int)):
        with grid.at(number):
            model.objectives[0].confirm(model.last.observed(unknowns[number]))

    levels = list(_levels_of(model, optimum))
    by_level = [_nodal_values(*level) for level in levels]
    values = {name: [each[name] for each in by_level] for name in by_level[0] if name != "controlled"}
    for name, rows in values.items():
        rows.insert(0, _at_start(model, name, rows[0]))
    with grid.at(-1):
        solution = _solution(model, levels[-1][0], optimum, levels[-1][1], history)
    if solution.pressure is not None:
        values["pressure"] = list(
            (unknowns + model.equation.hydrostatic_offset())[:, model.equation.state_size :]
        )
        values["reaction"] = _reactions(model, optimum)
    return solution._with_levels(Levels(grid.times, grid.theta, values))


def _levels_of(model: TimeModel, optimum: Optimum) -> Iterator[tuple[Model, Optimum]]:
    """The levels 1 … N, each like a steady problem with its answer.

    The adjoint becomes the multiplier of the equation under the integral over time.
    """
    of_controls = model.control.rows
    adjoints = model.rows(optimum.adjoint * model.equation.step_inertia)
    for number, level in enumerate(model.levels[1:], 1):
        steady = replace(
            model.last,
            equation=level.equation,
            control=level.control,
            state_bounds=level.state_bounds,
            nodal_target=level.nodal_target,
        )
        answer = replace(
            optimum,
            x=of_controls(optimum.x)[number - 1],
            unknowns=model.rows(optimum.unknowns)[number],
            adjoint=adjoints[number],
            extension=of_controls(optimum.extension)[number - 1],
            multiplier=of_controls(optimum.multiplier)[number - 1],
            state_multiplier=model.rows(optimum.state_multiplier)[number],
        )
        yield steady, answer


def _at_start(model: TimeModel, name: str, like: np.ndarray) -> np.ndarray:
    """A Function's values at level 0, where the state is given and nothing is optimised or bounded."""
    if name in ("state", "control"):
        return model.last.state_of(model.initial)
    if name == "target":
        return np.asarray(model.levels[0].nodal_target)
    unbounded = {"lower": -np.inf, "state_lower": -np.inf, "upper": np.inf, "state_upper": np.inf}
    return np.full(len(like), unbounded.get(name, 0), dtype=like.dtype)


def _reactions(model: TimeModel, optimum: Optimum) -> list[np.ndarray]:
    """For each step of a flow, its momentum residual at the Dirichlet nodes. That includes the inertia."""
    equation = model.equation
    residual = StepResidual(model)
    controls = [model.initial_control, *model.control.rows(model.control.apply(optimum.x))]
    is_wall = equation.dirichlet[: equation.state_size]
    reactions = []
    carried: np.ndarray | float = 0.0
    for number, (w, g) in enumerate(zip(model.rows(optimum.unknowns), controls, strict=True)):
        residual.move_to(number, carried)
        momentum = np.zeros(equation.state_size)
        if number > 0:
            of_step = model.last.state_of(residual.value(w / residual.scale, g))
            momentum = model.grid.theta * of_step - equation.wall_load()
        reactions.append(np.where(is_wall, momentum, 0))
        carried = residual.carried_on(w, g)
    return reactions
