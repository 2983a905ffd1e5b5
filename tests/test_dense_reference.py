"""The dense reference solver, against optima from other solvers and against exact ones."""

import firedrake as fd
import numpy as np
import pytest
from dense_elements import REAL
from dense_reference import DenseProblem, Linearisation, NoMinimum, Undetermined, optimum, quadratic_programme
from helpers import mesh_named, problem_on
from reference_values import CASES
from scipy.optimize import nnls

import dbc_reduced as dbc
from dbc_reduced.io.expressions import parse_expression

FORMULAS = [
    "target",
    "source",
    "conductivity",
    "advection",
    "direction",
    "lower",
    "upper",
    "state_lower",
    "state_upper",
]


def is_covered(options):
    uncovered = "discretisation" in options or "observe" in options or "end-time" in options
    return not uncovered and options.get("control-norm") != "slobodeckij"


def problem_of(options):
    keywords = {name.replace("-", "_"): value for name, value in options.items()}
    mesh = mesh_named(keywords.pop("mesh"))
    if "scale" in options:
        mesh = dbc.read_mesh(options["mesh"], scale=tuple(map(float, keywords.pop("scale").split(","))))

    def parse(text, state=None):
        return parse_expression("formula", text, mesh, vector=True, state=state)

    keywords |= {name: float(keywords[name]) for name in ("lam", "robin", "viscosity") if name in keywords}
    keywords |= {name: parse(keywords[name]) for name in FORMULAS if name in keywords}
    if "reaction" in options:
        keywords["reaction"] = lambda u: parse(options["reaction"], u)
    if options.get("reference", "fixed") != "fixed":
        keywords["reference"] = parse(options["reference"])

    def by_part(entries):
        return [(tags, parse(text)) for tags, text in (entry.split("=") for entry in entries)]

    keywords |= {
        name: dict(by_part(options[name])) for name in ("fixed", "convection", "flux") if name in options
    }
    if "actuator" in options:
        keywords["actuators"] = by_part(keywords.pop("actuator"))
    return dbc.Problem(mesh, **keywords)


@pytest.mark.parametrize(
    "name", [name for name, case in CASES.items() if is_covered(case["options"]) and "or" not in case]
)
def test_it_matches_the_reference_values(name):
    options = dict(CASES[name]["options"])
    if options["lam"] == "auto":  # the dense solver does not choose
        options["lam"] = CASES[name]["expected"]["lam"]
        options.pop("noise", None)
    reference = optimum(problem_of(options))
    assert reference.cost == pytest.approx(CASES[name]["expected"]["cost"], rel=1e-8, abs=0)
    assert reference.state_h1 == pytest.approx(CASES[name]["expected"]["state_h1"], rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("mesh", "degree"), [("square:3", 1), ("square:3", 2), ("square:2", 3), ("cube:2", 2)]
)
def test_a_constant_target_gives_its_exact_optimum(mesh, degree):
    reference = optimum(problem_on(mesh, target=3.0, lam=0.5, degree=degree))
    assert abs(reference.state - 2).max() < 1e-15
    assert reference.error(fd.Function(reference.dense.space).assign(2.002)) == pytest.approx(1e-3)


def test_it_says_when_rounding_decides():
    """The control moves the sensor by about 1e-18 of itself, and constants cost nothing."""
    keywords = {"reaction": lambda u: 3e3 * u, "control_norm": "seminorm", "measurements": [[0.5, 0.5, 1]]}
    with pytest.raises(Undetermined):
        optimum(problem_on("square:24", target=None, lam=1, **keywords))


def test_it_refuses_negative_curvature_unless_bounds_block_it():
    """At g = 0, a control of either sign raises the state towards the target at second order."""
    mesh = mesh_named("square:4")
    problem = dbc.Problem(mesh, target=5.0, lam=1e-3, reaction=lambda u: -20 * u**2, lower=-1, upper=1)
    dense = DenseProblem(problem)
    model = Linearisation(dense, np.zeros(dense.space.dim(), dtype=REAL))
    x = np.zeros(dense.prolongation.shape[1], dtype=REAL)
    constraints = dense.constraints(x, model.w, model.sensitivities)
    hessian = model.hessian(constraints, np.zeros_like(constraints.slack))
    with pytest.raises(NoMinimum):
        model.orthonormal_basis(hessian, constraints.rows[:0])
    assert model.orthonormal_basis(hessian, constraints.rows[: len(x)]).shape == hessian.shape


@pytest.mark.parametrize("seed", range(10))
def test_the_quadratic_programme_from_any_multipliers(seed):
    """With no slack, the multipliers solve a non-negative least-squares problem."""
    random = np.random.default_rng(seed)
    normals = random.normal(size=(10, 8))
    gradient = random.normal(size=8)
    start = np.where(np.arange(10) < seed % 5, random.random(10), 0).astype(REAL)
    zeros = np.zeros(10, dtype=REAL)
    y, _ = quadratic_programme(gradient - start @ normals, normals.astype(REAL), zeros, zeros, start)
    assert y.astype(float) == pytest.approx(nnls(normals.T, gradient)[0] @ normals - gradient, abs=1e-12)
