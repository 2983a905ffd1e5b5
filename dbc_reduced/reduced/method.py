"""Connects the taped cost to an optimiser."""

import math
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..errors import InputError
from ..history import STALLED, Monitor
from ..model.discretisation import Discretisation, h1_meter
from ..optimize.metric import Curvature
from ..optimize.search import Search
from ..optimize.task import Box, Point
from ..parallel import global_max, lead
from ..solution import Solution, package
from .extension import Extension
from .functional import TapedCost
from .gathering import ControlLayout
from .preconditioner import Preconditioner


def solve_reduced(
    discrete: Discretisation,
    monitor: Monitor,
    start: np.ndarray,
    parameters: dict[str, Any],
    optimizer: str,
    lent: Any,
) -> Solution:
    layout = ControlLayout(discrete)
    preconditioner = Preconditioner(discrete, layout)  # first, so that its scratch memory is free again
    extension = Extension(discrete, parameters, lent)
    cost = TapedCost(discrete, extension, layout)
    box, x = Box(layout.gather(discrete.lower), layout.gather(discrete.upper)), layout.join(start)
    oracle = _Oracle(discrete, cost, extension, monitor, preconditioner.volume)

    def optimise(services: Any) -> str | None:
        first = services.evaluate(x)
        if not first.finite:
            if discrete.objective is None:
                raise InputError("problem", "its data are so large that the cost overflows")
            raise InputError("objective", "is not finite at the starting control; pass initial= or bounds")
        return Search(services, box, discrete.objective is None, preconditioner.metric).run(optimizer, first)

    verdict = lead(discrete.comm, optimise, oracle)
    solution = package(
        discrete,
        monitor.history,
        verdict or STALLED,
        state=oracle.state.dat.data_ro,
        control=np.where(layout.nodes, oracle.control.dat.data_ro, cost.extension.dat.data_ro),
        adjoint=extension.adjoint,
        multiplier=oracle.gradient,
        cost=monitor.history[-1].cost,
        method="reduced",
        pde_solves=extension.solves,
        _penalty=cost.penalty(),
        _factorisation=extension.factorisation,
    )
    cost.release()
    return solution


class _Oracle:
    """What the optimiser asks of Firedrake. Every rank takes part in each call."""

    def __init__(
        self, discrete: Discretisation, cost: TapedCost, extension: Extension, monitor: Monitor, volume: float
    ) -> None:
        self._discrete, self._cost, self._extension = discrete, cost, extension
        self._monitor, self._volume = monitor, volume
        self.control, self.state = fd.Function(discrete.space), fd.Function(discrete.space)
        self._state_size, self._floor = h1_meter(self.state), 0.0

    def evaluate(self, x: np.ndarray) -> Point:
        self.control.dat.data[:] = self._cost.layout.spread(x)
        value = float(self._cost.functional(self.control))
        self.gradient = self._cost.functional.derivative().dat.data_ro
        self.state.dat.data[:] = self._cost.extension.dat.data_ro + self._cost.uncontrolled_state.dat.data_ro
        return Point(x, value, self._cost.layout.gather(self.gradient))

    def record(self, cost: float, residual: float, active: int) -> str | None:
        return self._monitor.record(cost, residual, active, self._extension.solves)

    def scale(self) -> float:
        discrete, size = self._discrete, self._state_size()
        if not self._floor:
            # Without data the optimum is zero, and only the start gives a scale.
            self._floor = self._data_floor() or 1e-6 * size
        elif discrete.objective is not None:
            # A start far from the optimum overstates the data.
            return max(size, min(self._data_floor() or self._floor, self._floor))
        return max(size, self._floor)

    def _data_floor(self) -> float:
        tracking = self._discrete.objective is None
        return self._discrete.state_floor(None if tracking else self._newton_step_size())

    def curvature(self) -> Curvature:
        discrete, layout = self._discrete, self._cost.layout
        if discrete.objective is None and discrete.observes_everywhere:
            return Curvature(layout.gather(np.ones(len(layout.nodes))), self._volume)
        weight, mass = self._lumped_curvature()
        nodal = fd.Function(discrete.space).interpolate(weight).dat.data_ro
        return Curvature(
            layout.gather(np.maximum(nodal, 0)), discrete.comm.allreduce(weight.dat.data_ro @ mass)
        )

    def _lumped_curvature(self) -> tuple[Any, np.ndarray]:
        """c = J''(u)[1, v] / (1, v) for the hat functions v, from the objective's cell integrals."""
        discrete = self._discrete
        hats = fd.FunctionSpace(discrete.mesh, "CG", 1)
        v, one = fd.TestFunction(hats), fd.Function(discrete.space).assign(1)
        form = 0.5 * discrete.observed(self.state, self.state)
        if discrete.objective is not None:
            form = ufl.Form(discrete.objective(self.state).integrals_by_type("cell"))
        mass, weight = fd.assemble(v * discrete.dx).dat.data_ro, fd.Function(hats)
        if self.state in form.coefficients():
            second = ufl.algorithms.expand_derivatives(
                ufl.derivative(ufl.derivative(form, self.state, v), self.state, one)
            )
            if isinstance(second, ufl.Form) and not second.empty():
                values = fd.assemble(second).dat.data_ro / mass
                weight.dat.data[:] = np.where(np.isfinite(values), np.maximum(values, 0), 0)
        return weight, mass

    def _newton_step_size(self) -> float:
        """‖J'(u)‖_L2 / (c + λ), which for the tracking term at u = 0 is the size of the data."""
        discrete = self._discrete
        assert discrete.objective is not None
        weight, mass = self._lumped_curvature()
        slope = ufl.derivative(
            discrete.objective(self.state), self.state, fd.TestFunction(weight.function_space())
        )
        load = fd.assemble(slope).dat.data_ro
        size = math.sqrt(discrete.comm.allreduce(load @ (load / mass)))
        return size / (global_max(discrete.comm, weight.dat.data_ro) + discrete.lam)
