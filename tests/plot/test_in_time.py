"""What the pictures of a solution in time show."""

import io
from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from kinds import made_of, stored
from matplotlib.contour import ContourSet
from PIL import Image

from dbc_reduced.fem.spaces import node_points
from dbc_reduced.io.results.samples import sample
from dbc_reduced.plot.animation import animation
from dbc_reduced.plot.solution import separate_pictures
from dbc_reduced.solution import Levels, details_of

TIMES = np.linspace(0, 3, 7)


def in_time(mesh, formula):
    """State and control are formula(t, x, …). The upper bound is 4, and the side y = 1 is not controlled."""
    space = fd.FunctionSpace(mesh, "CG", 1)
    points = node_points(space)
    rows = np.array([formula(time, *points.T) for time in TIMES])
    zeros = np.zeros_like(rows)
    values = dict.fromkeys(("state", "control", "adjoint", "multiplier"), rows) | {
        "target": zeros + 7,
        "lower": zeros - np.inf,
        "upper": zeros + 4,
        "active_lower": zeros,
        "active_upper": 1.0 * (rows >= 4),
    }
    solution = made_of(fd.Function(space, val=rows[-1].copy()))
    details = details_of(solution)
    controlled = fd.Function(space, val=1.0 * (points[:, min(1, points.shape[1] - 1)] < 0.99))
    control = replace(details.control, controlled=controlled)
    return replace(solution, _details=replace(details, control=control, levels=Levels(TIMES, 1.0, values)))


def pictures_of(solution, uncontrolled=None):
    return separate_pictures(solution, sample(solution), uncontrolled)


def panels(picture, title):
    return [axes for axes in picture.axes if axes.get_title() == title]


def titles(picture):
    return [axes.get_title() for axes in picture.axes if axes.get_title()]


def curves(axes):
    return {line.get_label(): line.get_xydata() for line in axes.lines}


@pytest.fixture(scope="module")
def plate():
    return in_time(fd.UnitSquareMesh(4, 4), lambda t, x, y: np.minimum(t * (1 + x + 2 * y), 4))


def test_the_map_has_the_control_at_its_place_and_time(plate):
    [axes] = panels(pictures_of(plate)["control"], "Control")
    [image] = axes.images
    [hatched] = [each for each in axes.collections if isinstance(each, ContourSet)]
    start, end, first, last = image.get_extent()
    pixels = image.get_array()

    def shown(time, length):
        place = np.array([(length - first) / (last - first), (time - start) / (end - start)])
        return pixels[tuple((place * pixels.shape).astype(int))]

    assert (shown(1, 0.25), shown(0.5, 1.5), shown(2, 3.75)) == pytest.approx((1.25, 1.5, 3))
    assert shown(1, 2.5) is np.ma.masked
    [region] = hatched.get_paths()
    assert region.contains_point((2.5, 1.5)) and not region.contains_point((1, 1.5))


def test_snapshots_share_one_scale(plate):
    picture = pictures_of(plate)["state"]
    assert titles(picture) == ["$t$ = 0", "$t$ = 1", "$t$ = 2", "$t$ = 3"]
    contours = [panels(picture, title)[0].collections[0] for title in titles(picture)]
    assert {each.get_clim() for each in contours} == {(0, 4)}
    assert [each.zmin for each in contours] == pytest.approx([0, 1, 2, 3], abs=1e-5)
    assert picture.subfigs[0].get_suptitle() == "State; the target is 7"


def test_the_animation_has_a_frame_for_each_level(plate):
    with Image.open(io.BytesIO(animation(plate, sample(plate)))) as gif:
        brightness = []
        for frame in range(gif.n_frames):
            gif.seek(frame)
            brightness.append(np.mean(gif.convert("L")))
    assert len(brightness) == len(TIMES) and (np.diff(brightness) > 0).all()
    for other in (stored("furnace"), stored("actuators")):
        assert animation(other, sample(other)) is None


def test_an_end_of_a_line_is_a_curve():
    pictures = pictures_of(in_time(fd.UnitIntervalMesh(4), lambda t, x: np.minimum(2 * t + x, 4)))
    assert titles(pictures["control"]) == ["Control at x = 0"]
    [axes] = panels(pictures["control"], "Control at x = 0")
    assert axes.lines[0].get_xydata() == pytest.approx(np.column_stack([TIMES, np.minimum(2 * TIMES, 4)])[1:])
    assert curves(axes)["active, upper"][:, 0] == pytest.approx([2, 2.5, 3])
    x, u = curves(panels(pictures["state"], "State; the target is 7")[0])["$t$ = 1"].T
    assert u == pytest.approx(2 + x)


def test_a_control_in_3d_has_its_range_and_snapshots():
    picture = pictures_of(in_time(fd.UnitCubeMesh(1, 1, 1), lambda t, x, y, z: t * (x + 5 * y)))["control"]
    assert curves(panels(picture, "Control")[0])["mean of the nodes"][:, 1] == pytest.approx(TIMES[1:] / 2)
    assert titles(picture)[1:] == 2 * ["$t$ = 0.5", "$t$ = 1.5", "$t$ = 2", "$t$ = 3"]
    picture.savefig(io.BytesIO(), dpi=30)


def test_amplitudes_and_limits():
    solution = stored("furnace")
    pictures = pictures_of(solution)
    [right] = panels(pictures["control"], "Actuator right")
    assert right.lines[0].get_ydata() == pytest.approx(solution.amplitudes[:, 1])
    assert curves(right)["upper bound"][:, 1] == pytest.approx(0.2 + solution.times[1:])
    [distance] = panels(pictures["state_bounds"], "Least distance to the limit")
    assert curves(distance)["upper limit"][:, 1] == pytest.approx(1.7 - solution.amplitudes[:, 0])
    forces = [solution.at(time).state_multiplier.dat.data_ro.max() for time in solution.times]
    tightest = pictures["state_bounds"].subfigs[1].subfigs[0]
    assert tightest.get_suptitle() == f"At $t$ = {solution.times[np.argmax(forces)]:g}"


def test_pressures_and_forces_have_the_times_of_their_steps():
    solution = stored("stirring")
    pictures = pictures_of(solution, uncontrolled=sample(solution))
    assert titles(pictures["state"]) == 2 * ["$t$ = 0", "$t$ = 0.3333", "$t$ = 0.6667", "$t$ = 1"]
    assert titles(pictures["pressure"]) == 2 * ["$t$ = 0.1667", "$t$ = 0.5", "$t$ = 0.8333"]
    lift = curves(panels(pictures["forces"], "bottom")[1])["with control"]
    assert lift[-1] == pytest.approx([5 / 6, solution.force("bottom", total=True)[1]])
