import firedrake as fd
import numpy as np
import pytest
from helpers import distance, mesh_named, nodal, problem_on, saddle

import dbc_reduced as dbc
from dbc_reduced.problem import model_of


def test_a_constant_in_the_target_is_free_under_the_seminorm_only():
    def costs(norm):
        return [
            dbc.solve(problem_on(target=lambda x, y, c=c: saddle(x, y) + c, control_norm=norm)).cost
            for c in (0, 10)
        ]

    assert costs("seminorm")[1] == pytest.approx(costs("seminorm")[0], rel=1e-6)
    assert costs("h1")[1] > 100 * costs("h1")[0]


def test_slobodeckij_norm_of_x_on_the_unit_square():
    mesh = mesh_named("square:8")
    x = nodal(mesh, lambda x, y: x)
    functional = dbc.reduced_functional(dbc.Problem(mesh, target=x, lam=2, control_norm="slobodeckij"))
    assert functional(x) == pytest.approx(5 / 3 + 8, rel=1e-8)


def test_slobodeckij_is_refused_beyond_its_limits():
    with pytest.raises(dbc.InputError, match="2D only"):
        problem_on("cube:3", control_norm="slobodeckij")
    with pytest.raises(dbc.InputError, match="at most 4096"):
        problem_on(fd.UnitSquareMesh(2100, 1), control_norm="slobodeckij")


@pytest.mark.parametrize("norm", ["seminorm", "l2", "slobodeckij"])
def test_solve_count_is_nearly_flat_in_h(norm):
    coarse, fine = (
        dbc.solve(problem_on(f"square:{n}", lower=-0.1, control_norm=norm)).pde_solves for n in (16, 64)
    )
    assert fine <= 1.5 * coarse


def test_robin_tends_to_dirichlet_at_order_one():
    dirichlet = dbc.solve(problem_on(control_norm="l2"))
    gaps = [
        distance(dbc.solve(problem_on(control_norm="l2", robin=eps)), dirichlet) for eps in (1e-3, 1e-4, 1e-5)
    ]
    assert -np.diff(np.log10(gaps)) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    "keywords",
    [
        {"control_norm": "slobodeckij"},
        {"control_norm": "l2", "robin": 0.1},
        {"objective": lambda u: (u - 0.2) ** 4 * fd.dx, "lam": 1e-3},
    ],
    ids=["slobodeckij", "robin", "objective"],
)
def test_the_mixed_method_checks_every_formulation(keywords):
    comparison = dbc.compare(problem_on(lower=0.05, source=1.0, fixed={"left": 0.1}, **keywords))
    assert comparison.agree and comparison.differences["adjoint"] < 1e-6, comparison


def test_two_materials_in_series():
    """With u = 0 on the left and g = 1 on the right, the flux 1.6 is the same in both."""
    mesh = mesh_named("square:8")
    conductivity = fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.5, 1, 4)
    problem = problem_on(conductivity=conductivity, control_on="right", fixed={"left": 0}, lower=1, upper=1)
    exact = nodal(mesh, lambda x, y: np.minimum(1.6 * x, 0.6 + 0.4 * x))
    for method in ("reduced", "mixed"):
        assert dbc.solve(problem, method=method).state.dat.data_ro == pytest.approx(exact.dat.data_ro)


@pytest.mark.parametrize(
    ("make", "degree"),
    [
        (lambda: dbc.read_mesh("square:4"), 2),
        (lambda: dbc.read_mesh("cube:3"), 1),
        (lambda: fd.UnitSquareMesh(6, 6, quadrilateral=True), 1),
    ],
    ids=["degree 2", "tetrahedra", "quadrilaterals"],
)
def test_all_features_together_agree_with_the_mixed_method(make, degree):
    mesh = make()
    x = fd.SpatialCoordinate(mesh)
    problem = problem_on(
        mesh,
        lower=-0.2,
        source=1.0,
        degree=degree,
        control_on=["bottom", 2],
        fixed={"left": 0.1},
        observe=x[1] < 0.5,
        conductivity=1 + x[0],
    )
    comparison = dbc.compare(problem)
    assert comparison.agree and comparison.differences["adjoint"] < 1e-6, comparison


def test_controlled_faces_of_hexahedra():
    """They have no trace element, so their indicator is made in another way."""
    mesh = fd.UnitCubeMesh(2, 2, 2, hexahedral=True)
    controlled = model_of(problem_on(mesh, control_on="top,left")).equation.boundary.controlled
    assert fd.assemble(controlled * fd.SpatialCoordinate(mesh)[2] * fd.ds) == pytest.approx(1.5)
