"""Points y that satisfy the equations: the start, the trials of the line search, and the result."""

import math

import numpy as np

from ..model.time.model import AnyModel
from ..optimum import Optimum
from .equations import Equations, extension_equations, state_equations
from .lagrangian import Lagrangian


class FeasiblePoints:
    """Sets up the smallest Lagrangian that serves the model, and solves its equations.

    Attributes:
        lagrangian: that Lagrangian.
    """

    def __init__(self, model: AnyModel) -> None:
        equation = model.equation
        self._model = model
        self._state = state_equations(model)
        self._of_extension: Equations | None = None  # made on first use
        self._on_facets = equation.boundary.space != equation.state_space
        zero = model.control.prolongation.apply(np.zeros(len(model.control.lower)))
        self._uncontrolled = None  # u_f, where the state is Eg + u_f
        if equation.superposes and not self._on_facets:
            self._uncontrolled = self._state.solve(zero)

        reference = zero if model.reference is None else model.reference
        if model.norm.on_boundary:
            self.lagrangian = Lagrangian(model, [self._state], reference)
        elif self._uncontrolled is not None:
            # E(g − reference) is the difference of their states.
            centre = self._uncontrolled if model.reference is None else self._state.solve(reference)
            self.lagrangian = Lagrangian(model, [self._state], centre)
        else:
            centre = self._extender().solve(reference)
            self.lagrangian = Lagrangian(model, [self._state, self._extender()], centre)

    def start(self, x: np.ndarray) -> np.ndarray:
        """The first y, for the feasible control x. Raises `InputError` if it has no state or no cost.

        One Newton step solves a convex quadratic problem from anywhere, so its state is left at zero.
        """
        lagrangian = self.lagrangian
        y = lagrangian.with_control(np.zeros(lagrangian.size), x)
        if not (lagrangian.quadratic and lagrangian.convex):
            y = self._with_unknowns(y, self._state.solve(lagrangian.g.apply(y)))
        if not math.isfinite(lagrangian.cost(y)):
            raise self._model.objectives[0].overflow()
        self._state.require_regular(lagrangian.state_equation.unknowns(y))
        return y

    def near(self, y: np.ndarray) -> np.ndarray | None:
        """y with its control made feasible, and that control's state. None unless its cost is finite."""
        lagrangian = self.lagrangian
        y = lagrangian.with_control(y, self._model.control.feasible(lagrangian.control_of(y)))
        w = self._state.solve_near(lagrangian.g.apply(y), lagrangian.state_equation.unknowns(y))
        if w is None:
            return None
        y = self._with_unknowns(y, w)
        return y if math.isfinite(lagrangian.cost(y)) else None

    def optimum(self, y: np.ndarray, multiplier: np.ndarray, message: str, saddle_solves: int) -> Optimum:
        """The method's result, from its last y and the multipliers of the bounds on y."""
        lagrangian = self.lagrangian
        unknowns = self._state.without_nullspace(lagrangian.state_equation.unknowns(y))
        extension = self._extension(y, unknowns)
        state_multiplier = np.zeros(self._model.state_size)
        if self._model.state_bounds is not None:
            state_multiplier[self._model.state_bounds.of_state] = -multiplier[lagrangian.bounded]
        newton_steps = 0 if lagrangian.linear else self._state.factorisations
        return Optimum(
            method="mixed",
            message=message,
            x=lagrangian.control_of(y),
            unknowns=unknowns,
            adjoint=lagrangian.state_equation.dual.apply(y),
            extension=extension,
            multiplier=lagrangian.unit * lagrangian.gradient(y)[lagrangian.control_block],
            state_multiplier=state_multiplier,
            cost=lagrangian.cost(y),
            penalty=lagrangian.control_cost(y),
            pde_solves=saddle_solves + newton_steps,
            extension_solves=0 if self._of_extension is None else self._of_extension.factorisations,
        )

    def _extender(self) -> Equations:
        """The equation of Eg, which the paper's problem never needs."""
        if self._of_extension is None:
            self._of_extension = extension_equations(self._model)
        return self._of_extension

    def _extension(self, y: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        """Eg. A control on the facets has no extension, and stands for itself."""
        if self._uncontrolled is not None:
            return unknowns - self._uncontrolled
        if len(self.lagrangian.equations) == 2:
            return self.lagrangian.equations[1].unknowns(y)
        g = self.lagrangian.g.apply(y)
        return g if self._on_facets else self._extender().solve(g)

    def _with_unknowns(self, y: np.ndarray, w: np.ndarray) -> np.ndarray:
        """y, with the state equation's unknowns w, and with the extension of its control if it holds one."""
        lagrangian = self.lagrangian
        y = lagrangian.with_unknowns(y, lagrangian.state_equation, w)
        for extension in lagrangian.equations[1:]:
            y = lagrangian.with_unknowns(y, extension, self._extender().solve(lagrangian.g.apply(y)))
        return y
