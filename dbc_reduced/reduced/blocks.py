"""The blocks of our pyadjoint tape. Each has its own tangent, adjoint and second-order adjoint.

Unlike Firedrake's blocks, they record neither the mesh nor the data, and they keep their factors.
"""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

import numpy as np
import pyadjoint
from mpi4py import MPI
from pyadjoint import AdjFloat, Block, OverloadedType
from pyadjoint.block_variable import BlockVariable

from ..fem.algebra import dot
from ..model.terms import Term
from .state import Adjoint, State, StateSolver

Output = TypeVar("Output", bound=OverloadedType)
Reshaping = Callable[[np.ndarray], np.ndarray]


class Vector(OverloadedType):
    """A flat array on the tape. Nobody changes its values, so a checkpoint needs no copy."""

    def __init__(self, values: np.ndarray | None = None) -> None:
        super().__init__()
        self.values = np.empty(0) if values is None else values

    def __add__(self, other: "Vector") -> "Vector":
        return Vector(self.values + other.values)

    @classmethod
    def _ad_init_object(cls, other: "Vector") -> "Vector":
        return other

    def _ad_create_checkpoint(self) -> "Vector":
        return Vector(self.values)

    def _ad_restore_at_checkpoint(self, checkpoint: "Vector") -> "Vector":
        return checkpoint


Vectors = Sequence[Vector]


class LinearMap(Protocol):
    """A map of flat arrays, with its transpose."""

    def apply(self, unknowns: np.ndarray, /) -> np.ndarray: ...

    def transposed(self, dual: np.ndarray, /) -> np.ndarray: ...


def record(block: Block, output: Output) -> Output:
    """Put a block on the working tape. Its output gets a value when the tape is replayed."""
    pyadjoint.get_working_tape().add_block(block)
    block.add_output(output.create_block_variable())
    return output


class _BlockOfVector(Block):
    def __init__(self, argument: Vector) -> None:
        super().__init__()
        self.add_dependency(argument)


class LinearBlock(_BlockOfVector):
    """g = Px."""

    def __init__(self, matrix: LinearMap, x: Vector) -> None:
        super().__init__(x)
        self._matrix = matrix

    def recompute_component(self, inputs: Vectors, *_: object) -> Vector:
        return Vector(self._matrix.apply(inputs[0].values))

    def evaluate_tlm_component(self, inputs: Vectors, tlm_inputs: Vectors, *_: object) -> Vector:
        return self.recompute_component(tlm_inputs)

    def evaluate_adj_component(self, inputs: Vectors, adj_inputs: Vectors, *_: object) -> Vector:
        return Vector(self._matrix.transposed(adj_inputs[0].values))

    evaluate_hessian_component = evaluate_adj_component


class StateBlock(_BlockOfVector):
    """The solution of F(w, g) = 0, by any `StateSolver`.

    pyadjoint passes no options to a replay and returns only J, so those are attributes.

    Args:
        known: The solution for some g, if there is one already.
        observed, padded: The output is `observed(w)`, and `padded` is the transpose of that.

    Attributes:
        forward, adjoint: The results of the last replay.
        start: The state from which Newton's method starts; the first one, unless it is set.
        load: A further derivative by the state, such as the multipliers of its bounds.
        exact_forward, exact_adjoint: False lets these solves stop early.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        solver: StateSolver,
        g: Vector,
        known: State | None,
        observed: Reshaping = np.asarray,
        padded: Reshaping = np.asarray,
    ) -> None:
        super().__init__(g)
        self.solver = solver
        self.forward = known
        self.adjoint: Adjoint | None = None
        self.start = known
        self.load: np.ndarray | None = None
        self.exact_forward = True
        self.exact_adjoint = True
        self._comm = comm
        self._observed = observed
        self._padded = padded

    def recompute_component(self, inputs: Vectors, *_: object) -> Vector:
        g = inputs[0].values
        last = self.forward
        if last is None or not all(self._comm.allgather(last.exact and np.array_equal(g, last.g))):
            last = self.solver.forward(g, self.start, self.exact_forward)
        self.forward = last
        self.start = self.start or last
        return Vector(self._observed(last.w))

    def evaluate_tlm_component(self, inputs: Vectors, tlm_inputs: Vectors, *_: object) -> Vector:
        assert self.forward is not None
        self._tangent = self.solver.tangent(self.forward, tlm_inputs[0].values)
        return Vector(self._observed(self._tangent))

    def evaluate_adj_component(self, inputs: Vectors, adj_inputs: Vectors, *_: object) -> Vector:
        assert self.forward is not None
        dual = self._padded(adj_inputs[0].values)
        if self.load is not None:
            dual = dual + self._padded(self.load)
        is_defined = self.adjoint is not None and all(
            self._comm.allgather(np.isfinite(self.adjoint.values[:1]).all())
        )
        self.adjoint = self.solver.adjoint(
            self.forward, dual, self.adjoint if is_defined else None, self.exact_adjoint
        )
        return Vector(self.adjoint.derivative)

    def evaluate_hessian_component(self, inputs: Vectors, hessian_inputs: Vectors, *_: object) -> Vector:
        assert self.forward is not None and self.adjoint is not None
        of_equation = self.solver.second_order_load(self.forward, self.adjoint, self._tangent)
        dual = self._padded(hessian_inputs[0].values) + of_equation
        return Vector(self.solver.adjoint(self.forward, dual).derivative)


class TermBlock(_BlockOfVector):
    """A term of the cost."""

    def __init__(self, comm: MPI.Comm, term: Term, argument: Vector) -> None:
        super().__init__(argument)
        self._term = term
        self._comm = comm

    def recompute_component(self, inputs: Vectors, *_: object) -> AdjFloat:
        self._x = inputs[0].values
        if not all(self._comm.allgather(np.isfinite(self._x).all())):
            self._gradient = self._x
            return AdjFloat(np.nan)
        value, self._gradient = self._term.evaluate(self._x)
        return AdjFloat(value)

    def evaluate_tlm_component(self, inputs: Vectors, tlm_inputs: Vectors, *_: object) -> AdjFloat:
        return AdjFloat(dot(self._comm, self._gradient, tlm_inputs[0].values))

    def evaluate_adj_component(self, inputs: Vectors, adj_inputs: Sequence[float], *_: object) -> Vector:
        return Vector(float(adj_inputs[0]) * self._gradient)

    def evaluate_hessian_component(
        self,
        inputs: Vectors,
        hessian_inputs: Sequence[float],
        adj_inputs: Sequence[float],
        variable: BlockVariable,
        *_: object,
    ) -> Vector:
        action = self._term.hessian_action(self._x, variable.tlm_value.values)
        return Vector(float(hessian_inputs[0]) * self._gradient + float(adj_inputs[0]) * action)
