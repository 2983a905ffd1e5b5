"""The Lagrangian of the discrete problem, with its gradient and Hessian.

    L(y) = objective(w) + λ/2 ‖g − reference‖² + ψ·F(w, g) + φ·G(e) + μ·(Cy + c)

F is the residual of the state equation, and G that of the extension e = Eg which the control norm measures.
All fields are images of one vector y of unknowns, so that w and e share their boundary values with g.
Where the norm is on the boundary, or the state is Eg + u_f, e and φ drop out. For the Poisson equation that
leaves the paper's system.

In time each field is a stack of levels, F holds all steps, and the regularisation includes the smoothing.

Most problems have none of the side conditions Cy + c = 0. There are three kinds:

- With actuators, a bound on the state at a control node is no bound on one unknown. So y holds a copy of g
  at those nodes, which takes the bound, and a condition ties it to g.
- The control of an open flow may have to have zero net flux. In a closed flow, div u = 0 sees to that.
- If the objective sees the pressure of a closed flow, that has the mean zero, instead of one pinned value.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy import sparse

from ..fem.algebra import Prolongation, SparseMap, dot, first_index, owned_size, padded, times, with_diagonal
from ..fem.parallel import global_count, global_max
from ..fem.spaces import node_points
from ..model.constraints import FluxConstraint
from ..model.control import Control
from ..model.terms import Shifted, Term
from ..model.time.model import AnyModel, TimeModel
from ..model.time.schedule import Schedule
from .equations import Equations, block_diagonal


@dataclass(frozen=True)
class EqualityConstraint:
    """An equation, and where y keeps its unknowns and its multipliers.

    Attributes:
        primal: takes y to the equation's unknowns, but for the fixed values.
        fixed_values: the initial and Dirichlet values that are not controlled, and zero elsewhere.
        dual: takes y to the equation's multipliers.
        block: the slice of y with those unknowns that the equation determines.
    """

    residual: Equations
    primal: SparseMap
    fixed_values: np.ndarray
    dual: SparseMap
    block: slice

    def unknowns(self, y: np.ndarray) -> np.ndarray:
        return self.primal.apply(y) + self.fixed_values


@dataclass(frozen=True)
class SideCondition:
    """A linear condition, which adds (dual·y)·(primal·y + offset) to L.

    Attributes:
        dual: takes y to the condition's multipliers, each times its row.
        primal: takes y to the values that those rows act on.
    """

    dual: SparseMap
    primal: SparseMap
    offset: np.ndarray | float = 0.0


@dataclass(frozen=True)
class ControlTerm:
    """A term of the cost that λ multiplies, and the map from y to its argument."""

    term: Term
    argument: SparseMap


class Lagrangian:
    """L as a function of y. On each rank, y holds the control's unknowns, w, e, the copies of g, ψ, φ and μ.

    Args:
        model: the discrete problem.
        residuals: F, and G if it is needed.
        centre: the field from which the control norm measures. It is the reference if the norm is on the
            boundary, or else its extension if there is a G, or else the state that it gives.

    Attributes:
        blocks: the slices of y for those parts.
        control_block: the first of them. It holds unit·x.
        unit: about the largest |g| that each xᵢ = 1 gives, so that y has the state's units throughout.
            It is a power of two, which rounds nothing.
        bounded: where y holds the state at the nodes of `StateBounds.of_state`, in their order.
        is_dual: masks ψ, φ and μ.
        g: takes y to the boundary values.
        state: takes a step in y to the state's change.
        observed: the same for the argument of the objective.
        control_terms: the regularisation, and in time the smoothing.
        linear: whether the state equation is.
        quadratic: whether L is, so that one Newton step is exact.
        convex: whether the problem is known to be.
    """

    def __init__(self, model: AnyModel, residuals: list[Equations], centre: np.ndarray) -> None:
        self.model = model
        self.comm = model.comm
        self.linear = residuals[0].linear
        self.quadratic = self.linear and model.objective.quadratic
        self.convex = self.linear and model.objective.convex
        control = model.control
        equation = model.equation
        controls = control.controls if isinstance(control, Schedule) else [control]
        of_state = residuals[0]

        # Each part of y, as the map from its unknowns to the values that they stand for.
        self.unit = np.exp2(np.round(np.log2(control.unit))) * np.ones(len(control.lower))
        x = _diagonal(self.comm, 1 / self.unit)
        duals = [_multipliers_of(residual) for residual in residuals]
        primals = [residual.map(residual.levels[0].free_unknowns()) for residual in residuals]
        controlled = [residual.mask(residual.levels[0].controlled) for residual in residuals]
        self._centred_modes = equation.nullspace if model.objectives[0].sees_pressure else []
        if self._centred_modes:
            primals[0] = duals[0]  # no pressure is pinned
        self._is_copied = np.zeros(len(controlled[0]), dtype=bool)
        if model.state_bounds is not None:
            self._is_copied = model.state_bounds.of_state & controlled[0]
        copies = _selection(self.comm, self._is_copied)
        means = [of_state.map(_column(self.comm, mode.weight)) for mode in self._centred_modes]
        fluxes, flux_offset = _zero_net_fluxes(controls)

        # Their places in y. Each copy has a multiplier that ties it to g.
        parts = [x, *primals, copies, *duals, copies, *means, fluxes]
        ends = np.cumsum([0, *(part.size for part in parts)])
        self.size = int(ends[-1])
        self.blocks = [slice(start, stop) for start, stop in pairwise(ends)]
        remaining = iter(self.blocks)
        self.control_block = next(remaining)
        primal_blocks = [next(remaining) for _ in primals]
        self._copy_block = next(remaining)
        dual_blocks = [next(remaining) for _ in duals]
        tie_block = next(remaining)
        mean_blocks = [next(remaining) for _ in means]
        self._flux_block = next(remaining)
        self.is_dual = np.arange(self.size) >= dual_blocks[0].start

        # The fields, as images of y.
        all_units = np.concatenate(self.comm.allgather(self.unit))
        shapes = block_diagonal([each.prolongation for each in controls]).rows
        shapes.data = shapes.data / all_units[shapes.indices]
        self.g = self._from_block(SparseMap(self.comm, shapes, x.size), self.control_block)
        self.equations = [
            EqualityConstraint(
                residual=residual,
                primal=self._plus_g(self._from_block(primals[i], primal_blocks[i]), residual, controlled[i]),
                fixed_values=residual.fixed_values(),
                dual=self._from_block(duals[i], dual_blocks[i]),
                block=primal_blocks[i],
            )
            for i, residual in enumerate(residuals)
        ]
        self.state_equation = self.equations[0]
        w = self.state_equation.primal
        self.state = SparseMap(self.comm, w.rows[model.state_of(np.arange(w.rows.shape[0]))], self.size)
        self.observed = w if model.objectives[0].sees_pressure else self.state
        self._fixed_state = model.state_of(self.state_equation.fixed_values)

        # The side conditions: weight·w = 0, g − copy = 0, and row·x + offset = 0.
        self.side_conditions = [
            SideCondition(self._from_block(mean, block), w)
            for mean, block in zip(means, mean_blocks, strict=True)
        ]
        if global_count(self.comm, self._is_copied):
            minus_copies = SparseMap(self.comm, -self._from_block(copies, self._copy_block).rows, self.size)
            gap = self._plus_g(minus_copies, of_state, self._is_copied)
            self.side_conditions.append(SideCondition(self._from_block(copies, tie_block), gap))
        if self.comm.allreduce(fluxes.size):
            multiplier = self._from_block(fluxes, self._flux_block)
            self.side_conditions.append(
                SideCondition(multiplier, self._from_block(x, self.control_block), flux_offset)
            )
        self.bounded = self._entries_of_bounded_nodes()

        measured = self.g
        if not model.norm.on_boundary:
            measured = self.equations[-1].primal
            centre = centre - self.equations[-1].fixed_values
        self.control_terms = [ControlTerm(Shifted(model.regularisation, centre), measured)]
        if model.smoothing is not None:
            self.control_terms.append(ControlTerm(model.smoothing, self.g))

    def control_of(self, y: np.ndarray) -> np.ndarray:
        """The control's unknowns x."""
        return y[self.control_block] / self.unit

    def with_control(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """y with this control, and with the copies of its g."""
        y = y.copy()
        y[self.control_block] = self.unit * x
        y[self._copy_block] = self.g.apply(y)[self.state_equation.residual.places_in_g(self._is_copied)]
        return y

    def with_unknowns(self, y: np.ndarray, equation: EqualityConstraint, unknowns: np.ndarray) -> np.ndarray:
        """y with these unknowns of one equation. Of those that a periodic seam ties, one counts."""
        residual = equation.residual
        if self._centred_modes:
            unknowns = residual.without_nullspace(unknowns)
        distinct = np.where(residual.mask(residual.levels[0].dofs.distinct), unknowns, 0)
        y = y.copy()
        y[equation.block] = equation.primal.transposed(distinct)[equation.block]
        return y

    @cached_property
    def flux_multipliers(self) -> list[tuple[FluxConstraint | None, np.ndarray]]:
        """Each condition of zero net flux on x, with the entry of y for its multiplier, if this rank owns it.

        In a closed flow that multiplier is a constant in the adjoint pressure, for which one value stands.
        """
        control = self.model.control
        controls = control.controls if isinstance(control, Schedule) else [control]

        def on_x(flux: FluxConstraint | None, level: int) -> FluxConstraint | None:
            return control.on_stack(flux, level) if flux and isinstance(control, Schedule) else flux

        pairs = []
        for number, mode in enumerate(self.model.equation.nullspace):
            pinned = self.state_equation.residual.mask(mode.pinned)
            entries = np.flatnonzero(self.state_equation.dual.transposed(pinned.astype(float)))
            for level, each in enumerate(controls):
                pairs.append((on_x(each.flux_constraints[number], level), entries[level : level + 1]))
        asked = [on_x(each.zero_net_flux, level) for level, each in enumerate(controls) if each.zero_net_flux]
        entries = np.arange(self.size)[self._flux_block]
        return pairs + [(flux, entries[number : number + 1]) for number, flux in enumerate(asked)]

    def state_of(self, y: np.ndarray) -> np.ndarray:
        """The state's nodal values."""
        return self.state.apply(y) + self._fixed_state

    def observed_of(self, y: np.ndarray) -> np.ndarray:
        """The argument of the objective: the state, and in some flows the pressure."""
        return self.observed.apply(y) + self.model.observed(self.state_equation.fixed_values)

    def cost(self, y: np.ndarray) -> float:
        """J: the objective plus the regularisation."""
        objective, _ = self.model.objective.evaluate(self.observed_of(y))
        return objective + self.control_cost(y)

    def control_cost(self, y: np.ndarray) -> float:
        """λ/2 ‖g − reference‖², with the smoothing in time."""
        return sum(each.term.evaluate(each.argument.apply(y))[0] for each in self.control_terms)

    def cost_gradients(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradients of the objective and of the regularisation."""
        _, of_objective = self.model.objective.evaluate(self.observed_of(y))
        of_regularisation = np.zeros(self.size)
        for each in self.control_terms:
            of_regularisation += each.argument.transposed(each.term.evaluate(each.argument.apply(y))[1])
        return self.observed.transposed(of_objective), of_regularisation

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
        for condition in self.side_conditions:
            gradient += condition.dual.transposed(condition.primal.apply(y) + condition.offset)
            gradient += condition.primal.transposed(condition.dual.apply(y))
        return gradient

    def typical_curvature(self) -> float:
        """The cost's second derivative along a ramp of size about 1, near the state zero.

        It gives penalties and shifts their first value, in the problem's own units.
        """
        model = self.model
        curvature = 0.0
        boundary = model.equation.boundary
        level = model.last if isinstance(model, TimeModel) else model
        controls = len(self.state_equation.residual.levels)
        states = controls + isinstance(model, TimeModel)
        for term, space, size, count in (
            (model.objective, model.equation.state_space, owned_size(level.observed_space), states),
            (model.regularisation, boundary.space, boundary.dofs.size, controls),
        ):
            ramp = np.repeat(node_points(space).sum(axis=1), space.block_size)
            low = -global_max(self.comm, -ramp)
            high = global_max(self.comm, ramp)
            ramp = np.tile(padded((ramp - (low + high) / 2) * 4 / ((high - low) or 1), size), count)
            part = abs(dot(self.comm, ramp, term.hessian_action(np.zeros(len(ramp)), ramp)))
            if np.isfinite(part):
                curvature += part
        return curvature

    def _entries_of_bounded_nodes(self) -> np.ndarray:
        bounds = self.model.state_bounds
        if bounds is None:
            return np.empty(0, dtype=int)
        indices = np.arange(self.size)
        entries = np.zeros(len(bounds.of_state), dtype=int)
        entries[bounds.solved_for] = indices[self.state_equation.block]
        entries[self._is_copied] = indices[self._copy_block]
        return entries[bounds.of_state]

    def _from_block(self, part: SparseMap, block: slice) -> SparseMap:
        """The same map as `part`, but from y, where the block holds its unknowns."""
        old_starts = np.cumsum([0, *self.comm.allgather(part.size)])[:-1]
        new_starts = np.array(self.comm.allgather(first_index(self.comm, self.size) + block.start))
        rows = part.rows
        owners = np.searchsorted(old_starts, rows.indices, side="right") - 1
        entries = rows.data, rows.indices + (new_starts - old_starts)[owners], rows.indptr
        shape = (rows.shape[0], self.comm.allreduce(self.size))
        return SparseMap(self.comm, sparse.csr_array(entries, shape=shape), self.size)

    def _plus_g(self, free: SparseMap, equations: Equations, where: np.ndarray) -> SparseMap:
        """A map from y to an equation's unknowns, with g added at the masked ones."""
        controlled = np.flatnonzero(where)
        shape = (free.rows.shape[0], self.g.rows.shape[0])
        places = controlled, equations.places_in_g(where)
        placed = sparse.csr_array((np.ones(len(controlled)), places), shape=shape)
        return SparseMap(self.comm, sparse.csr_array(free.rows + placed @ self.g.rows), self.size)


def _multipliers_of(equations: Equations) -> SparseMap:
    """The map from the multipliers of all rows but the Dirichlet ones."""
    level = equations.levels[0]
    return equations.map(level.dofs.prolongation(~level.dirichlet))


def _zero_net_fluxes(controls: Sequence[Control]) -> tuple[SparseMap, np.ndarray]:
    """The rows of `zero_net_flux` as columns, and a vector whose products with them are their offsets."""
    columns = []
    offsets = []
    for control in controls:
        comm = control.comm
        if (flux := control.zero_net_flux) is None:
            columns.append(_selection(comm, np.zeros(len(control.lower), dtype=bool)))
            offsets.append(np.zeros(len(control.lower)))
        else:
            columns.append(_column(comm, flux.row))
            offsets.append(flux.offset * flux.row / dot(comm, flux.row, flux.row))
    return block_diagonal(columns), np.concatenate(offsets)


def _diagonal(comm: MPI.Comm, weights: np.ndarray) -> SparseMap:
    """The map that multiplies each unknown by its weight."""
    size = len(weights)
    return Prolongation(comm, first_index(comm, size) + np.arange(size), size, weights)


def _selection(comm: MPI.Comm, mask: np.ndarray) -> SparseMap:
    """The map from one unknown for each masked value."""
    count = int(mask.sum())
    return Prolongation(comm, np.where(mask, first_index(comm, count) + mask.cumsum() - 1, -1), count)


def _column(comm: MPI.Comm, values: np.ndarray) -> SparseMap:
    """The map from one number, which rank 0 owns, to that multiple of the values."""
    return Prolongation(comm, np.where(values != 0, 0, -1), 1 if comm.rank == 0 else 0, values)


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
        self._observed = lagrangian.observed_of(y)
        self._control_terms = [(each, each.argument.apply(y)) for each in lagrangian.control_terms]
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
        observed = lagrangian.observed
        result = observed.transposed(
            lagrangian.model.objective.hessian_action(self._observed, observed.apply(direction))
        )
        for each, at in self._control_terms:
            result += each.argument.transposed(each.term.hessian_action(at, each.argument.apply(direction)))
        for block in self._jacobians + self._couplings + self._curvatures:
            result += block.rows.transposed(times(block.matrix, block.columns.apply(direction)))
        for block in self._jacobians + self._couplings:
            result += block.columns.transposed(
                times(block.matrix, block.rows.apply(direction), transposed=True)
            )
        for condition in lagrangian.side_conditions:
            result += condition.dual.transposed(condition.primal.apply(direction))
            result += condition.primal.transposed(condition.dual.apply(direction))
        return result

    def assemble(self) -> PETSc.Mat:
        """∇²L as one sparse matrix, with room for every diagonal entry."""
        lagrangian = self._lagrangian
        parts: list[tuple[float, PETSc.Mat]] = []
        for weight, matrix in lagrangian.model.objective.hessians(self._observed):
            parts.append((weight, lagrangian.observed.restrict(matrix)))
        for each, at in self._control_terms:
            parts += [(weight, each.argument.restrict(matrix)) for weight, matrix in each.term.hessians(at)]
        for block in self._curvatures:
            parts.append((1.0, block.columns.restrict(block.matrix)))
        for block in self._jacobians:
            # Stored zeros give an unknown and its multiplier one pattern, so an ordering keeps them together
            # as a pivot. Apart, the multiplier's zero diagonal delays pivots and multiplies the fill.
            parts.append((0.0, block.columns.restrict(block.matrix)))
            parts.append((0.0, block.rows.restrict(block.matrix)))
        below_diagonal = [
            condition.dual.matrix.transposeMatMult(condition.primal.matrix)
            for condition in lagrangian.side_conditions
        ]
        for block in self._jacobians + self._couplings:
            below_diagonal.append(
                block.rows.matrix.transposeMatMult(block.matrix.matMult(block.columns.matrix))
            )
        for below in below_diagonal:
            parts.append((1.0, below))
            parts.append((1.0, below.transpose(PETSc.Mat())))

        _, last = parts.pop()
        total = with_diagonal(last)
        for weight, part in parts:
            part.scale(weight)  # axpy would skip a weight of zero
            total.axpy(1, part)
            part.destroy()
        return total
