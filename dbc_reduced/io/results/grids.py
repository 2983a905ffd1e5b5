"""Samples as a VTK grid in memory, and plane sections through it."""

import numpy as np
from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray, vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkPoints, vtkVersion
from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkPlane, vtkUnstructuredGrid
from vtkmodules.vtkFiltersCore import vtk3DLinearGridPlaneCutter

from ...fem.cells import TRIANGLE, Shape, distinct_rows, facets_of
from .samples import Samples
from .vtu import CELL_TYPES, in_3d

BEFORE_VTK_9_7 = (vtkVersion.GetVTKMajorVersion(), vtkVersion.GetVTKMinorVersion()) < (9, 7)


def grid_of(
    shape: Shape, points: np.ndarray, cells: np.ndarray, values: dict[str, np.ndarray]
) -> vtkUnstructuredGrid:
    grid, places, connectivity = vtkUnstructuredGrid(), vtkPoints(), vtkCellArray()
    places.SetData(numpy_to_vtk(in_3d(points), deep=True))
    connectivity.SetData(shape.vertices, numpy_to_vtkIdTypeArray(cells.astype(np.int64).ravel(), deep=True))
    grid.SetPoints(places)
    grid.SetCells(CELL_TYPES[shape], connectivity)
    for name, nodal in values.items():
        array = numpy_to_vtk(nodal, deep=True)
        array.SetName(name)
        grid.GetPointData().AddArray(array)
    return grid


def section(samples: Samples, names: list[str], axis: int, level: float) -> Samples | None:
    """Those fields on the plane where one coordinate has that level. Vectors keep all three components."""
    heights = samples.points[:, axis][samples.cells]
    cells = samples.cells[(heights.min(axis=1) <= level) & (level <= heights.max(axis=1))]
    if len(cells) == 0:
        return None
    plane, cutter, normal = vtkPlane(), vtk3DLinearGridPlaneCutter(), np.eye(3)[axis]
    plane.SetOrigin(*level * normal)
    plane.SetNormal(*normal)
    cutter.SetInputData(grid_of(samples.shape, samples.points, cells, {n: samples.values[n] for n in names}))
    cutter.SetPlane(plane)
    if BEFORE_VTK_9_7:  # later versions always merge
        cutter.SetMergePoints(True)
    cutter.Update()
    cut = cutter.GetOutput()
    if cut.GetNumberOfCells() == 0:
        return None
    points = np.delete(vtk_to_numpy(cut.GetPoints().GetData()), axis, axis=1)
    triangles = vtk_to_numpy(cut.GetPolys().GetConnectivityArray()).reshape(-1, 3).copy()
    first, count, _ = distinct_rows(edges := facets_of(TRIANGLE, triangles))
    return Samples(
        TRIANGLE,
        points,
        np.arange(len(points)),
        triangles,
        edges[first[count == 1]],
        {name: vtk_to_numpy(cut.GetPointData().GetArray(name)).copy() for name in names},
        axes=samples.axes.replace(samples.axes[axis], ""),
    )
