"""One step of the θ scheme, as a residual for the new level's unknowns. Nothing here solves.

Divide the scheme by θ, and let Eₙ(w, g) = Mw + F(w, g, tₙ), where M is the capacity's mass matrix over θτ.
Then step n is

    Eₙ(wⁿ, gⁿ) + carried(wⁿ⁻¹) = 0,      carried(w) = ρ R Eₙ₋₁(Rw, gⁿ⁻¹) − Mw/θ,      ρ = (1 − θ)/θ.

R keeps the state's part of an array, and sets a flow's pressure and its rows of div u = 0 to zero. So these
are not averaged, and the step's unknown is p/θ in place of the pressure p.
"""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import numpy as np
from firedrake.petsc import PETSc

from ...errors import InputError
from ...fem.algebra import fill, times
from ...fem.clock import at_time, holds_time
from ...fem.forms import derivative_of
from ...fem.parallel import global_count
from ..equations.residual import Residual
from .model import TimeModel


class StepResidual(Residual):
    """Eₙ + `carried` and its derivatives, for the level that `move_to` has chosen.

    What a linear equation has assembled for a level, it keeps.

    Attributes:
        carried: What the level before adds to the residual.
        inertia: M.
        explicit: ρ.
        scale: The factors that turn a step's unknowns into the equation's own: θ for a pressure, or else 1.
        has_varying_operator: Whether the Jacobian holds the time.
    """

    def __init__(self, model: TimeModel) -> None:
        equation = model.equation
        super().__init__(equation, model.last.matrices)
        self._model = model
        self._theta = model.grid.theta
        self._state_part = np.arange(equation.dofs.size) < equation.state_size
        self._has_varying_data = holds_time(self._form)
        self._values_at_zero: dict[int, np.ndarray] = {}
        self._jacobians: dict[int, PETSc.Mat] = {}
        self.has_varying_operator = holds_time(self._jacobian_form)
        self.inertia = self._matrices.of(derivative_of(equation.inertia(self._w, self._test), self._w))
        self.explicit = (1 - self._theta) / self._theta
        self.scale = np.where(self._state_part, 1.0, self._theta)
        self.move_to(model.grid.steps)

    def move_to(self, level: int, carried: np.ndarray | float = 0.0) -> None:
        """From now on, be the residual of the step that ends at this level."""
        self.level = level
        self.carried = carried
        self.equation = self._model.levels[level].equation

    def state_part(self, w: np.ndarray) -> np.ndarray:
        """Return Rw."""
        return w if len(w) == self.equation.state_size else self._state_part * w

    def carried_on(self, w: np.ndarray, g: np.ndarray) -> np.ndarray:
        """Return what this level's unknowns and boundary values add to the next step's residual."""
        carried = -times(self.inertia, w) / self._theta
        if self.explicit:
            carried += self.explicit * self.state_part(self._level_value(self.state_part(w), g))
        return carried

    def carried_from_start(self) -> np.ndarray:
        """Move to level 0, and return what the initial state adds to the first step."""
        model = self._model
        self.move_to(0)
        carried = self.carried_on(model.initial, model.initial_control)
        if global_count(model.comm, ~np.isfinite(carried)):
            with model.grid.naming(0):
                self.require_finite_data()
            raise InputError("initial_state", "makes the equation's residual NaN or infinite")
        return carried

    def require_finite_data(self) -> None:
        """Raise if a datum that holds `t` is not finite at this level."""
        with self.at_level():
            self.equation.require_finite_data()

    def carried_change(self, jacobian: PETSc.Mat, change: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Return the change of `carried_on` for changes of w and of g, from this level's Jacobian."""
        carried = -times(self.inertia, change) / self._theta
        if self.explicit:
            of_level = times(jacobian, self.state_part(change))
            if self.coupling is not None:
                of_level += times(self.coupling, direction)
            carried += self.explicit * self.state_part(of_level)
        return carried

    def carried_transposed(
        self, jacobian: PETSc.Mat, multiplier: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | float]:
        """Return the derivatives of multiplier·`carried_on` by w and by g."""
        by_state = -times(self.inertia, multiplier) / self._theta
        if not self.explicit:
            return by_state, 0.0
        weighted = self.explicit * self.state_part(multiplier)
        by_state += self.state_part(times(jacobian, weighted, transposed=True))
        return by_state, 0.0 if self.coupling is None else times(self.coupling, weighted, transposed=True)

    def multiplier_of_level(self, multipliers: np.ndarray, level: int) -> np.ndarray:
        """Return ψⁿ + ρRψⁿ⁺¹, which multiplies Eₙ in the Lagrangian. `multipliers` has a row for each ψⁿ."""
        if level + 1 == len(multipliers):
            return multipliers[level]
        return multipliers[level] + self.explicit * self.state_part(multipliers[level + 1])

    def value(self, w: np.ndarray, g: np.ndarray) -> np.ndarray:
        return self._level_value(w, g) + self.carried

    def jacobian(self, w: np.ndarray) -> PETSc.Mat:
        if not self.linear:
            with self.at_level():
                return super().jacobian(w)
        key = self.level if self.has_varying_operator else 0
        if key not in self._jacobians:
            with self.at_level():
                self._jacobians[key] = self._matrices.of(self._jacobian_form)
        return self._jacobians[key]

    def hessian(self, w: np.ndarray, adjoint: np.ndarray) -> PETSc.Mat | None:
        with self.at_level():
            return super().hessian(w, adjoint)

    def hessian_action(self, w: np.ndarray, adjoint: np.ndarray, direction: np.ndarray) -> np.ndarray:
        with self.at_level():
            return super().hessian_action(w, adjoint, direction)

    def _level_value(self, w: np.ndarray, g: np.ndarray) -> np.ndarray:
        """Eₙ(w, g)."""
        if self.linear:
            return super().value(w, g)
        with self.at_level():
            return super().value(w, g)

    def _value_at_zero(self) -> np.ndarray | float:
        if self.equation.homogeneous or not self._has_varying_data:
            return super()._value_at_zero()
        if self.level not in self._values_at_zero:
            with self.at_level():
                self._values_at_zero[self.level] = self._assembled_at_zero()
        return self._values_at_zero[self.level]

    @contextmanager
    def at_level(self) -> Iterator[None]:
        """Inside the block, the data have the values of the present level."""
        level = self._model.levels[self.level]
        for function, values in level.coefficients:
            fill(function, values)
        with at_time(self._model.grid.times[self.level]) if self._has_varying_data else nullcontext():
            yield
