"""Actuators: g = Σ aₖ sₖ for a few shapes sₖ, with the amplitudes aₖ as the unknowns."""

from collections import Counter
from collections.abc import Mapping, Sequence
from copy import copy
from numbers import Real
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np
import ufl
from scipy import linalg, sparse
from ufl.algorithms.analysis import has_type
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from ..errors import InputError
from ..fem.algebra import SparseMap, gathered
from ..fem.boundary import Boundary
from ..fem.clock import holds_time, value_without_mesh
from ..fem.data import Datum, frozen_datum, with_shape
from ..fem.nodal import range_at_nodes, require_defined_at_nodes, require_finite
from ..fem.normals import facet_counts, inward_normal
from ..fem.parallel import failing_together, global_max
from ..fem.spaces import nodes_on
from ..fem.tags import Tag, as_tags, tagged_facets
from .constraints import StateBounds
from .control import Control, NodalView
from .equations.equation import Equation

if TYPE_CHECKING:
    from ..problem import Problem

Actuators = Sequence[tuple[tuple[Tag, ...], Datum]]

ZERO = 1e-13  # of a shape's values in the domain: what rounding leaves of one such as sin(πx) at x = 1
DEPENDENT = 1e-10  # the sine of the angle between a shape and the span of the earlier ones


def frozen_actuators(value: object, mesh: fd.MeshGeometry) -> Actuators:
    """Return the keyword `actuators` as pairs of tags and a datum, with copies of its data."""
    pairs = list(value.items()) if isinstance(value, Mapping) else value
    if not (isinstance(pairs, list | tuple) and pairs and all(map(_is_pair, pairs))):
        expected = "a list of pairs of tags and a shape, such as [('left', 1), ('top', x)]"
        raise InputError("actuators", f"expected {expected}, got {value!r}")
    return tuple(
        (as_tags("actuators", tags), frozen_datum("actuators", shape, mesh)) for tags, shape in pairs
    )


def _is_pair(value: object) -> bool:
    return isinstance(value, list | tuple) and len(value) == 2


def amplitudes_of(subject: str, value: object, count: int) -> tuple[float, ...]:
    """Return a number for each of `count` actuators at the present time, from one for all or one for each."""
    return tuple(_number(subject, entry) for entry in _entries(subject, value, count))


def frozen_amplitudes(subject: str, value: object, count: int, mesh: fd.MeshGeometry) -> tuple[Datum, ...]:
    """Return the same, but an entry that holds `t` stays an expression."""
    return tuple(
        frozen_datum(subject, entry, mesh) if holds_time(entry) else _number(subject, entry)
        for entry in _entries(subject, value, count)
    )


def _entries(subject: str, value: object, count: int) -> list[object]:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    is_vector = isinstance(value, Expr) and len(value.ufl_shape) == 1
    entries = list(value) if is_vector or isinstance(value, list | tuple) else [value]  # type: ignore[call-overload]
    if len(entries) not in (1, count):
        cause = f"has {len(entries)} entries for {count} actuator(s); give one for all, or one for each"
        raise InputError(subject, cause)
    return entries * (count // len(entries))


def is_numbers(value: object) -> bool:
    """Return whether a value is a plain number, or a list of them."""
    entries = value if isinstance(value, list | tuple | np.ndarray) else [value]
    return all(isinstance(entry, Real) for entry in np.ravel(np.array(entries, dtype=object)))


def _number(subject: str, entry: object) -> float:
    is_constant = isinstance(entry, Expr) and not entry.ufl_shape and not extract_domains(entry)
    if isinstance(entry, bool) or not (is_constant or isinstance(entry, Real)):
        raise InputError(subject, "refers to the amplitudes of the actuators, and must hold plain numbers")
    if holds_time(entry):
        values = value_without_mesh(entry)
        number = np.nan if values is None else float(values[0])
    else:
        number = float(entry)  # type: ignore[arg-type]
    if np.isnan(number):
        raise InputError(subject, "is NaN")
    return number


class ActuatorControl(Control):
    """The unknowns are the amplitudes, and the columns of P are the shapes. Rank 0 owns all unknowns.

    Attributes:
        names: One for each actuator: its tags, with a number if several have the same.
    """

    def __init__(self, problem: "Problem", equation: Equation) -> None:
        assert problem.actuators is not None
        boundary = equation.boundary
        self._boundary = boundary
        self.names = _names(problem.actuators)
        normal = None
        if any(
            isinstance(shape, Expr) and has_type(shape, ufl.FacetNormal) for _, shape in problem.actuators
        ):
            normal = inward_normal(boundary)
        columns = [
            sparse.csc_array(_nodal_shape(name, tags, shape, boundary, normal)[:, None])
            for name, (tags, shape) in zip(self.names, problem.actuators, strict=True)
        ]
        rows = sparse.csr_array(sparse.hstack(columns))
        comm = equation.comm
        count = len(self.names)
        own = slice(0, count if comm.rank == 0 else 0)
        # On rank 0, the shapes at the distinct control nodes.
        self._shapes = gathered(comm, rows[boundary.per_component(boundary.distinct_control_nodes)].toarray())
        with failing_together(comm):
            if comm.rank == 0:
                _require_independent(self._shapes, self.names)

        prolongation = SparseMap(comm, rows, own.stop)
        super().__init__(problem, equation, prolongation, *self._bounds(problem, own.stop))
        self.space = boundary.space
        self.unit = abs(self._shapes).max(axis=0, initial=0)[own]
        self._reach = SparseMap(comm, abs(rows), own.stop)
        # (PᵀP)⁻¹, for shapes of the size 1.
        inverse = np.linalg.pinv(self._shapes[:, own] / self.unit)
        self._inverse_gram = inverse @ inverse.T

    def now(self, problem: "Problem", equation: Equation, state_bounds: StateBounds | None) -> Control:
        other = copy(self)
        Control.__init__(other, problem, equation, self.prolongation, *self._bounds(problem, len(self.lower)))
        return other

    def _bounds(self, problem: "Problem", owned: int) -> tuple[np.ndarray, np.ndarray]:
        count = len(self.names)
        lower = np.array(amplitudes_of("lower", -np.inf if problem.lower is None else problem.lower, count))
        upper = np.array(amplitudes_of("upper", np.inf if problem.upper is None else problem.upper, count))
        for name, least, most in zip(self.names, lower, upper, strict=True):
            if least == np.inf or most == -np.inf:
                subject = "lower" if least == np.inf else "upper"
                raise InputError(subject, f"is infinite for the actuator {name}, which no amplitude can meet")
            if least > most:
                raise InputError("lower", f"is above upper by {least - most:.3g} for the actuator {name}")
        return lower[:owned], upper[:owned]

    def unknowns_of(self, g: np.ndarray) -> np.ndarray:
        values = gathered(self.comm, g.ravel())
        if self.comm.rank > 0:
            return np.empty(0)
        return np.linalg.lstsq(self._shapes / self.unit, values)[0] / self.unit

    def view(self, x: np.ndarray, multiplier: np.ndarray) -> NodalView:
        """A node counts as on a bound if an actuator that moves it is. Its multiplier m has Pᵀm = μ."""
        boundary = self._boundary
        weights = self._inverse_gram @ (multiplier / self.unit) / self.unit
        unbounded = np.full(boundary.dofs.size, np.inf)
        return NodalView(
            controlled=boundary.per_component(boundary.control_nodes),
            lower=-unbounded,
            upper=unbounded,
            at_lower=self._reach.apply(x <= self.lower) > 0,
            at_upper=self._reach.apply(x >= self.upper) > 0,
            multiplier=self.prolongation.apply(weights),
        )


def _names(actuators: Actuators) -> list[str]:
    parts = [",".join(map(str, tags)) for tags, _ in actuators]
    seen: Counter[str] = Counter()
    names = []
    for part in parts:
        seen[part] += 1
        names.append(part if parts.count(part) == 1 else f"{part} #{seen[part]}")
    return names


def _nodal_shape(
    name: str, tags: Sequence[Tag], shape: Datum, boundary: Boundary, normal: fd.Function | None
) -> np.ndarray:
    """The shape's value at each control node, times the share of the node's controlled facets in its part."""
    space = boundary.space
    facets = tagged_facets(boundary.mesh, "actuators", tags) & boundary.controlled_facets
    shape = with_shape("actuators", shape, space.value_shape)
    if normal is not None and isinstance(shape, Expr):
        shape = ufl.replace(shape, {ufl.FacetNormal(boundary.mesh): -normal})
    share = facet_counts(boundary, facets) / np.maximum(facet_counts(boundary, boundary.controlled_facets), 1)
    share = boundary.per_component(np.where(boundary.control_nodes, share, 0))
    touched = boundary.per_component(nodes_on(boundary.scalars, facets)) & (share > 0)

    require_defined_at_nodes("actuators", shape, space, touched)
    found = range_at_nodes("actuators", shape, space, facets)
    require_finite("actuators", space, found.least, touched)
    require_finite("actuators", space, found.most, touched)
    least = boundary.dofs.least(np.where(touched, found.least, np.inf))
    most = boundary.dofs.most(np.where(touched, found.most, -np.inf))
    values = np.zeros(len(share))
    values[share > 0] = share[share > 0] * (least[share > 0] + most[share > 0]) / 2

    comm = boundary.mesh.comm
    anywhere = abs(found.most[np.isfinite(found.most)])
    if global_max(comm, abs(values)) <= ZERO * max(global_max(comm, anywhere), 0):
        raise InputError("actuators", f"the shape of {name} is zero at all its control nodes")
    return values


def _require_independent(shapes: np.ndarray, names: list[str]) -> None:
    """The diagonal of the QR factorisation holds each column's distance from the span of those before it."""
    scaled = shapes / abs(shapes).max(axis=0)
    distances = abs(linalg.qr(scaled / np.linalg.norm(scaled, axis=0), mode="economic")[1].diagonal())
    for number, name in enumerate(names):
        if number >= len(distances) or distances[number] < DEPENDENT:
            raise InputError(
                "actuators",
                f"the shapes are linearly dependent on this mesh: that of {name} is a combination of the "
                "ones before it, so the amplitudes are not determined",
            )
