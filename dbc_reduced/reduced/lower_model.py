"""A matrix M that lies below the reduced Hessian H of a convex problem, for the error bound.

H is at least the Hessian of the regularisation, plus that of tracking a target everywhere, if the objective
does so. These integrate the squares of functions that take the control's values on the boundary. An integral
can only fall if it is restricted to a layer of cells, and again if the function is then chosen to minimise
it. That leaves the Schur complement of the layer's matrix, and one sparse factorisation inverts it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..fem.algebra import gathered, gathered_rows, owned_rows
from ..model.model import Model
from ..model.terms import Quadratic
from ..optimize.interface import ErrorNorm
from .layer import Layer, factorised

# By dimension. A thicker layer gives a tighter bound, and these factorise in the time of a few PDE solves.
WHOLE_MESH_NODES = {1: 100_000, 2: 3000, 3: 1000}
RINGS = {1: 2, 2: 2, 3: 1}
FLOATING = 1e-8  # a mass term below this share of the stiffness would be lost to rounding in the factors


@dataclass(frozen=True)
class Energy:
    """mass ‖v‖² + stiffness ‖∇v‖², for a function v that extends the control."""

    mass: float = 0.0
    stiffness: float = 0.0


def tracking_weight(model: Model) -> float:
    """A c for which the objective's Hessian is at least c ‖δu‖²."""
    terms = [term for term in model.objective.terms if isinstance(term, Quadratic)]
    return sum(weight for term in terms for weight, gram in term.grams if gram is model.matrices.mass)


class LayerModel:
    """A `LowerModel`. All ranks construct it, and rank 0 uses it.

    Its sparse matrix acts on the unknowns x that can move, and after them on inner values of the layer.
    """

    def __init__(self, model: Model) -> None:
        comm = model.comm
        control = model.control
        boundary = model.equation.boundary
        self._of_state, energies = _energies(model)
        self._movable = gathered(comm, control.lower < control.upper)
        on_boundary = None
        if model.norm.on_boundary:  # its first part is ‖g‖² on the boundary
            weight, mass = model.regularisation.hessians(np.zeros(boundary.dofs.size))[0]
            on_boundary = weight * gathered_rows(comm, owned_rows(control.prolongation.restrict(mass)))
        if energies:
            dimension = boundary.mesh.geometric_dimension
            is_small = boundary.scalars.dim() <= WHOLE_MESH_NODES[dimension]
            layer = Layer(model, None if is_small else RINGS[dimension])
            own_values = boundary.per_component(boundary.control_nodes & boundary.nodes.distinct)
            values = gathered_rows(comm, control.prolongation.rows[own_values])
        if comm.rank > 0:
            return

        count = int(self._movable.sum())
        pinned = np.zeros(count, dtype=bool)
        matrix = sparse.csr_array((count, count))
        if energies:
            values = values[:, self._movable]
            matrix = _layer_matrix(layer, values, boundary.space.block_size, energies)
            pinned = _pinned_unknowns(layer, values, boundary.space.block_size, energies)
        if on_boundary is not None:
            on_boundary = on_boundary[self._movable][:, self._movable]
            on_boundary.resize(matrix.shape)
            matrix = matrix + on_boundary
        self._solved_for = np.pad(~pinned, (0, matrix.shape[0] - count), constant_values=True)
        self._factors = factorised(matrix[self._solved_for][:, self._solved_for])
        self.nullspace = self._lifted(matrix, np.flatnonzero(pinned))

    def solve(self, residual: np.ndarray) -> np.ndarray:
        load = np.zeros((*residual.shape[:-1], len(self._solved_for)))
        load[..., : self._movable.sum()] = residual[..., self._movable]
        return self._unknowns_of(self._solved(load))

    def sensitivity(self, norm: ErrorNorm) -> float:
        """If H bounds both the state's values and its gradient, it bounds their norm."""
        weakest = min(
            norm.values * np.sqrt(self._of_state.mass), norm.slopes * np.sqrt(self._of_state.stiffness)
        )
        return 1 / weakest if weakest > 0 else np.inf

    def _lifted(self, matrix: sparse.csr_array, pins: np.ndarray) -> np.ndarray:
        """For each pin, the control of least energy that is 1 there. M is taken to vanish on these."""
        modes = -self._solved(matrix[pins].toarray())
        modes[np.arange(len(pins)), pins] = 1
        modes[abs(modes - 1) < 1e-9] = 1  # a constant, free of the rounding that would give it a gradient
        return self._unknowns_of(modes)

    def _solved(self, load: np.ndarray) -> np.ndarray:
        solution = np.zeros_like(load)
        solution[..., self._solved_for] = self._factors.solve(load[..., self._solved_for].T).T
        return solution

    def _unknowns_of(self, solution: np.ndarray) -> np.ndarray:
        x = np.zeros((*solution.shape[:-1], len(self._movable)))
        x[..., self._movable] = solution[..., : self._movable.sum()]
        return x


def _energies(model: Model) -> tuple[Energy, list[Energy]]:
    """What H holds of the state's own energy, and the energies of all the functions that extend g."""
    equation = model.equation
    of_state = Energy(tracking_weight(model))
    of_extension = Energy() if model.norm.on_boundary else Energy(model.lam * model.norm.mass, model.lam)
    if equation.superposes:
        of_state = Energy(of_state.mass + of_extension.mass, of_extension.stiffness)
        of_extension = Energy()
    energies = [of_extension, of_state] if equation.imposes_strongly else [of_extension]
    return of_state, [energy for energy in energies if energy != Energy()]


def _layer_matrix(
    layer: Layer, values: sparse.csr_array, width: int, energies: list[Energy]
) -> sparse.csr_array:
    """The sum of the energies. `values` maps x to the control nodes; each energy has its own inner values."""
    is_control = np.repeat(layer.is_control, width)
    identity = sparse.eye_array(len(is_control), format="csr")
    inner = identity[:, ~is_control]
    parts = []
    for place, energy in enumerate(energies):
        scalar = energy.mass * layer.mass + energy.stiffness * layer.stiffness
        own_columns = sparse.kron(np.eye(len(energies))[[place]], inner)
        prolongation = sparse.hstack([identity[:, is_control] @ values, own_columns], format="csr")
        parts.append(prolongation.T @ sparse.kron(scalar, sparse.eye_array(width)) @ prolongation)
    return sparse.csr_array(sum(parts))


def _pinned_unknowns(
    layer: Layer, values: sparse.csr_array, width: int, energies: list[Energy]
) -> np.ndarray:
    """Masks the unknowns at one node of each part of the layer on which constants cost next to nothing."""
    mass = sum(energy.mass for energy in energies) * layer.mass.diagonal()
    stiffness = sum(energy.stiffness for energy in energies) * layer.stiffness.diagonal()
    count, part = connected_components(layer.mass, directed=False)
    reach = abs(values).sum(axis=1).reshape(-1, width).sum(axis=1)  # how far x moves each control node
    pinned = np.zeros(values.shape[1], dtype=bool)
    for nodes in (part == number for number in range(count)):
        moved = reach * nodes[layer.is_control]
        is_floating = (
            not layer.is_anchored[nodes].any() and mass[nodes].sum() < FLOATING * stiffness[nodes].mean()
        )
        if is_floating and moved.any():
            node = moved.argmax()
            pinned[values[width * node : width * (node + 1)].nonzero()[1]] = True
    return pinned
