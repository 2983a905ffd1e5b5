"""The error bars, and the warnings about them."""

from dataclasses import replace

import numpy as np
import pytest
from inverse_problems import NOISE, plate, plate_with_actuators, rod

import dbc_reduced as dbc
from dbc_reduced.inverse import linearisation
from dbc_reduced.reduced.time import responses

pytestmark = pytest.mark.filterwarnings("error::dbc_reduced.NoiseWarning")


def test_the_bands_cover_a_truth_that_is_drawn_from_the_prior():
    """A rod of one P1 cell has one unknown value, whose Euler steps are written out here.

    The amplitudes are a random walk, which is the prior that the smoothing stands for.
    """
    steps, lam, runs = 40, 0.02, 25
    tau = 1 / steps
    times = tau * np.arange(1, steps + 1)
    mesh = dbc.read_mesh("interval:1")
    random = np.random.default_rng(0)
    deviations = {"known": [], "chosen": []}
    for _ in range(runs):
        truth = np.cumsum(random.normal(size=steps)) * NOISE * np.sqrt(tau / lam)
        back = [0.0]
        for change, face in zip(np.diff(truth, prepend=0), truth, strict=True):
            back.append((back[-1] / 3 - change / 6 + tau * face) / (1 / 3 + tau))
        rows = [
            np.column_stack([times, 0 * times + x, (1 - x) * truth + x * np.array(back[1:])])
            for x in (0.2, 0.5, 0.9)
        ]
        readings = np.vstack(rows) + [0, 0, NOISE] * random.normal(size=(3 * steps, 1))
        problem = dbc.Problem(
            mesh,
            measurements=readings,
            actuators=[("left", 1)],
            control_norm="seminorm",
            time=dbc.Time(1, steps, smoothing=1),
            lam="auto",
        )
        for name, each in {"known": replace(problem, lam=lam, noise=NOISE), "chosen": problem}.items():
            solution = dbc.solve(each)
            deviations[name] += list((solution.amplitudes[:, 0] - truth) / solution.amplitude_errors[:, 0])
    assert np.mean(np.abs(deviations["known"]) < 1.96) == pytest.approx(0.95, abs=0.025)
    assert np.std(deviations["known"]) == pytest.approx(1, abs=0.08)
    # The factor 1.4 smooths so rough a truth too much, and the bars do not know of that. The guide says so.
    assert np.mean(np.abs(deviations["chosen"]) < 1.96) == pytest.approx(0.81, abs=0.02)


def test_the_errors_in_the_summary_and_at_a_level():
    solution = dbc.solve(rod(upper=0.9, lam=0.05, noise=0.03))
    on_bound = solution.amplitudes == 0.9
    assert on_bound.any() and (np.isnan(solution.amplitude_errors) == on_bound).all()
    assert [row == [None] for row in solution.summary()["amplitude_errors"]] == list(on_bound[:, 0])
    assert solution.at(1).amplitude_errors == solution.amplitude_errors[-1]
    without = dbc.solve(rod(lam=0.05))
    assert without.amplitude_errors is None and "noise" not in without.summary()


@pytest.mark.parametrize(
    "problem, doubt",
    [
        (lambda: rod(conductivity=0.3, steps=20), "far from white"),
        (lambda: plate(count=200, source=5), "far from white"),
        (lambda: plate_with_actuators(count=5, lam=1e-6, noise=NOISE), "4 parameters from 5 readings"),
        (lambda: plate_with_actuators(lam=1e-3, noise=NOISE / 3), "far above the noise of 0.00667"),
    ],
)
def test_the_warnings(problem, doubt):
    with pytest.warns(dbc.NoiseWarning, match=doubt):
        assert dbc.solve(problem()).converged


def test_a_band_that_is_cut_short_is_named_and_leaves_the_discrepancy_principle_exact(monkeypatch):
    problem = rod(noise=0.03)
    whole = dbc.solve(problem)
    monkeypatch.setattr(responses, "MOST_BAND_VALUES", 4 * 12)
    with pytest.warns(dbc.NoiseWarning, match="band"):
        assert dbc.solve(problem).lam == pytest.approx(whole.lam, rel=1e-5)


def test_a_hessian_that_does_not_fit(monkeypatch):
    monkeypatch.setattr(linearisation, "MOST_DENSE", 3)
    with pytest.raises(dbc.InputError, match="lam: .* 25 readings by 4 unknowns; give noise"):
        dbc.solve(plate_with_actuators())
    with pytest.warns(dbc.NoiseWarning, match="too large"):
        solution = dbc.solve(plate_with_actuators(noise=0.03))
    assert solution.converged and np.isnan(solution.amplitude_errors).all()


def test_the_pictures_show_the_choice_the_band_and_each_sensor():
    solution = dbc.solve(rod(upper=0.97))
    panels = {axes.get_title(): axes for axes in solution.plot().axes}
    curve, mark = panels["Generalised cross-validation"].lines
    assert mark.get_xydata()[0] == pytest.approx([solution.lam, curve.get_ydata().min()])
    [history] = (axes for title, axes in panels.items() if title.startswith("Actuator"))
    edges = np.vstack([path.vertices for path in history.collections[0].get_paths()])
    assert edges[:, 1].min() == pytest.approx(
        np.nanmin(solution.amplitudes - 1.96 * solution.amplitude_errors)
    )
    measured, fitted = panels["Sensor at x = 0.4"].lines
    misfit = np.sqrt(np.mean((measured.get_ydata() - fitted.get_ydata()) ** 2))
    assert len(measured.get_xdata()) == 20 and f"root mean square {misfit:.3g}" in panels
