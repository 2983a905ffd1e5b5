"""Points y whose states solve their equations, and the outcome that one of them makes."""

import numpy as np

from ..model.equations.residual import Residual
from ..model.model import Model
from ..optimum import Optimum
from .forward import ForwardSolver
from .lagrangian import Lagrangian


class States:
    """Sets up the Lagrangian, with the solvers of its equations."""

    def __init__(self, model: Model) -> None:
        self._model, equation = model, model.equation
        residuals = [Residual(e, model.matrices) for e in (equation, equation.extension())]
        self._forward, self._extension = map(ForwardSolver, residuals)
        self._on_facets = equation.boundary.space != equation.state_space
        self._uncontrolled = None
        if equation.superposes and not self._on_facets:
            self._uncontrolled = self._forward.solve(np.zeros(equation.boundary.dofs.size))
        on_boundary = model.norm.on_boundary
        self._extended = not (on_boundary or equation.superposes)
        self.lagrangian = Lagrangian(
            model, residuals[: 1 + self._extended], None if on_boundary else self._uncontrolled
        )

    def start(self, x: np.ndarray) -> np.ndarray:
        """One Newton step solves a convex quadratic problem from anywhere, so that needs no state."""
        lagrangian, y = self.lagrangian, np.zeros(self.lagrangian.size)
        y[lagrangian.blocks[0]] = x
        if not (lagrangian.quadratic and lagrangian.convex):
            y = self._with_states(y, self._forward.solve(lagrangian.g.apply(y)))
            if not np.isfinite(sum(lagrangian.costs(y))):
                raise self._model.objectives[0].overflow()
        self._forward.require_regular(lagrangian.equations[0].unknowns(y))
        return y

    def restored(self, y: np.ndarray) -> np.ndarray | None:
        """With a feasible control, and its states. None if Newton's method does not find those."""
        lagrangian, x, y = self.lagrangian, self.lagrangian.blocks[0], y.copy()
        y[x] = self._model.control.feasible(y[x])
        w = self._forward.solve_near(lagrangian.g.apply(y), lagrangian.equations[0].unknowns(y))
        return None if w is None else self._with_states(y, w)

    def outcome(self, y: np.ndarray, multiplier: np.ndarray, message: str, solves: int) -> Optimum:
        lagrangian, equation = self.lagrangian, self._model.equation
        (x, inner), first, g = lagrangian.blocks[:2], lagrangian.equations[0], lagrangian.g.apply(y)
        unknowns = equation.without_nullspace(first.unknowns(y))
        if self._uncontrolled is not None:
            extension = unknowns - self._uncontrolled
        elif self._extended:
            extension = lagrangian.equations[1].unknowns(y)
        else:
            extension = g if self._on_facets else self._extension.solve(g)
        state_multiplier = np.zeros(equation.state_size)
        if (bounds := self._model.state_bounds) is not None:
            state_multiplier[bounds.solved_for] = -multiplier[inner]
        objective, penalty = lagrangian.costs(y)
        return Optimum(
            method="mixed",
            message=message,
            x=y[x],
            unknowns=unknowns,
            adjoint=first.dual.apply(y),
            extension=extension,
            multiplier=lagrangian.gradient(y)[x],
            state_multiplier=state_multiplier,
            cost=objective + penalty,
            penalty=penalty,
            pde_solves=solves + (0 if lagrangian.linear else self._forward.factorisations),
            extension_solves=self._extension.factorisations,
        )

    def _with_states(self, y: np.ndarray, w: np.ndarray) -> np.ndarray:
        lagrangian = self.lagrangian
        fields = [w, self._extension.solve(lagrangian.g.apply(y))] if self._extended else [w]
        for values, coupled, block in zip(fields, lagrangian.equations, lagrangian.blocks[1:], strict=False):
            y[block] = coupled.primal.transposed(values * coupled.residual.equation.dofs.distinct)[block]
        return y
