"""The unknowns x of the optimisation: the values of g at the control nodes, or its amplitudes."""

import numpy as np

from ..errors import InputError
from ..fem.algebra import Prolongation
from ..fem.data import Datum, with_shape
from ..fem.nodal import finite_at_nodes
from .constraints import FluxConstraint, StateBounds, balance_of, nodal_bounds
from .equations.equation import Equation
from .statement import Statement


class Control:
    """Arrays `nodal_*` run over `space`, that of the amplitudes; `lower` and `upper` run over the owned x.

    `numbering` takes x to `space`, and `prolongation` takes it to g. `frame` is the direction of each x.
    """

    def __init__(self, statement: Statement, equation: Equation, state_bounds: StateBounds | None) -> None:
        boundary, self.comm = equation.boundary, equation.comm
        has_direction = statement.direction is not None
        self.space, dofs = (
            (boundary.scalars, boundary.nodes) if has_direction else (boundary.space, boundary.dofs)
        )
        self.nodal_mask = np.repeat(boundary.control_nodes, self.space.block_size)
        self.nodal_distinct, self.owned = dofs.distinct, self.nodal_mask & dofs.distinct
        self.numbering = self.prolongation = dofs.prolongation(self.nodal_mask)
        self.nodal_lower, self.nodal_upper = nodal_bounds(
            ("lower", "upper"), (statement.lower, statement.upper), self.space, dofs, self.nodal_mask
        )
        lower, upper = self.nodal_lower, self.nodal_upper
        if state_bounds is not None and equation.imposes_strongly:
            lower, upper = state_bounds.tightened(lower, upper)
        self.lower, self.upper = lower[self.owned], upper[self.owned]
        self.frame: np.ndarray | None = None
        self.unit = 1.0  # the largest g that x = 1 gives
        if statement.direction is not None:
            self._point_along(statement.direction, equation)
        balances = [
            balance_of(gauge, self.prolongation, self.lower, self.upper, equation)
            for gauge in equation.nullspace
        ]
        self.flux_constraints: list[FluxConstraint | None] = balances

    def _point_along(self, datum: Datum, equation: Equation) -> None:
        boundary = equation.boundary
        if not (shape := boundary.space.value_shape):
            raise InputError("direction", "needs a vector state, as in a flow")
        mask = boundary.per_component(boundary.control_nodes)
        nodal = finite_at_nodes("direction", with_shape("direction", datum, shape), boundary.space, mask)
        weights = boundary.dofs.most(np.where(mask & boundary.dofs.distinct, nodal, -np.inf))
        weights[~mask] = 0
        self.frame = weights.reshape(-1, *shape)[self.owned]
        lengths = np.linalg.norm(self.frame, axis=1)
        longest = max(self.comm.allgather(lengths.max(initial=0)))
        if longest == 0:
            raise InputError("direction", "vanishes on the whole controlled boundary")
        self.unit = longest
        idle = lengths <= 1e-14 * longest  # there g is zero, whatever the amplitude
        self.lower[idle] = self.upper[idle] = np.clip(0, self.lower, self.upper)[idle]
        self.frame[idle] = longest * np.eye(*shape)[0]
        columns = boundary.per_component(self.numbering.columns)
        self.prolongation = Prolongation(self.comm, columns, self.numbering.size, weights)

    def unknowns_of(self, g: np.ndarray) -> np.ndarray:
        """The x nearest to values of g that are given at the owned control nodes, a row each."""
        return g.ravel() if self.frame is None else (g * self.frame).sum(axis=1) / (self.frame**2).sum(axis=1)

    def feasible(self, x: np.ndarray) -> np.ndarray:
        """x, moved into the bounds and to zero net flux."""
        x = np.clip(x, self.lower, self.upper)
        for balance in filter(None, self.flux_constraints):
            x = balance.restored(x, self.lower, self.upper)
        return x
