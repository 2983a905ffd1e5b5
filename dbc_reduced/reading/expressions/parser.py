"""A syntax tree to a datum: a number or a UFL expression."""

import ast
import math
import operator
from functools import reduce

import firedrake as fd
import ufl
from ufl.core.expr import Expr

from ...domain.data import Datum, with_shape
from ...errors import InputError, suggestion
from ..meshes.reading import read_field
from .functions import FUNCTIONS, as_condition, as_number, either, operand, where
from .syntax import Syntax

MAX_DEPTH = 50
MAX_POWER = 1000
QUOTES = "\"'“”„"

CONSTANTS = {"pi": math.pi, "e": math.e, "inf": math.inf, "infinity": math.inf}
_COMPARISONS = {
    ast.Lt: either(operator.lt, ufl.lt),
    ast.LtE: either(operator.le, ufl.le),
    ast.Gt: either(operator.gt, ufl.gt),
    ast.GtE: either(operator.ge, ufl.ge),
    ast.Eq: either(operator.eq, ufl.eq),
    ast.NotEq: either(operator.ne, ufl.ne),
}
_add = either(operator.add, operator.add)
_both = either(lambda a, b: bool(a and b), lambda a, b: ufl.And(as_condition(a), as_condition(b)))
_any = either(lambda a, b: bool(a or b), lambda a, b: ufl.Or(as_condition(a), as_condition(b)))
_negation = either(operator.not_, lambda a: ufl.Not(as_condition(a)))


def parse_expression(
    subject: str, text: str, mesh: fd.MeshGeometry, vector: bool = False, state: Expr | None = None
) -> Datum:
    """With `vector`, commas part its components. With a `state`, the text may name it as u."""
    prefix, _, name = text.strip().partition(":")
    if prefix.lower() == "field":  # on its own, the name may hold any character
        try:
            return _field(subject, mesh, name.strip())
        except InputError:
            if not any(sign in name for sign in "+-*/^<>,"):
                raise
    syntax = Syntax(subject, text)
    translator, tree = _Translator(syntax, mesh, state), syntax.tree
    if not (vector and isinstance(tree, ast.Tuple)):
        return translator.number(tree, 0)
    if len(tree.elts) != (dimension := mesh.geometric_dimension):
        if len(tree.elts) > dimension:
            syntax.reject_decimal_comma(tree, f", or give just {dimension} components")
        raise syntax.error(tree, f"expected {dimension} components, got {len(tree.elts)}")
    return ufl.as_vector([operand(with_shape(subject, translator.number(part, 0), ())) for part in tree.elts])


def _field(subject: str, mesh: fd.MeshGeometry, name: str) -> fd.Function:
    quoted = len(name) > 1 and name[0] in QUOTES and name[-1] in QUOTES
    try:
        return read_field(mesh, name[1:-1] if quoted else name)
    except InputError as error:
        raise InputError(subject, error.cause) from None


def _quotient(numerator: Datum, denominator: Datum) -> Datum:
    if isinstance(denominator, float) and denominator == 0:
        raise ZeroDivisionError
    return either(operator.truediv, operator.truediv)(numerator, denominator)


_PRODUCTS = {ast.Mult: either(operator.mul, operator.mul), ast.Div: _quotient}


class _Translator:
    def __init__(self, syntax: Syntax, mesh: fd.MeshGeometry, state: Expr | None) -> None:
        self._syntax, self._mesh, self._has_vectors = syntax, mesh, False
        x = ufl.SpatialCoordinate(mesh)
        self._names = dict(zip("xyz", x, strict=False)) | CONSTANTS | ({} if state is None else {"u": state})
        self._names |= {"r": ufl.sqrt(sum(c**2 for c in x)), "theta": ufl.atan2(x[1], x[0])}

    def number(self, node: ast.expr, depth: int) -> Datum:
        return as_number(self._value(node, depth))

    def _value(self, node: ast.expr, depth: int) -> Datum:
        if depth > MAX_DEPTH:
            raise self._syntax.error(node, f"nested too deeply; the limit is {MAX_DEPTH} levels")
        try:
            value = self._translate(node, depth + 1)
        except InputError:
            raise
        except OverflowError:
            raise self._syntax.error(node, "this is too large for a floating-point number") from None
        except (ValueError, ZeroDivisionError):
            if self._has_vectors:
                raise self._syntax.error(
                    node, "a vector field can only be scaled, or added to another"
                ) from None
            value = math.nan
        if isinstance(value, float) and math.isnan(value):
            raise self._syntax.error(node, "this is undefined (NaN), like 1/0 or sqrt(-1)")
        return value

    def _translate(self, node: ast.expr, depth: int) -> Datum:
        match node:
            case ast.Name():
                return self._word(node)
            case ast.Constant(value=int(power)):  # from ² or ³
                return float(power)
            case ast.UnaryOp(ast.Not(), inner):
                return _negation(self._value(inner, depth))
            case ast.UnaryOp(sign, inner):
                return -self.number(inner, depth) if isinstance(sign, ast.USub) else self.number(inner, depth)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return self._sum(node, depth)
            case ast.BinOp(base, ast.Pow(), exponent):
                return self._power(self.number(base, depth), exponent, depth)
            case ast.BinOp(left, sign, right):
                return _PRODUCTS[type(sign)](self.number(left, depth), self.number(right, depth))
            case ast.Compare(left, signs, rights):
                sides = [self.number(side, depth) for side in [left, *rights]]
                return reduce(_both, [_COMPARISONS[type(s)](*sides[i : i + 2]) for i, s in enumerate(signs)])
            case ast.BoolOp(word, parts):
                values = [self._value(part, depth + len(parts) // 4) for part in parts]
                return reduce(_both if isinstance(word, ast.And) else _any, values)
            case ast.IfExp(condition, if_true, if_false):
                return where(
                    self._value(condition, depth), *(self.number(n, depth) for n in (if_true, if_false))
                )
            case ast.Call(ast.Name(), _, []):
                return self._call(node, depth)
        self._syntax.reject_decimal_comma(node)
        raise self._syntax.error(node, "expected one number or formula here")

    def _word(self, node: ast.expr) -> Datum:
        word = self._syntax.word(node)
        name = word.lower()
        if name[0] in ".0123456789":
            if math.isinf(float(word)):
                raise OverflowError
            return float(word)
        if name.startswith("field:"):
            field = _field(self._syntax.subject, self._mesh, word.partition(":")[2])
            self._has_vectors |= bool(field.ufl_shape)
            return field
        if name in self._names:
            return self._names[name]
        if name == "nan":
            return math.nan
        if name == "u":
            raise self._syntax.error(node, "the state u can stand in the reaction only")
        if name == "z":
            raise self._syntax.error(node, "z does not exist on a 2D mesh")
        if name in FUNCTIONS:
            raise self._syntax.error(node, f"a function needs brackets; write {name}(...)")
        hint = (
            f"; write {'*'.join(name)}"
            if set(name) <= set("xyz")
            else suggestion(name, [*self._names, *FUNCTIONS])
        )
        raise self._syntax.error(node, f"unknown name {word!r}{hint}")

    def _sum(self, node: ast.expr, depth: int) -> Datum:
        """Pairwise, so that a long series makes no deep tree."""
        terms = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            term = self.number(node.right, depth)
            terms.append(-term if isinstance(node.op, ast.Sub) else term)
            node = node.left
        terms = [self.number(node, depth), *reversed(terms)]
        while len(terms) > 1:
            terms = [reduce(_add, terms[i : i + 2]) for i in range(0, len(terms), 2)]
        return terms[0]

    def _power(self, base: Datum, node: ast.expr, depth: int) -> Datum:
        exponent = self.number(node, depth)
        if not isinstance(exponent, float):
            return operand(base) ** exponent
        if abs(exponent) > MAX_POWER:
            raise self._syntax.error(node, f"the power {exponent:.4g} is too large; the limit is {MAX_POWER}")
        if isinstance(base, float):
            return math.pow(base, exponent)
        return base ** (int(exponent) if exponent.is_integer() else exponent)

    def _call(self, node: ast.Call, depth: int) -> Datum:
        name, given = self._syntax.word(node.func).lower(), len(node.args)
        if name not in FUNCTIONS:
            hint = f"; write {name}*(...)" if name in self._names else suggestion(name, FUNCTIONS)
            raise self._syntax.error(node, f"{name!r} is not a function{hint}")
        count, function = FUNCTIONS[name]
        if given != (count or 2):
            self._syntax.reject_decimal_comma(node)
            if count is not None or given < 2:
                raise self._syntax.error(
                    node, f"{name} takes {count or '2 or more'} argument(s), not {given}"
                )
        return function(*(self.number(argument, depth + given // 2) for argument in node.args))
