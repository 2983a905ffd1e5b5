"""The result of a solve."""

import math
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import TYPE_CHECKING, Any

import firedrake as fd
import numpy as np

from .errors import InputError
from .fem.algebra import flat
from .fem.parallel import global_count, global_max
from .fem.sensors import Readings
from .fem.spaces import h1_parts
from .fem.tags import Tags
from .fem.tape import private_tape
from .fem.traction import force_on
from .history import Iteration

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIELDS = ("state", "control", "adjoint", "multiplier", "active_lower", "active_upper")
OPTIONAL_FIELDS = ("pressure", "state_multiplier")


@dataclass(frozen=True)
class Details:
    """What summaries, pictures and files need beside the public attributes.

    Attributes:
        inputs: controlled, lower and upper, in the multiplier's space. Where they apply also: amplitude, in
            that space; target, state_lower, state_upper and reaction, in the state's; and the scalar masks
            held (controlled or fixed) and distinct (one of the nodes that a seam ties together).
        numbers: where they apply, state_violation and viscosity.
        norms: ‖u‖ and ‖∇u‖, if they are known.
    """

    inputs: dict[str, fd.Function]
    penalty: float
    numbers: dict[str, float] = field(default_factory=dict)
    readings: Readings | None = None
    norms: tuple[float, float] | None = None
    factorisations: tuple[object, ...] = ()


@dataclass(frozen=True, eq=False)
class Solution:
    """The fields are `Function`s.

    Attributes:
        control: g at the control nodes, and its extension Eg at the others.
        adjoint: the multiplier of the state equation; for Poisson's, the φ of the paper's system.
        multiplier: ∂J/∂gᵢ at the control nodes: ≥ 0 at the lower bound, ≤ 0 at the upper.
        active_lower, active_upper: 1 at the control nodes on that bound, 0 at all others.
        pressure: of a flow.
        state_multiplier: of the state's bounds, per node: ≥ 0 at the upper bound, ≤ 0 at the lower.
        message: why the solve ended.
        seconds: from the built mesh to the solution.
        estimate: of the H1 error; set by `adapt`.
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

    @private_tape()
    def summary(self) -> dict[str, Any]:
        """The figures that `dbc-reduced --json` prints."""
        details, space = self._details, self.state.function_space()
        comm, inputs = space.mesh().comm, details.inputs
        counted, repeats = flat(inputs["controlled"]) > 0, 0
        if "distinct" in inputs:
            distinct = flat(inputs["distinct"]) > 0
            counted &= np.repeat(distinct, self.multiplier.function_space().block_size)
            repeats = global_count(comm, ~distinct) * space.block_size
        values, norms = (
            flat(inputs.get("amplitude", self.control))[counted],
            details.norms or h1_parts(self.state),
        )
        figures = {
            "method": self.method,
            "lam": self.lam,
            "converged": self.converged,
            "message": self.message,
            "cost": self.cost,
            "tracking_cost": self.cost - details.penalty,
            "control_cost": details.penalty,
            "state_l2": norms[0],
            "state_h1": math.hypot(*norms),
            "control_min": -global_max(comm, -values),
            "control_max": global_max(comm, values),
            "dofs": int(space.dim()) - repeats,
            "control_dofs": comm.allreduce(len(values)),
            "active_lower": global_count(comm, flat(self.active_lower)[counted]),
            "active_upper": global_count(comm, flat(self.active_upper)[counted]),
            "residual": self.residual,
            "iterations": self.iterations,
            "pde_solves": self.pde_solves,
            "seconds": self.seconds,
        }
        optional = {
            "estimate": self.estimate,
            "extension_solves": self.extension_solves,
            "state_violation": details.numbers.get("state_violation"),
            "misfit": details.readings and details.readings.misfit,
        }
        return figures | {name: value for name, value in optional.items() if value is not None}

    @private_tape()
    def force(self, tags: Tags) -> np.ndarray:
        """The force of a flow on those parts of the boundary: −∫(ν∇u − pI)n, with n out of the fluid."""
        if self.pressure is None:
            raise InputError("force", "needs a flow: the equation stokes or navier-stokes")
        inputs, viscosity = self._details.inputs, self._details.numbers["viscosity"]
        return force_on(tags, self.state, self.pressure, viscosity, inputs["reaction"], inputs["held"])

    def plot(self) -> "Figure | None":
        """A Matplotlib figure of the state, the control and the history. Under MPI, rank 0 gets it."""
        from .plot.solution import overview

        return overview(self)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a Firedrake checkpoint file that `dbc.load` reads back."""
        from .io.saved.checkpoint import save

        save(self, path)


def details_of(solution: Solution) -> Details:
    return solution._details


def without_factorisations(solution: Solution) -> Solution:
    return replace(solution, _details=replace(solution._details, factorisations=()))
