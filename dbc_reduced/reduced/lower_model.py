"""A matrix M that lies below the reduced Hessian H of a convex problem, for the error bound.

H is at least the Hessian of the regularisation, plus that of tracking a target everywhere, if the objective
does so. These integrate the squares of functions that take the control's values on the boundary. An integral
can only fall if it is restricted to a layer of cells, and again if the function is then chosen to minimise
it. That leaves the Schur complement of the layer's matrix, and one sparse factorisation inverts it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..fem.algebra import gathered, gathered_rows, owned_rows
from ..model.model import Model
from ..model.regularisation import boundary_mass
from ..model.terms import Quadratic, Term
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


def tracking_weight(terms: Sequence[Term], model: Model) -> float:
    """A c for which the Hessian of these terms of the model's objective is at least c ‖δu‖²."""
    grams = [pair for term in terms if isinstance(term, Quadratic) for pair in term.grams]
    return sum(weight for weight, gram in grams if gram is model.matrices.mass)


class LayerEnergies:
    """What a `LayerModel` is made of. All ranks construct it, and rank 0 gets the matrices.

    They act on the unknowns x that can move, and after them on inner values of the layer.

    Args:
        tracking: The objective's `tracking_weight`.
        movable: A mask of the owned unknowns. By default those whose bounds differ.
        is_smoothed: Whether a model will add a multiple of ‖g‖²_Γ.

    Attributes:
        matrix: That of the energies in the layer.
        on_boundary: That of ‖g‖²_Γ, of which the regularisation has `boundary_weight` times.
        of_state: What H holds of the state's own energy.
    """

    def __init__(
        self, model: Model, tracking: float, movable: np.ndarray | None = None, is_smoothed: bool = False
    ) -> None:
        comm = model.comm
        control = model.control
        boundary = model.equation.boundary
        self.is_root = comm.rank == 0
        self.of_state, self._energies = _energies(model, tracking)
        self.movable = gathered(comm, control.lower < control.upper if movable is None else movable)
        self.boundary_weight = model.lam * model.norm.on_boundary  # such a norm's first part is ‖g‖²_Γ
        self._width = boundary.space.block_size
        self._node_areas: np.ndarray | float = 0.0
        on_boundary = sparse.csr_array((len(self.movable), len(self.movable)))
        if model.norm.on_boundary or is_smoothed:
            mass = boundary_mass(model.matrices, boundary).matrix
            on_boundary = gathered_rows(comm, owned_rows(control.prolongation.restrict(mass)))
            areas = mass.getDiagonal().array[:: self._width]
            self._node_areas = gathered(comm, areas[boundary.distinct_control_nodes])
        if self._energies:
            dimension = boundary.mesh.geometric_dimension
            is_small = boundary.scalars.dim() <= WHOLE_MESH_NODES[dimension]
            self._layer = Layer(model, None if is_small else RINGS[dimension])
            own_values = boundary.per_component(boundary.distinct_control_nodes)
            values = gathered_rows(comm, control.prolongation.rows[own_values])
        if not self.is_root:
            return

        self.on_boundary = on_boundary[self.movable][:, self.movable]
        self.matrix = sparse.csr_array(self.on_boundary.shape)
        if self._energies:
            self._values = values[:, self.movable]
            self.matrix = _layer_matrix(self._layer, self._values, self._width, self._energies)
        self.on_boundary.resize(self.matrix.shape)

    def pinned(self, boundary_weight: float) -> np.ndarray:
        """Masks the unknowns at one node of each part of the layer where constants cost next to nothing."""
        pinned = np.zeros(self.matrix.shape[0], dtype=bool)
        if not self._energies:
            return pinned
        layer = self._layer
        width = self._width
        mass = sum(energy.mass for energy in self._energies) * layer.mass.diagonal()
        mass[layer.is_control] += boundary_weight * self._node_areas
        stiffness = sum(energy.stiffness for energy in self._energies) * layer.stiffness.diagonal()
        count, part = connected_components(layer.mass, directed=False)
        reach = abs(self._values).sum(axis=1).reshape(-1, width).sum(axis=1)  # how far x moves each node
        for nodes in (part == number for number in range(count)):
            moved = reach * nodes[layer.is_control]
            is_light = mass[nodes].sum() < FLOATING * stiffness[nodes].mean()
            if is_light and not layer.is_anchored[nodes].any() and moved.any():
                node = moved.argmax()
                pinned[self._values[width * node : width * (node + 1)].nonzero()[1]] = True
        return pinned


class LayerModel:
    """A `LowerModel`, which rank 0 uses. `smoothing` is the weight of a further ‖g‖²_Γ in it."""

    def __init__(self, energies: LayerEnergies, smoothing: float = 0.0) -> None:
        if not energies.is_root:
            return
        self._of_state = energies.of_state
        self._movable = energies.movable
        weight = energies.boundary_weight + smoothing
        matrix = energies.matrix + weight * energies.on_boundary
        pinned = energies.pinned(weight)
        self._solved_for = ~pinned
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


def _energies(model: Model, tracking: float) -> tuple[Energy, list[Energy]]:
    """What H holds of the state's own energy, and the energies of all the functions that extend g."""
    equation = model.equation
    of_state = Energy(tracking)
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
