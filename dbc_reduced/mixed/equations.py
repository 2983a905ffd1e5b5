"""An equation F(w, g) = 0 over all its levels at once, with its derivatives and its solver.

This is all that the mixed method knows of time. A steady problem has one level. In time, w and g are stacks,
and the rows of F are the steps of model/time/step.py.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from ..fem.algebra import SparseMap, index_set, vector
from ..model.equations.equation import Equation
from ..model.equations.residual import Residual
from ..model.time.model import AnyModel, TimeModel
from ..model.time.stacks import Block, Layout, block_matrix
from ..model.time.step import StepResidual
from .forward import ForwardSolver


def state_equations(model: AnyModel) -> "Equations":
    """Return the model's state equation."""
    if isinstance(model, TimeModel):
        return Steps(model)
    return Steady(Residual(model.equation, model.matrices))


def extension_equations(model: AnyModel) -> "Equations":
    """Return the equation of the extension Eg, which is a steady one in time too."""
    if isinstance(model, TimeModel):
        return Repeated(Residual(model.equation.extension(), model.last.matrices), model.grid.steps)
    return Steady(Residual(model.equation.extension(), model.matrices))


def block_diagonal(maps: Sequence[SparseMap], empty_rows: int = 0) -> SparseMap:
    """Return the map that applies each of these to its own level, after so many values that are zero."""
    comm = maps[0].comm
    sizes = np.array(comm.allgather([each.size for each in maps]))  # a row for each rank
    old_starts = sizes.cumsum(axis=0) - sizes
    new_starts = sizes.cumsum().reshape(sizes.shape) - sizes
    total = int(sizes.sum())
    parts = [sparse.csr_array((empty_rows, total))]
    for each, old, new in zip(maps, old_starts.T, new_starts.T, strict=True):
        rows = each.rows
        owners = np.searchsorted(old, rows.indices, side="right") - 1
        entries = rows.data, rows.indices + (new - old)[owners], rows.indptr
        parts.append(sparse.csr_array(entries, shape=(rows.shape[0], total)))
    return SparseMap(comm, sparse.vstack(parts, format="csr"), int(sizes[comm.rank].sum()))


class Equations(ABC):
    """F(w, g) = 0. The array w holds the `initial` values, and then the unknowns of each of the `levels`.

    Attributes:
        levels: The equation at each level that has a control. They differ in their fixed values alone.
        initial: The unknowns at t = 0, which are given. It is empty unless the levels are steps.
        linear: Whether F is affine.
        coupling: ∂F/∂g, or None if F does not hold g.
    """

    coupling: PETSc.Mat | None = None

    def __init__(self, residual: Residual, levels: list[Equation], initial: np.ndarray) -> None:
        self.levels = levels
        self.initial = initial
        self.linear = residual.linear
        self._residual = residual
        self._solver = ForwardSolver(residual)

    @abstractmethod
    def value(self, w: np.ndarray, g: np.ndarray) -> np.ndarray:
        """Return F(w, g), with a row for each entry of w."""

    @abstractmethod
    def jacobian(self, w: np.ndarray) -> PETSc.Mat:
        """Return ∂F/∂w. The next call may overwrite it."""

    @abstractmethod
    def hessian(self, w: np.ndarray, adjoint: np.ndarray) -> PETSc.Mat | None:
        """Return ∂²(adjoint·F)/∂w², or None if it vanishes."""

    @abstractmethod
    def solve(self, g: np.ndarray) -> np.ndarray:
        """Return w for the control g, without a guess. Raise an `InputError` if none is found."""

    def solve_near(self, g: np.ndarray, guess: np.ndarray) -> np.ndarray | None:
        """Return w for the control g, or None if a few steps from the guess do not find it."""
        return self._solver.solve_near(g, guess)

    def require_regular(self, w: np.ndarray) -> None:
        """Raise an `InputError` if F does not determine the state near w."""
        self._solver.require_regular(w)

    @property
    def factorisations(self) -> int:
        """How many the solver has made."""
        return self._solver.factorisations

    # From one level to all

    def mask(self, of_level: np.ndarray) -> np.ndarray:
        """Return the mask of w that is this one at each level."""
        return np.concatenate([np.zeros(len(self.initial), dtype=bool), np.tile(of_level, len(self.levels))])

    def map(self, of_level: SparseMap) -> SparseMap:
        """Return the map to w that is this one at each level."""
        return block_diagonal([of_level] * len(self.levels), len(self.initial))

    def fixed_values(self) -> np.ndarray:
        """Return the values of w that are given and not controlled, and zero at the others."""
        return np.concatenate([self.initial, *(level.fixed_values() for level in self.levels)])

    def places_in_g(self, where: np.ndarray) -> np.ndarray:
        """Return for each masked entry of w, which must be controlled, the entry of g that it equals."""
        equation = self.levels[0]
        level, place = np.divmod(np.flatnonzero(where) - len(self.initial), max(equation.dofs.size, 1))
        return level * equation.boundary.dofs.size + place

    def without_nullspace(self, w: np.ndarray) -> np.ndarray:
        """Return w, with the mean zero for the pressure of a closed flow at each level."""
        rows = self._rows(w[len(self.initial) :])
        return np.concatenate([self.initial, *map(self.levels[0].without_nullspace, rows)])

    def _rows(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(len(self.levels), len(values) // len(self.levels))


class Steady(Equations):
    """One level."""

    def __init__(self, residual: Residual) -> None:
        super().__init__(residual, [residual.equation], np.empty(0))
        self.coupling = residual.coupling

    def value(self, w: np.ndarray, g: np.ndarray) -> np.ndarray:
        return self._residual.value(w, g)

    def jacobian(self, w: np.ndarray) -> PETSc.Mat:
        return self._residual.jacobian(w)

    def hessian(self, w: np.ndarray, adjoint: np.ndarray) -> PETSc.Mat | None:
        return self._residual.hessian(w, adjoint)

    def solve(self, g: np.ndarray) -> np.ndarray:
        return self._solver.solve(g)


class Repeated(Equations):
    """One linear steady equation at several levels, which do not depend on each other."""

    def __init__(self, residual: Residual, count: int) -> None:
        super().__init__(residual, [residual.equation] * count, np.empty(0))

    def value(self, w: np.ndarray, g: np.ndarray) -> np.ndarray:
        return np.concatenate(list(map(self._residual.value, self._rows(w), self._rows(g))))

    def jacobian(self, w: np.ndarray) -> PETSc.Mat:
        return self._jacobian

    def hessian(self, w: np.ndarray, adjoint: np.ndarray) -> None:
        return None

    def solve(self, g: np.ndarray) -> np.ndarray:
        return np.concatenate([self._solver.solve(row) for row in self._rows(g)])

    @cached_property
    def _jacobian(self) -> PETSc.Mat:
        equation = self.levels[0]
        layout = Layout(equation.comm, len(self.levels), equation.dofs.size)
        matrix = self._residual.jacobian(np.zeros(layout.size))
        return block_matrix([(n, n, 1.0, matrix) for n in range(layout.levels)], layout, layout)


class Steps(Equations):
    """The θ scheme. The rows of level 0 are zero, and those of level n are

        Eₙ(S⁻¹wⁿ, gⁿ) + ρ R Eₙ₋₁(Rwⁿ⁻¹, gⁿ⁻¹) − Mwⁿ⁻¹/θ,

    where S is `StepResidual.scale`. So the Jacobian is block bidiagonal, and the Hessian block diagonal.
    """

    _residual: StepResidual

    def __init__(self, model: TimeModel) -> None:
        residual = StepResidual(model)
        super().__init__(residual, [level.equation for level in model.levels[1:]], model.initial)
        self._model = model
        self._numbers = range(1, len(model.levels))
        self._layout = Layout(model.comm, len(model.levels), model.equation.dofs.size)
        self._of_state = index_set(model.comm, np.arange(self._layout.size) < model.equation.state_size)
        self._linear_jacobian: PETSc.Mat | None = None
        self._from_start = residual.carried_from_start()
        if residual.coupling is not None:
            self.coupling = self._stacked_coupling(residual.coupling)

    def value(self, w: np.ndarray, g: np.ndarray) -> np.ndarray:
        residual = self._residual
        unknowns = self._model.rows(w)
        value = np.zeros(unknowns.shape)
        for n, control in self._sweep(unknowns, g):
            value[n] = residual.value(unknowns[n] / residual.scale, control)
        return value.ravel()

    def jacobian(self, w: np.ndarray) -> PETSc.Mat:
        if self._linear_jacobian is not None:
            return self._linear_jacobian
        jacobian = block_matrix(self._jacobian_blocks(w), self._layout, self._layout)
        jacobian.diagonalScale(
            R=vector(self._model.comm, np.tile(1 / self._residual.scale, self._layout.levels))
        )
        if self.linear:
            self._linear_jacobian = jacobian
        return jacobian

    def hessian(self, w: np.ndarray, adjoint: np.ndarray) -> PETSc.Mat | None:
        """F is linear in a flow's pressure, so S does not enter."""
        residual = self._residual
        blocks = []
        for n in self._numbers:
            residual.move_to(n)
            multiplier = residual.multiplier_of_level(self._model.rows(adjoint), n)
            matrix = residual.hessian(self._model.rows(w)[n], multiplier)
            if matrix is None:
                return None
            blocks.append((n, n, 1.0, matrix))
        return block_matrix(blocks, self._layout, self._layout)

    def solve(self, g: np.ndarray) -> np.ndarray:
        scale = self._residual.scale
        w = np.tile(self.initial, (self._layout.levels, 1))
        for n, control in self._sweep(w, g):
            with self._model.grid.naming(n):
                self._residual.require_finite_data()
                w[n] = scale * self._solver.solve(control, first_guess=w[n - 1] / scale)
        return w.ravel()

    def solve_near(self, g: np.ndarray, guess: np.ndarray) -> np.ndarray | None:
        """Each step starts from the guess, moved as far as the level before was, or else from that level."""
        scale = self._residual.scale
        guesses = self._model.rows(guess)
        w = guesses.copy()
        for n, control in self._sweep(w, g):
            found = self._solver.solve_near(control, (guesses[n] + (w[n - 1] - guesses[n - 1])) / scale)
            if found is None:
                found = self._solver.solve_near(control, w[n - 1] / scale)
            if found is None:
                return None
            w[n] = scale * found
        return w.ravel()

    def require_regular(self, w: np.ndarray) -> None:
        residual = self._residual
        is_one_operator = self.linear and not residual.has_varying_operator
        for n in self._numbers:
            residual.move_to(n)
            with self._model.grid.naming(n):
                residual.require_finite_data()
                if n == 1 or not is_one_operator:
                    self._solver.require_regular(self._model.rows(w)[n] / residual.scale)

    def _sweep(self, w: np.ndarray, g: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Move the residual to each step, and yield its number and its control. The caller may set w[n]."""
        carried = self._from_start
        for n, control in zip(self._numbers, self._rows(g), strict=True):
            self._residual.move_to(n, carried)
            yield n, control
            carried = self._residual.carried_on(w[n], control)

    def _jacobian_blocks(self, w: np.ndarray) -> Iterator[Block]:
        """The blocks of ∂F/∂(S⁻¹w)."""
        residual = self._residual
        inertia = self._state_block(residual.inertia)
        for n in self._numbers:
            residual.move_to(n)
            of_level = residual.jacobian(self._model.rows(w)[n] / residual.scale)
            yield n, n, 1.0, of_level
            if n == self._numbers[-1]:
                return
            yield n + 1, n, -1 / self._model.grid.theta, inertia
            if residual.explicit:
                yield n + 1, n, residual.explicit, self._state_block(of_level)

    def _state_block(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """RAR, without the rows and columns that R sets to zero."""
        return matrix.createSubMatrix(self._of_state, self._of_state)

    def _stacked_coupling(self, coupling: PETSc.Mat) -> PETSc.Mat:
        """The stack g starts at level 1. Only scalar equations hold g, so R does not enter."""
        blocks = [(n, n - 1, 1.0, coupling) for n in self._numbers]
        if explicit := self._residual.explicit:
            blocks += [(n + 1, n - 1, explicit, coupling) for n in self._numbers[:-1]]
        of_controls = Layout(self._model.comm, len(self.levels), self.levels[0].boundary.dofs.size)
        return block_matrix(blocks, self._layout, of_controls)
