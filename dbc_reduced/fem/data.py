"""The data of a problem: numbers, UFL expressions and Functions, as scalars or vectors."""

import math
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import NamedTuple, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import extract_arguments
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal
from ufl.domain import extract_domains

from ..errors import InputError
from .clock import TimeFunction, holds_time
from .parallel import global_max
from .workarounds import Parameter, is_circular

Datum: TypeAlias = float | Expr
Shape: TypeAlias = tuple[int, ...]

MOST_COMPONENTS = 16  # a longer sequence is an array of nodal values that was passed by mistake


def frozen_datum(subject: str, value: object, mesh: fd.MeshGeometry) -> Datum:
    """Return the user's value as a datum on the mesh, or raise an `InputError` about `subject`.

    The datum holds copies of the value's Functions and Constants, which the user may go on changing.
    """
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, Real) and not isinstance(value, bool):
        if math.isnan(value):
            raise InputError(subject, "is NaN")
        return float(value)
    if isinstance(value, tuple | list) and 0 < len(value) <= MOST_COMPONENTS:
        parts = [with_shape(subject, frozen_datum(subject, part, mesh), ()) for part in value]
        return ufl.as_vector([as_expression(part) for part in parts])
    if not isinstance(value, Expr) or isinstance(value, classes.Condition):
        kind = "a condition" if isinstance(value, classes.Condition) else type(value).__name__
        raise InputError(subject, f"expected a number, a UFL expression or a Function, got {kind}")
    expression: Expr = value
    if is_circular(expression):
        raise InputError(subject, "holds abs(abs(...)), which UFL has corrupted; write a single abs")
    if any(
        isinstance(node, ufl.Interpolate) and holds_time(node) for node in unique_pre_traversal(expression)
    ):
        raise InputError(subject, "holds t inside interpolate(...); give the expression itself")
    expression = interpolated(expression)
    if any(domain is not mesh for domain in extract_domains(expression)):
        raise InputError(subject, "is defined on another mesh; interpolate it onto the problem's mesh")
    if expression.ufl_free_indices or len(expression.ufl_shape) > 1:
        raise InputError(subject, f"must be a scalar or a vector, but has shape {expression.ufl_shape}")
    if extract_arguments(expression):
        raise InputError(subject, "must not hold test or trial functions")
    return ufl.replace(expression, copies_of_inputs([expression]))


def interpolated(expression: Expr) -> Expr:
    """Return the expression with each symbolic `interpolate` in it carried out."""
    if isinstance(expression, ufl.Interpolate):
        is_operator = len(expression.arguments()) > 1
        return expression if is_operator else fd.assemble(expression)
    nodes = unique_pre_traversal(expression)
    results = {node: interpolated(node) for node in nodes if isinstance(node, ufl.Interpolate)}
    return ufl.replace(expression, results) if results else expression


def copies_of_inputs(expressions: Iterable[Expr], but: Sequence[Expr] = ()) -> dict[Expr, Expr]:
    """Return a copy for each Function and Constant in the expressions, except for those in `but`.

    The copies are made in the originals' order, which fixes how UFL sorts them. The time stays a symbol.
    """
    terminals = {terminal for expression in expressions for terminal in traverse_unique_terminals(expression)}
    inputs = [terminal for terminal in terminals if isinstance(terminal, fd.Function | fd.Constant)]
    inputs = [terminal for terminal in inputs if not isinstance(terminal, TimeFunction)]
    originals = [original for original in inputs if all(original is not kept for kept in but)]
    originals.sort(key=lambda original: original.count())
    return {original: _copy(original) for original in originals}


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
    """Return () for a scalar, and (n,) for a vector."""
    return () if isinstance(datum, float) else datum.ufl_shape


def is_plain_zero(datum: Datum) -> bool:
    """Return whether the datum is the number 0, which also stands for the zero vector."""
    return isinstance(datum, float) and datum == 0


def with_shape(subject: str, datum: Datum, shape: Shape, for_each: bool = False) -> Datum:
    """Return the datum if it fits the shape, and raise an `InputError` about `subject` if not.

    A plain 0 fits any shape. With `for_each` any scalar does, and stands for each component. A scalar
    also stands for a vector of one component, such as a velocity in 1D.
    """
    own = shape_of(datum)
    if own == shape or is_plain_zero(datum) or (for_each and own == ()):
        return datum
    if own == () and shape == (1,):
        return ufl.as_vector([as_expression(datum)])
    given = f"has {own[0]} components" if own else "is a scalar"
    wanted = f"a vector of {shape[0]} components" if shape else "scalar"
    raise InputError(subject, f"must be {wanted}, but {given}")


def as_expression(datum: Datum, shape: Shape = ()) -> Expr:
    """Return the datum in UFL. A scalar fills the shape.

    A number becomes a `Parameter`, so that a new value needs no new kernel.
    """
    if isinstance(datum, float):
        return Parameter(np.full(shape, datum))
    return ufl.as_vector([datum] * shape[0]) if shape and not datum.ufl_shape else datum


def split_off_constant(vector: Expr) -> tuple[np.ndarray, Expr | None]:
    """Return a constant c and an expression e with vector = c + e, or None for an e that vanishes.

    The sum is taken apart as it was written, so that e has all its digits however large c is:
    −9.81 (1 − βx) becomes −9.81 and 9.81 βx.
    """
    parts = _split(vector, {})
    constant = np.array([float(parts.constant[k](())) for k in range(len(vector))])
    return constant, None if isinstance(parts.varying, classes.Zero) else parts.varying


class _Parts(NamedTuple):
    """Two summands, each with the shape and the free indices of their sum."""

    constant: Expr
    varying: Expr


def _split(node: Expr, known: dict[Expr, _Parts]) -> _Parts:
    """Recurse through the operations that are linear. `known` has the nodes that were met before."""
    if node in known:
        return known[node]
    zero = classes.Zero(node.ufl_shape, node.ufl_free_indices, node.ufl_index_dimensions)
    operands = node.ufl_operands
    rebuild = node._ufl_expr_reconstruct_
    if _is_constant(node):
        parts = _Parts(node, zero)
    elif isinstance(node, fd.Function):
        parts = _split_function(node)
    elif isinstance(node, classes.Sum | classes.ListTensor):
        pieces = [_split(operand, known) for operand in operands]
        constant = rebuild(*(piece.constant for piece in pieces))
        parts = _Parts(constant, rebuild(*(piece.varying for piece in pieces)))
    elif isinstance(node, classes.Indexed | classes.ComponentTensor | classes.IndexSum) or (
        isinstance(node, classes.Product | classes.Division) and _is_constant(operands[1])
    ):
        first = _split(operands[0], known)
        parts = _Parts(rebuild(first.constant, operands[1]), rebuild(first.varying, operands[1]))
    elif isinstance(node, classes.Product) and _is_constant(operands[0]):
        second = _split(operands[1], known)
        parts = _Parts(rebuild(operands[0], second.constant), rebuild(operands[0], second.varying))
    else:
        parts = _Parts(zero, node)
    known[node] = parts
    return parts


def _is_constant(expression: Expr) -> bool:
    nodes = unique_pre_traversal(expression)
    if any(isinstance(node, classes.Conditional) and node.ufl_shape for node in nodes):
        return False  # UFL cannot evaluate it
    if holds_time(expression):
        return False
    terminals = traverse_unique_terminals(expression)
    return all(isinstance(terminal, classes.ConstantValue | classes.MultiIndex) for terminal in terminals)


def _split_function(function: fd.Function) -> _Parts:
    """Take the middle of its range out of each component whose values lie within a factor of 2.

    Such numbers are subtracted without a rounding error (Sterbenz's lemma).
    """
    space = function.function_space()
    element = space.ufl_element()
    has_point_values = element.family() in ("Lagrange", "Q", "Discontinuous Lagrange", "DQ", "Real")
    if not has_point_values or element.variant() not in (None, "equispaced", "spectral"):
        return _Parts(ufl.zero(function.ufl_shape), function)
    comm = space.mesh().comm
    values = function.dat.data_ro.reshape(-1, space.block_size)
    largest = np.array([global_max(comm, column) for column in values.T])
    least = np.array([-global_max(comm, -column) for column in values.T])
    is_narrow = largest - least <= np.minimum(abs(largest), abs(least))
    middle = np.zeros(space.block_size)
    middle[is_narrow] = (largest[is_narrow] + least[is_narrow]) / 2
    deviation = fd.Function(space)
    deviation.dat.data_wo[...] = (values - middle).reshape(function.dat.data_ro.shape)
    return _Parts(Parameter(middle.reshape(function.ufl_shape)), deviation)
