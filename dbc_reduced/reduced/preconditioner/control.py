"""The preconditioner for the unknowns of the control: one for each node and component, or amplitudes."""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ...fem.algebra import gathered
from ...model.control import FieldControl
from ...model.model import Model
from ...optimize.interface import Preconditioner
from .curvature import Curvature, CurvatureProbe
from .spectrum import Operator
from .surface import Surface
from .symbol import STEADY, Frequency, SymbolOperator

# Unknowns. Up to the first number a dense P is applied sooner than its parts. Up to the second it can be
# factorised in a tenth of a second.
DENSE_PAYS = 640
DENSE_AFFORDABLE = 2100


class Preconditioners:
    """Builds P for a state. All ranks take part, and rank 0 gets it."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._surface = Surface(model)
        self._probe = CurvatureProbe(model)
        assert isinstance(model.control, FieldControl)
        frame = model.control.frame
        self._frame = None if frame is None else gathered(model.comm, frame)
        self._last: tuple[Curvature, Preconditioner] | None = None

    def at(self, state: np.ndarray, with_sensors: bool) -> Preconditioner | None:
        """The last one, unless the objective's curvature has changed much."""
        curvature = self._curvature_at(state, with_sensors)
        if self._model.comm.rank > 0:
            return None
        if self._last is None or curvature.differs_from(self._last[0]):
            self._last = curvature, self._built_for(curvature)
        return self._last[1]

    def _curvature_at(self, state: np.ndarray, with_sensors: bool) -> Curvature:
        return self._probe.at(state, with_sensors, self._model.objective.terms)

    def _built_for(self, curvature: Curvature) -> Preconditioner:
        return self._for_frequency(curvature, STEADY)

    def _for_frequency(self, curvature: Curvature, frequency: Frequency) -> "ControlPreconditioner":
        layer = None if curvature.in_layer is None else self._probe.layer
        scalar = SymbolOperator(self._model, self._surface, curvature, layer, frequency)
        width = self._model.equation.boundary.space.block_size
        return ControlPreconditioner(scalar, self._surface, width, self._frame)


class ControlPreconditioner:
    """An `optimize.interface.Preconditioner`. It applies the scalar operator to each component of g.

    The unknowns are `width` components at each node, or one amplitude along each row of `frame`.
    """

    def __init__(
        self,
        scalar: SymbolOperator,
        surface: Surface,
        width: int,
        frame: np.ndarray | None,
    ) -> None:
        self._scalar = scalar
        self._surface = surface
        self._width = width
        self._frame = frame
        self._squares: np.ndarray | float = 1.0 if frame is None else (frame**2).sum(axis=1)
        self.diagonal = (
            np.repeat(scalar.diagonal, width) if frame is None else scalar.diagonal * self._squares
        )
        self._is_dense = len(self.diagonal) <= (DENSE_AFFORDABLE if scalar.has_layer else DENSE_PAYS)
        if self._is_dense and scalar.has_layer:
            self.diagonal = self._matrix.diagonal()

    def apply(self, step: np.ndarray) -> np.ndarray:
        return step @ self._matrix if self._is_dense else self._by_component(self._with_inflow, step)

    def approximate_inverse(self, gradient: np.ndarray) -> np.ndarray:
        if self._is_dense and self._inverse is not None:
            return gradient @ self._inverse
        return self._by_component(self._scalar.approximate_inverse, gradient / self._squares) / self._squares

    def matrix(self, needed: bool) -> np.ndarray | None:
        return self._matrix if self._is_dense or (needed and len(self.diagonal) <= DENSE_AFFORDABLE) else None

    def state_norms(self, step: np.ndarray) -> tuple[float, float]:
        """Those of the extension: a wave fills at most the domain's depth, and has the energy k."""
        size = float(abs(step).max())
        if not 0 < size < np.inf:
            return size, size
        g = self._components(step / size)
        mass = self._surface.depth * np.sum(self._surface.mass * g**2)
        return size * np.sqrt(mass), size * np.sqrt(self._surface.spectrum.squared_slope(g))

    @cached_property
    def _matrix(self) -> np.ndarray:
        matrix = self._by_component(self._with_inflow, np.eye(len(self.diagonal)))
        return (matrix + matrix.T) / 2

    @cached_property
    def _inverse(self) -> np.ndarray | None:
        factor, failed = lapack.dpotrf(self._matrix)
        if failed:
            return None
        upper = lapack.dpotri(factor)[0]
        return upper + np.triu(upper, 1).T

    def _with_inflow(self, components: np.ndarray) -> np.ndarray:
        """In a solenoidal state, what crosses the boundary reaches further in."""
        result = self._scalar.apply(components)
        normals = self._surface.normals
        if normals is None:
            return result
        vectors = components.reshape(-1, self._width, components.shape[-1])
        extra = self._scalar.inflow((vectors * normals.T).sum(axis=1))
        return result + (extra[:, None] * normals.T).reshape(components.shape)

    def _components(self, x: np.ndarray) -> np.ndarray:
        """A row of nodal values for each component of each vector."""
        if self._frame is None:
            nodal = x.reshape(-1, x.shape[-1] // self._width, self._width)
        else:
            nodal = x[..., None] * self._frame
        return nodal.swapaxes(-1, -2).reshape(-1, nodal.shape[-2])

    def _by_component(self, operator: Operator, x: np.ndarray) -> np.ndarray:
        if self._width == 1 and self._frame is None:
            return operator(x)
        result = operator(self._components(x))
        nodal = result.reshape(-1, self._width, result.shape[-1]).swapaxes(-1, -2)
        return (nodal if self._frame is None else (nodal * self._frame).sum(axis=-1)).reshape(x.shape)
