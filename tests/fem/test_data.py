"""Data that jump, have gaps or are undefined in places."""

import dataclasses

import firedrake as fd
import numpy as np
import pytest
from helpers import ROOT, boundary_nodes, distance, mesh_named, nodal, problem_on, python, saddle

import dbc_reduced as dbc

MESH = mesh_named("square:8")
X, Y = fd.SpatialCoordinate(MESH)
MEASURED = ROOT / "tests/data/inputs/measured.vtu"


def steps(sign=1):
    cells = fd.Function(fd.FunctionSpace(MESH, "DG", 0))
    return cells.interpolate(sign * 0.3 * (fd.conditional(X >= 0.5, 1, 0) + fd.conditional(Y >= 0.5, 1, 0)))


@pytest.mark.parametrize(("name", "sign"), [("lower", 1), ("upper", -1), ("state_lower", 1)])
def test_a_bound_that_jumps_at_a_node_holds_with_its_tighter_value(name, sign):
    tighter = nodal(MESH, lambda x, y: sign * (0.3 * (x >= 0.5) + 0.3 * (y >= 0.5)))
    jumping, exact = (
        dbc.solve(problem_on(**{name: bound}), method="mixed") for bound in (steps(sign), tighter)
    )
    assert distance(jumping, exact) < 1e-12


def test_a_fixed_value_that_jumps_at_a_node_takes_the_middle():
    state = dbc.solve(problem_on(fixed={"bottom": steps()})).state.dat.data_ro
    x, y = MESH.coordinates.dat.data_ro.T
    assert state[y == 0] == pytest.approx(0.15 + 0.15 * np.sign(x[y == 0] - 0.5))


def test_a_component_and_a_symbolic_interpolation_serve_as_data():
    both = fd.Function(fd.VectorFunctionSpace(MESH, "CG", 1))
    both.dat.data[:, 1] = (target := nodal(MESH, saddle)).dat.data_ro
    mixed = fd.Function(target.function_space() * target.function_space())
    mixed.sub(1).assign(target)
    symbolic = fd.interpolate(X * (1 - Y) - 0.35, target.function_space())
    costs = [
        dbc.solve(dbc.Problem(MESH, target=d, lam=1e-2)).cost
        for d in (both.sub(1), mixed.sub(1), symbolic, 1 * symbolic + 0)
    ]
    assert costs == pytest.approx([dbc.solve(problem_on()).cost] * 4, rel=1e-12)


def test_abs_of_abs():
    assert abs(abs(X - 0.5))((0.2, 0)) == pytest.approx(0.3)
    early = "import firedrake as fd; m = fd.UnitSquareMesh(1, 1); t = abs(abs(fd.SpatialCoordinate(m)[0]))"
    run = python("-c", f"{early}; import dbc_reduced as dbc; dbc.Problem(m, target=t, lam=1)")
    assert "target: holds abs(abs(...))" in run.stderr


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--target sqrt(x-0.4)^2", "square root of a negative"),
        ("--target exp(log(x-0.4))", "logarithm of a negative"),
        ("--target sin(asin(2*x))", "asin or acos"),
        ("--target ((x-0.4)^0.5)^2", "fractional power"),
        ("--target 1 --lower sqrt(x-0.4)^2", "--lower: is NaN"),
        ("--target 1 --source sqrt(x-0.4)^2", "--source: is NaN"),
        ("--target sqrt((x-0.1)*(x-0.2))^2", "inside a cell"),
    ],
)
def test_an_undefined_value_is_refused_even_if_the_compiler_would_hide_it(cli, options, cause):
    run = cli(f"solve --mesh square:2 --lam 1 {options}")
    assert run.status == 2 and cause in run.err


def test_a_branch_that_is_not_taken_may_be_undefined(cli):
    costs = [
        cli("solve --mesh square:2 --lam 1 --json --target", target).json["cost"]
        for target in ("where(x > 0.5, sqrt(x-0.5)^2, 0)", "max(x-0.5, 0)")
    ]
    assert costs[0] == pytest.approx(costs[1])


@pytest.mark.parametrize("observe", ["", "--observe x<1.6"])
def test_a_gap_in_the_observed_part_is_refused(cli, observe):
    run = cli(f"solve --lam 1 --target field:gaps {observe} --mesh", MEASURED)
    assert run.status == 2 and "--target: is NaN" in run.err


@pytest.mark.parametrize("name", ["Temperature (K)", "T-meas", "Température"])
def test_a_field_in_quotes(cli, name):
    alone, doubled = (
        cli("solve --lam 1 --json --mesh", MEASURED, "--target", text).json["cost"]
        for text in (f"field:{name}", f'2*field:"{name}"')
    )
    assert doubled == pytest.approx(4 * alone)


def test_a_mesh_that_moves_after_the_problem_is_posed():
    mesh = dbc.read_mesh("square:4")
    x = fd.SpatialCoordinate(mesh)[0]
    problem = dbc.Problem(mesh, target=x, lower=x - 0.5, lam=1)
    mesh.coordinates.dat.data[:] *= 3
    solution = dbc.solve(problem)
    assert distance(solution, dbc.solve(dataclasses.replace(problem))) < 1e-12
    assert solution.state.dat.data_ro[boundary_nodes(solution)].max() >= 2.5


def test_another_number_in_an_expression_compiles_no_kernel(cli, monkeypatch):
    from firedrake import tsfc_interface
    from pyop2 import global_kernel

    def solve(a, b, c):
        data = f"--target {a}*x*({b}-y)-{c}+sin({b}*x) --lower where(x<{c},{a},-{b})-3 --source {a}*y+{b}*x"
        more = f"--conductivity 4+{c}*x --advection {a},{b} --reaction {c}*u^3+{b}*u --fixed left={a}*y"
        assert cli(f"solve --mesh square:4 --lam {c} {data} {more}").status == 0

    solve(2, 1, 0.35)
    compiled = []
    for module, name in ((tsfc_interface, "tsfc_compile_form"), (global_kernel, "load")):
        original = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, f=original, **k: compiled.append(a) or f(*a, **k))
    for numbers in ((0, 3, 1), (1, 1, 0.2), (-1.5, 0.25, 2)):
        solve(*numbers)
    assert compiled == []
    cli("solve --mesh square:4 --lam 1 --target x^17*y^9")
    assert compiled


def test_data_may_hold_a_derivative_by_a_variable():
    x = fd.variable(X)
    by_ufl, by_hand = (
        dbc.solve(dbc.Problem(MESH, target=datum, source=datum, lam=1))
        for datum in (fd.diff(x**2 * Y, x), 2 * X * Y)
    )
    assert by_ufl.cost == pytest.approx(by_hand.cost, rel=1e-10)
