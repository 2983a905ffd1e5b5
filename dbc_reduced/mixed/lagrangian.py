"""The Lagrangian of the discrete problem, with its gradient and Hessian.

    L(y) = objective(w) + λ/2 ‖g‖² + ψ·F(w, g) + φ·G(e)

F is the residual of the state equation, and G that of the extension e = Eg which the control norm measures.
All fields are images of one vector y of unknowns, so that w and e share their boundary values with g.
Where the norm is on the boundary, or the state is Eg + u_f, e and φ drop out. For the Poisson equation that
leaves the paper's system.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from ..fem.algebra import SparseMap, dot, first_index, times, with_diagonal
from ..fem.parallel import global_max
from ..fem.spaces import node_coordinates
from ..model.equations.equation import Equation
from ..model.equations.residual import Residual
from ..model.model import Model
from ..model.terms import Shifted, Term


@dataclass(frozen=True)
class EqualityConstraint:
    """An equation, and where y keeps its unknowns and its multipliers.

    Attributes:
        primal: takes y to the equation's unknowns, but for the fixed values.
        fixed_values: the Dirichlet values that are not controlled, and zero elsewhere.
        dual: takes y to the equation's multipliers.
        block: the slice of y with those unknowns that the equation determines.
    """

    residual: Residual
    primal: SparseMap
    fixed_values: np.ndarray
    dual: SparseMap
    block: slice

    def unknowns(self, y: np.ndarray) -> np.ndarray:
        return self.primal.apply(y) + self.fixed_values


class Lagrangian:
    """L as a function of y. On each rank, y holds the control's unknowns x, then w and e, then ψ and φ.

    Args:
        model: the discrete problem.
        residuals: F, and G if it is needed.
        uncontrolled: u_f, if the control norm is to measure Eg as the state minus u_f.

    Attributes:
        blocks: the slices of y for x, w, (e,) ψ and (φ).
        control_block: the first of them.
        is_dual: masks ψ and φ.
        g: takes y to the boundary values.
        state: takes a step in y to the state's change.
        measured: takes y to the argument of `regularisation`.
        linear: whether the state equation is.
        quadratic: whether L is, so that one Newton step is exact.
        convex: whether the problem is known to be.
    """

    def __init__(self, model: Model, residuals: list[Residual], uncontrolled: np.ndarray | None) -> None:
        self.model = model
        self.comm = model.comm
        equations = [residual.equation for residual in residuals]
        primals = [equation.free_unknowns() for equation in equations]
        duals = [equation.dofs.prolongation(~equation.dirichlet) for equation in equations]
        ends = np.cumsum([0, *(part.size for part in [model.control.prolongation, *primals, *duals])])
        self.size = int(ends[-1])
        self.blocks = [slice(start, stop) for start, stop in pairwise(ends)]
        self.control_block = self.blocks[0]
        primal_blocks = self.blocks[1 : 1 + len(equations)]
        dual_blocks = self.blocks[1 + len(equations) :]
        self.is_dual = np.arange(self.size) >= dual_blocks[0].start

        self.g = self._from_block(model.control.prolongation, self.control_block)
        self.equations = [
            EqualityConstraint(
                residual=residuals[i],
                primal=self._with_control(equation, self._from_block(primals[i], primal_blocks[i])),
                fixed_values=equation.fixed_values(),
                dual=self._from_block(duals[i], dual_blocks[i]),
                block=primal_blocks[i],
            )
            for i, equation in enumerate(equations)
        ]
        self.state_equation = self.equations[0]
        primal = self.state_equation.primal
        size = model.equation.state_size
        self.state = SparseMap(self.comm, primal.rows[:size], self.size)
        self._fixed_state = self.state_equation.fixed_values[:size]

        self.measured = self.g if model.norm.on_boundary else self.equations[-1].primal
        self.regularisation: Term = model.regularisation
        if uncontrolled is not None:
            self.regularisation = Shifted(model.regularisation, uncontrolled - self._fixed_state)
        self.linear = residuals[0].linear
        self.quadratic = self.linear and model.objective.quadratic
        self.convex = self.linear and model.objective.convex

    def state_of(self, y: np.ndarray) -> np.ndarray:
        """The state's nodal values."""
        return self.state.apply(y) + self._fixed_state

    def cost(self, y: np.ndarray) -> float:
        """J: the objective plus the regularisation."""
        objective, _ = self.model.objective.evaluate(self.state_of(y))
        return objective + self.control_cost(y)

    def control_cost(self, y: np.ndarray) -> float:
        """λ/2 ‖g‖²."""
        value, _ = self.regularisation.evaluate(self.measured.apply(y))
        return value

    def cost_gradients(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradients of the objective and of the regularisation."""
        _, of_objective = self.model.objective.evaluate(self.state_of(y))
        _, of_regularisation = self.regularisation.evaluate(self.measured.apply(y))
        return self.state.transposed(of_objective), self.measured.transposed(of_regularisation)

    def gradient(self, y: np.ndarray) -> np.ndarray:
        """∇L. Its rows are the gradient equation, the adjoint equations and the equations themselves."""
        of_objective, of_regularisation = self.cost_gradients(y)
        gradient = of_objective + of_regularisation
        g = self.g.apply(y)
        for equation in self.equations:
            residual = equation.residual
            w = equation.unknowns(y)
            multiplier = equation.dual.apply(y)
            gradient += equation.dual.transposed(residual.value(w, g))
            gradient += equation.primal.transposed(times(residual.jacobian(w), multiplier, transposed=True))
            if residual.coupling is not None:
                gradient += self.g.transposed(times(residual.coupling, multiplier, transposed=True))
        return gradient

    def typical_curvature(self) -> float:
        """The cost's second derivative along a ramp of size about 1, near the state zero.

        It gives penalties and shifts their first value, in the problem's own units.
        """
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

    def _from_block(self, part: SparseMap, block: slice) -> SparseMap:
        """The same map as `part`, but from y, where the block holds its unknowns."""
        old_starts = np.cumsum([0, *self.comm.allgather(part.size)])[:-1]
        new_starts = np.array(self.comm.allgather(first_index(self.comm, self.size) + block.start))
        rows = part.rows
        owners = np.searchsorted(old_starts, rows.indices, side="right") - 1
        entries = rows.data, rows.indices + (new_starts - old_starts)[owners], rows.indptr
        shape = (rows.shape[0], self.comm.allreduce(self.size))
        return SparseMap(self.comm, sparse.csr_array(entries, shape=shape), self.size)

    def _with_control(self, equation: Equation, free: SparseMap) -> SparseMap:
        """The map to an equation's free unknowns, completed by g at the controlled ones."""
        controlled = np.flatnonzero(equation.controlled)
        shape = (free.rows.shape[0], self.g.rows.shape[0])
        placed = sparse.csr_array((np.ones(len(controlled)), (controlled, controlled)), shape=shape)
        return SparseMap(self.comm, sparse.csr_array(free.rows + placed @ self.g.rows), self.size)


@dataclass(frozen=True)
class _Block:
    """The part rowsᵀ · matrix · columns of the Hessian."""

    rows: SparseMap
    matrix: PETSc.Mat
    columns: SparseMap


class Hessian:
    """∇²L at one point y, as a matrix to factorise and as an exact action.

    The action keeps the terms apart. Their sum in one matrix can round a small term away, such as the mass
    term on a tiny domain, or all that determines the constant which a seminorm leaves free.
    """

    def __init__(self, lagrangian: Lagrangian, y: np.ndarray) -> None:
        self._lagrangian = lagrangian
        self._state = lagrangian.state_of(y)
        self._measured = lagrangian.measured.apply(y)
        self._jacobians: list[_Block] = []  # ∂F/∂w; the Hessian has their transposes too
        self._couplings: list[_Block] = []  # ∂F/∂g, likewise
        self._curvatures: list[_Block] = []  # ψ·∂²F/∂w²
        for equation in lagrangian.equations:
            residual = equation.residual
            w = equation.unknowns(y)
            jacobian = residual.jacobian(w) if residual.linear else residual.jacobian(w).copy()
            self._jacobians.append(_Block(equation.dual, jacobian, equation.primal))
            if residual.coupling is not None:
                self._couplings.append(_Block(equation.dual, residual.coupling, lagrangian.g))
            curvature = residual.hessian(w, equation.dual.apply(y))
            if curvature is not None:
                self._curvatures.append(_Block(equation.primal, curvature, equation.primal))

    def action(self, direction: np.ndarray) -> np.ndarray:
        """∇²L · direction."""
        lagrangian = self._lagrangian
        state = lagrangian.state
        measured = lagrangian.measured
        result = state.transposed(
            lagrangian.model.objective.hessian_action(self._state, state.apply(direction))
        )
        result += measured.transposed(
            lagrangian.regularisation.hessian_action(self._measured, measured.apply(direction))
        )
        for block in self._jacobians + self._couplings + self._curvatures:
            result += block.rows.transposed(times(block.matrix, block.columns.apply(direction)))
        for block in self._jacobians + self._couplings:
            result += block.columns.transposed(
                times(block.matrix, block.rows.apply(direction), transposed=True)
            )
        return result

    def assemble(self) -> PETSc.Mat:
        """∇²L as one sparse matrix, with room for every diagonal entry."""
        lagrangian = self._lagrangian
        parts: list[tuple[float, PETSc.Mat]] = []
        for weight, matrix in lagrangian.model.objective.hessians(self._state):
            parts.append((weight, lagrangian.state.restrict(matrix)))
        for weight, matrix in lagrangian.regularisation.hessians(self._measured):
            parts.append((weight, lagrangian.measured.restrict(matrix)))
        for block in self._curvatures:
            parts.append((1.0, block.columns.restrict(block.matrix)))
        for block in self._jacobians:
            # Stored zeros give an unknown and its multiplier one pattern, so an ordering keeps them together
            # as a pivot. Apart, the multiplier's zero diagonal delays pivots and multiplies the fill.
            parts.append((0.0, block.columns.restrict(block.matrix)))
            parts.append((0.0, block.rows.restrict(block.matrix)))
        for block in self._jacobians + self._couplings:
            below = block.rows.matrix.transposeMatMult(block.matrix.matMult(block.columns.matrix))
            parts.append((1.0, below))
            parts.append((1.0, below.transpose(PETSc.Mat())))

        _, last = parts.pop()
        total = with_diagonal(last)
        for weight, part in parts:
            part.scale(weight)  # axpy would skip a weight of zero
            total.axpy(1, part)
            part.destroy()
        return total
