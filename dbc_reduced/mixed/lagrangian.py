"""L = objective(w) + λ/2 ‖g‖² + ψ·F(w, g) + φ·G(e), with the state equation F and the extension's G.

All fields are images of one vector y of unknowns, so that w and e share their boundary values with g. Where
the state is Eg + u_f, e and φ drop out. For the Poisson equation that leaves the paper's system.
"""

from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from ..fem.algebra import Prolongation, dot, first_index, times, with_diagonal
from ..fem.parallel import global_max
from ..fem.spaces import node_coordinates
from ..model.equations.equation import Equation
from ..model.equations.residual import Residual
from ..model.model import Model
from ..model.terms import Shifted, Term


@dataclass(frozen=True)
class Coupled:
    """The unknowns of one equation, and its multipliers."""

    residual: Residual
    primal: Prolongation
    offset: np.ndarray
    dual: Prolongation

    def unknowns(self, y: np.ndarray) -> np.ndarray:
        return self.primal.apply(y) + self.offset


class Lagrangian:
    """On each rank y holds x, then the other values of w and e, then ψ and φ. `blocks` are their slices."""

    def __init__(self, model: Model, residuals: list[Residual], uncontrolled: np.ndarray | None) -> None:
        self.model, self.comm, control = model, model.comm, model.control
        equations = [residual.equation for residual in residuals]
        primals = [equation.free_unknowns() for equation in equations]
        duals = [equation.dofs.prolongation(~equation.dirichlet) for equation in equations]
        parts = [control.prolongation, *primals, *duals]
        ends = np.cumsum([0, *(part.size for part in parts)])
        self.size, self.blocks = int(ends[-1]), [slice(a, b) for a, b in zip(ends, ends[1:], strict=False)]
        placed = [self._placed(part, block) for part, block in zip(parts, self.blocks, strict=True)]
        self.g, count = placed[0], len(equations)
        self.equations = [
            Coupled(residual, self._joined(residual.equation, primal), residual.equation.fixed_values(), dual)
            for residual, primal, dual in zip(
                residuals, placed[1 : count + 1], placed[count + 1 :], strict=True
            )
        ]
        self.is_dual = np.arange(self.size) >= self.blocks[count + 1].start
        first, size = self.equations[0], equations[0].state_size
        self.state = Prolongation(
            self.comm, first.primal.columns[:size], self.size, np.asarray(first.primal.weights)[:size]
        )
        self._state_offset = first.offset[:size]

        self.penalty: Term = model.regularisation
        self.measured = self.g if model.norm.on_boundary else self.equations[-1].primal
        if uncontrolled is not None:
            self.penalty = Shifted(model.regularisation, uncontrolled - self._state_offset)
        self.linear = first.residual.linear
        self.quadratic, self.convex = (
            self.linear and model.objective.quadratic,
            self.linear and model.objective.convex,
        )

    def state_of(self, y: np.ndarray) -> np.ndarray:
        return self.state.apply(y) + self._state_offset

    def costs(self, y: np.ndarray) -> tuple[float, float]:
        """The objective and the penalty."""
        return self.model.objective.evaluate(self.state_of(y))[0], self.penalty.evaluate(
            self.measured.apply(y)
        )[0]

    def gradient(self, y: np.ndarray) -> np.ndarray:
        """Term by term: their sum in one matrix can round a mass term away."""
        result = self.state.transposed(self.model.objective.evaluate(self.state_of(y))[1])
        result += self.measured.transposed(self.penalty.evaluate(self.measured.apply(y))[1])
        g = self.g.apply(y)
        for coupled in self.equations:
            residual, w, multiplier = coupled.residual, coupled.unknowns(y), coupled.dual.apply(y)
            result += coupled.dual.transposed(residual.value(w, g))
            result += coupled.primal.transposed(times(residual.jacobian(w), multiplier, transposed=True))
            if residual.coupling is not None:
                result += self.g.transposed(times(residual.coupling, multiplier, transposed=True))
        return result

    def hessian(self, y: np.ndarray) -> PETSc.Mat:
        parts = [
            (weight, self.state.restrict(m)) for weight, m in self.model.objective.hessians(self.state_of(y))
        ]
        parts += [
            (weight, self.measured.restrict(m)) for weight, m in self.penalty.hessians(self.measured.apply(y))
        ]
        for coupled in self.equations:
            residual, w = coupled.residual, coupled.unknowns(y)
            if (curvature := residual.hessian(w, coupled.dual.apply(y))) is not None:
                parts.append((1.0, coupled.primal.restrict(curvature)))
            # Stored zeros give an unknown and its multiplier one pattern, so an ordering keeps them together
            # as a pivot. Apart, the multiplier's zero diagonal delays pivots and multiplies the fill.
            jacobian = residual.jacobian(w)
            parts += [(0.0, side.restrict(jacobian)) for side in (coupled.primal, coupled.dual)]
            for matrix, columns in ((jacobian, coupled.primal), (residual.coupling, self.g)):
                if matrix is not None:
                    block = coupled.dual.matrix.transposeMatMult(matrix.matMult(columns.matrix))
                    parts += [(1.0, block), (1.0, block.transpose(PETSc.Mat()))]
        total = with_diagonal(parts[-1][1])
        for weight, part in parts[:-1]:
            part.scale(weight)  # axpy would skip a weight of zero
            total.axpy(1, part)
            part.destroy()
        return total

    def typical_curvature(self) -> float:
        """The cost's second derivative along a ramp of amplitude about 1, near the state zero."""
        model = self.model
        curvature = 0.0
        for term, space in (
            (model.objective, model.equation.state_space),
            (model.regularisation, model.equation.boundary.space),
        ):
            ramp = np.repeat(node_coordinates(space).dat.data_ro.sum(axis=1), space.block_size)
            low = -global_max(self.comm, -ramp)
            high = global_max(self.comm, ramp)
            ramp = (ramp - (low + high) / 2) * 4 / ((high - low) or 1)
            part = abs(dot(self.comm, ramp, term.hessian_action(np.zeros(len(ramp)), ramp)))
            if np.isfinite(part):
                curvature += part
        return curvature

    def _placed(self, part: Prolongation, block: slice) -> Prolongation:
        """The same map, from the block of y that holds its unknowns."""
        starts = np.cumsum([0, *self.comm.allgather(part.size)])
        shifts = np.array(self.comm.allgather(first_index(self.comm, self.size) + block.start)) - starts[:-1]
        owners = np.clip(np.searchsorted(starts, part.columns, side="right") - 1, 0, self.comm.size - 1)
        columns = np.where(part.columns < 0, -1, part.columns + shifts[owners])
        return Prolongation(self.comm, columns, self.size, np.broadcast_to(part.weights, columns.shape))

    def _joined(self, equation: Equation, inner: Prolongation) -> Prolongation:
        """With g at the controlled unknowns."""
        columns, weights, controlled = (
            inner.columns.copy(),
            np.ones(len(inner.columns)),
            np.flatnonzero(equation.controlled),
        )
        columns[controlled], weights[controlled] = (
            self.g.columns[controlled],
            np.asarray(self.g.weights)[controlled],
        )
        return Prolongation(self.comm, columns, self.size, weights)
