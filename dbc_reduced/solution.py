"""The result of a solve."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from numbers import Real
from os import PathLike
from typing import TYPE_CHECKING, Any

import firedrake as fd
import numpy as np

from .errors import InputError
from .fem.algebra import flat, function_of
from .fem.parallel import global_count, global_max
from .fem.sensors import Readings
from .fem.spaces import h1_parts
from .fem.tags import Tags
from .fem.tape import private_tape
from .fem.traction import WallReaction, force_on
from .history import Iteration

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIELDS = ("state", "control", "adjoint", "multiplier", "active_lower", "active_upper")
OPTIONAL_FIELDS = ("pressure", "state_multiplier")
DISCREPANCY = "discrepancy principle"
CROSS_VALIDATION = "cross-validation"


@dataclass(frozen=True)
class ActuatorDetails:
    """A name and the bounds on the amplitude, for each actuator. All ranks hold all of them.

    The bounds have the shape of `Solution.amplitudes`.
    """

    names: tuple[str, ...]
    lower: np.ndarray
    upper: np.ndarray


@dataclass(frozen=True)
class ControlDetails:
    """Where the control acts, and its bounds. The Functions are in the space of `Solution.multiplier`.

    Attributes:
        controlled: 1 at the control nodes, and 0 at the others.
        lower, upper: The bounds, which are infinite where there is none.
        amplitude: The control's amplitude, if the problem has a `direction`.
        parts: The names of the controlled parts of the boundary, unless a file of an older format lacks them.
        actuators: If the problem has any.
    """

    controlled: fd.Function
    lower: fd.Function
    upper: fd.Function
    amplitude: fd.Function | None = None
    parts: tuple[str, ...] | None = None
    actuators: ActuatorDetails | None = None


@dataclass(frozen=True)
class StateBoundDetails:
    """The bounds on the state.

    Attributes:
        lower, upper: In the state's space. They are infinite where there is none.
        violation: The most by which the state misses them.
    """

    lower: fd.Function
    upper: fd.Function
    violation: float


@dataclass(frozen=True)
class Levels:
    """All levels of a solution in time.

    Attributes:
        times: t₀ … t_N.
        theta: That of the scheme.
        values: For each Function that changes in time, its owned values at the levels 0 … N. The keys are
            `FIELDS` and `OPTIONAL_FIELDS`, and lower, upper, amplitude, target, state_lower, state_upper
            and reaction, as far as the solution has those. Levels may share one array.
    """

    times: np.ndarray
    theta: float
    values: Mapping[str, Sequence[np.ndarray]]

    def nearest(self, time: float) -> int:
        """Return the number of the level that is nearest to a time."""
        steps = len(self.times) - 1
        return int(np.clip(round(time / self.times[-1] * steps), 0, steps))

    def function(self, name: str, level: int, like: fd.Function | None) -> fd.Function | None:
        """Return a new Function with a level's values, in the space of `like`. It is None if that is."""
        return None if like is None else function_of(like.function_space(), self.values[name][level], name)


@dataclass(frozen=True)
class Choice:
    """How λ was chosen from m readings, whose weighted squared misfits have the sum R.

    Attributes:
        rule: `DISCREPANCY` or `CROSS_VALIDATION`.
        lams: The λ at which the rule was evaluated, in rising order. `Solution.lam` is among them.
        values: For each, √(R/m) in the first rule, which must equal the noise, and mR/(m − 1.4γ)² in the
            second, which must be least. All are finite.
    """

    rule: str
    lams: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class Details:
    """What summaries, pictures and files need beside the public attributes. None stands for "has none".

    Attributes:
        control: Where the control acts, and its bounds.
        penalty: The regularisation term λ/2 ‖g‖² of the cost.
        target: Its values at the nodes of the state.
        observed: The weight of the target in each cell, if the problem has `observe`.
        state_bounds: The bounds on the state.
        walls: What the forces of a flow are computed from.
        distinct: On a periodic mesh, 1 at one of each set of nodes that are tied, and 0 at the rest of it.
        readings: The sensors, and the state's values at them.
        norms: ‖u‖ and ‖∇u‖ in L2, unless they must be computed again.
        factorisations: What a later solve may borrow, if it starts from this solution.
        levels: In time, all levels. The Functions here are then those of the last one.
        choice: If λ was chosen from the measurements.
    """

    control: ControlDetails
    penalty: float
    _: KW_ONLY
    target: fd.Function | None = None
    observed: fd.Function | None = None
    state_bounds: StateBoundDetails | None = None
    walls: WallReaction | None = None
    distinct: fd.Function | None = None
    readings: Readings | None = None
    norms: tuple[float, float] | None = None
    factorisations: tuple[object, ...] = ()
    levels: Levels | None = None
    choice: Choice | None = None


@dataclass(frozen=True, eq=False)
class Solution:
    """What `solve` returns: the optimal control and its state, and how the solve went.

    Look at `converged` first. If it is False, the fields are those of the best iterate. In time they are
    those of the last level, and `at` gives the others.

    Attributes:
        state: The Function u. In a flow it is the velocity.
        control: A Function that is g at the control nodes, and the extension Eg at the others.
        adjoint: A Function: the multiplier of the state equation. For Poisson's equation it is the φ of
            Karkulik's mixed system.
        multiplier: A Function that is ∂J/∂gᵢ at the control nodes: ≥ 0 at the lower bound, ≤ 0 at the upper.
        active_lower: A Function that is 1 at the control nodes on the lower bound, and 0 at all others.
        active_upper: The same for the upper bound.
        pressure: The Function p of a flow, and otherwise None.
        state_multiplier: With bounds on the state, a Function that holds their multiplier at each node:
            ≥ 0 at the upper bound, ≤ 0 at the lower. Otherwise None.
        amplitudes: With actuators, an array of their amplitudes, and otherwise None. In time it has a row
            for each of the levels 1 … N.
        amplitude_errors: With actuators and a `noise`, the standard errors of the amplitudes, in their
            shape. They are NaN on a bound. Otherwise None.
        cost: The value of J.
        lam: The regularisation parameter λ, as given or as chosen.
        noise: The standard deviation of a reading of weight 1: as given, or as estimated with λ. Else None.
        method: "reduced" or "mixed".
        converged: Whether the solve met its tolerance.
        residual: The last value of the error measure that `tol` is compared with.
        message: Why the solve ended.
        iterations: The number of the optimiser's iterations.
        pde_solves: The number of linear solves with the state's operator: forward, Newton step, tangent
            or adjoint, at each level in time. For the mixed method, the number of saddle-point solves.
        extension_solves: The number of solves for an extension Eg that only the control norm needs.
        history: One entry for each iterate, with `iteration`, `cost`, `residual`, `active` and `pde_solves`.
        seconds: The time from the built mesh to the solution, with assembly and factorisation.
        estimate: From `adapt`, the estimate of the state's error in H1. Otherwise None.
    """

    state: fd.Function = field(repr=False)
    control: fd.Function = field(repr=False)
    adjoint: fd.Function = field(repr=False)
    multiplier: fd.Function = field(repr=False)
    active_lower: fd.Function = field(repr=False)
    active_upper: fd.Function = field(repr=False)
    history: tuple[Iteration, ...] = field(repr=False)
    cost: float
    converged: bool
    residual: float
    iterations: int
    pde_solves: int
    method: str
    lam: float
    message: str
    _details: Details = field(repr=False)
    seconds: float = 0.0
    estimate: float | None = None
    extension_solves: int = 0
    pressure: fd.Function | None = field(default=None, repr=False)
    state_multiplier: fd.Function | None = field(default=None, repr=False)
    amplitudes: np.ndarray | None = None
    amplitude_errors: np.ndarray | None = None
    noise: float | None = None

    @property
    def times(self) -> np.ndarray | None:
        """The times t₀ … t_N of the levels, or None for a steady problem."""
        return None if self._details.levels is None else self._details.levels.times.copy()

    @private_tape()
    def at(self, time: float) -> "Solution":
        """Return the fields, amplitudes and forces of the level that is nearest to a time.

        The result is shaped like the solution of a steady problem. Its cost and its record of the solve
        are still those of the whole. A flow's pressure and forces are those of the step that ends there.

        Args:
            time: From 0 to the end time.
        """
        levels = self._details.levels
        if levels is None:
            raise InputError("at", "needs the solution of a time-dependent problem")
        half_step = levels.times[1] / 2
        if not (isinstance(time, Real) and -half_step <= float(time) <= levels.times[-1] + half_step):
            raise InputError("at", f"expected a time from 0 to {levels.times[-1]:g}, got {time!r}")
        level = levels.nearest(time)
        fields = {
            name: levels.function(name, level, getattr(self, name)) for name in FIELDS + OPTIONAL_FIELDS
        }
        for name in ("amplitudes", "amplitude_errors"):
            rows = getattr(self, name)
            fields[name] = None if rows is None or level == 0 else rows[level - 1].copy()
        return replace(self, **fields, _details=self._details_at(levels, level))

    def _with_levels(self, levels: Levels) -> "Solution":
        """Return the solution of the last level as that of all."""
        walls = self._walls_at(levels, len(levels.times) - 1)
        return replace(self, _details=replace(self._details, levels=levels, walls=walls))

    def _details_at(self, levels: Levels, level: int) -> Details:
        details = self._details
        control = details.control
        actuators = None
        if control.actuators is not None and level > 0:
            names = control.actuators.names
            actuators = ActuatorDetails(
                names, control.actuators.lower[level - 1], control.actuators.upper[level - 1]
            )
        renewed = {
            name: levels.function(name, level, getattr(control, name))
            for name in ("lower", "upper", "amplitude")
        }
        bounds = details.state_bounds
        if bounds is not None:
            lower = levels.function("state_lower", level, bounds.lower)
            bounds = replace(bounds, lower=lower, upper=levels.function("state_upper", level, bounds.upper))
        return replace(
            details,
            control=replace(control, actuators=actuators, **renewed),
            target=levels.function("target", level, details.target),
            state_bounds=bounds,
            walls=self._walls_at(levels, level),
            readings=None,
            norms=None,
            factorisations=(),
            levels=None,
        )

    def _walls_at(self, levels: Levels, level: int) -> WallReaction | None:
        walls = self._details.walls
        if walls is None or level == 0:
            return None
        earlier = levels.function("state", level - 1, self.state) if levels.theta < 1 else None
        return replace(walls, reaction=levels.function("reaction", level, walls.reaction), earlier=earlier)

    @private_tape()
    def summary(self) -> dict[str, Any]:
        """Return the figures that `dbc-reduced solve --json` prints, by their keys."""
        details = self._details
        comm = self.state.function_space().mesh().comm
        counted = self._distinct_control_values()
        amplitude = details.control.amplitude
        name, control = ("control", self.control) if amplitude is None else ("amplitude", amplitude)
        control_values = self._at_all_levels(name, control, 1, counted)
        state = self._at_all_levels("state", self.state, 0)
        state_l2, gradient_l2 = details.norms or h1_parts(self.state)
        figures = {
            "method": self.method,
            "lam": self.lam,
            "converged": self.converged,
            "message": self.message,
            "cost": self.cost,
            "tracking_cost": self.cost - details.penalty,
            "control_cost": details.penalty,
            "state_l2": state_l2,
            "state_h1": math.hypot(state_l2, gradient_l2),
            "state_min": -global_max(comm, -state),
            "state_max": global_max(comm, state),
            "control_min": -global_max(comm, -control_values),
            "control_max": global_max(comm, control_values),
            "dofs": self._distinct_state_count(),
            "control_dofs": comm.allreduce(control_values.size),
            "active_lower": global_count(
                comm, self._at_all_levels("active_lower", self.active_lower, 1, counted)
            ),
            "active_upper": global_count(
                comm, self._at_all_levels("active_upper", self.active_upper, 1, counted)
            ),
            "residual": self.residual,
            "iterations": self.iterations,
            "pde_solves": self.pde_solves,
            "seconds": self.seconds,
        }
        if details.control.parts is not None:
            figures["control_on"] = list(details.control.parts)
        if self.amplitudes is not None and details.control.actuators is not None:
            figures |= _figures_of_actuators(self.amplitudes, details.control.actuators)
        if self.amplitude_errors is not None:
            figures["amplitude_errors"] = np.ma.masked_invalid(self.amplitude_errors).tolist()  # NaN is None
        if self.noise is not None:
            figures["noise"] = self.noise
        if self.estimate is not None:
            figures["estimate"] = self.estimate
        figures["extension_solves"] = self.extension_solves
        if details.state_bounds is not None:
            figures["state_violation"] = details.state_bounds.violation
        if details.readings is not None:
            figures["misfit"] = details.readings.misfit
            figures["missing_readings"] = details.readings.sensors.missing
        if details.levels is not None:
            figures["end_time"] = float(details.levels.times[-1])
            figures["time_steps"] = len(details.levels.times) - 1
        return figures

    def _at_all_levels(
        self, name: str, function: fd.Function, first: int, chosen: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """Return a Function's chosen values. In time there is a row for each level from the `first` on."""
        levels = self._details.levels
        return np.array(
            [row[chosen] for row in ([flat(function)] if levels is None else levels.values[name][first:])]
        )

    def _distinct_control_values(self) -> np.ndarray:
        """Return a mask of the control's values, in which those that a periodic seam ties count once."""
        counted = flat(self._details.control.controlled) > 0
        if self._details.distinct is not None:
            components = self.multiplier.function_space().block_size
            counted &= np.repeat(flat(self._details.distinct) > 0, components)
        return counted

    def _distinct_state_count(self) -> int:
        space = self.state.function_space()
        if self._details.distinct is None:
            return int(space.dim())
        repeated_nodes = global_count(space.mesh().comm, flat(self._details.distinct) == 0)
        return int(space.dim()) - repeated_nodes * space.block_size

    @private_tape()
    def force(self, tags: Tags, total: bool = False) -> np.ndarray:
        """Return the force of a flow on parts of the boundary: −∫(ν∇u − pI)n, with n out of the fluid.

        Args:
            tags: The name or number of a boundary part, or several of them.
            total: Return the whole force instead, ∫(u (u·n) − (ν(∇u + ∇uᵀ) − pI)n), which counts the momentum
                of the fluid that is blown or sucked. Stokes flow has no such momentum.
        """
        if self.pressure is None:
            raise InputError("force", "needs a flow: the equation stokes or navier-stokes")
        if self._details.walls is None:
            raise InputError("force", "belongs to a step, and none ends at t = 0")
        return force_on(tags, self.state, self.pressure, self._details.walls, total)

    def plot(self) -> "Figure | None":
        """Return a Matplotlib figure of the state, the control and the history. Under MPI, rank 0 gets it."""
        from .plot.solution import overview

        return overview(self)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a Firedrake checkpoint file that `dbc.load` reads back.

        Args:
            path: The file's name, such as "solution.h5". An existing file is replaced.
        """
        from .io.saved.checkpoint import save

        save(self, path)


def _figures_of_actuators(amplitudes: np.ndarray, actuators: ActuatorDetails) -> dict[str, Any]:
    """With actuators, the figures of the control refer to their amplitudes."""
    return {
        "control_min": float(amplitudes.min()),
        "control_max": float(amplitudes.max()),
        "control_dofs": amplitudes.size,
        "active_lower": int(np.count_nonzero(amplitudes <= actuators.lower)),
        "active_upper": int(np.count_nonzero(amplitudes >= actuators.upper)),
        "actuators": list(actuators.names),
        "amplitudes": amplitudes.tolist(),
    }


def details_of(solution: Solution) -> Details:
    """Return the part of a solution that only this package reads."""
    return solution._details


def without_factorisations(solution: Solution) -> Solution:
    """Return the same solution, without the factors that it keeps for a later solve."""
    return replace(solution, _details=replace(solution._details, factorisations=()))
