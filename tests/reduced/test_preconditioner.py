"""The two models of the Hessian that take no PDE solve, against the Hessian itself."""

import firedrake as fd
import numpy as np
import pytest
from helpers import mesh_named, moved, nodal, problem_on
from scipy import linalg, sparse

from dbc_reduced.fem.tape import private_tape
from dbc_reduced.problem import model_of
from dbc_reduced.reduced import lower_model
from dbc_reduced.reduced.functional import ReducedCost
from dbc_reduced.reduced.layer import Layer
from dbc_reduced.reduced.preconditioner.spectrum import Spectrum


def with_hessian(problem):
    model = model_of(problem)
    functional, x = ReducedCost(model, {}, (), 1e-8), np.zeros(len(model.control.lower))
    hessian = np.array([functional.hessian_action(x, {}, unit) for unit in np.eye(len(x))])
    return functional, x, (hessian + hessian.T) / 2


def test_a_symbol_is_applied_within_a_factor_of_two():
    n, step = 128, 2 * np.pi / 128
    laplacian = sparse.csr_array(linalg.circulant(np.r_[2, -1, np.zeros(n - 3), -1]) / step)
    operator = Spectrum(laplacian, np.full(n, step), np.full(n, 0.5), np.zeros(n, int)).operator(lambda k: k)
    for mode in (1, 5, 20, 64):
        wave, k = np.cos(mode * step * np.arange(n)), 2 * np.sin(mode * step / 2) / step
        assert 0.5 < wave @ operator(wave) / (wave @ wave) / k < 2


@pytest.mark.parametrize("lam", [1, 1e-6])
@private_tape()
def test_the_preconditioner_is_close_to_the_hessian(lam):
    functional, x, hessian = with_hessian(problem_on("square:16", lam=lam))
    values = linalg.eigvalsh(hessian, functional.preconditioner(x, True).matrix(True))
    assert values[-1] / values[0] < 15


def jump():
    return nodal(mesh_named("square:8"), lambda x, y: np.where(x < 0.4, 1e3, 1.0))


CASES = {
    "paper": lambda: {},
    "seminorm and sensors": lambda: {
        "control_norm": "seminorm",
        "target": None,
        "measurements": [[0.4, 0.5, 1]],
    },
    "conductivity": lambda: {"conductivity": jump(), "control_on": "left,top", "fixed": {"right": 1}},
    "reaction": lambda: {"reaction": lambda u: 1000 * u, "degree": 2, "mesh": "square:4"},
    "robin": lambda: {"robin": 0.1, "control_norm": "l2"},
    "direction": lambda: {"mesh": "square:4", "equation": "stokes", "target": 0.0, "direction": (0.3, 1.0)},
}


@pytest.mark.parametrize("whole", [True, False])
@pytest.mark.parametrize("name", CASES)
@private_tape()
def test_the_lower_model_lies_below_the_hessian(name, whole, monkeypatch):
    monkeypatch.setitem(lower_model.WHOLE_MESH_NODES, 2, 10**6 if whole else 0)
    functional, x, hessian = with_hessian(problem_on(**CASES[name]()))
    lower = functional.lower_model()
    assert len(lower.nullspace) == ("seminorm" in name)
    across = linalg.null_space(lower.nullspace) if len(lower.nullspace) else np.eye(len(x))
    inverse = across.T @ lower.solve(across.T).T
    assert linalg.eigvalsh(inverse, across.T @ np.linalg.solve(hessian, across))[0] >= 1 - 1e-9


@pytest.mark.parametrize(
    ("mesh", "degree"),
    [
        (lambda: moved(fd.UnitSquareMesh(3, 3), lambda x, y: (x * x, y + x)), 2),
        (lambda: moved(fd.UnitSquareMesh(3, 3, quadrilateral=True), lambda x, y: (x * (1 + y), y)), 1),
        (lambda: mesh_named("cube:3"), 1),
    ],
    ids=["triangles", "quadrilaterals", "tetrahedra"],
)
def test_the_layers_matrices_are_firedrakes(mesh, degree):
    model = model_of(problem_on(mesh(), 1.0, degree=degree))
    layer = Layer(model, None)
    for ours, theirs in ((layer.mass, model.matrices.mass), (layer.stiffness, model.matrices.stiffness)):
        assert ours.toarray() == pytest.approx(layer.restricted(theirs.matrix).toarray(), abs=1e-12)
