"""What the pictures show of scales, gaps, periodic meshes, bounds and sensors."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from helpers import mesh_named, problem_on
from kinds import made_of, stored
from matplotlib.figure import Figure

import dbc_reduced as dbc
from dbc_reduced.fem.sensors import Readings, Sensors
from dbc_reduced.io.results.samples import sample
from dbc_reduced.plot.domain import draw_state
from dbc_reduced.plot.readings import sensors_part
from dbc_reduced.plot.solution import separate_pictures


@pytest.fixture(scope="module")
def solution():
    return dbc.solve(problem_on(lam=100))


def panels(samples):
    draw_state(figure := Figure(), samples)
    return {axes.get_title(): axes for axes in figure.axes if axes.get_title()}


def with_gap(samples, gap):
    return replace(
        samples, values=samples.values | {"target": np.where(gap, np.nan, samples.values["target"])}
    )


def coloured_area(axes):
    rings = [ring.T for path in axes.collections[0].get_paths() for ring in path.to_polygons()]
    return sum(x[:-1] @ y[1:] - x[1:] @ y[:-1] for x, y in rings) / 2


def ones_in(space):
    return made_of(fd.Function(space, val=np.ones(space.node_set.total_size)))


def test_a_small_state_shares_the_scale_of_its_target(solution):
    state, target = (axes.collections[0] for axes in panels(sample(solution)).values())
    assert np.ptp(solution.state.dat.data_ro) < 0.01 and list(state.levels) == list(target.levels)
    assert state.get_clim() == target.get_clim() == pytest.approx((-0.35, 0.65), abs=0.05)


@pytest.mark.parametrize(("gap_from", "area"), [(0.55, 0.5), (-1, 0)])
def test_gaps_in_the_target_stay_blank(solution, gap_from, area):
    samples = sample(solution)
    state, target = panels(with_gap(samples, samples.points[:, 0] > gap_from)).values()
    assert coloured_area(state) == pytest.approx(1) and target.get_xlim() == state.get_xlim()
    assert (coloured_area(target) if len(target.collections) > 1 else 0) == pytest.approx(area)


def test_gaps_on_a_surface_stay_blank():
    samples = sample(ones_in(fd.FunctionSpace(fd.UnitCubeMesh(2, 2, 2), "CG", 1)))
    shown = panels(with_gap(samples, samples.points[:, 0] > 0.75))
    state, target = (axes.collections[0].get_facecolor() for axes in shown.values())
    blank = (target == 1).all(axis=1)
    assert blank.mean() == 0.5 and (target[~blank] == state[0]).all()


@pytest.mark.parametrize(("quadrilateral", "degree"), [(False, 1), (False, 2), (True, 2)])
def test_periodic_cells_are_drawn_in_place(quadrilateral, degree):
    mesh = fd.PeriodicRectangleMesh(4, 1, 2, 1, direction="x", quadrilateral=quadrilateral)
    samples = sample(ones_in(fd.FunctionSpace(mesh, "CG", degree)))
    assert np.ptp(samples.points[samples.cells], axis=1) == pytest.approx(
        np.tile([0.5 / degree, 1 / degree], (len(samples.cells), 1))
    )
    assert len(samples.points) == (4 * degree + 1) * (degree + 1) and len(samples.boundary) == 8 * degree
    assert coloured_area(panels(samples)["State; the target is 1"]) == pytest.approx(2)


def test_a_broken_limit_is_not_shown_as_reached():
    samples = sample(solution := stored("limit_and_sensors"))
    samples.values["state_upper"] = samples.values["state_upper"] - 1e-3
    [marks] = separate_pictures(solution, samples)["state"].axes[0].lines
    assert marks.get_label() == "upper limit broken at 1 node"


def test_one_faulty_sensor_among_many_is_named():
    points, fitted = np.random.default_rng(0).random((100_000, 2)), np.zeros(100_000)
    fitted[500] = -1
    readings = Readings(Sensors(points, 0 * fitted, 0 * fitted + 1, np.arange(100_000) + 2), fitted)
    sensors_part(sample(stored("limit_and_sensors")), readings).draw(figure := Figure())
    assert figure.axes[-1].get_legend_handles_labels()[1] == ["row 502"]


@pytest.mark.parametrize(
    "keywords", [{"target": 0.0}, {"target": 300.0}, {"control_on": "left", "upper": 0}], ids=str
)
def test_plot_shows_in_a_notebook(keywords):
    assert dbc.solve(problem_on(**keywords)).plot()._repr_png_().startswith(b"\x89PNG")


def pictures_of(solution):
    return separate_pictures(solution, sample(solution))


def drawn(axes, label):
    return [artist for artist in axes.get_children() if artist.get_label() == label]


def test_the_observed_region_is_outlined_and_a_constant_target_has_no_panel():
    x, y = fd.SpatialCoordinate(mesh_named("square:8"))
    solution = dbc.solve(problem_on(target=350, reference=350, observe=fd.And(x > 0.5, y < 0.25), degree=2))
    pictures = pictures_of(solution)
    [axes] = pictures["state"].axes
    assert axes.get_title() == "State; the target is 350"
    [outline] = drawn(axes, "observed region")
    edges = np.array(outline.get_segments())
    assert np.linalg.norm(edges[:, 1] - edges[:, 0], axis=1).sum() == pytest.approx(1.5)
    assert edges.min(axis=(0, 1)) == pytest.approx([0.5, 0])
    assert edges.max(axis=(0, 1)) == pytest.approx([1, 0.25])
    assert {picture.get_suptitle() for picture in pictures.values()} == {"λ = 0.01"}


def test_each_actuator_is_named_with_its_amplitude_and_bounds():
    problem = problem_on(target=350, reference=350, actuators=[("left", 1), ("right", 1)], upper=(349, 360))
    solution = dbc.solve(problem)
    axes = pictures_of(solution)["control"].axes[0]
    assert [label.get_text() for label in axes.get_yticklabels()] == ["left", "right"]
    assert [label.get_text() for label in axes.child_axes[0].get_yticklabels()] == [
        "349, at the upper end of [−∞, 349]",
        f"{solution.amplitudes[1]:.5g}, in [−∞, 360]",
    ]
    assert drawn(axes, "upper bound")[0].get_offsets().tolist() == [[349, 0], [360, 1]]


def test_a_state_in_1d_is_a_curve_below_its_limit():
    """Without a target, the least cooling gives u = 349 + 4x(1 − x)."""
    keywords = {"source": 8, "state_upper": 350, "reference": 350, "control_norm": "l2", "degree": 3}
    solution = dbc.solve(dbc.Problem(mesh_named("interval:6"), lam=1, **keywords))
    [axes] = pictures_of(solution)["state"].axes
    x, u = drawn(axes, "state")[0].get_data()
    assert (np.diff(x) >= 0).all()
    assert len(np.unique(x)) == 19
    assert u == pytest.approx(349 + 4 * x * (1 - x), abs=1e-5)
    assert drawn(axes, "upper limit reached at 1 node")[0].get_xydata()[0] == pytest.approx([0.5, 350])
    assert solution.plot()._repr_png_().startswith(b"\x89PNG")
