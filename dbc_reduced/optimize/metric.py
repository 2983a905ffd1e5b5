"""A model P of the reduced Hessian that needs no PDE solve, and a model A that lies below the Hessian."""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from .nodal_metric import Curvature, NodalMetric
from .spectrum import Operator

DENSE_LIMIT = {False: 640, True: 2100}  # unknowns, without and with a layer


class Metric:
    """For the unknowns x: `width` components at each node, or one amplitude along each row of `frame`."""

    def __init__(
        self,
        nodal: NodalMetric,
        curvature: Curvature,
        width: int = 1,
        frame: np.ndarray | None = None,
        normals: np.ndarray | None = None,
    ) -> None:
        """With `normals`, the state is solenoidal: what crosses the boundary reaches further in."""
        self._normals = normals
        self._nodal, self.curvature, self._width, self._frame = nodal, curvature, width, frame
        self._squares: np.ndarray | float = 1.0 if frame is None else (frame**2).sum(axis=1)
        self.diagonal = np.repeat(nodal.diagonal, width) if frame is None else nodal.diagonal * self._squares

        self.dense: np.ndarray | None = None  # P itself, while that is the cheaper way to apply it
        if len(self.diagonal) <= DENSE_LIMIT[nodal.layer is not None]:
            dense = self.apply(np.eye(len(self.diagonal)))
            self.dense, self.diagonal = (
                (dense + dense.T) / 2,
                self.diagonal if nodal.layer is None else dense.diagonal(),
            )

    def apply(self, step: np.ndarray) -> np.ndarray:
        if self.dense is not None:
            return step @ self.dense
        return self._by_component(self._with_inflow if self._normals is not None else self._nodal.apply, step)

    def _with_inflow(self, components: np.ndarray) -> np.ndarray:
        assert self._normals is not None
        vectors = components.reshape(-1, self._width, components.shape[-1])
        extra = self._nodal.inflow((vectors * self._normals.T).sum(axis=1))
        return self._nodal.apply(components) + (extra[:, None] * self._normals.T).reshape(components.shape)

    @cached_property
    def exact_inverse(self) -> np.ndarray | None:
        if self.dense is None:
            return None
        factor, failed = lapack.dpotrf(self.dense)
        upper = None if failed else lapack.dpotri(factor)[0]
        return None if upper is None else upper + np.triu(upper, 1).T

    def approximate_inverse(self, gradient: np.ndarray) -> np.ndarray:
        if self.exact_inverse is not None:
            return gradient @ self.exact_inverse
        return self._by_component(self._nodal.approximate_inverse, gradient / self._squares) / self._squares

    def lower_inverse(self, gradient: np.ndarray) -> np.ndarray:
        """A⁻¹r. It is at least as large as the error that a KKT residual r stands for."""
        return self._by_component(self._nodal.lower_inverse, gradient / self._squares) / self._squares

    def sizes(self, step: np.ndarray) -> tuple[float, float]:
        """‖Eg‖ and ‖∇Eg‖."""
        largest = abs(step).max()
        if not 0 < largest < np.inf:
            return largest, largest
        mass, stiffness = largest * np.sqrt(abs(self._nodal.squared_sizes(self._components(step / largest))))
        return float(mass), float(stiffness)

    def _components(self, x: np.ndarray) -> np.ndarray:
        """A row of nodal values for each component of each vector."""
        nodal = (
            x.reshape(-1, x.shape[-1] // self._width, self._width)
            if self._frame is None
            else x[..., None] * self._frame
        )
        return nodal.swapaxes(-1, -2).reshape(-1, nodal.shape[-2])

    def _by_component(self, operator: Operator, x: np.ndarray) -> np.ndarray:
        if self._width == 1 and self._frame is None:
            return operator(x)
        result = operator(self._components(x))
        result = result.reshape(-1, self._width, result.shape[-1]).swapaxes(-1, -2)
        return (result if self._frame is None else (result * self._frame).sum(axis=-1)).reshape(x.shape)
