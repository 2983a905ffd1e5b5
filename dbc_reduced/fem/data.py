"""Data of a problem: numbers, UFL expressions and Functions, as scalars or vectors."""

import math
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_arguments
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal
from ufl.domain import extract_domains

from ..errors import InputError
from .workarounds import Parameter, is_circular

Datum: TypeAlias = float | Expr
Shape: TypeAlias = tuple[int, ...]


def frozen_datum(subject: str, value: object, mesh: fd.MeshGeometry) -> Datum:
    """The datum with copies of its Functions and Constants, which the caller may go on changing."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, Real) and not isinstance(value, bool):
        if math.isnan(value):
            raise InputError(subject, "is NaN")
        return float(value)
    if isinstance(value, tuple | list) and 0 < len(value) <= 16:
        parts = [with_shape(subject, frozen_datum(subject, part, mesh), ()) for part in value]
        return ufl.as_vector([as_expression(part) for part in parts])
    if not isinstance(value, Expr) or isinstance(value, ufl.classes.Condition):
        kind = "a condition" if isinstance(value, ufl.classes.Condition) else type(value).__name__
        raise InputError(subject, f"expected a number, a UFL expression or a Function, got {kind}")
    expression: Expr = value
    if is_circular(expression):
        raise InputError(subject, "holds abs(abs(...)), which UFL has corrupted; write a single abs")
    expression = interpolated(expression)
    if any(domain is not mesh for domain in extract_domains(expression)):
        raise InputError(subject, "is defined on another mesh; interpolate it onto the problem's mesh")
    if expression.ufl_free_indices or len(expression.ufl_shape) > 1:
        raise InputError(subject, f"must be a scalar or a vector, but has shape {expression.ufl_shape}")
    if extract_arguments(expression):
        raise InputError(subject, "must not hold test or trial functions")
    return ufl.replace(expression, copies_of_inputs([expression]))


def interpolations(expression: Expr) -> list[Expr]:
    return [node for node in unique_pre_traversal(expression) if isinstance(node, ufl.Interpolate)]


def interpolated(expression: Expr) -> Expr:
    """The expression with each symbolic `interpolate` carried out."""
    if isinstance(expression, ufl.Interpolate):
        return expression if expression.arguments()[1:] else fd.assemble(expression)
    results = {node: interpolated(node) for node in interpolations(expression)}
    return ufl.replace(expression, results) if results else expression


def copies_of_inputs(expressions: Iterable[Expr], but: Sequence[Expr] = ()) -> dict[Expr, Expr]:
    """The copies are made in the originals' order, which fixes how UFL sorts them."""
    terminals = {terminal for expression in expressions for terminal in traverse_unique_terminals(expression)}
    inputs = [
        t for t in terminals if isinstance(t, fd.Function | fd.Constant) and all(t is not b for b in but)
    ]
    return {original: _copy(original) for original in sorted(inputs, key=lambda t: t.count())}


def _copy(original: fd.Function | fd.Constant) -> fd.Function | fd.Constant:
    if isinstance(original, fd.Constant):
        return Parameter(original.values().reshape(original.ufl_shape))
    if original.ufl_element().family() == "Real":
        return original.copy(deepcopy=True)
    # A part or a component of a Function has a space that only its parent can copy.
    copy = fd.Function(fd.FunctionSpace(original.function_space().mesh(), original.ufl_element()))
    for ours, theirs in zip(copy.dat, original.dat, strict=True):
        ours.data_wo[...] = theirs.data_ro
    return copy


def shape_of(datum: Datum) -> Shape:
    return () if isinstance(datum, float) else datum.ufl_shape


def with_shape(subject: str, datum: Datum, shape: Shape, for_each: bool = False) -> Datum:
    """The datum, if it fits. A plain 0 fits any shape; with `for_each`, any scalar does."""
    own = shape_of(datum)
    if own == shape or (not own and (for_each or (isinstance(datum, float) and datum == 0))):
        return datum
    given = f"has {own[0]} components" if own else "is a scalar"
    wanted = f"a vector of {shape[0]} components" if shape else "scalar"
    raise InputError(subject, f"must be {wanted}, but {given}")


def as_expression(datum: Datum, shape: Shape = ()) -> Expr:
    """Numbers become Parameters, so that a new value needs no new kernel. A scalar fills the shape."""
    if isinstance(datum, float):
        return Parameter(np.full(shape, datum))
    return ufl.as_vector([datum] * shape[0]) if shape and not datum.ufl_shape else datum
