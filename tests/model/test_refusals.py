"""What a combination cannot do is refused, with the name of the keyword."""

import firedrake as fd
import pytest
from firedrake import dx, grad, inner
from helpers import mesh_named, problem_on

import dbc_reduced as dbc


def laplace(u, v):
    return inner(grad(u), grad(v)) * dx


STOKES = {"equation": "stokes", "target": (1, 2)}
OWN = {"equation": laplace}
WEAK = [{"discretisation": name, "control_norm": "l2"} for name in ("raviart-thomas", "interior-penalty")]
VALUES = {
    "advection": (1, 0),
    "conductivity": 2,
    "control_on": "left",
    "direction": (1, 0),
    "fixed": {"left": 0},
    "measurements": [[0.5, 0.5, 1]],
    "objective": "dissipation",
    "observe": 1,
    "reaction": lambda u: u,
    "robin": 0.1,
    "source": 1,
    "state_lower": 0,
    "state_upper": 1,
    "supg": True,
    "viscosity": 1,
}
SCALAR_ONLY = ["measurements", "state_lower", "state_upper"]
REFUSED = [
    ({}, ["viscosity", "direction", "supg", "objective"]),
    (STOKES, ["advection", "conductivity", "reaction", "robin", "supg", *SCALAR_ONLY]),
    (OWN, ["advection", "conductivity", "reaction", "robin", "source", "supg", "viscosity", "direction"]),
    (OWN | {"target": (1, 2)}, SCALAR_ONLY),
    *((weak, [name for name in VALUES if name != "source"]) for weak in WEAK),
]


@pytest.mark.parametrize(("base", "keyword"), [(base, name) for base, names in REFUSED for name in names])
def test_a_keyword_that_does_not_apply(base, keyword):
    with pytest.raises(dbc.InputError, match=f"^{keyword}: .*(does not go with|needs|there is none)"):
        problem_on(**base | {keyword: VALUES[keyword]})


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"equation": "navier_stokes"}, "equation: .*did you mean 'navier-stokes'"),
        ({"equation": "stokes"}, "target: must be a vector of 2"),
        (STOKES | {"degree": 1}, "degree: .*2 or 3"),
        (STOKES | {"viscosity": 0}, "viscosity: "),
        (STOKES | {"direction": (0, 0)}, "direction: vanishes"),
        (STOKES | WEAK[0], "discretisation: .*poisson only"),
        ({"advection": 3}, "advection: must be a vector of 2"),
        ({"reaction": 30}, "reaction: expected a function of u"),
        ({"reaction": lambda u: 30}, "reaction: does not hold u"),
        ({"equation": lambda u, v: laplace(u, v) == v * dx}, "equation: .*without =="),
        ({"equation": lambda u, v: inner(grad(u), grad(v))}, "equation: must return the residual"),
        ({"equation": lambda u, v: v * dx}, "equation: does not depend on the state"),
        ({"equation": lambda u, v: u * v * v * dx}, "equation: .*linear in v"),
        ({"equation": lambda u, v: laplace(fd.sym(grad(u)), v)}, "equation: .*the shape of the target"),
        *((weak | {"control_norm": "h1"}, "discretisation: .*needs the control norm l2") for weak in WEAK),
        *((weak | {"degree": 2}, "degree: .*lowest order only") for weak in WEAK),
        (WEAK[1] | {"mesh": "cube:2"}, "discretisation: .*needs straight triangles"),
    ],
)
def test_a_value_that_cannot_be_used(keywords, message):
    with pytest.raises(dbc.InputError, match=f"^{message}"):
        problem_on(**keywords)


@pytest.mark.parametrize(
    "keywords",
    [STOKES, OWN, *({name: VALUES[name]} for name in ("advection", "reaction", *SCALAR_ONLY))],
    ids=lambda keywords: next(iter(keywords)),
)
def test_adapt_names_what_its_estimate_does_not_cover(keywords):
    with pytest.raises(dbc.InputError, match=f"^{next(iter(keywords))}: adapt"):
        dbc.adapt(problem_on(**keywords))


@pytest.mark.parametrize("weak", WEAK, ids=lambda weak: weak["discretisation"])
def test_a_study_refuses_a_state_outside_h1(weak):
    with pytest.raises(dbc.InputError, match="^discretisation: .*H1"):
        dbc.convergence_study(problem_on(mesh_named(f"square:{n}"), **weak) for n in (4, 8))


def test_only_a_flow_has_a_force_and_a_pressure():
    solution = dbc.solve(problem_on())
    assert solution.pressure is None
    with pytest.raises(dbc.InputError, match="^force: needs a flow"):
        solution.force("left")
