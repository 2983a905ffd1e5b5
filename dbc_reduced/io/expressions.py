"""Formulas as text, parsed into UFL without being run."""

import ast
import math
import operator
import re
from bisect import bisect_right
from collections.abc import Callable
from functools import reduce

import firedrake as fd
import ufl
from ufl.core.expr import Expr

from ..errors import InputError, suggestion
from ..fem.data import Datum, with_shape
from ..fem.workarounds import Parameter
from .meshes.reading import read_field

MAX_LENGTH = 10_000

_SAME_WIDTH = str.maketrans("−–—‐‑×·⋅∗÷[]{}", "-----****/()()")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>(?i:field):(?:\"[^\"]*\"|'[^']*'|[“„][^“”]*[“”]|[^\W²³]+)|[A-Za-z_][A-Za-z_0-9]*|[πθ∞])"
    r"|(?P<sign>\*\*|[<>=!]=|&&|\|\||[-+*/^(),<>&|≤≥²³])"
    r"|(?P<other>[^\s\u200b\ufeff])"
)
_SIGNS = {
    "^": "**",
    "²": "** 2",
    "³": "** 3",
    "≤": "<=",
    "≥": ">=",
    "&": "and",
    "&&": "and",
    "|": "or",
    "||": "or",
}
_KEYWORDS = ("and", "or", "not", "if", "else")
_LETTERS = {"π": "pi", "θ": "theta", "∞": "inf"}
_DECIMAL_COMMA = re.compile(r"(?<![\w.])([0-9]+),([0-9]+)(?![0-9.])")


class Syntax:
    """In `tree`, every number and name is a placeholder that `word` resolves."""

    def __init__(self, subject: str, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(subject, f"has {len(text)} characters; the limit is {MAX_LENGTH}")
        self.subject, self.text = subject, text
        self._tokens = list(_TOKEN.finditer(text.translate(_SAME_WIDTH)))
        if not self._tokens:
            raise InputError(subject, "is empty")
        self._check_tokens()
        source, self._starts = "", []
        for token in self._tokens:
            self._starts.append(len(source))
            source += ("_" if _is_operand(token) else _SIGNS.get(token[0], token[0].lower())) + " "
        try:
            self.tree = ast.parse(source, mode="eval").body
        except (RecursionError, MemoryError):
            raise InputError(subject, "is nested too deeply") from None
        except SyntaxError as error:
            if "too many nested" in error.msg:
                raise InputError(subject, "is nested too deeply") from None
            if not error.offset or error.offset >= len(source):
                raise self._error(len(text.rstrip()), "the expression ends too early") from None
            token = self._token_at(error.offset - 1)
            cause = "this bracket has no partner" if re.search("never closed|unmatched", error.msg) else None
            raise self._error(token.start(), cause or f"{token[0]!r} does not belong here") from None

    def _check_tokens(self) -> None:
        for before, token in zip([None, *self._tokens], self._tokens, strict=False):
            if token.lastgroup == "other":
                cure = "; compare with ==, <= or >=" if token[0] == "=" else ""
                raise self._error(token.start(), f"unexpected {token[0]!r}{cure}")
            if before is not None and before[0] in ("²", "³") and token[0] in ("^", "**", "²", "³"):
                raise self._error(token.start(), "a power of a power is ambiguous; use ^ and brackets")
            if before is None or not (_is_operand(before) or before[0] in ")²³"):
                continue
            if _is_operand(token) or (token[0] == "(" and before.lastgroup != "name"):
                cure = (
                    ""
                    if before.lastgroup == token.lastgroup == "number"
                    else f"; write {before[0]}*{token[0]}"
                )
                raise self._error(token.start(), f"an operator is missing{cure}")

    def word(self, node: ast.expr) -> str:
        token = self._token_at(node.col_offset)
        word = self.text[slice(*token.span())] if ":" in token[0] else token[0]  # a field's name is as typed
        return _LETTERS.get(word, word)

    def error(self, node: ast.expr, cause: str) -> InputError:
        return self._error(self._token_at(node.col_offset).start(), cause)

    def reject_decimal_comma(self, node: ast.expr, other_cure: str = "") -> None:
        """For a node with more commas than it can surely use."""
        start, end = self._token_at(node.col_offset), self._token_at((node.end_col_offset or 1) - 1)
        if found := _DECIMAL_COMMA.search(self.text, start.start(), end.end()):
            cure = f"write {found[1]}.{found[2]}{other_cure}"
            if isinstance(node, ast.Call):
                cure += ", or put a space after a comma between arguments"
            raise self._error(found.end(1), f"decimals take a point: {cure}")

    def _token_at(self, offset: int) -> re.Match[str]:
        return self._tokens[bisect_right(self._starts, offset) - 1]

    def _error(self, position: int, cause: str) -> InputError:
        start, end = max(position - 30, 0), position + 30
        excerpt = f"{'…' * (start > 0)}{self.text[start:end]}{'…' * (end < len(self.text))}"
        return InputError(self.subject, f"at character {position + 1} of {excerpt!r}: {cause}")


def _is_operand(token: re.Match[str]) -> bool:
    return token.lastgroup in ("number", "name") and token[0].lower() not in _KEYWORDS


def operand(value: Datum) -> Datum:
    """A number that meets UFL is passed to the kernel, so that another number needs no new one."""
    return Parameter(value) if isinstance(value, float) else value


def either(on_numbers: Callable[..., Datum], on_ufl: Callable[..., Datum]) -> Callable[..., Datum]:
    def apply(*arguments: Datum) -> Datum:
        if all(isinstance(argument, float) for argument in arguments):
            return float(on_numbers(*arguments))
        return on_ufl(*map(operand, arguments))

    return apply


def as_number(value: Datum) -> Datum:
    """A condition counts as 1 where it holds and 0 elsewhere."""
    if isinstance(value, ufl.classes.Condition):
        return ufl.conditional(value, 1.0, 0.0)
    return float(value) if isinstance(value, ufl.classes.ScalarValue | ufl.classes.Zero) else value


def as_condition(value: Datum) -> Expr:
    return value if isinstance(value, ufl.classes.Condition) else ufl.ne(value, 0)


def where(condition: Datum, if_true: Datum, if_false: Datum) -> Datum:
    if isinstance(condition, float):
        return if_true if condition else if_false
    return ufl.conditional(as_condition(condition), operand(if_true), operand(if_false))


def _of_many(pair: Callable[[Datum, Datum], Datum]) -> Callable[..., Datum]:
    return lambda *arguments: reduce(pair, arguments)


_SHARED = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "sqrt", "erf")

# name: (number of arguments, or None for two and more; the function)
FUNCTIONS: dict[str, tuple[int | None, Callable[..., Datum]]] = {
    **{name: (1, either(getattr(math, name), getattr(ufl, name))) for name in _SHARED},
    "log": (1, either(math.log, ufl.ln)),
    "log10": (1, either(math.log10, lambda a: ufl.ln(a) / math.log(10))),
    "log2": (1, either(math.log2, lambda a: ufl.ln(a) / math.log(2))),
    "abs": (1, either(math.fabs, ufl.classes.Abs)),
    "sign": (1, either(lambda a: (a > 0) - (a < 0), ufl.sign)),
    "atan2": (2, either(math.atan2, ufl.atan2)),
    "hypot": (2, either(math.hypot, lambda a, b: ufl.sqrt(a**2 + b**2))),
    "min": (None, _of_many(either(min, ufl.min_value))),
    "max": (None, _of_many(either(max, ufl.max_value))),
    "where": (3, where),
}
FUNCTIONS |= {f"arc{name[1:]}": FUNCTIONS[name] for name in ("asin", "acos", "atan", "atan2")}
FUNCTIONS |= {"ln": FUNCTIONS["log"], "conditional": FUNCTIONS["where"]}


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
