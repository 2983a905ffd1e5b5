"""Single streamlines. VTK follows them from cell to cell, so none enters a hole."""

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersCore import vtkResampleToImage
from vtkmodules.vtkFiltersFlowPaths import vtkStreamTracer

from ..fem.cells import TRIANGLE, distinct_rows, facets_of, point_tree
from ..io.results.grids import BEFORE_VTK_9_7, grid_of
from ..io.results.vtu import in_3d

AT_REST = 1e-7  # the speed, for the largest, below which a direction means nothing
STEPS = 8  # points of a line in each unit of length


class Tracer:
    def __init__(self, points: np.ndarray, triangles: np.ndarray, velocity: np.ndarray) -> None:
        self._grid = grid_of(TRIANGLE, points, triangles, {"velocity": in_3d(velocity)})
        self._grid.GetPointData().SetActiveVectors("velocity")
        self._grid.BuildCellLocator()
        self._extent = np.ptp(points, axis=0)
        first, count, _ = distinct_rows(edges := facets_of(TRIANGLE, triangles))
        self._walls = points[edges[first[count == 1]]]
        self._wall_tree = point_tree(self._walls.mean(axis=1))
        self._reach = np.linalg.norm(np.diff(self._walls, axis=1), axis=2).max() / 2 + 1 / STEPS
        widest = np.linalg.norm(np.ptp(points[triangles], axis=1), axis=1).max()
        self._tracer = tracer = vtkStreamTracer()
        tracer.SetInputData(self._grid)
        if BEFORE_VTK_9_7:
            tracer.SetInterpolatorTypeToCellLocator()
        else:
            tracer.SetCellLocatorToStaticCellLocator()
        tracer.SetIntegratorTypeToRungeKutta4()
        tracer.SetIntegrationStepUnit(tracer.CELL_LENGTH_UNIT)
        tracer.SetInitialIntegrationStep(min(0.2, 1 / STEPS / widest))
        tracer.SetMaximumPropagation(3 * self._extent.sum())
        tracer.SetMaximumNumberOfSteps(20_000)
        tracer.SetTerminalSpeed(AT_REST)
        tracer.SetComputeVorticity(False)

    def moving_places(self) -> np.ndarray:
        """The points of a fine lattice at which there is fluid that moves, the fastest first."""
        lattice = vtkResampleToImage()
        lattice.SetInputDataObject(self._grid)
        lattice.SetSamplingDimensions([*np.ceil(4 * self._extent + 1).astype(int), 1])
        lattice.Update()
        image = lattice.GetOutput()
        speeds = np.linalg.norm(vtk_to_numpy(image.GetPointData().GetArray("velocity")), axis=1)
        order = np.argsort(-speeds.round(9), kind="stable")[: np.count_nonzero(speeds > AT_REST)]
        rows, columns = np.divmod(order, image.GetDimensions()[0])
        return image.GetOrigin()[:2] + np.column_stack([columns, rows]) * image.GetSpacing()[:2]

    def trace(self, seed: np.ndarray, forward: bool) -> np.ndarray:
        """From the seed, in even steps."""
        self._tracer.SetStartPosition([*seed, 0])
        self._tracer.SetIntegrationDirection(self._tracer.FORWARD if forward else self._tracer.BACKWARD)
        self._tracer.Update()
        if (traced := self._tracer.GetOutput()).GetNumberOfPoints() < 2:
            return seed[None]
        path = vtk_to_numpy(traced.GetPoints().GetData())[:, :2].astype(float)
        length = np.append(0, np.linalg.norm(np.diff(path, axis=0), axis=1).cumsum())
        even = np.append(np.arange(0, length[-1], 1 / STEPS), length[-1])
        return self._up_to_a_wall(np.column_stack([np.interp(even, length, along) for along in path.T]))

    def _up_to_a_wall(self, line: np.ndarray) -> np.ndarray:
        """VTK would leap over an obstacle that is thinner than its step."""
        near = point_tree(line[:-1]).sparse_distance_matrix(
            self._wall_tree, self._reach, output_type="ndarray"
        )
        start, end, (a, b) = line[near["i"]], line[near["i"] + 1], self._walls[near["j"]].transpose(1, 0, 2)
        crosses = (
            _parts(a, b, start, end) & _parts(start, end, a, b) & (near["i"] > 0)
        )  # a seed may lie on it
        return line[: near["i"][crosses].min(initial=len(line)) + 1]


def _parts(a: np.ndarray, b: np.ndarray, p: np.ndarray, q: np.ndarray) -> np.ndarray:
    """Whether the straight line through a and b runs between p and q."""
    sides = [np.linalg.det(np.stack([b - a, point - a], axis=1)) for point in (p, q)]
    return (sides[0] > 0) != (sides[1] > 0)
