import math

import numpy as np
import pytest
from helpers import mesh_named
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import dbc_reduced as dbc
from dbc_reduced.io.expressions import parse_expression

X = 0.3
Y = 0.8


def value(text):
    datum = parse_expression("target", text, mesh_named("square:2"))
    return datum if isinstance(datum, float) else float(datum((X, Y)))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2 + 2**-1", -(X**2) + 0.5),
        ("2^3^2", 512),
        ("−x × 1e−2", -X * 1e-2),
        ("x² + Y³", X**2 + Y**3),
        ("SIN(π*x) + ln(e)", math.sin(math.pi * X) + 1),
        ("r*cos(theta)", X),
        ("max(x, y, 0.5) - min(0,1)", Y),
        ("1 + 9*(x<0.5)", 10),
        ("0 < x < 0.2", 0),
        ("x<0.5 & y>0.5", 1),
        ("not x<0.5 or y≥0.9", 0),
        ("where(x<0,5,1)", 1),
        ("2 if x < y else 3", 2),
        (" .5 + 007 + 1.", 8.5),
        ("-inf", -math.inf),
        ("0*x + y^0", 1),
        ("abs(abs(x-0.5))", 0.2),
        ("2^x²", 2 ** (X**2)),
        ("+".join(["x"] * 500), 500 * X),
    ],
    ids=lambda case: str(case)[:25],
)
def test_as_people_type_them(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1+2x", r"character 4 .*write 2\*x"),
        ("2(x+1)", r"write 2\*\("),
        ("x(1-y)", r"write x\*\("),
        ("xy", r"write x\*y"),
        ("x-0,35", r"character 4 .*write 0\.35"),
        ("max(x, 0,35)", r"write 0\.35"),
        ("sinn(x)", "did you mean 'sin'"),
        ("sin(x, y)", "takes 1"),
        ("(x+1", "character 1 .*bracket"),
        ("x+", "ends too early"),
        ("x=1", "=="),
        ("x²^3", "power of a power is ambiguous"),
        ("x²³", "power of a power is ambiguous"),
        ("u", "reaction only"),
        ("z", "2D mesh"),
        ("", "empty"),
        ("x/0", "undefined"),
        ("sqrt(-1)", "undefined"),
        ("(-8)^0.5", "undefined"),
        ("1e999", "too large"),
        ("9**9**9**9", "limit is 1000"),
        ("x+" * 6000 + "x", "limit is 10000"),
        ("sin(" * 60 + "x" + ")" * 60, "too deeply"),
        ("(" * 1000 + "x" + ")" * 1000, "too deeply"),
        ("-" * 9000 + "x", "too deeply"),
        ("__import__('os')", "unexpected"),
        ("x.real", "unexpected"),
        ("field:T", "no scalar point data 'T'"),
    ],
    ids=lambda case: case[:25],
)
def test_mistakes_show_the_place_and_the_fix(text, cause):
    with pytest.raises(dbc.InputError, match=f"^target: .*{cause}"):
        value(text)


def _larger(formulas):
    def combine(sign, function):
        return st.tuples(formulas, formulas).map(
            lambda p: (sign.format(p[0][0], p[1][0]), function(p[0][1], p[1][1]))
        )

    def apply(name, function):
        return formulas.map(lambda p: (name.format(p[0]), function(p[1])))

    return st.one_of(
        combine("({} + {})", np.add),
        combine("({} - {})", np.subtract),
        combine("({}*{})", np.multiply),
        combine("({}/(2 + sin({})))", lambda a, b: a / (2 + np.sin(b))),
        combine("max({}, {})", np.maximum),
        combine("min({}, {})", np.minimum),
        combine("({} < {} + 0.0123)", lambda a, b: float(a < b + 0.0123)),
        apply("(-{}^2)", lambda a: -np.square(a)),
        apply("cos({})", np.cos),
        apply("atan({})", np.arctan),
        apply("sqrt(1 + abs({}))", lambda a: np.sqrt(1 + abs(a))),
    )


LEAVES = st.sampled_from([("x", X), ("y", Y), ("pi", np.pi), ("r", np.hypot(X, Y)), ("2", 2.0), ("0", 0.0)])


@settings(max_examples=300)
@given(st.recursive(LEAVES, _larger, max_leaves=10))
def test_agrees_with_numpy(formula):
    text, expected = formula
    assume(abs(expected) < 1e6)
    assert value(text) == pytest.approx(expected, rel=1e-9, abs=1e-9)


@settings(max_examples=500)
@given(
    st.lists(
        st.sampled_from([*"xy012.,()+-*/^<>=&| e²", "sin", "max", "inf", " if ", " else ", "not "]),
        max_size=9,
    )
)
def test_any_text_gives_a_datum_or_an_input_error(pieces):
    try:
        datum = parse_expression("target", "".join(pieces), mesh_named("square:2"))
    except dbc.InputError as error:
        assert error.subject == "target"
    else:
        assert isinstance(datum, float) or datum.ufl_shape == ()
