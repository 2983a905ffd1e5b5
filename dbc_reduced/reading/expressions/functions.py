"""The functions of the expression language. Each takes numbers and UFL expressions alike."""

import math
from collections.abc import Callable
from functools import reduce

import ufl
from ufl.core.expr import Expr

from ...domain.data import Datum
from ...domain.parameters import Parameter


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
