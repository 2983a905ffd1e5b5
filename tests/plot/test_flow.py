"""The pictures of a flow: arrows, streamlines and sections."""

import numpy as np
import pytest
from kinds import stored
from matplotlib.quiver import Quiver
from mesh_files import grid

from dbc_reduced.fem.cells import TETRAHEDRON, distinct_rows, facets_of
from dbc_reduced.io.results.samples import Samples, sample
from dbc_reduced.plot.solution import separate_pictures
from dbc_reduced.plot.streamlines import streamlines


def test_the_control_is_drawn_as_arrows_on_its_wall():
    flow = stored("flow")
    without, controlled = separate_pictures(flow, sample(flow), sample(flow))["state"].axes
    assert (without.get_title(), controlled.get_title()) == ("Without control", "With control")
    [arrows] = [
        drawn for axes in (without, controlled) for drawn in axes.collections if isinstance(drawn, Quiver)
    ]
    samples = sample(flow)
    nodes = np.linalg.norm(samples.points - arrows.XY[:, None], axis=2).argmin(axis=1)
    g = samples.values["control"][nodes, 1]
    assert arrows.axes is controlled and not arrows.Y.any() and not arrows.U.any()
    assert arrows.V / arrows.V.max() == pytest.approx(g / g.max())


def test_the_streamlines_of_a_rotation_are_circles():
    points, cells = grid(20)
    x, y = (points := 12 * points - 6.1).T
    lines = streamlines(points, cells, np.column_stack([-y, x]) / 9)
    radii = [np.hypot(*line.T) for line in lines]
    assert max(map(np.ptp, radii)) < 0.03
    rings = [line for line, radius in zip(lines, radii, strict=True) if radius[0] < 5.8]
    assert len(rings) >= 5 and all((ring[0] == ring[-1]).all() for ring in rings)
    assert all(np.linalg.det(line[:2]) > 0 for line in lines)


def test_streamlines_stop_at_a_thin_plate():
    points, cells = grid(10)
    plate = (abs(points[cells].mean(axis=1) - [0.55, 0.5]) < [0.05, 0.3]).all(axis=1)
    points[points[:, 0] == 0.6, 0] = 0.502
    lines = streamlines(10 * points, cells[~plate], np.tile([1.0, 0], (len(points), 1)))
    crossing = {abs(line[0, 1] - 5) < 3 for line in lines if line[0, 0] < 5.01 < line[-1, 0]}
    assert crossing == {False} and any(line[0, 0] > 5 for line in lines)


def test_a_flow_in_3d_is_cut_along_its_plane():
    points, cells = grid(4, "tetra")
    first, count, _ = distinct_rows(facets := facets_of(TETRAHEDRON, cells))
    x, y, z = points.T
    vectors = np.column_stack([z - 0.5, 0 * y, 0.5 - x])
    values = dict.fromkeys(["state", "control", "lower", "upper", "active_lower", "active_upper"], vectors)
    values |= {"controlled": 1.0 * (z == 1), "pressure": z}
    observed = 1.0 * (x[cells].mean(axis=1) > 0.75)
    boundary = facets[first[count == 1]]
    samples = Samples(TETRAHEDRON, points, np.arange(len(points)), cells, boundary, values, observed=observed)
    [axes] = separate_pictures(stored("flow"), samples)["state"].axes
    assert (axes.get_title(), axes.get_ylabel()) == ("With control, at $y$ = 0.5", "$z$")
    [lines] = [drawn.get_segments() for drawn in axes.collections if drawn.get_label() == "streamlines"]
    assert max(np.ptp(np.hypot(*(line - 0.5).T)) for line in lines) < 2e-3
    [outline] = [drawn.get_segments() for drawn in axes.collections if drawn.get_label() == "observed region"]
    assert np.min(outline, axis=(0, 1)) == pytest.approx([0.75, 0])
    assert np.linalg.norm(np.diff(outline, axis=1), axis=2).sum() == pytest.approx(2.5)
