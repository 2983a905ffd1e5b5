"""Problems in 1D, against their exact solutions."""

import firedrake as fd
import meshio
import numpy as np
import pytest
from helpers import mesh_named, python
from numpy.polynomial import Polynomial

import dbc_reduced as dbc

LAM = 0.05
LENGTH = 2
X = Polynomial([0, 1])
ENDS = (1 - X / LENGTH, X / LENGTH)  # the states of g = (1, 0) and g = (0, 1)
METHODS = ["reduced", "mixed"]


@pytest.fixture(scope="module")
def rod():
    return dbc.read_mesh("interval:8", scale=LENGTH)


def integral(polynomial, start=0):
    return polynomial.integ(lbnd=start)(LENGTH)


def optimum(states, rest, regularisation, start=0):
    """The g that minimises ½ ∫ (Σ gₖ statesₖ + rest)² + λ/2 g·Rg, from `start` to the right end."""
    gram = np.array([[integral(a * b, start) for a in states] for b in states])
    return np.linalg.solve(gram + LAM * regularisation, [-integral(a * rest, start) for a in states])


def ends_of(solution):
    mesh = solution.state.function_space().mesh()
    return [fd.assemble(solution.control * fd.ds(end, domain=mesh)) for end in (1, 2)]


def solved(mesh, method, **keywords):
    solution = dbc.solve(dbc.Problem(mesh, lam=LAM, **keywords), method=method)
    assert solution.converged
    return solution


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("norm", "degree"), [("l2", 1), ("seminorm", 2), ("h1", 3)])
def test_each_norm_and_degree_gives_the_exact_control(rod, method, norm, degree):
    [x] = fd.SpatialCoordinate(rod)
    stiffness = np.array([[1, -1], [-1, 1]]) / LENGTH
    mass = np.array([[2, 1], [1, 2]]) * LENGTH / 6
    regularisation = {"l2": np.eye(2), "seminorm": stiffness, "h1": stiffness + mass}[norm]
    source = 0 if degree == 1 else 2
    solution = solved(rod, method, target=x**2, source=source, control_norm=norm, degree=degree)
    rest = source / 2 * X * (LENGTH - X) - X**2
    assert ends_of(solution) == pytest.approx(optimum(ENDS, rest, regularisation), rel=1e-8)
    assert solution.summary()["control_on"] == ["left", "right"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("keywords", "state", "rest"),
    [
        ({"fixed": {"left": 3}}, ENDS[1], 3 * ENDS[0]),
        ({"flux": {"left": 3}}, X**0, 3 * (LENGTH - X)),
        ({"convection": {"left": (2, 5)}}, (1 + 2 * X) / 5, 2 * (LENGTH - X)),
        ({"fixed": {"left": 0}, "robin": 0.5}, X / (LENGTH + 0.5), 0 * X),
    ],
    ids=["fixed", "flux", "convection", "robin"],
)
def test_conditions_at_the_ends(rod, method, keywords, state, rest):
    solution = solved(rod, method, target=1, control_norm="l2", **keywords)
    assert ends_of(solution)[1:] == pytest.approx(optimum([state], rest - 1, np.eye(1)), rel=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_an_actuator_on_both_ends(rod, method):
    [x] = fd.SpatialCoordinate(rod)
    solution = solved(rod, method, target=1, control_norm="l2", actuators=[(["left", "right"], 1 + x)])
    assert solution.amplitudes == pytest.approx(optimum([1 + X], -(X**0), np.array([[1 + 9]])), rel=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_two_layers_of_a_users_own_mesh(method):
    """The flux is the same in both. So the right layer, with κ = 3, has u = g (x + 2)/4."""
    plain = fd.IntervalMesh(4, LENGTH)
    [x] = fd.SpatialCoordinate(plain)
    cells = fd.FunctionSpace(plain, "DG", 0)
    layers = [fd.Function(cells).interpolate(fd.conditional(inside, 1, 0)) for inside in (x < 1, x > 1)]
    mesh = fd.RelabeledMesh(plain, layers, [1, 2])
    keywords = {"conductivity": {1: 1, 2: 3}, "observe": 2, "fixed": {"left": 0}}
    solution = solved(mesh, method, target=1, control_norm="l2", **keywords)
    assert ends_of(solution)[1:] == pytest.approx(
        optimum([(X + 2) / 4], -(X**0), np.eye(1), start=1), rel=1e-8
    )


@pytest.mark.parametrize("method", METHODS)
def test_the_least_cooling_under_a_limit(rod, method):
    """u = g + x(2 − x) is hottest in the middle."""
    solution = solved(rod, method, source=2, state_upper=0.25, control_norm="l2")
    assert ends_of(solution) == pytest.approx([-0.75, -0.75], rel=1e-7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "text",
    [
        None,
        "x,value\n0.3,1\n1.7,2\n2,4\n",
        "Rod no. 2\nSensor;X [m];T (K)\nA;0,3;1\nB;1,7;2\nC;2;4\n",
        "x value\nm K\n0.3 1\n1.7 2\n2 4\n",
        "x,value\n0.3,1\nsecond run on day 2\n1.7,2\n2,4\n",
        "x,y,z,value\n0.3,0,0,1\n1.7,0,0,2\n2,0,0,4\n",
    ],
)
def test_sensors_have_one_coordinate(rod, method, text, tmp_path):
    measurements = [(0.3, 1), (1.7, 2), (2, 4)]
    x, values = np.transpose(measurements)
    if text is not None:
        measurements = tmp_path / "rod.csv"
        measurements.write_text(text)
    rows = np.column_stack([end(x) for end in ENDS])
    expected = np.linalg.solve(rows.T @ rows + LAM * np.eye(2), rows.T @ values)
    solution = solved(rod, method, measurements=measurements, control_norm="l2")
    assert ends_of(solution) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"equation": "stokes"}, "equation: a flow needs a mesh in 2D or 3D"),
        ({"control_norm": "slobodeckij"}, "control_norm: slobodeckij is offered in 2D only"),
        ({"discretisation": "raviart-thomas"}, "discretisation: raviart-thomas needs straight triangles"),
        ({"discretisation": "interior-penalty"}, "discretisation: interior-penalty needs straight triangles"),
        ({"measurements": [(2.01, 1)]}, r"row 1, at \(2.01\), lies outside"),
        ({"measurements": {"x": [1], "y": [0.5], "value": [1]}}, "y is 0.5, but the mesh is 1D"),
        ({"measurements": {"x": [1], "y": [0.5]}}, "no column value"),
        ({"measurements": [(1, 0, 1, 1)]}, r"\(x, value\) or \(x, value, weight\) on a 1D mesh"),
    ],
)
def test_what_cannot_work_in_1d_is_refused(rod, keywords, cause):
    with pytest.raises(dbc.InputError, match=cause):
        dbc.Problem(rod, **{"target": 0, "lam": 1, "control_norm": "l2"} | keywords)


def test_a_curve_and_a_file_of_lines_are_refused(tmp_path):
    line = mesh_named("interval:2")
    [x] = fd.SpatialCoordinate(line)
    points = fd.Function(fd.VectorFunctionSpace(line, "CG", 1, dim=2)).interpolate(fd.as_vector([x, x**2]))
    with pytest.raises(dbc.InputError, match="1D cells in 2D space"):
        dbc.Problem(fd.Mesh(points), target=0, lam=1)
    meshio.write_points_cells(
        tmp_path / "rod.vtu", np.outer(range(3), [1.0, 0, 0]), [("line", [[0, 1], [1, 2]])]
    )
    with pytest.raises(dbc.InputError, match="a 1D mesh is not read from a file; use interval:N"):
        dbc.read_mesh(tmp_path / "rod.vtu")


def test_an_interval_beyond_the_memory_is_refused():
    with pytest.raises(dbc.InputError, match="too large"):
        dbc.read_mesh("interval:100000000000")


@pytest.mark.parametrize("degree", [1, 2])
def test_the_orders_of_convergence_with_advection(degree):
    """−u″ + u′ = 0 with u(0) = 0 has the solutions g·s, for s = (eˣ − 1)/(e − 1)."""
    e = np.e
    g = (e - 2) / (e - 1) / ((e**2 / 2 - 2 * e + 2.5) / (e - 1) ** 2 + LAM)
    keywords = {"target": 1, "lam": LAM, "advection": 1, "fixed": {"left": 0}, "control_norm": "l2"}
    problems = [dbc.Problem(mesh_named(f"interval:{n}"), degree=degree, **keywords) for n in (8, 16)]
    study = dbc.convergence_study(
        problems, exact=lambda mesh: g * (fd.exp(fd.SpatialCoordinate(mesh)[0]) - 1) / (e - 1)
    )
    assert study.orders["l2"][-1] == pytest.approx(degree + 1, abs=0.05)
    assert study.orders["h1"][-1] == pytest.approx(degree, abs=0.05)


def test_a_saved_solution_starts_a_solve_on_another_mesh(rod, tmp_path):
    [x] = fd.SpatialCoordinate(rod)
    solution = solved(rod, "reduced", target=x**2)
    solution.save(tmp_path / "rod.h5")
    loaded = dbc.load(tmp_path / "rod.h5")
    assert ends_of(loaded) == ends_of(solution)
    other = dbc.read_mesh("interval:5", scale=LENGTH)
    again = dbc.solve(dbc.Problem(other, target=fd.SpatialCoordinate(other)[0] ** 2, lam=LAM), initial=loaded)
    assert again.history[0].cost == pytest.approx(solution.cost, rel=1e-10)


def test_two_ranks_write_the_exact_control(tmp_path):
    options = f"--mesh interval:6 --target x --lam {LAM} --control-norm l2 --degree 3 --observe x>0.5"
    run = python("-m", "dbc_reduced", "solve", *options.split(), "--out", tmp_path, ranks=2)
    assert run.returncode == 0, run.stderr
    gram = np.array([[1, 2], [2, 7]]) / 24  # of 1 − x and x, on (½, 1)
    left, right = np.linalg.solve(gram + LAM * np.eye(2), gram[1])
    table = np.genfromtxt(tmp_path / "control.csv", delimiter=",", names=True)
    assert table["x"].tolist() == [0, 1]
    assert table["control"] == pytest.approx([left, right], rel=1e-8)
    fields = meshio.read(tmp_path / "fields.vtu")
    x = fields.points[:, 0]
    lengths = np.diff(x[fields.cells_dict["line"]])
    assert len(lengths) == 18
    assert lengths.min() > 0
    assert lengths.sum() == pytest.approx(1)
    assert fields.point_data["state"] == pytest.approx(left * (1 - x) + right * x, rel=1e-8)
