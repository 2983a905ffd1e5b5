"""The result of a solve."""

from dataclasses import dataclass, field
from os import PathLike
from typing import Any

import firedrake as fd
import numpy as np

from .history import CONVERGED, Iteration
from .isolation import private_tape
from .model.discretisation import Discretisation, h1_norm, l2_norm
from .parallel import global_count, global_max

FIELDS = ("state", "control", "adjoint", "multiplier", "active_lower", "active_upper")


@dataclass(frozen=True, eq=False)
class Solution:
    """All fields are `Function`s in the state's space.

    Attributes:
        control: g at the control nodes, and its extension Eg at the others.
        adjoint: the φ of the mixed system.
        multiplier: ∂J/∂gᵢ at the control nodes: ≥ 0 at the lower bound, ≤ 0 at the upper.
        active_lower, active_upper: 1 at the control nodes on that bound, 0 at all others.
        message: why the solve ended.
        seconds: from the built mesh to the solution.
        estimate: of the H1 error; set by `adapt`.
    """

    state: Any = field(repr=False)
    control: Any = field(repr=False)
    adjoint: Any = field(repr=False)
    multiplier: Any = field(repr=False)
    active_lower: Any = field(repr=False)
    active_upper: Any = field(repr=False)
    history: tuple[Iteration, ...] = field(repr=False)
    cost: float
    converged: bool
    residual: float
    iterations: int
    pde_solves: int
    method: str
    lam: float
    message: str
    # The problem at the nodes, for pictures and files: controlled, lower, upper and, if any, target.
    _inputs: dict[str, Any] = field(repr=False)
    _penalty: float = field(repr=False)
    seconds: float = 0.0
    estimate: float | None = None
    _factorisation: Any = field(default=None, repr=False)

    @private_tape()
    def summary(self) -> dict[str, Any]:
        """The figures that `dbc-reduced --json` prints."""
        comm = self.state.function_space().mesh().comm
        values = self.control.dat.data_ro[self._inputs["controlled"].dat.data_ro > 0]
        figures = {
            "method": self.method,
            "lam": self.lam,
            "converged": self.converged,
            "message": self.message,
            "cost": self.cost,
            "tracking_cost": self.cost - self._penalty,
            "control_cost": self._penalty,
            "state_l2": l2_norm(self.state),
            "state_h1": h1_norm(self.state),
            "control_min": -global_max(comm, -values),
            "control_max": global_max(comm, values),
            "dofs": int(self.state.function_space().dim()),
            "control_dofs": comm.allreduce(len(values)),
            "active_lower": global_count(comm, self.active_lower.dat.data_ro),
            "active_upper": global_count(comm, self.active_upper.dat.data_ro),
            "residual": self.residual,
            "iterations": self.iterations,
            "pde_solves": self.pde_solves,
            "seconds": self.seconds,
        }
        return figures if self.estimate is None else figures | {"estimate": self.estimate}

    def plot(self) -> Any:
        """A Matplotlib figure of the state, the control and the history. Under MPI, rank 0 gets it."""
        from .writing.pictures.solution import overview

        return overview(self)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a Firedrake checkpoint file that `dbc.load` reads back."""
        from .writing.checkpoint import save

        save(self, path)


def package(discrete: Discretisation, history: list[Iteration], message: str, **results: Any) -> Solution:
    """Complete a method's results with what follows from them and from the problem."""

    def nodal(name: str, values: np.ndarray) -> Any:
        function = fd.Function(discrete.space, name=name)
        function.dat.data[:] = values
        return function

    inputs = {"controlled": discrete.boundary.control_nodes, "lower": discrete.lower, "upper": discrete.upper}
    if discrete.has_target:
        inputs["target"] = discrete.nodal_target.dat.data_ro
    fields = {name: results.pop(name) for name in ("state", "control", "adjoint", "multiplier")}
    fields["active_lower"] = fields["control"] <= discrete.lower
    fields["active_upper"] = fields["control"] >= discrete.upper
    return Solution(
        **{name: nodal(name, values) for name, values in fields.items()},
        history=tuple(history),
        converged=message == CONVERGED,
        residual=history[-1].residual,
        iterations=history[-1].iteration,
        lam=discrete.lam,
        message=message,
        _inputs={name: nodal(name, values) for name, values in inputs.items()},
        **results,
    )
