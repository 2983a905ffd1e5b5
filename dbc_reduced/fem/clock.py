"""Time as a symbol: `t`, and functions of it that are given as tables.

Each is a UFL constant, so one compiled kernel serves all levels. Inside `at_time` they have that time's
values. Outside they are NaN, so that nothing can be evaluated at some time by accident.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from weakref import WeakValueDictionary

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.domain import extract_domains
from ufl.utils.stacks import StackDict

from ..errors import InputError
from .workarounds import Parameter

TIME_ROUNDING = 1e-9  # of a table's span: a level that lies beyond its last row by less is on that row

_functions: "WeakValueDictionary[int, TimeFunction]" = WeakValueDictionary()
_BY_US: dict[Expr, float] = {}  # the mapping by which `evaluate` knows `value_without_mesh`


class TimeFunction(Parameter):
    """A scalar that depends on the time alone. This class itself is the time."""

    def __init__(self, name: str) -> None:
        super().__init__(math.nan, name=name)
        _functions[self.count()] = self

    def value_at(self, time: float) -> float:
        """Return its value at that time."""
        return time

    def require_defined(self, subject: str, times: np.ndarray) -> None:
        """Raise an `InputError` about `subject` unless it has a value at all these times."""

    def evaluate(self, x: object, mapping: Mapping[Expr, float], *_: object) -> float:
        """UFL calls this for `float(...)`, which would turn a datum that varies into one number."""
        if mapping is _BY_US:
            return float(self.dat.data_ro[0])
        if mapping and self in mapping:
            return mapping[self]
        raise InputError(self.name, "is a symbol and has no value; use UFL's functions, such as ufl.sin")

    def __str__(self) -> str:
        return self.name

    def __repr__(self) -> str:
        return f"Parameter({self.count():012d}, {self.name})"


class Tabulated(TimeFunction):
    """A function of time that is linear between the rows of a table, whose times rise."""

    def __init__(self, name: str, times: np.ndarray, values: np.ndarray) -> None:
        super().__init__(name)
        self._times = np.array(times, dtype=float)
        self._values = np.array(values, dtype=float)
        self.dat.data = self.value_at(now())

    def value_at(self, time: float) -> float:
        return float(np.interp(time, self._times, self._values))

    def require_defined(self, subject: str, times: np.ndarray) -> None:
        first = self._times[0]
        last = self._times[-1]
        rounding = TIME_ROUNDING * (last - first)
        outside = times[(times < first - rounding) | (times > last + rounding)]
        if len(outside):
            cause = f"{self.name} has readings from t = {first:g} to {last:g}, and none at t = {outside[0]:g}"
            raise InputError(subject, cause)


t = TimeFunction("t")


def now() -> float:
    """Return the value of `t`."""
    return float(t.dat.data_ro[0])


@contextmanager
def at_time(time: float) -> Iterator[None]:
    """Inside the block, `t` and all functions of it have their values at this time."""
    before = now()
    _set_time(time)
    try:
        yield
    finally:
        _set_time(before)


def _set_time(time: float) -> None:
    for function in list(_functions.values()):
        function.dat.data[0] = function.value_at(time)


def time_functions_in(value: object) -> set[TimeFunction]:
    """Return those in an expression, a form, an object that lists its own, or a nest of such values."""
    if hasattr(value, "time_functions"):
        return value.time_functions
    if isinstance(value, Expr):
        return {node for node in traverse_unique_terminals(value) if isinstance(node, TimeFunction)}
    if isinstance(value, ufl.Form):
        value = [integral.integrand() for integral in value.integrals()]
    elif isinstance(value, Mapping):
        value = list(value.values())
    return set().union(*map(time_functions_in, value)) if isinstance(value, list | tuple) else set()


def holds_time(value: object) -> bool:
    """Return whether a value, as `time_functions_in` takes it, depends on the time."""
    return bool(time_functions_in(value))


def value_without_mesh(expression: Expr) -> np.ndarray | None:
    """Return the present components of an expression of the time alone, which needs no kernel.

    It is None for any other expression, and where the value is not a real number.
    """
    components = _components_without_mesh(expression)
    if components is None:
        return None
    try:
        values = np.array([part.evaluate((), _BY_US, (), StackDict()) for part in components])
    except (ArithmeticError, ValueError, TypeError, AttributeError):
        return None
    return values.astype(float) if np.isrealobj(values) and not np.isnan(values).any() else None


@lru_cache(maxsize=64)
def _expanded(expression: Expr) -> list[Expr]:
    return [expand_derivatives(part) for part in (expression if expression.ufl_shape else [expression])]


def _components_without_mesh(expression: Expr) -> list[Expr] | None:
    """Only these enter the cache, which must not keep a mesh alive."""
    return None if extract_domains(expression) or not holds_time(expression) else _expanded(expression)
