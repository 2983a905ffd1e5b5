"""From the keyword `initial` of `solve` to the unknowns that a method starts from."""

from dataclasses import replace

import firedrake as fd
import numpy as np

from .errors import InputError
from .fem.clock import holds_time
from .fem.data import frozen_datum, shape_of, with_shape
from .fem.nodal import at_nodes, reject_nodes
from .fem.parallel import global_count, global_max
from .fem.transfer import values_at_nodes
from .model.actuators import ActuatorControl, amplitudes_of, is_numbers
from .model.model import Model
from .model.time.model import AnyModel, TimeModel
from .solution import Solution, details_of

TRANSFER_ROUNDING = 1e-13  # the relative error of evaluating a Function at the nodes of another mesh


def starting_control(model: AnyModel, initial: object) -> np.ndarray:
    """Return feasible values of the control's unknowns."""
    control = model.control
    if initial is None:
        x = model.resting_control
    elif isinstance(model, TimeModel):
        x = _unknowns_in_time(model, initial)
    elif holds_time(initial):
        raise InputError("initial", "holds t, but the problem is steady")
    else:
        x = _unknowns_of(model, initial)
    # A node that was on a bound must not be moved off it by the rounding of the transfer.
    rounding = TRANSFER_ROUNDING * global_max(model.comm, np.abs(x))
    on_bounds = [x <= control.lower + rounding, x >= control.upper - rounding]
    return control.feasible(np.select(on_bounds, [control.lower, control.upper], default=x))


def _unknowns_in_time(model: TimeModel, initial: object) -> np.ndarray:
    """Each level starts from what `initial` is at its time. Of a solution that is the nearest level."""
    grid = model.grid
    levels = details_of(initial).levels if isinstance(initial, Solution) else None
    is_table = is_numbers(initial) and np.ndim(initial) == 2  # type: ignore[arg-type]
    if is_table and len(np.asarray(initial)) != grid.steps:
        raise InputError(
            "initial", f"has {len(np.asarray(initial))} rows of amplitudes for {grid.steps} steps"
        )
    varies = levels is not None or is_table or holds_time(initial) or not model.control.has_one_map
    rows: list[np.ndarray] = []
    for number, control in enumerate(model.control.controls, 1):
        if rows and not varies:
            rows.append(rows[0])
            continue
        level = replace(model.last, control=control)
        with grid.at(number):
            if isinstance(initial, Solution) and levels is not None:
                nearest = max(levels.nearest(grid.times[number]), 1)
                rows.append(_unknowns_of_control(level, levels.function("control", nearest, initial.control)))
            else:
                rows.append(_unknowns_of(level, np.asarray(initial)[number - 1] if is_table else initial))
    return np.concatenate(rows)


def _unknowns_of(model: Model, initial: object) -> np.ndarray:
    if isinstance(initial, Solution):
        return _unknowns_of_control(model, initial.control)
    return _unknowns_of_datum(model, initial)


def _unknowns_of_control(model: Model, control: fd.Function) -> np.ndarray:
    """A control node that lies outside the earlier control's mesh gets zero."""
    boundary = model.equation.boundary
    if control.function_space().mesh().geometric_dimension != boundary.mesh.geometric_dimension:
        raise InputError("initial", "was solved in another space dimension")
    earlier = with_shape("initial", control, boundary.space.value_shape)
    g = values_at_nodes(earlier, boundary.space, boundary.distinct_control_nodes)
    if global_count(model.comm, ~np.isnan(g)) == 0:
        raise InputError("initial", "its mesh does not reach the controlled boundary")
    return model.control.unknowns_of(np.nan_to_num(g))


def _unknowns_of_datum(model: Model, initial: object) -> np.ndarray:
    """A vector is g. A scalar is the amplitude, or stands for each component."""
    control = model.control
    boundary = model.equation.boundary
    if isinstance(control, ActuatorControl) and is_numbers(initial):
        amplitudes = np.array(amplitudes_of("initial", initial, len(control.names)))
        if not np.isfinite(amplitudes).all():
            raise InputError("initial", "is not finite")
        return amplitudes[: len(control.lower)]
    datum = frozen_datum("initial", initial, boundary.mesh)
    is_g = shape_of(datum) != () or control.space == boundary.space
    space = boundary.space if is_g else control.space
    used = np.repeat(boundary.distinct_control_nodes, space.block_size)
    values = at_nodes("initial", with_shape("initial", datum, space.value_shape, for_each=True), space)
    reject_nodes("initial", space, used & ~np.isfinite(values), "is not finite")
    return control.unknowns_of(values[used].reshape(-1, space.block_size)) if is_g else values[used]
