"""Evenly spaced streamlines of a piecewise linear velocity in the plane.

The placement follows Jobard and Lefer, "Creating evenly-spaced streamlines of arbitrary density" (1997): a
line starts one spacing away from the others, and ends where it comes near them. VTK integrates each line
from cell to cell, so none enters a hole. The unit of length is the spacing.

Matplotlib's `streamplot` needs a regular grid: its lines stop short of curved walls and leave vortices open.
Firedrake's needs a `Function` on one rank, so it cannot draw a section, and takes some twenty times as long.
"""

import numpy as np
from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray, vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkPoints, vtkVersion
from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkUnstructuredGrid
from vtkmodules.vtkFiltersCore import vtkResampleToImage
from vtkmodules.vtkFiltersFlowPaths import vtkStreamTracer

from ..fem.cells import TRIANGLE, Shape, facets_of, point_tree
from ..io.results.samples import unshared
from ..io.results.vtu import CELL_TYPES, in_3d

BEFORE_VTK_9_7 = (vtkVersion.GetVTKMajorVersion(), vtkVersion.GetVTKMinorVersion()) < (9, 7)
AT_REST = 1e-7  # the speed, relative to the largest, below which a direction means nothing
_POINTS = 8  # of a line, in each unit of length
_STEP = 1 / _POINTS
_SEEDS = 4  # candidates for the start of a line, in each unit of length
_NEAREST = 0.3  # the least distance of two lines
_SHORTEST = 1.5  # the least length of a line
_INNERMOST_RING = 0.4  # its distance from the centre of a vortex
_MOST_STEPS = 20_000  # of the integrator along one line


def streamlines(points: np.ndarray, triangles: np.ndarray, velocity: np.ndarray) -> list[np.ndarray]:
    """Lines about 1 apart in the units of `points`, each in the direction of the flow. Speeds are up to 1."""
    tracer = _Tracer(points, triangles, velocity)
    # Each vortex gets a line first, since a small one would fit between the others.
    rings = _with_more_lines([], tracer, _beside_vortices(points, triangles, velocity), least_gap=_NEAREST)
    return _with_more_lines(rings, tracer, tracer.moving_places(), least_gap=1)


def _with_more_lines(
    lines: list[np.ndarray], tracer: "_Tracer", seeds: np.ndarray, least_gap: float
) -> list[np.ndarray]:
    """Each new line starts at the seed nearest to the other lines that is at least `least_gap` from them."""
    lines = list(lines)
    taken = np.concatenate([np.empty((0, 2)), *lines])
    gaps = _distances(seeds, taken)
    while np.any(gaps >= least_gap):
        free = gaps >= least_gap
        seeds = seeds[free]
        gaps = gaps[free]
        nearest = gaps.argmin()
        gaps[nearest] = 0
        line = _line_through(seeds[nearest], tracer, taken)
        if len(line) > _SHORTEST * _POINTS and np.ptp(line, axis=0).max() > _NEAREST:
            lines.append(line)
            taken = np.concatenate([taken, line])
            gaps = np.minimum(gaps, _distances(seeds, line))
    return lines


def _distances(points: np.ndarray, others: np.ndarray, limit: float = 2) -> np.ndarray:
    """From each point to the nearest of the others. Beyond `limit` they count as infinite, which is quick."""
    return point_tree(others).query(points, distance_upper_bound=limit)[0]


def _beside_vortices(points: np.ndarray, triangles: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """A place near each zero of the velocity that is no saddle and no corner of a wall."""
    u, v = velocity[triangles].transpose(2, 0, 1)
    weights = np.cross(u, v)  # the barycentric coordinates of the zero, times a determinant
    inside = abs(np.sign(weights).sum(axis=1)) >= 2  # in the cell, or on one of its edges
    inside &= np.hypot(u, v).max(axis=1) > AT_REST
    corners = points[triangles[inside]]
    weights = weights[inside]
    turning = weights.sum(axis=1) * np.linalg.det(corners[:, 1:] - corners[:, :1]) > 0  # det ∇u > 0
    centres = np.einsum("ck,ckx->cx", weights / weights.sum(axis=1, keepdims=True), corners)
    return centres[turning] + [_INNERMOST_RING, 0]


def _line_through(seed: np.ndarray, tracer: "_Tracer", taken: np.ndarray) -> np.ndarray:
    ahead = _until_it_returns(_clear_of(taken, tracer.trace(seed, forward=True)))
    if len(ahead) > 1 and np.array_equal(ahead[0], ahead[-1]):
        return ahead
    behind = _until_it_returns(_clear_of(taken, tracer.trace(seed, forward=False)))
    return np.concatenate([behind[:0:-1], ahead])


def _clear_of(taken: np.ndarray, line: np.ndarray) -> np.ndarray:
    """The line, up to where it comes near the others."""
    near = _distances(line, taken, limit=_NEAREST) < _NEAREST
    return line[: near.argmax()] if near.any() else line


def _until_it_returns(line: np.ndarray) -> np.ndarray:
    """The line, up to where it runs beside itself. If that is at its start, it is closed."""
    earlier, later = point_tree(line[:-1]).query_pairs(3 * _STEP, output_type="ndarray").T
    steps = np.diff(line, axis=0)
    same_direction = (steps[earlier] * steps[later]).sum(axis=1) > 0
    beside = (later - earlier > _POINTS) & same_direction
    if not beside.any():
        return line
    end = later[beside].min()
    misses = np.linalg.norm(line[end : end + _POINTS] - line[0], axis=1)
    if misses.min() < 1.5 * _STEP:
        return np.concatenate([line[: end + misses.argmin()], line[:1]])
    return line[:end]


class _Tracer:
    """Follows single streamlines, by the classical Runge–Kutta method."""

    def __init__(self, points: np.ndarray, triangles: np.ndarray, velocity: np.ndarray) -> None:
        self._grid = vtk_grid(TRIANGLE, points, triangles, {"velocity": in_3d(velocity)})
        self._grid.GetPointData().SetActiveVectors("velocity")
        self._grid.BuildCellLocator()
        self._extent = np.ptp(points, axis=0)

        edges = facets_of(TRIANGLE, triangles)
        self._walls = points[edges[unshared(edges)]]
        self._wall_tree = point_tree(self._walls.mean(axis=1))
        longest_wall = np.linalg.norm(np.diff(self._walls, axis=1), axis=2).max()
        self._reach = longest_wall / 2 + _STEP  # a step from farther off a wall's middle cannot cross it

        widest_cell = np.linalg.norm(np.ptp(points[triangles], axis=1), axis=1).max()
        tracer = vtkStreamTracer()
        tracer.SetInputData(self._grid)
        if BEFORE_VTK_9_7:
            tracer.SetInterpolatorTypeToCellLocator()
        else:
            tracer.SetCellLocatorToStaticCellLocator()
        tracer.SetIntegratorTypeToRungeKutta4()
        tracer.SetIntegrationStepUnit(tracer.CELL_LENGTH_UNIT)
        tracer.SetInitialIntegrationStep(min(0.2, _STEP / widest_cell))
        tracer.SetMaximumPropagation(3 * self._extent.sum())  # more than once around the domain
        tracer.SetMaximumNumberOfSteps(_MOST_STEPS)
        tracer.SetTerminalSpeed(AT_REST)
        tracer.SetComputeVorticity(False)
        self._tracer = tracer

    def moving_places(self) -> np.ndarray:
        """The points of a fine lattice at which there is fluid that moves, the fastest first."""
        lattice = vtkResampleToImage()
        lattice.SetInputDataObject(self._grid)
        lattice.SetSamplingDimensions([*np.ceil(_SEEDS * self._extent + 1).astype(int), 1])
        lattice.Update()
        image = lattice.GetOutput()
        speeds = np.linalg.norm(vtk_to_numpy(image.GetPointData().GetArray("velocity")), axis=1)
        order = np.argsort(-speeds.round(9), kind="stable")  # rounding errors decide no tie
        moving = order[: np.count_nonzero(speeds > AT_REST)]
        rows, columns = np.divmod(moving, image.GetDimensions()[0])
        return image.GetOrigin()[:2] + np.column_stack([columns, rows]) * image.GetSpacing()[:2]

    def trace(self, seed: np.ndarray, forward: bool) -> np.ndarray:
        """The line from the seed, in even steps."""
        self._tracer.SetStartPosition([*seed, 0])
        self._tracer.SetIntegrationDirection(self._tracer.FORWARD if forward else self._tracer.BACKWARD)
        self._tracer.Update()
        traced = self._tracer.GetOutput()
        if traced.GetNumberOfPoints() < 2:
            return seed[None]
        path = vtk_to_numpy(traced.GetPoints().GetData())[:, :2].astype(float)
        length = np.append(0, np.linalg.norm(np.diff(path, axis=0), axis=1).cumsum())
        even = np.append(np.arange(0, length[-1], _STEP), length[-1])
        return self._up_to_a_wall(np.column_stack([np.interp(even, length, along) for along in path.T]))

    def _up_to_a_wall(self, line: np.ndarray) -> np.ndarray:
        """VTK would leap over an obstacle that is thinner than its step."""
        near = point_tree(line[:-1]).sparse_distance_matrix(
            self._wall_tree, self._reach, output_type="ndarray"
        )
        steps = near["i"]
        start = line[steps]
        end = line[steps + 1]
        a, b = self._walls[near["j"]].transpose(1, 0, 2)
        crosses = _separates(a, b, start, end) & _separates(start, end, a, b)
        crosses &= steps > 0  # a seed may lie on a wall
        return line[: steps[crosses].min(initial=len(line)) + 1]


def _separates(a: np.ndarray, b: np.ndarray, p: np.ndarray, q: np.ndarray) -> np.ndarray:
    """Whether the straight line through a and b runs between p and q."""
    p_is_left, q_is_left = (np.linalg.det(np.stack([b - a, point - a], axis=1)) > 0 for point in (p, q))
    return p_is_left != q_is_left


def vtk_grid(
    shape: Shape, points: np.ndarray, cells: np.ndarray, values: dict[str, np.ndarray]
) -> vtkUnstructuredGrid:
    """Linear cells with values at their points, as VTK's filters take them."""
    places = vtkPoints()
    places.SetData(numpy_to_vtk(in_3d(points), deep=True))
    connectivity = vtkCellArray()
    connectivity.SetData(shape.vertices, numpy_to_vtkIdTypeArray(cells.astype(np.int64).ravel(), deep=True))
    grid = vtkUnstructuredGrid()
    grid.SetPoints(places)
    grid.SetCells(CELL_TYPES[shape], connectivity)
    for name, nodal in values.items():
        array = numpy_to_vtk(nodal, deep=True)
        array.SetName(name)
        grid.GetPointData().AddArray(array)
    return grid
