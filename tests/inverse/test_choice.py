"""`lam="auto"` with the other features, against a dense Hessian from the tape."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import mesh_named
from inverse_problems import dense, plate, plate_with_actuators, rod

import dbc_reduced as dbc
from dbc_reduced.fem.progress import listening
from dbc_reduced.inverse import linearisation
from dbc_reduced.solution import details_of

pytestmark = pytest.mark.filterwarnings("error::dbc_reduced.NoiseWarning")

KINDS = {
    "a field with a bound": lambda: plate(upper=1.9),
    "an amplitude on its bound": lambda: plate_with_actuators(upper=(2, 2, 2, 0.1)),
    "a bound on the state": lambda: plate_with_actuators(state_upper=1.99),
    "a nonlinear equation": lambda: plate_with_actuators(reaction=lambda u: 0.1 * u**3),
    "in time, with a bound": lambda: rod(upper=0.97),
    "in time, with a target": lambda: rod(target=0.5, reference=dbc.t),
    "an operator that holds t": lambda: rod(convection={"right": (0.01 * dbc.t, 0)}, target=0.5),
    "a field in time": lambda: rod("square:4", 8, control_on="left", control_norm="h1"),
}


def weighted_misfit(solution):
    readings = details_of(solution).readings
    return np.sqrt(np.mean(readings.sensors.weights * readings.differences**2))


@pytest.mark.parametrize("kind", KINDS)
def test_both_rules(kind):
    problem = KINDS[kind]()
    solution = dbc.solve(problem)
    right = dense(problem, solution.lam)
    assert solution.noise == pytest.approx(np.sqrt(right.squares / (right.count - right.gamma)), rel=1e-6)
    if solution.amplitudes is None:
        assert solution.amplitude_errors is None
    else:
        errors = solution.noise * np.sqrt(abs(right.variances))
        assert solution.amplitude_errors.ravel() == pytest.approx(errors, rel=1e-5, nan_ok=True)
    assert all(dense(problem, factor * solution.lam).score > right.score for factor in (0.9, 1.1))

    noise = 1.2 * solution.noise
    by_discrepancy = dbc.solve(replace(problem, noise=noise))
    assert by_discrepancy.noise == noise and by_discrepancy.lam > solution.lam
    for each in (by_discrepancy, dbc.solve(replace(problem, lam=by_discrepancy.lam))):
        assert weighted_misfit(each) == pytest.approx(noise, rel=1e-5)


@pytest.mark.parametrize(
    "problem",
    [
        lambda: plate("square:40", 15, control_norm="seminorm"),
        lambda: plate("square:40", 15, reference=1, fixed={"left": 1}, control_norm="l2", noise=0.3),
        lambda: plate("square:20", 12, upper=1.8, state_lower=0.3),
        lambda: rod("square:12", 14, control_on="left", control_norm="h1"),
    ],
)
def test_a_subspace_gives_the_choice_of_the_dense_matrices(problem, monkeypatch):
    problem = problem()
    monkeypatch.setattr(linearisation, "FEW", 0)
    monkeypatch.setattr(linearisation, "FEW_WITH_BOUNDS", 0)
    by_subspace = dbc.solve(problem)
    monkeypatch.setattr(linearisation, "STEADY_BLOCKS", 100)
    monkeypatch.setattr(linearisation, "BLOCKS_IN_TIME", 100)
    by_matrices = dbc.solve(problem)
    assert by_subspace.lam != by_matrices.lam
    assert (by_subspace.lam, by_subspace.noise) == pytest.approx(
        (by_matrices.lam, by_matrices.noise), rel=1e-4
    )


@pytest.mark.parametrize("keywords", [{}, {"noise": 0.03}, {"upper": 0.9}])
def test_a_linear_problem_takes_a_few_sweeps_however_many_lam(keywords):
    solution = dbc.solve(rod(**keywords))
    assert len(details_of(solution).choice.lams) > 15 and solution.pde_solves <= 8 * 12


def test_the_choice_does_not_depend_on_the_units():
    problem = plate(control_norm="l2")
    sensors = problem.measurements
    tiny = replace(
        sensors, points=1e-6 * sensors.points, values=1e5 * sensors.values, weights=1e-8 * sensors.weights
    )
    other = dbc.solve(replace(problem, mesh=dbc.read_mesh("square:8", scale=1e-6), measurements=tiny))
    solution = dbc.solve(problem)
    assert (other.lam, other.noise) == pytest.approx((1e-2 * solution.lam, 10 * solution.noise), rel=1e-4)


def test_readings_of_weight_zero_do_not_count():
    problem = plate()
    sensors = problem.measurements
    rows = np.column_stack([sensors.points, sensors.values, sensors.weights])
    padded = replace(problem, measurements=np.vstack([rows, [[0.5, 0.5, 7, 0]] * 9]))
    assert dbc.solve(padded).lam == pytest.approx(dbc.solve(problem).lam, rel=1e-4)


@pytest.mark.parametrize("keywords", [{}, {"state_upper": 1.9}])
@pytest.mark.parametrize("noise, extreme, lam", [(1e-3, "smallest", 1e-9), (10, "largest", 1e9)])
def test_a_noise_out_of_reach_is_refused_with_the_misfit_that_is_in_reach(keywords, noise, extreme, lam):
    problem = plate_with_actuators(**keywords)
    reached = weighted_misfit(dbc.solve(replace(problem, lam=lam)))
    with pytest.raises(dbc.InputError, match=f"noise: .* {extreme} that can be reached is {reached:.4g}"):
        dbc.solve(replace(problem, noise=noise))


def test_a_choice_whose_solves_fail_is_not_converged():
    with pytest.warns(dbc.ConvergenceWarning, match="λ could not be chosen"):
        solution = dbc.solve(plate_with_actuators(reaction=lambda u: 0.1 * u**3), max_iterations=1)
    assert not solution.converged and solution.noise is None and solution.amplitude_errors is None


def test_ctrl_c_during_the_choice(ctrl_c):
    def interrupt(stage):
        if stage == "choosing λ":
            ctrl_c()

    with listening(interrupt), pytest.warns(dbc.ConvergenceWarning):
        assert dbc.solve(rod()).message == "interrupted"


def test_the_studies():
    problem = rod()
    solution = dbc.solve(problem)
    comparison = dbc.compare(problem)
    assert comparison.agree and comparison.mixed.lam == comparison.reduced.lam == solution.lam
    assert comparison.mixed.amplitude_errors == pytest.approx(solution.amplitude_errors)
    swept = dbc.sweep(replace(problem, noise=solution.noise), [solution.lam])
    assert swept[0].amplitude_errors == pytest.approx(solution.amplitude_errors)


def test_what_is_refused():
    mesh = mesh_named("square:8")
    constant = {"actuators": [(["left", "right", "bottom", "top"], 1)], "control_norm": "seminorm"}
    for match, run in {
        "lam: auto needs measurements": lambda: dbc.Problem(mesh, target=1, lam="auto"),
        "noise: is that of the measurements": lambda: dbc.Problem(mesh, target=1, lam=1, noise=1),
        "noise: ": lambda: plate(noise=0),
        "lam: ": lambda: plate(lam="gcv"),
        "zero_net_flux: ": lambda: plate(zero_net_flux=True),
        "measurements: ": lambda: plate(equation="stokes"),
        "lam: a functional needs a number": lambda: dbc.reduced_functional(plate()),
        "lam: auto would give each mesh": lambda: dbc.convergence_study([plate("square:4"), plate()]),
        "measurements: adapt": lambda: dbc.adapt(plate(), max_dofs=500),
        "lam: .* does not measure a constant": lambda: dbc.solve(plate(**constant)),
        "lam: .* no reading depends": lambda: dbc.solve(rod(measurements=[[0, 0.5, 1]])),
        "lam: .* more than 1 reading": lambda: dbc.solve(plate(count=1, control_norm="seminorm")),
    }.items():
        with pytest.raises(dbc.InputError, match=match):
            run()
