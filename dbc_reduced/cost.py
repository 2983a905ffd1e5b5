"""The cost of one solve: the pieces' terms on freshly assembled matrices. Both methods start from it."""

import math
from functools import cached_property

import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from .domain.algebra import dot
from .domain.topology import node_coordinates
from .parallel import global_max
from .pieces import Pieces
from .terms.matrices import Matrices
from .terms.term import Sum, Term
from .terms.yardstick import FLOOR, Yardstick


class Cost:
    """objective(state) + penalty(g or Eg)."""

    def __init__(self, pieces: Pieces) -> None:
        equation = pieces.equation
        self.pieces, self.comm = pieces, equation.comm
        self.matrices = Matrices(equation.state_space, equation.rules, equation.boundary)
        self.objective = Sum(
            [term for objective in pieces.objectives for term in objective.terms(self.matrices)]
        )
        self.penalty = pieces.norm.penalty(pieces.lam, self.matrices, equation.boundary)
        self._demand: tuple[float, float] | None = None

    @cached_property
    def length(self) -> float:
        return self.matrices.volume ** (1 / self.pieces.equation.mesh.geometric_dimension)

    def yardstick(self, state: np.ndarray) -> Yardstick:
        norms = self.matrices.norms(state)
        if self._demand is None:
            at_zero = self._demand_at(np.zeros(len(state)))
            # Without data the optimum is zero, and only the start gives a scale.
            self._demand = at_zero if at_zero[0] != 0 else (1e-3 * norms[0], 0.0)
        demand = self._demand
        if not (self.objective.quadratic or FLOOR * max(demand) < norms[0]):
            # Far from the optimum, such an objective can overstate its data.
            here = self._demand_at(state)
            demand = here if not math.isfinite(demand[0]) or here[1] < demand[1] else demand
        waves, constants = (size if math.isfinite(size) else 0.0 for size in demand)
        noise = self.pieces.equation.negligible * math.sqrt(self.matrices.volume) / FLOOR
        return Yardstick(self.length, norms, max(waves, noise), constants)

    def amplitude(self, state: np.ndarray) -> float:
        """The state's largest value, or the floor of that for a state that is nearly zero."""
        floor = FLOOR * self.yardstick(state).waves / math.sqrt(self.matrices.volume)
        return max(global_max(self.comm, abs(state)), floor)

    def stiffness_of_waves(self) -> float:
        """The cost's curvature along the longest wave of size 1, near the state zero."""
        equation = self.pieces.equation
        wave, on_boundary = self._shapes(equation.state_space)[0], self._shapes(equation.boundary.space)[0]
        own = self._curvature(self.objective, 0 * wave, wave)
        return self._curvature(self.penalty, on_boundary, on_boundary) + (own if math.isfinite(own) else 0)

    def _demand_at(self, state: np.ndarray) -> tuple[float, float]:
        """The size of a Newton step along the longest wave, and along a constant. The bounds may cap it."""
        load = self.comm.allreduce(float(abs(self.objective.evaluate(state)[1]).sum()))
        if load == 0 or not math.isfinite(load):
            return load, load
        shapes = self._shapes(self.pieces.equation.state_space)
        wave, constant = (self._curvature(self.objective, state, shape) for shape in shapes)
        if not wave + constant > 0:  # λ alone holds the control back, which a bound may do much sooner
            return 0.0, 0.0
        shapes = self._shapes(self.pieces.equation.boundary.space)
        on_waves, on_constants = (self._curvature(self.penalty, shape, shape) for shape in shapes)
        control, root = self.pieces.control, math.sqrt(self.matrices.volume)
        reach = global_max(
            self.comm, np.maximum(abs(control.nodal_lower), abs(control.nodal_upper))[control.owned]
        )
        own = max(wave, constant)
        return root * min(load / (own + on_waves), reach), root * min(load / (own + on_constants), reach)

    def _shapes(self, space: WithGeometry) -> tuple[np.ndarray, np.ndarray]:
        """A ramp and a constant, both of size 1."""
        ramp = np.repeat(node_coordinates(space).dat.data_ro.sum(axis=1), space.block_size)
        low, high = -global_max(self.comm, -ramp), global_max(self.comm, ramp)
        return (ramp - (low + high) / 2) * 4 / ((high - low) or 1), np.ones(len(ramp))

    def _curvature(self, term: Term, at: np.ndarray, direction: np.ndarray) -> float:
        return abs(dot(self.comm, direction, term.curvature(at, direction)))
