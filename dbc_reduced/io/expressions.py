"""Formulas as text, translated into UFL without being run.

`_Syntax` cuts the text into tokens and has Python's parser arrange them in a tree. The parser sees operators
and placeholders only, never the user's names. `_Translator` then turns the tree into a datum: a float where
the formula depends on neither position nor time, and a UFL expression elsewhere.
"""

import ast
import math
import operator
import re
from bisect import bisect_right
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate, pairwise

import firedrake as fd
import ufl
from ufl.core.expr import Expr

from ..errors import InputError, suggestion
from ..fem.clock import t
from ..fem.data import Datum, shape_of, with_shape
from ..fem.workarounds import Parameter
from .meshes.reading import read_field

# UFL and the form compiler recurse over a formula, and expand its powers. These limits keep that short.
MAX_LENGTH = 10_000
MAX_DEPTH = 50
MAX_POWER = 1000

ColumnOfLog = Callable[[str], Expr]  # from a column's name to its readings, as a function of t


def parse_expression(
    subject: str,
    text: str,
    mesh: fd.MeshGeometry,
    vector: bool = False,
    state: Expr | None = None,
    normal: bool = False,
    readings: ColumnOfLog | None = None,
) -> Datum:
    """Translate a formula in x, y, z, r, theta, t, the mesh file's fields and a logger's readings.

    Args:
        subject: the option that the formula belongs to, for messages.
        text: the formula.
        mesh: it gives the coordinates and the fields.
        vector: whether commas may part the components of a vector.
        state: what the name u stands for, if the formula may hold it.
        normal: whether it may hold nx, ny and nz, the components of the normal into the domain.
        readings: what reading:COLUMN stands for, if there is a logger's file.

    Raises:
        InputError: with the place of the mistake.
    """
    prefix, _, name = text.strip().partition(":")
    if prefix.lower() in ("field", "reading"):  # on its own, such a name may hold any character
        try:
            return _named_data(subject, text.strip(), mesh, readings)
        except InputError:
            may_be_a_formula = any(sign in name for sign in "+-*/^<>,")
            if not may_be_a_formula:
                raise
    syntax = _Syntax(subject, text)
    translator = _Translator(syntax, mesh, state, normal, readings)
    if vector and isinstance(syntax.tree, ast.Tuple):
        return translator.vector(syntax.tree)
    value = translator.number(syntax.tree, depth=0)
    if vector and mesh.geometric_dimension == 1 and not shape_of(value):
        return ufl.as_vector([_operand(value)])
    return value


def parse_list(
    subject: str,
    text: str,
    mesh: fd.MeshGeometry,
    lengths: Collection[int],
    expected: str,
    readings: ColumnOfLog | None = None,
) -> tuple[Datum, ...]:
    """Translate formulas between commas, which are not the components of a vector.

    Args:
        subject, text, mesh, readings: as in `parse_expression`.
        lengths: how many there may be.
        expected: what they stand for, for the message about another number of them.
    """
    syntax = _Syntax(subject, text)
    entries = syntax.tree.elts if isinstance(syntax.tree, ast.Tuple) else [syntax.tree]
    if len(entries) > max(lengths):
        syntax.reject_decimal_comma(syntax.tree, f", or give just {expected}")
    if len(entries) not in lengths:
        raise InputError(subject, f"expected {expected}, got {len(entries)} value(s) in {text.strip()!r}")
    translator = _Translator(syntax, mesh, state=None, normal=False, readings=readings)
    return tuple(translator.number(entry, depth=0) for entry in entries)


def holds_reading(text: str) -> bool:
    """Whether a formula names a column of a logger's file."""
    return any(token[0].lower().startswith("reading:") for token in _TOKEN.finditer(text))


def _named_data(subject: str, word: str, mesh: fd.MeshGeometry, readings: ColumnOfLog | None) -> Expr:
    """What field:NAME or reading:COLUMN stands for."""
    prefix, _, name = word.partition(":")
    name = name.strip()
    quotes = "\"'“”„"
    is_quoted = len(name) > 1 and name[0] in quotes and name[-1] in quotes
    if is_quoted:
        name = name[1:-1]
    try:
        if prefix.lower() == "field":
            return read_field(mesh, name)
        if readings is None:
            raise InputError(subject, f"{word} needs a logger's file; give it as measurements")
        return readings(name)
    except InputError as error:
        raise InputError(subject, error.cause) from None


# From the text to a tree

# Signs that word processors paste. Each becomes one character, so positions in messages stay true.
_PASTED_SIGNS = str.maketrans("−–—‐‑×·⋅∗÷[]{}", "-----****/()()")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>(?i:field|reading):(?:\"[^\"]*\"|'[^']*'|[“„][^“”]*[“”]|#?[^\W²³]+)"
    r"|[A-Za-z_][A-Za-z_0-9]*|[πθ∞])"
    r"|(?P<sign>\*\*|[<>=!]=|&&|\|\||[-+*/^(),<>&|≤≥²³])"
    r"|(?P<other>[^\s\u200b\ufeff])"
)
_PYTHON_SIGNS = {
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
_EXCERPT = 30  # characters on either side of a mistake

Token = re.Match[str]


def _is_operand(token: Token) -> bool:
    return token.lastgroup in ("number", "name") and token[0].lower() not in _KEYWORDS


def _in_python(token: Token) -> str:
    """What the parser sees of a token. A space follows, so that no two run together."""
    spelling = "_" if _is_operand(token) else _PYTHON_SIGNS.get(token[0], token[0].lower())
    return f"{spelling} "


class _Syntax:
    """A formula's `tree`. In it every number and name is a placeholder, which `word` resolves."""

    def __init__(self, subject: str, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(subject, f"has {len(text)} characters; the limit is {MAX_LENGTH}")
        self.subject = subject
        self._text = text
        self._tokens = list(_TOKEN.finditer(text.translate(_PASTED_SIGNS)))
        if not self._tokens:
            raise InputError(subject, "is empty")
        self._check_token(self._tokens[0])
        for before, token in pairwise(self._tokens):
            self._check_token(token)
            self._check_neighbours(before, token)
        pieces = list(map(_in_python, self._tokens))
        self._starts = list(accumulate(map(len, pieces[:-1]), initial=0))  # in what the parser sees
        self.tree = self._parse("".join(pieces))

    def text_after(self, node: ast.expr) -> str:
        """What follows the number or name that a placeholder stands for."""
        return self._text[self._token_at(node.col_offset).end() :]

    def word(self, node: ast.expr) -> str:
        """The number or name that a placeholder stands for."""
        token = self._token_at(node.col_offset)
        if ":" in token[0]:  # the name of a field or a column is as typed
            return self._text[token.start() : token.end()]
        return _LETTERS.get(token[0], token[0])

    def error(self, node: ast.expr, cause: str) -> InputError:
        """The error to raise for a mistake that starts at this node."""
        return self._error_at(self._token_at(node.col_offset).start(), cause)

    def reject_decimal_comma(self, node: ast.expr, other_cure: str = "") -> None:
        """For a node with more commas than it can surely use: raise if one of them stands between digits."""
        first = self._token_at(node.col_offset)
        last = self._token_at((node.end_col_offset or 1) - 1)
        found = _DECIMAL_COMMA.search(self._text, first.start(), last.end())
        if found:
            cure = f"write {found[1]}.{found[2]}{other_cure}"
            if isinstance(node, ast.Call):
                cure += ", or put a space after a comma between arguments"
            raise self._error_at(found.end(1), f"decimals take a point: {cure}")

    def _check_token(self, token: Token) -> None:
        if token.lastgroup == "other":
            cure = "; compare with ==, <= or >=" if token[0] == "=" else ""
            raise self._error_at(token.start(), f"unexpected {token[0]!r}{cure}")

    def _check_neighbours(self, before: Token, token: Token) -> None:
        if before[0] in ("²", "³") and token[0] in ("^", "**", "²", "³"):
            raise self._error_at(token.start(), "a power of a power is ambiguous; use ^ and brackets")
        ends_a_value = _is_operand(before) or before[0] in (")", "²", "³")
        starts_a_value = _is_operand(token) or (token[0] == "(" and before.lastgroup != "name")
        if ends_a_value and starts_a_value:
            both_numbers = before.lastgroup == token.lastgroup == "number"
            cure = "" if both_numbers else f"; write {before[0]}*{token[0]}"
            raise self._error_at(token.start(), f"an operator is missing{cure}")

    def _parse(self, source: str) -> ast.expr:
        try:
            return ast.parse(source, mode="eval").body
        except (RecursionError, MemoryError):
            raise InputError(self.subject, "is nested too deeply") from None
        except SyntaxError as error:
            raise self._explained(error, len(source)) from None

    def _explained(self, error: SyntaxError, length: int) -> InputError:
        if "too many nested" in error.msg:
            return InputError(self.subject, "is nested too deeply")
        if not error.offset or error.offset >= length:
            return self._error_at(len(self._text.rstrip()), "the expression ends too early")
        token = self._token_at(error.offset - 1)
        if re.search("never closed|unmatched", error.msg):
            return self._error_at(token.start(), "this bracket has no partner")
        return self._error_at(token.start(), f"{token[0]!r} does not belong here")

    def _token_at(self, offset: int) -> Token:
        return self._tokens[bisect_right(self._starts, offset) - 1]

    def _error_at(self, position: int, cause: str) -> InputError:
        excerpt = self._text[max(position - _EXCERPT, 0) : position + _EXCERPT]
        if position > _EXCERPT:
            excerpt = f"…{excerpt}"
        if position + _EXCERPT < len(self._text):
            excerpt = f"{excerpt}…"
        return InputError(self.subject, f"at character {position + 1} of {excerpt!r}: {cause}")


# Operations, which act on floats and on UFL expressions alike

Operation = Callable[..., Datum]


def _operand(value: Datum) -> Datum:
    """A number that meets UFL is passed to the kernel, so that another number needs no new kernel."""
    return Parameter(value) if isinstance(value, float) else value


def _operation(on_numbers: Operation, on_ufl: Operation | None = None) -> Operation:
    """It computes at once if all arguments are numbers. Python's own operators serve for UFL too."""

    def apply(*arguments: Datum) -> Datum:
        if all(isinstance(argument, float) for argument in arguments):
            return float(on_numbers(*arguments))
        return (on_ufl or on_numbers)(*map(_operand, arguments))

    return apply


def _as_number(value: Datum) -> Datum:
    """A condition counts as 1 where it holds and 0 elsewhere."""
    if isinstance(value, ufl.classes.Condition):
        return ufl.conditional(value, 1.0, 0.0)
    return float(value) if isinstance(value, ufl.classes.ScalarValue | ufl.classes.Zero) else value


def _as_condition(value: Datum) -> Expr:
    return value if isinstance(value, ufl.classes.Condition) else ufl.ne(value, 0)


def _where(condition: Datum, if_true: Datum, if_false: Datum) -> Datum:
    if isinstance(condition, float):
        return if_true if condition else if_false
    return ufl.conditional(_as_condition(condition), _operand(if_true), _operand(if_false))


def _divide(numerator: Datum, denominator: Datum) -> Datum:
    if isinstance(denominator, float) and denominator == 0:
        raise ZeroDivisionError
    return _operation(operator.truediv)(numerator, denominator)


def _sign(number: float) -> float:
    return math.copysign(1.0, number) if number else 0.0


def _of_many(of_two: Operation) -> Operation:
    return lambda *arguments: reduce(of_two, arguments)


_add = _operation(operator.add)
_multiply = _operation(operator.mul)
_and = _operation(lambda a, b: bool(a and b), lambda a, b: ufl.And(_as_condition(a), _as_condition(b)))
_or = _operation(lambda a, b: bool(a or b), lambda a, b: ufl.Or(_as_condition(a), _as_condition(b)))
_not = _operation(operator.not_, lambda a: ufl.Not(_as_condition(a)))
_COMPARISONS = {
    ast.Lt: _operation(operator.lt, ufl.lt),
    ast.LtE: _operation(operator.le, ufl.le),
    ast.Gt: _operation(operator.gt, ufl.gt),
    ast.GtE: _operation(operator.ge, ufl.ge),
    ast.Eq: _operation(operator.eq, ufl.eq),
    ast.NotEq: _operation(operator.ne, ufl.ne),
}


@dataclass(frozen=True)
class _Function:
    apply: Operation
    arguments: int = 1
    takes_more: bool = False


_IN_MATH_AND_UFL = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "sqrt", "erf")
FUNCTIONS = {
    **{name: _Function(_operation(getattr(math, name), getattr(ufl, name))) for name in _IN_MATH_AND_UFL},
    "log": _Function(_operation(math.log, ufl.ln)),
    "log10": _Function(_operation(math.log10, lambda a: ufl.ln(a) / math.log(10))),
    "log2": _Function(_operation(math.log2, lambda a: ufl.ln(a) / math.log(2))),
    "abs": _Function(_operation(math.fabs, ufl.classes.Abs)),
    "sign": _Function(_operation(_sign, ufl.sign)),
    "atan2": _Function(_operation(math.atan2, ufl.atan2), arguments=2),
    "hypot": _Function(_operation(math.hypot, lambda a, b: ufl.sqrt(a**2 + b**2)), arguments=2),
    "min": _Function(_of_many(_operation(min, ufl.min_value)), arguments=2, takes_more=True),
    "max": _Function(_of_many(_operation(max, ufl.max_value)), arguments=2, takes_more=True),
    "where": _Function(_where, arguments=3),
}
FUNCTIONS |= {f"arc{name}": FUNCTIONS[f"a{name}"] for name in ("sin", "cos", "tan", "tan2")}
FUNCTIONS |= {"ln": FUNCTIONS["log"], "conditional": FUNCTIONS["where"]}
CONSTANTS = {"pi": math.pi, "e": math.e, "inf": math.inf, "infinity": math.inf}
_NORMAL = ("nx", "ny", "nz")


# From the tree to a datum


class _Translator:
    """Walks the tree. `depth` is how deep a node will lie in the UFL expression."""

    def __init__(
        self,
        syntax: _Syntax,
        mesh: fd.MeshGeometry,
        state: Expr | None,
        normal: bool,
        readings: ColumnOfLog | None,
    ) -> None:
        self._readings = readings
        self._syntax = syntax
        self._mesh = mesh
        self._has_vector_field = False
        position = ufl.SpatialCoordinate(mesh)
        self._names = dict(zip("xyz", position, strict=False)) | CONSTANTS | {"t": t}
        if state is not None:
            self._names["u"] = state
        if normal:
            self._names |= dict(zip(_NORMAL, -ufl.FacetNormal(mesh), strict=False))
        self._names["r"] = ufl.sqrt(sum(coordinate**2 for coordinate in position))
        if mesh.geometric_dimension > 1:
            self._names["theta"] = ufl.atan2(position[1], position[0])

    def number(self, node: ast.expr, depth: int) -> Datum:
        """The node's value, with a condition as 0 or 1."""
        return _as_number(self._value(node, depth))

    def vector(self, node: ast.Tuple) -> Expr:
        """A vector with one component for each dimension."""
        dimension = self._mesh.geometric_dimension
        if len(node.elts) > dimension:
            self._syntax.reject_decimal_comma(node, f", or give just {dimension} components")
        if len(node.elts) != dimension:
            raise self._syntax.error(node, f"expected {dimension} components, got {len(node.elts)}")
        components = [with_shape(self._syntax.subject, self.number(part, depth=0), ()) for part in node.elts]
        return ufl.as_vector(list(map(_operand, components)))

    def _value(self, node: ast.expr, depth: int) -> Datum:
        """`_translate`, with the faults of arithmetic as errors that show their place."""
        if depth > MAX_DEPTH:
            raise self._syntax.error(node, f"nested too deeply; the limit is {MAX_DEPTH} levels")
        try:
            value = self._translate(node, depth + 1)
        except InputError:
            raise
        except OverflowError:
            raise self._syntax.error(node, "this is too large for a floating-point number") from None
        except (ValueError, ZeroDivisionError):
            if self._has_vector_field:  # UFL has refused the shapes
                cause = "a vector field can only be scaled, or added to another"
                raise self._syntax.error(node, cause) from None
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
            case ast.UnaryOp(ast.Not(), operand):
                return _not(self._value(operand, depth))
            case ast.UnaryOp(ast.USub(), operand):
                return -self.number(operand, depth)
            case ast.UnaryOp(ast.UAdd(), operand):
                return self.number(operand, depth)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return self._sum(node, depth)
            case ast.BinOp(left, ast.Mult(), right):
                return _multiply(self.number(left, depth), self.number(right, depth))
            case ast.BinOp(left, ast.Div(), right):
                return _divide(self.number(left, depth), self.number(right, depth))
            case ast.BinOp(base, ast.Pow(), exponent):
                return self._power(base, exponent, depth)
            case ast.Compare():
                return self._comparison(node, depth)
            case ast.BoolOp(word, parts):
                values = [self._value(part, depth + len(parts) // 4) for part in parts]  # a chain nests too
                return reduce(_and if isinstance(word, ast.And) else _or, values)
            case ast.IfExp(test, if_true, if_false):
                condition = self._value(test, depth)
                return _where(condition, self.number(if_true, depth), self.number(if_false, depth))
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
        if ":" in name:
            self._reject_hyphenated_column(node, word)
            data = _named_data(self._syntax.subject, word, self._mesh, self._readings)
            if data.ufl_shape:
                self._has_vector_field = True
            return data
        if word == "T":  # other names may have any case, but this one is often a temperature or the end time
            raise self._syntax.error(node, "unknown name 'T'; the time is t")
        if name == "nan":
            return math.nan
        if name not in self._names:
            raise self._syntax.error(node, self._why_unknown(word))
        return self._names[name]

    def _reject_hyphenated_column(self, node: ast.expr, word: str) -> None:
        """A part of a header names a column too, so reading:CH-1 would pass for the column CH less 1."""
        prefix, _, name = word.partition(":")
        rest = re.match(r"[-/]\w+", self._syntax.text_after(node))
        if self._readings is None or prefix.lower() != "reading" or rest is None:
            return
        try:
            self._readings(name + rest[0])
        except InputError:
            return
        raise self._syntax.error(
            node, f'this may be one name; write reading:"{name}{rest[0]}", or add spaces'
        )

    def _why_unknown(self, word: str) -> str:
        name = word.lower()
        if name == "u":
            return "the state u can stand in the reaction only"
        if name in _NORMAL and "nx" not in self._names:
            return f"{name}, a component of the normal, can stand in the shape of an actuator only"
        if name in ("y", "z", "theta", *_NORMAL):
            return f"{name} does not exist on a {self._mesh.geometric_dimension}D mesh"
        if name in FUNCTIONS:
            return f"a function needs brackets; write {name}(...)"
        if set(name) <= set("xyzt"):
            return f"unknown name {word!r}; write {'*'.join(name)}"
        return f"unknown name {word!r}{suggestion(name, [*self._names, *FUNCTIONS])}"

    def _sum(self, node: ast.expr, depth: int) -> Datum:
        """Pairwise, so that a long series makes no deep tree."""
        terms = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            term = self.number(node.right, depth)
            terms.append(-term if isinstance(node.op, ast.Sub) else term)
            node = node.left
        terms.append(self.number(node, depth))
        terms.reverse()
        while len(terms) > 1:
            terms = [reduce(_add, terms[i : i + 2]) for i in range(0, len(terms), 2)]
        return terms[0]

    def _power(self, base_node: ast.expr, exponent_node: ast.expr, depth: int) -> Datum:
        base = self.number(base_node, depth)
        exponent = self.number(exponent_node, depth)
        if not isinstance(exponent, float):
            return _operand(base) ** exponent
        if abs(exponent) > MAX_POWER:
            cause = f"the power {exponent:.4g} is too large; the limit is {MAX_POWER}"
            raise self._syntax.error(exponent_node, cause)
        if isinstance(base, float):
            return math.pow(base, exponent)
        # A whole exponent keeps a polynomial, which is integrated exactly.
        return base ** (int(exponent) if exponent.is_integer() else exponent)

    def _comparison(self, node: ast.Compare, depth: int) -> Datum:
        """As in Python, a < b < c means a < b and b < c."""
        sides = [self.number(side, depth) for side in [node.left, *node.comparators]]
        links = zip(node.ops, pairwise(sides), strict=True)
        return reduce(_and, [_COMPARISONS[type(sign)](left, right) for sign, (left, right) in links])

    def _call(self, node: ast.Call, depth: int) -> Datum:
        name = self._syntax.word(node.func).lower()
        if name not in FUNCTIONS:
            hint = f"; write {name}*(...)" if name in self._names else suggestion(name, FUNCTIONS)
            raise self._syntax.error(node, f"{name!r} is not a function{hint}")
        function = FUNCTIONS[name]
        given = len(node.args)
        if given != function.arguments:
            self._syntax.reject_decimal_comma(node)
            if given < function.arguments or not function.takes_more:
                wanted = f"{function.arguments} or more" if function.takes_more else function.arguments
                raise self._syntax.error(node, f"{name} takes {wanted} argument(s), not {given}")
        depth += given // 2  # min and max nest their arguments
        return function.apply(*(self.number(argument, depth) for argument in node.args))
