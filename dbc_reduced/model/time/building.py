"""From a `Problem` with the keyword `time` to its `TimeModel`.

The steady problem is built and checked once, at the end time. Each level then renews what holds `t`.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from ufl.core.expr import Expr

from ...errors import InputError
from ...fem.algebra import padded
from ...fem.clock import at_time, holds_time
from ...fem.data import Datum, with_shape
from ...fem.memory import available_memory
from ...fem.nodal import at_nodes, checked_coefficient, finite_at_nodes, finite_integral, reject_nodes
from ...fem.transfer import values_at_nodes
from ..constraints import StateBounds
from ..equations.choice import equation_of
from ..equations.equation import Equation
from ..model import Model, model_with
from ..objectives.tracking import Tracking
from ..reference import FIXED, nodal_reference
from .grid import Grid, Time
from .model import Level, TimeModel
from .readings import MeasurementsInTime
from .schedule import Schedule

if TYPE_CHECKING:
    from ...problem import Problem

# What a solve holds for each level. The stacks are the peak that experiments/benchmark_time.py measures.
STACKS = 36
STACKS_PER_ACTUATOR = 4  # its response, with its Fourier transform
ROWS_PER_FLUX = 8  # copies of the row of each condition of zero net flux
BYTES_OF_OBJECTS = 2000


def build_in_time(problem: "Problem") -> TimeModel:
    """Return the model of a time-dependent problem. What does not go together is an `InputError`."""
    time = problem.time
    assert time is not None
    grid = Grid.of(time)
    with at_time(grid.end):
        equation = equation_of(problem)
        _require_memory(problem, equation, grid)
        equation.become_step(_capacity(time.capacity, equation), 1 / (grid.theta * grid.tau))
        last = model_with(problem, equation)
        final = None
        if time.final_target is not None:
            final = Tracking(problem, equation, "final_target", time.final_target)
    renewal = _Renewal(problem, last, grid)
    levels = [renewal.level(number) for number in range(grid.steps + 1)]
    _require_observation(levels, final)
    measurements = None
    if problem.measurements is not None:
        measurements = MeasurementsInTime(problem.measurements, equation, grid)
    schedule = Schedule([level.control for level in levels[1:]], not holds_time(problem.direction))
    initial = _initial_unknowns(time, equation)
    return TimeModel(last, grid, levels, schedule, initial, final, measurements, time.smoothing)


class _Renewal:
    """Makes the levels from the steady problem at the end time."""

    def __init__(self, problem: "Problem", last: Model, grid: Grid) -> None:
        self._problem = problem
        self._last = last
        self._grid = grid
        fixed_varies = holds_time(problem.fixed)
        self._state_bounds_vary = holds_time([problem.state_lower, problem.state_upper])
        self._control_varies = (
            holds_time([problem.lower, problem.upper, problem.direction])
            or self._state_bounds_vary
            or (fixed_varies and bool(last.equation.nullspace))
        )
        follows_fixed = isinstance(problem.reference, str) and problem.reference == FIXED
        self._reference_varies = holds_time(problem.reference) or (fixed_varies and follows_fixed)
        self._fixed_varies = fixed_varies
        self._target_varies = holds_time(problem.target)
        self._tracking_varies = self._target_varies or holds_time(problem.observe)

    def level(self, number: int) -> Level:
        """Data that the scheme does not use at t = 0 need not be defined there."""
        last = self._last
        with self._grid.at(number):
            level = Level(
                last.equation, [], None, last.control, last.state_bounds, last.reference, last.nodal_target
            )
            if self._grid.weights[number] > 0:
                level = replace(
                    level, coefficients=last.equation.coefficients_now(), objective=last.objectives[0]
                )
            level = self._with_target(level)
            return self._with_boundary(level) if number > 0 else level

    def _with_target(self, level: Level) -> Level:
        if isinstance(level.objective, Tracking) and self._tracking_varies:
            tracking = level.objective.now()
            return replace(level, objective=tracking, nodal_target=tracking.nodal_target)
        if self._target_varies:  # it is only shown
            space = level.equation.state_space
            target = with_shape("target", self._problem.target, space.value_shape)
            return replace(level, nodal_target=at_nodes("target", target, space))
        return level

    def _with_boundary(self, level: Level) -> Level:
        problem = self._problem
        equation = level.equation.now() if self._fixed_varies else level.equation
        bounds = StateBounds(problem, equation) if self._state_bounds_vary else level.state_bounds
        control = level.control.now(problem, equation, bounds) if self._control_varies else level.control
        reference = nodal_reference(problem, equation) if self._reference_varies else level.reference
        return replace(level, equation=equation, control=control, state_bounds=bounds, reference=reference)


def _require_observation(levels: list[Level], final: Tracking | None) -> None:
    """A part that depends on the time may be empty at some levels, but not at all that have a target."""
    trackings = [level.objective for level in levels if isinstance(level.objective, Tracking)]
    if trackings and not any(tracking.observes for tracking in trackings):
        raise InputError("observe", "selects no part of the domain at any level")
    if final is not None and not final.observes:
        raise InputError(
            "observe", "selects no part of the domain at the end time, where final_target counts"
        )


def _capacity(datum: Datum, equation: Equation) -> Expr:
    if equation.solenoidal and not (isinstance(datum, float) and datum == 1):
        raise InputError("capacity", "does not go with a flow, whose equation is divided by its density")
    scalars = equation.boundary.scalars
    dx = equation.rules.for_mass(with_shape("capacity", datum, ()))
    capacity = checked_coefficient("capacity", datum, scalars, dx)
    if isinstance(datum, float):
        is_positive = datum > 0
    else:
        is_positive = finite_integral("capacity", ufl.conditional(ufl.gt(capacity, 0), 0, 1) * dx) == 0
    if not is_positive:
        raise InputError("capacity", "must be above 0 everywhere")
    return capacity


def _initial_unknowns(time: Time, equation: Equation) -> np.ndarray:
    """The nodal interpolant of the initial state. A flow has the pressure of a `Solution`, or else none."""
    space = equation.state_space
    given = time.initial_state
    if isinstance(given, float | Expr):
        with at_time(0.0):
            state = finite_at_nodes(
                "initial_state", with_shape("initial_state", given, space.value_shape), space
            )
        unknowns = padded(state, equation.dofs.size)
    else:
        unknowns = padded(_transferred(given.state, space), equation.dofs.size)
        pressure = equation.pressure(unknowns)
        if given.pressure is not None and pressure is not None:
            unknowns[equation.state_size :] = _transferred(given.pressure, pressure.function_space())
            unknowns -= equation.hydrostatic_offset()
    return equation.dofs.most(np.where(equation.dofs.distinct, unknowns, -np.inf))


def _transferred(function: fd.Function, space: WithGeometry) -> np.ndarray:
    if function.function_space().mesh().geometric_dimension != space.mesh().geometric_dimension:
        raise InputError("initial_state", "was solved in another space dimension")
    with_shape("initial_state", function, space.value_shape)
    values = values_at_nodes(function, space, np.ones(space.dof_dset.size, dtype=bool)).ravel()
    reject_nodes("initial_state", space, np.isnan(values), "has no value, since its own mesh ends,")
    return values


def _require_memory(problem: "Problem", equation: Equation, grid: Grid) -> None:
    """Refuse a run whose levels cannot be held, before any of them is built."""
    boundary = equation.boundary
    actuators = len(problem.actuators or ())
    unknowns = equation.space.dim()
    controls = actuators or boundary.control_count * boundary.space.block_size
    fluxes = grid.steps * (len(equation.nullspace) + problem.zero_net_flux)
    values = (STACKS + STACKS_PER_ACTUATOR * actuators) * unknowns + ROWS_PER_FLUX * fluxes * controls
    needed = (grid.steps + 1) * (8 * values + BYTES_OF_OBJECTS)
    available = available_memory(equation.comm)
    if needed > available:
        raise InputError(
            "steps",
            f"{grid.steps:,} steps of {unknowns:,} unknowns need about {needed / 1e9:.3g} GB of memory, and "
            f"there are {available / 1e9:.3g} GB; take fewer steps, or use a coarser mesh",
        )
